"""SAR, SEM and SARAR as one PyMC model, in the coordinates of `layout`.

    log p = log|I - rho W| + log|I - lam M| - n log(sqrt(2 pi) sigma) - |e|^2 / (2 sigma^2) + priors

The errors e are compressed (see `estimators.problem`), so an evaluation costs O(p^2). The scripts
in `models/` give the same posteriors in their plain form.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesar.bayes.draws import Draws, by_variable
from bayesar.bayes.layout import Layout, move
from bayesar.bayes.nuts import sample_nuts
from bayesar.bayes.op import logdet
from bayesar.bayes.pymc_priors import symbolic_logp
from bayesar.bayes.route import Request


def build(layout: Layout, labels: Sequence[str]) -> pm.Model:
    shape, vectors = layout.shape, by_variable(labels)
    coords = {f"{vector}_term": terms for vector, (terms, _) in vectors.items()}
    with pm.Model(coords=coords, check_bounds=False) as model:
        data = {name: pm.Data(name, value) for name, value in layout.data.items()}
        z = {name: pm.Flat(name, shape=size) for name, size in shape.free.items()}
        values, v, log_jacobian = move(shape, data, z, pt)
        sigma = values["sigma"]

        errors = data["errors"] @ v
        if "lam" in values:
            errors -= values["lam"] * (data["lagged_errors"] @ v)
        likelihood = -pt.sum(errors**2) / (2 * sigma**2)
        likelihood -= data["n"] * pt.log(np.sqrt(2 * np.pi) * sigma)
        for group in shape.scalars[:-1]:
            likelihood += logdet(data[f"{group.name}_logdet"], values[group.name])

        prior = -pt.sum((data["prior_errors"] @ v) ** 2) / 2
        for group in (*shape.scalars, *shape.groups):
            value = values[group.name] if group.range else data[f"{group.name}_rows"] @ v
            prior += symbolic_logp(group.prior, data.get(f"{group.name}_hyper"), value).sum()

        pm.Potential("likelihood", likelihood)
        pm.Potential("prior", prior)
        pm.Potential("jacobian", log_jacobian)
        for group in shape.scalars:
            pm.Deterministic(group.name, values[group.name])
        pm.Deterministic("sigma2", sigma**2)
        coefficients = data["coefficients"] @ v
        for vector, (_, places) in vectors.items():
            pm.Deterministic(vector, coefficients[places], dims=f"{vector}_term")
    return model


def sample_layout(layout: Layout, labels: Sequence[str], request: Request) -> Draws:
    shape, size = layout.shape, (request.chains, request.draws)
    target_accept = 0.9 if "lagged_errors" in layout.data else 0.8
    if shape.bounded:  # A coefficient pressed against its prior's bound needs shorter steps.
        target_accept = 0.95
    model = partial(build, layout, labels)
    free, stats = sample_nuts(shape, model, layout.data, request, target_accept)
    z = {name: free[name].reshape(-1, *own).T for name, own in shape.free.items()}
    values, v, _ = move(shape, layout.data, z, np)
    scalars = {group.name: values[group.name].reshape(size) for group in shape.scalars}
    coefficients = (layout.data["coefficients"] @ v).T
    return Draws(scalars, coefficients.reshape(*size, shape.coefficients), stats)
