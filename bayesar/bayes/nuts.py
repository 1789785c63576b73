"""NUTS by nutpie. A compiled model is kept, and serves every later fit of the same shape."""

import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import nutpie
import pytensor

from bayesar.bayes.route import Request
from bayesar.linalg import Array

_KEPT = 32
_compiled: "OrderedDict[Hashable, Any]" = OrderedDict()

#: ArviZ's names for nutpie's statistics.
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
}


def _compile(shape: Hashable, build: Callable[[], Any], data: Mapping[str, Array]) -> Any:
    if shape not in _compiled:
        # nutpie also builds small helper functions. They are quicker interpreted, and then no C
        # compiler is needed.
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Loop fusion failed")  # Two loops serve as well.
            # The deterministics are left to the caller, which spares a quarter of the compilation.
            _compiled[shape] = nutpie.compile_pymc_model(build(), var_names=[])
        if len(_compiled) > _KEPT:
            _compiled.popitem(last=False)
    _compiled.move_to_end(shape)
    compiled = _compiled[shape]
    # Ask the graph what it reads: nutpie's own keys for its data differ between releases.
    used = {variable.name for variable in compiled.logp_func.get_shared()} & data.keys()
    return compiled.with_data(**{name: data[name] for name in used})


def sample_nuts(
    shape: Hashable,
    build: Callable[[], Any],
    data: Mapping[str, Array],
    request: Request,
    target_accept: float,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The free variables' draws, and the sampler's statistics. `build` makes the PyMC model, whose
    graph depends on `shape` alone. `target_accept` is for a request that names none."""
    trace = nutpie.sample(
        _compile(shape, build, data),
        draws=request.draws,
        chains=request.chains,
        tune=request.tune,
        cores=request.cores,
        seed=int(request.rng.integers(2**63)),
        target_accept=request.target_accept or target_accept,
        progress_bar=request.progress_bar,
        save_warmup=False,
    )
    stats = {ours: trace.sample_stats[theirs].to_numpy() for ours, theirs in _STATS.items()}
    return {name: draws.to_numpy() for name, draws in trace.posterior.data_vars.items()}, stats
