"""SAR, SEM and SARAR with Student's t errors, as a PyMC model.

    y = rho W y + X beta + u,    u = lam M u + e,    e_i / sigma ~ StudentT(nu).

By default nu is Gamma(2, 0.1), as in Juarez and Steel (2010). The other priors are in
`priors.defaults`. PyMC imputes any missing outcomes, as the variable `y_unobserved`.
"""

import warnings

import numpy as np
import pymc as pm
from pymc.exceptions import ImputationWarning

from bayesar.backend.distributions import SARStudentT
from bayesar.backend.priors import ModelParts
from bayesar.estimation.problem import Problem


def student_model(problem: Problem, parts: ModelParts) -> pm.Model:
    W, M = parts.logdets.get("rho"), parts.logdets.get("lam")
    y = problem.y if problem.missing is None else np.where(problem.missing, np.nan, problem.y)
    with (
        parts.model() as model,
        warnings.catch_warnings(action="ignore", category=ImputationWarning),
    ):
        rho, lam = parts.variable("rho"), parts.variable("lam")
        nu, sigma = parts.variable("nu"), parts.variable("sigma")
        beta = parts.coefficients(rho)
        pm.Deterministic("sigma2", sigma**2)
        if not problem.engines:  # OLS and SLX.
            pm.StudentT("y", nu, mu=problem.X @ beta, sigma=sigma, observed=y, dims="unit")
            return model
        SARStudentT(
            "y",
            X=problem.X,
            beta=beta,
            rho=rho,
            W=W,
            lam=lam,
            M=M,
            nu=nu,
            sigma=sigma,
            observed=y,
            dims="unit",
        )
    return model
