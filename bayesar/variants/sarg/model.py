"""SARg as a PyMC model.

    y = rho W y + X beta + e,    e ~ Normal(0, sum_k theta_k A^k),    A = (W + W') / 2.

See Fang, Lan, Pu and Zhang, "Spatial autoregressive models with generalized spatial disturbances",
section 2. The log-density of y is `polynomial_outcome`, in `backend.distributions`. The prior of
theta is in `prior`, and the others are in `priors.defaults`.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesar.backend.distributions import polynomial_outcome
from bayesar.backend.priors import ModelParts
from bayesar.backend.spatial_outcome import SpatialRegression
from bayesar.estimation.problem import Problem
from bayesar.linalg.spectral import Spectral
from bayesar.variants.sarg.prior import PolynomialPrior
from bayesar.variants.sarg.theta import positive_polynomial


def sarg_model(
    problem: Problem, spectral: Spectral, polynomial: PolynomialPrior, parts: ModelParts
) -> pm.Model:
    basis = polynomial.basis
    with parts.model() as model:
        rho = parts.variable("rho")
        theta = positive_polynomial("theta", polynomial, parts.typical[:, -len(basis.powers) :])
        beta = parts.coefficients(rho)
        pm.Deterministic("sigma", pt.sqrt(theta @ basis.from_theta(np.eye(len(basis.powers)))[0]))
        regression = SpatialRegression.of(
            "SARgNormal", rho=rho, W=parts.logdets["rho"], X=problem.X, beta=beta
        )
        polynomial_outcome(
            "y", regression, theta, basis.powers, spectral, observed=problem.y, dims="unit"
        )
    return model
