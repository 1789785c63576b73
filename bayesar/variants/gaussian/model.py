"""SAR, SEM and SARAR with normal errors, as a PyMC model.

    y = rho W y + X beta + u,    u = lam M u + e,    e ~ Normal(0, sigma^2 I).

SAR has no lam, and SEM has no rho. See LeSage and Pace, "Introduction to Spatial Econometrics",
chapter 5. The priors are in `priors.defaults`.
"""

import pymc as pm

from bayesar.backend.distributions import SARNormal
from bayesar.backend.priors import ModelParts
from bayesar.estimation.problem import Problem


def gaussian_model(problem: Problem, parts: ModelParts) -> pm.Model:
    W, M = parts.logdets.get("rho"), parts.logdets.get("lam")
    with parts.model() as model:
        rho, lam, sigma = parts.variable("rho"), parts.variable("lam"), parts.variable("sigma")
        beta = parts.coefficients(rho)
        pm.Deterministic("sigma2", sigma**2)
        SARNormal(
            "y",
            X=problem.X,
            beta=beta,
            rho=rho,
            W=W,
            lam=lam,
            M=M,
            sigma=sigma,
            observed=problem.y,
            dims="unit",
        )
    return model
