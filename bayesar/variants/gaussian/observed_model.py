"""SAR, SEM and SARAR with normal errors and missing outcomes, as a PyMC model.

The model is that of `model`, and `y` has the marginal distribution of the observed outcomes. Its
log-density is in `estimation.observed`, and its draws are those of all the units, less the missing.
"""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from bayesar.backend.custom import custom_distribution
from bayesar.backend.priors import ModelParts
from bayesar.backend.spatial_outcome import SpatialRegression
from bayesar.errors import InputError
from bayesar.estimation.observed import ObservedTable
from bayesar.linalg import Array
from bayesar.linalg.box import Interpolant


def observed_model(table: ObservedTable, parts: ModelParts) -> pm.Model:
    problem, W, M = table.problem, parts.logdets.get("rho"), parts.logdets.get("lam")
    seen, n = problem.observed, problem.n_observed

    def logp(y: Any, beta: Any, rho: Any, lam: Any, sigma: Any) -> Any:
        if not (isinstance(y, Constant) and np.array_equal(y.data, problem.y[seen])):
            raise InputError(
                "With missing outcomes, the log-density of y is tabulated for the model's own "
                "data. Build another model for other outcomes."
            )
        spatial = {name: {"rho": rho, "lam": lam}[name] for name in problem.engines}
        values = _tabulated(table, pt.stack([*spatial.values()]))
        R, half_logdet = values[:-1].reshape((problem.p + 2, problem.p + 2)), values[-1]
        errors = R[:, -1] - rho * R[:, -2] - R[:, :-2] @ beta
        jacobian = sum(parts.logdets[name](value) for name, value in spatial.items()) + half_logdet
        return (
            jacobian - pt.sum(errors**2) / (2 * sigma**2) - n * pt.log(np.sqrt(2 * np.pi) * sigma)
        )

    def draw(rng: np.random.Generator, beta: Array, rho: float, lam: float, sigma: float) -> Array:
        return regression.outcome(beta, rho, lam, rng.normal(0, sigma, problem.n))[seen]

    with replace(parts, units=parts.units[seen]).model() as model:
        rho, lam, sigma = parts.variable("rho"), parts.variable("lam"), parts.variable("sigma")
        beta = parts.coefficients(rho)
        pm.Deterministic("sigma2", sigma**2)
        regression = SpatialRegression.of("ObservedSAR", 0.0, rho, W, lam, M, problem.X, beta)
        custom_distribution(
            "y",
            "ObservedSAR",
            [(beta, 1), (regression.rho, 0), (regression.lam, 0), (sigma, 0)],
            (n,),
            logp=logp,
            draw=draw,
            support_point=lambda *_: problem.y[seen],
            observed=problem.y[seen],
            dims="unit",
        )
    return model


def _tabulated(table: ObservedTable, point: Any) -> Any:
    rough = _interpolated(table.rough, point)[0]
    if table.local is None:
        return rough
    local, inside = _interpolated(table.local, point)
    return pt.switch(inside, local, rough)


def _interpolated(interpolant: Interpolant, point: Any) -> tuple[Any, Any]:
    """Return the interpolant at a symbolic point, and whether that is in its box."""
    box, (centre, scale), edge = interpolant.box, interpolant.box.centres_and_scales, 1 - 1e-12
    t = pt.arctanh(pt.clip((point - centre) * scale, -edge, edge))
    x = (2 * t - box.low - box.high) / (box.high - box.low)
    angles = pt.arccos(pt.clip(x, -edge, edge))
    axes = [pt.cos(angles[k] * np.arange(interpolant.degree + 1)) for k in range(len(box.low))]
    basis = reduce(lambda a, b: pt.outer(a, b).ravel(), axes)
    return basis @ interpolant.coefficients, pt.all(pt.abs(x) <= 1)
