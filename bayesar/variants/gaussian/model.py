"""SAR, SEM and SARAR with normal errors, as a PyMC model.

    y = rho W y + X beta + u,    u = lam M u + e,    e ~ Normal(0, sigma^2 I).

SAR has no lam, SEM has no rho, and OLS and SLX have neither. With case weights w, e_i has the
variance sigma^2 / w_i. See LeSage and Pace, "Introduction to Spatial Econometrics",
chapter 5. The priors are in `priors.defaults`.
"""

from typing import Any

import pymc as pm

from bayesar.backend.distributions import SARNormal
from bayesar.backend.priors import ModelParts
from bayesar.estimation.problem import Problem


def gaussian_model(problem: Problem, parts: ModelParts) -> pm.Model:
    with parts.model() as model:
        rho, lam, sigma = parts.variable("rho"), parts.variable("lam"), parts.variable("sigma")
        beta = parts.coefficients(rho)
        pm.Deterministic("sigma2", sigma**2)
        normal_outcome(problem, parts, beta, rho, lam, sigma)
    return model


def normal_outcome(
    problem: Problem, parts: ModelParts, beta: Any, rho: Any, lam: Any, sigma: Any
) -> Any:
    """Declare y. Any case weights divide the variance sigma^2."""
    if problem.weights is not None:
        sigma = sigma * problem.weights**-0.5
    if not problem.engines:
        return pm.Normal("y", problem.X @ beta, sigma, observed=problem.y, dims="unit")
    W, M = parts.logdets.get("rho"), parts.logdets.get("lam")
    return SARNormal(
        "y", 0.0, rho, sigma, W, lam, M, X=problem.X, beta=beta, observed=problem.y, dims="unit"
    )
