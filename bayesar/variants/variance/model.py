"""A spatial regression with multiplicative heteroskedasticity (Harvey, 1976), as a PyMC model.

    y = rho W y + X beta + u,    u = lam M u + e,    e_i ~ Normal(0, sigma_i^2),
    log sigma_i = log sigma + z_i' delta.

The terms z are centred, so sigma is the geometric mean of the SDs. With case weights, sigma_i is
also divided by the root of its weight.
"""

import pymc as pm

from bayesar.backend.priors import ModelParts
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.variants.gaussian.model import normal_outcome


def variance_model(problem: Problem, z: Array, parts: ModelParts) -> pm.Model:
    with parts.model() as model:
        rho, lam, sigma = parts.variable("rho"), parts.variable("lam"), parts.variable("sigma")
        beta, delta = parts.coefficients(rho), parts.variable("delta")
        pm.Deterministic("sigma2", sigma**2)
        normal_outcome(problem, parts, beta, rho, lam, sigma * pm.math.exp(z @ delta))
    return model
