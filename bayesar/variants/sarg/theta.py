"""SARg's polynomial coefficients as a PyMC variable: the prior in `prior`, and its transform."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from bayesar.backend.custom import custom_distribution
from bayesar.backend.priors import independent_logp
from bayesar.linalg import Array
from bayesar.linalg.qr import r_factor
from bayesar.priors.joint import require_none_improper
from bayesar.variants.sarg.prior import PolynomialPrior
from bayesar.variants.sarg.transforms import LEAST_FRACTION, Radial


def positive_polynomial(name: str, prior: PolynomialPrior, typical: Array) -> Any:
    """Declare the thetas. Their log-density lacks the constant that its truncation would add."""
    (rows, floor), transform = prior.constraints, _WhitenedRadial(prior, typical)

    def logp(theta: Any, _: Any) -> Any:
        values = theta @ prior.matrix.T
        size = values[..., :1]
        values = values / size ** np.append(prior.by_sigma / 2, prior.is_ratio[1:])
        total = independent_logp(prior.quantities, values)
        total += prior.log_jacobian_terms[0] + prior.log_jacobian_terms[1] * pt.log(size[..., 0])
        return pt.switch(
            pt.all(theta @ (rows @ transform.to_c).T >= floor, axis=-1), total, -np.inf
        )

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

    def _fraction(self, u: Any) -> Any:
        return pt.maximum(pt.max(u @ self.radial.faces.T, axis=-1, keepdims=True), LEAST_FRACTION)

    def backward(self, z: Any, *_: Any) -> Any:
        h = self._fraction(u := z @ self.root)
        return (self.radial.anchor + u * pt.tanh(h) / h) @ self.to_theta.T

    def forward(self, theta: Any, *_: Any) -> Any:
        fraction = self._fraction(gap := theta @ self.to_c.T - self.radial.anchor)
        return gap * pt.arctanh(fraction) / fraction @ np.linalg.inv(self.root)

    def log_jac_det(self, z: Any, *_: Any) -> Any:
        h = self._fraction(z @ self.root)[..., 0]
        constant = np.linalg.slogdet(self.root @ self.to_theta.T)[1] + np.log(4)
        return constant + (self.size - 1) * pt.log(pt.tanh(h) / h) - 2 * (h + pt.softplus(-2 * h))
