"""SARg as a PyMC model.

    y = rho W y + X beta + e,    e ~ Normal(0, sum_k theta_k A^k),    A = (W + W') / 2.

See Fang, Lan, Pu and Zhang, "Spatial autoregressive models with generalized spatial disturbances",
section 2. The prior of theta is in `prior`, and the others are in `priors.defaults`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from bayesar.backend.custom import custom_distribution
from bayesar.backend.distributions import polynomial_outcome
from bayesar.backend.priors import ModelParts, independent_logp
from bayesar.backend.spatial_outcome import SpatialRegression
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.linalg.qr import r_factor
from bayesar.linalg.spectral import Spectral
from bayesar.priors.joint import require_none_improper
from bayesar.variants.sarg.prior import PolynomialPrior
from bayesar.variants.sarg.transforms import LEAST_REACH, Radial


def sarg_model(
    problem: Problem, spectral: Spectral, polynomial: PolynomialPrior, parts: ModelParts
) -> pm.Model:
    basis = polynomial.basis
    with parts.model() as model:
        rho = parts.variable("rho")
        theta = _positive_polynomial("theta", polynomial, parts.typical[:, -len(basis.powers) :])
        beta = parts.coefficients(rho)
        pm.Deterministic("sigma", pt.sqrt(theta @ basis.from_theta(np.eye(len(basis.powers)))[0]))
        regression = SpatialRegression.of(
            "SARgNormal", rho=rho, W=parts.logdets["rho"], X=problem.X, beta=beta
        )
        polynomial_outcome(
            "y", regression, theta, basis.powers, spectral, observed=problem.y, dims="unit"
        )
    return model


def _positive_polynomial(name: str, prior: PolynomialPrior, typical: Array) -> Any:
    """Declare the thetas. Their log-density lacks the constant that its truncation would add."""
    (A, b), transform = prior.constraints, _WhitenedRadial(prior, typical)

    def logp(theta: Any, _: Any) -> Any:
        values = theta @ prior.matrix.T
        size = values[..., :1]
        values = values / size ** np.append(prior.by_sigma / 2, prior.is_ratio[1:])
        total = independent_logp(prior.quantities, values)
        total += prior.volume[0] + prior.volume[1] * pt.log(size[..., 0])
        return pt.switch(pt.all(theta @ (A @ transform.to_c).T >= b, axis=-1), total, -np.inf)

    def draw(rng: np.random.Generator, _: Any) -> Array:
        require_none_improper(prior.improper, "A random draw")
        return prior.draw(1, rng)[0]

    return custom_distribution(
        name,
        "PositivePolynomial",
        [(pt.as_tensor(typical.mean(axis=0)), 1)],
        (len(prior.labels),),
        logp=logp,
        draw=draw,
        support_point=lambda middle: middle,
        dims=f"{name}_term",
        default_transform=transform,
    )


class _WhitenedRadial(Transform):
    """`Radial` for PyMC, with u = z @ root so that the typical draws of z are standard."""

    name, ndim_supp = "radial", 1

    def __init__(self, prior: PolynomialPrior, typical: Array) -> None:
        self.to_theta, self.size = prior.basis.to_theta, len(prior.labels)
        self.to_c = prior.basis.from_theta(np.eye(self.size))
        self.radial = Radial(prior, (c := typical @ self.to_c.T).mean(axis=0))
        self.root = r_factor([self.radial.inverse(c, 0.999)]) / np.sqrt(len(c))

    def _reach(self, u: Any) -> Any:
        return pt.maximum(pt.max(u @ self.radial.faces.T, axis=-1, keepdims=True), LEAST_REACH)

    def backward(self, z: Any, *_: Any) -> Any:
        h = self._reach(u := z @ self.root)
        return (self.radial.anchor + u * pt.tanh(h) / h) @ self.to_theta.T

    def forward(self, theta: Any, *_: Any) -> Any:
        reach = self._reach(gap := theta @ self.to_c.T - self.radial.anchor)
        return gap * pt.arctanh(reach) / reach @ np.linalg.inv(self.root)

    def log_jac_det(self, z: Any, *_: Any) -> Any:
        h = self._reach(z @ self.root)[..., 0]
        constant = np.linalg.slogdet(self.root @ self.to_theta.T)[1] + np.log(4)
        return constant + (self.size - 1) * pt.log(pt.tanh(h) / h) - 2 * (h + pt.softplus(-2 * h))
