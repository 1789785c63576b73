"""SAR and SEM for binary, censored and count outcomes, as a PyMC model.

    z = rho W z + X beta + e                 in SAR,
    z = X beta + u,  u = lam W u + e         in SEM, with e ~ Normal(0, sigma^2 I) in both.

`families` says how y depends on z. See LeSage and Pace, "Introduction to Spatial Econometrics",
chapter 10. In probit and tobit y is a function of z, so its log-probability is zero or minus
infinity, and a transform keeps z where it is zero.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms

from bayesar.backend.custom import custom_distribution
from bayesar.backend.distributions import SARNormal
from bayesar.backend.priors import ModelParts
from bayesar.draws import as_coordinate
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.variants.limited.expectation_propagation import Approximation
from bayesar.variants.limited.families import Logit, Poisson, Probit, Tobit


def limited_model(problem: Problem, near: Approximation, parts: ModelParts) -> pm.Model:
    """`near` approximates z given the data. It only scales the transform of z."""
    own, seen = near.observations, np.flatnonzero(near.observations.seen)
    family, y, limits = own.family, own.y[seen], own.family.limits(own.y)
    axis = "unit" if own.seen.all() else "observed_unit"
    with parts.model(**{axis: as_coordinate(parts.units[seen])}) as model:
        rho, lam, sigma = parts.variable("rho"), parts.variable("lam"), parts.variable("sigma")
        beta = parts.coefficients(rho)
        if sigma is not None:
            pm.Deterministic("sigma2", sigma**2)
        z = SARNormal(
            "z",
            rho=rho,
            lam=lam,
            sigma=1.0 if sigma is None else sigma,
            W=parts.logdets["lam" if rho is None else "rho"],
            X=problem.X,
            beta=beta,
            dims="unit",
            default_transform=_Within(near, *limits) if limits else _Standardised(problem, near),
        )[seen]
        if isinstance(family, Probit):
            pm.Bernoulli("y", p=1.0 * (z > 0), observed=y, dims=axis)
        elif isinstance(family, Logit):
            pm.Bernoulli("y", logit_p=z, observed=y, dims=axis)
        elif isinstance(family, Poisson):
            # The cap is beyond any count, and lets NumPy draw from a wide prior.
            pm.Poisson("y", pt.exp(pt.minimum(z + own.offset[seen], 43)), observed=y, dims=axis)
        elif isinstance(family, Tobit):
            _equal_to("y", pt.clip(z, family.lower, family.upper), observed=y, dims=axis)
    return model


def _equal_to(name: str, value: Any, observed: Array, **keywords: Any) -> Any:
    """Declare an observed variable that is exactly this function of other variables."""
    return custom_distribution(
        name,
        "Determined",
        [(value, 1)],
        observed.shape,
        logp=lambda y, value: pt.switch(pt.all(pt.eq(y, value), axis=-1), 0.0, -np.inf),
        draw=lambda _, value: value,
        support_point=lambda value: value,
        observed=observed,
        **keywords,
    )


class _Within(transforms.Transform):
    """Keeps each z on the side of its limit that the outcome shows, or at its value if it is known.

    There is a coordinate only for each z that is not known.
    """

    name, ndim_supp = "within", 1

    def __init__(self, near: Approximation, lower: Array, upper: Array) -> None:
        self.free = np.flatnonzero(lower < upper)
        self.known = np.where(lower < upper, 0.0, lower)
        lower, upper, self.scale = lower[self.free], upper[self.free], float(near.theta[-1])
        self.side = 1.0 * np.isfinite(lower) - np.isfinite(upper)
        self.limit = np.select([self.side > 0, self.side < 0], [lower, upper], near.mean[self.free])

    def backward(self, x: Any, *_: Any) -> Any:
        gaps = self.side * pt.softplus(x) + (self.side == 0) * x
        whole = pt.broadcast_to(self.known, (*tuple(x.shape)[:-1], len(self.known)))
        return whole[..., self.free].set(self.limit + self.scale * gaps)

    def forward(self, z: Any, *_: Any) -> Any:
        gaps = (z[..., self.free] - self.limit) / self.scale
        # PyMC's starting point may be on the wrong side of a limit. It is then moved across.
        inside = pt.switch(self.side * gaps > 0, self.side * gaps, 1.0)
        return pt.switch(self.side == 0, gaps, inside + pt.log(-pt.expm1(-inside)))

    def log_jac_det(self, x: Any, *_: Any) -> Any:
        return pt.sum(np.log(self.scale) - np.abs(self.side) * pt.softplus(-x), axis=-1)


class _Standardised(transforms.Transform):
    """Measures each z from a rough mean, and in a rough SD, given the parameters and its outcome.

    Without that, z would narrow as sigma falls, and NUTS would diverge there.
    """

    name, ndim_supp = "standardised", 1

    def __init__(self, problem: Problem, near: Approximation) -> None:
        self.X, self.precisions = problem.X, near.precisions
        self.information = near.slopes + near.precisions * near.origins
        self.lag = problem.W @ near.mean

    def _moments(self, _size: Any, beta: Any, rho: Any, _lam: Any, sigma: Any, *_: Any) -> tuple:
        rho, variance = rho[..., None], sigma[..., None] ** 2
        shrinkage = 1 / (1 + variance * self.precisions)
        mean = shrinkage * (beta @ self.X.T + rho * self.lag + variance * self.information)
        return mean, pt.sqrt(shrinkage * variance)

    def backward(self, x: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(*inputs)
        return mean + sd * x

    def forward(self, z: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(*inputs)
        return (z - mean) / sd

    def log_jac_det(self, x: Any, *inputs: Any) -> Any:
        return pt.sum(pt.log(self._moments(*inputs)[1]) + pt.zeros_like(x), axis=-1)
