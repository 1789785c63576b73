"""SAR, SEM and SARAR as one PyMC model, in the coordinates of `layout`.

    log p = log|I - rho W| + log|I - lam M| - n log(sqrt(2 pi) sigma) - |e|^2 / (2 sigma^2) + priors

The errors e are compressed (see `estimators.problem`), so an evaluation costs O(p^2). The scripts
in `models/` give the same posteriors in their plain form.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesar.bayes.draws import coordinates
from bayesar.bayes.layout import Layout, move
from bayesar.bayes.op import logdet
from bayesar.bayes.pymc_priors import symbolic_logp


def build(layout: Layout, labels: Sequence[str]) -> pm.Model:
    shape, terms = layout.shape, coordinates(labels)
    coords = {f"{vector}_term": names for vector, names in terms.items()}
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
        coefficients, betas = data["coefficients"] @ v, len(terms.get("beta", []))
        for vector, part in zip(terms, (coefficients[:betas], coefficients[betas:]), strict=False):
            pm.Deterministic(vector, part, dims=f"{vector}_term")
    return model
