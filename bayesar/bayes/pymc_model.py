"""SAR, SEM and SARAR as one PyMC model, in the coordinates of `layout`.

    log p = log|I - rho W| + log|I - lam M| - n log(sqrt(2 pi) sigma) - |e|^2 / (2 sigma^2) + priors

The errors e are compressed (see `estimators.problem`), so an evaluation costs O(p^2). The scripts
in `models/` give the same posteriors in their plain form.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesar.bayes.draws import coordinates
from bayesar.bayes.layout import Group, Layout
from bayesar.bayes.op import logdet
from bayesar.bayes.pymc_priors import symbolic_logp


def build(layout: Layout, labels: Sequence[str]) -> pm.Model:
    shape, terms = layout.shape, coordinates(labels)
    coords = {f"{vector}_term": names for vector, names in terms.items()}
    with pm.Model(coords=coords, check_bounds=False) as model:
        data = {
            name: pm.Data(name, value, shape=value.shape) for name, value in layout.data.items()
        }
        prior, jacobian, values = [], [], {}
        for group in (*shape.scalars, *shape.bounded):
            values[group.name], stretch = _bounded(group, data[f"{group.name}_place"])
            jacobian.append(stretch)
        sigma = values["sigma"]

        errors = data["errors"]
        if "lam" in values:
            errors = errors - values["lam"] * data["lagged_errors"]
        lag = [values["rho"][None]] if "rho" in values else []
        v = pt.concatenate([np.ones(1), *lag, *(values[group.name] for group in shape.bounded)])
        if shape.unbounded:
            given, design = errors[:, : -shape.unbounded], errors[:, -shape.unbounded :]
            precision = pt.sum(design**2, axis=0) / sigma**2 + data["site_precision"]
            pull = (given @ v) @ design / sigma**2 + data["site_pull"] @ v
            z = pm.Flat("beta_z", shape=shape.unbounded)
            v = pt.concatenate([v, z / pt.sqrt(precision) - pull / precision])
            jacobian.append(-pt.log(precision).sum() / 2)

        prior.append(-pt.sum((data["prior_errors"] @ v) ** 2) / 2)
        for group in (*shape.scalars, *shape.groups):
            value = values[group.name] if group.range else data[f"{group.name}_rows"] @ v
            prior.append(symbolic_logp(group.prior, data.get(f"{group.name}_hyper"), value).sum())

        likelihood = -pt.sum((errors @ v) ** 2) / (2 * sigma**2)
        likelihood -= data["n"] * pt.log(np.sqrt(2 * np.pi) * sigma)
        for group in shape.scalars[:-1]:
            likelihood += logdet(data[f"{group.name}_logdet"], values[group.name])
        pm.Potential("likelihood", likelihood)
        pm.Potential("prior", sum(prior))
        pm.Potential("jacobian", sum(jacobian))

        for group in shape.scalars:
            pm.Deterministic(group.name, values[group.name])
        pm.Deterministic("sigma2", sigma**2)
        coefficients = data["coefficients"] @ v
        parts = {"beta": coefficients[: shape.betas], "gamma": coefficients[shape.betas :]}
        for vector in terms:
            pm.Deterministic(vector, parts[vector], dims=f"{vector}_term")
    return model


def _bounded(group: Group, place: Any) -> tuple[Any, Any]:
    """`Range.constrain` of a new standardised variable, with its log-Jacobian less a constant."""
    low, high, centre, scale = (place[k] for k in range(4))
    x = centre + scale * pm.Flat(
        f"{group.name}_z", shape=(len(group.columns),) if group.columns else ()
    )
    if group.range == "between":
        return low + (high - low) * pt.sigmoid(x), pt.sum(x - 2 * pt.softplus(x))
    return (low + pt.exp(x) if group.range == "above" else high - pt.exp(x)), pt.sum(x)
