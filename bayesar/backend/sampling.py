"""Sampling a variant's PyMC model with PyMC's own NUTS."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor

from bayesar.draws import by_variable
from bayesar.priors.pymc_prior import PYTENSOR_LOCK
from bayesar.sampling.nuts import STATS
from bayesar.sampling.progress import elapsed_time
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Chains, Sampler


def sample_with_pymc(
    model: pm.Model, labels: list[str], sampler: Sampler, request: Request
) -> Chains:
    """Return draws of the parameters with these labels.

    The first chain starts at the sampler's start, and the others nearby, so that they can disagree.
    """
    variables, start = by_variable(labels), sampler.start
    initial = [
        {name: row[k if terms else k[0]] for name, (terms, k) in variables.items()}
        for row in (start[0], *sampler.approximate_draws(request.chains)[1:])
    ]
    seed = int(request.rng.integers(2**30))
    common: dict[str, Any] = {"chains": request.chains, "model": model, "random_seed": seed}
    with PYTENSOR_LOCK:
        with elapsed_time("Compiling the PyMC model", request.progressbar):
            _, step = pm.init_nuts(
                init="adapt_diag",
                initvals=initial,
                target_accept=request.target_accept or 0.9,
                # With no C compiler, PyMC 5 would interpret the graph, which is far slower.
                compile_kwargs=None if pytensor.config.cxx else {"mode": "NUMBA"},
                **common,
            )
        trace = pm.sample(
            request.draws,
            tune=request.tune,
            step=step,
            initvals=initial,
            cores=request.cores or 1,
            progressbar=request.progressbar,
            var_names=list(variables),
            compute_convergence_checks=False,  # The posterior makes its own.
            **common,
        )
    shape = request.chains, request.draws
    if trace.sample_stats["diverging"].shape != shape:
        raise KeyboardInterrupt  # PyMC answers Ctrl-C by returning the draws that it has so far.
    parameters = np.empty((*shape, len(labels)))
    for name, (_, positions) in variables.items():
        parameters[..., positions] = trace.posterior[name].to_numpy().reshape(*shape, -1)
    stats = {name: trace.sample_stats[name].to_numpy() for name in STATS}
    return Chains(parameters, stats, "pymc", [start[1]])
