"""Quantile SAR's working model in PyMC (Yu and Moyeed, 2001, with a spatial lag).

    y = rho W y + X beta + e,    p(e_i) = tau (1 - tau) / sigma exp(-e_i (tau - [e_i < 0]) / sigma).

The errors are not really asymmetric Laplace, so this posterior has the wrong spread. `sample`
corrects that, as `adjustment` describes, and `pm.sample` does not. The manual's page on quantiles
says when its centre is right.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesar.backend.priors import ModelParts
from bayesar.backend.spatial_outcome import Errors, SpatialRegression
from bayesar.estimation.problem import Problem


def quantile_model(problem: Problem, tau: float, parts: ModelParts) -> pm.Model:
    def logp(errors: Errors, sigma: Any) -> Any:
        loss = pt.sum(pt.abs(errors.by_unit) / 2 + (tau - 0.5) * errors.by_unit, axis=-1)
        return problem.n * pt.log(tau * (1 - tau) / sigma) - loss / sigma

    def draw(rng: np.random.Generator, sigma: Any) -> Any:
        above, below = rng.exponential(size=(2, problem.n))
        return sigma * (above / tau - below / (1 - tau))

    with parts.model() as model:
        rho, sigma = parts.variable("rho"), parts.variable("sigma")
        beta = parts.coefficients(rho)
        regression = SpatialRegression.of(
            "SARAsymmetricLaplace", rho=rho, W=parts.logdets["rho"], X=problem.X, beta=beta
        )
        regression.distribution("y", [(sigma, 0)], logp, draw, observed=problem.y, dims="unit")
    return model
