"""The model y = rho W y + X beta + u, u = lam M u + e, with its data compressed once.

The errors are e = (Z - lam M Z) (-beta, -rho, 1) for Z = [X, Wy, y]. So the R factor of [Z, MZ]
gives every sum of squares in O(p^2), whatever n is. SAR has no lam, and SEM has no rho.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.logdet import Engine
from bayesar.linalg.qr import r_factor, triangle


@dataclass(frozen=True)
class Compressed:
    """Short stand-ins for Z and MZ, with the same inner products."""

    plain: Array
    lagged: Array

    @staticmethod
    def of(Z: Array, M: sparse.csr_array | None) -> "Compressed":
        if M is None:
            R = r_factor([Z])
            return Compressed(R, np.zeros_like(R))
        return Compressed(*np.hsplit(r_factor([Z, M @ Z]), 2))

    def filtered(self, lam: Any) -> Array:
        """The R factor of Z - lam M Z, for each lam."""
        lam = np.asarray(lam, dtype=float)[..., None, None]
        return triangle(self.plain - lam * self.lagged)

    def coefficients(self, rho: float, lam: float) -> Array:
        R = self.filtered(lam)
        return np.linalg.solve(R[:-2, :-2], R[:-2, -1] - rho * R[:-2, -2])


def least_sum_of_squares(R: Array, rho: Any) -> Array:
    """The sum of squared errors at the best beta, from `Compressed.filtered`."""
    return (R[..., -2, -1] - rho * R[..., -2, -2]) ** 2 + R[..., -1, -1] ** 2


@dataclass(frozen=True)
class Problem:
    X: Array
    y: Array
    #: The log-determinant engine, and through it the network, of "rho", of "lam", or of both.
    engines: dict[str, Engine]
    intercept: int | None = None

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def p(self) -> int:
        return self.X.shape[1]

    @cached_property
    def Wy(self) -> Array:
        lag = self.engines.get("rho")
        return lag.network.W @ self.y if lag else np.zeros(self.n)

    @property
    def Z(self) -> Array:
        return np.column_stack([self.X, self.Wy, self.y])

    @property
    def M(self) -> sparse.csr_array | None:
        return self.engines["lam"].network.W if "lam" in self.engines else None

    @cached_property
    def compressed(self) -> Compressed:
        return Compressed.of(self.Z, self.M)

    def filter(self, lam: float, V: Array) -> Array:
        """(I - lam M) V."""
        return V if self.M is None else V - lam * (self.M @ V)

    def disturbances(self, rho: float, beta: Array) -> Array:
        return self.y - rho * self.Wy - self.X @ beta

    def errors(self, point: "Point") -> Array:
        return self.filter(point.lam, self.disturbances(point.rho, point.beta))

    def point(self, rho: float = 0.0, lam: float = 0.0, beta: Array | None = None) -> "Point":
        """These values, with the likelihood's best beta (unless it is given) and sigma2."""
        if beta is None:
            beta = self.compressed.coefficients(rho, lam)
        errors = self.compressed.filtered(lam) @ np.append(-beta, [-rho, 1])
        return Point(float(rho), float(lam), beta, float(errors @ errors) / self.n)

    def outside(self, point: "Point") -> list[str]:
        """The spatial parameters that are not inside their stable intervals."""
        return [
            name
            for name, engine in self.engines.items()
            if not abs(getattr(point, name)) * engine.network.radius < 1
        ]


@dataclass(frozen=True)
class Point:
    rho: float
    lam: float
    beta: Array
    sigma2: float

    @property
    def sigma(self) -> float:
        return float(np.sqrt(self.sigma2))

    def spatial(self, names: Sequence[str] | dict[str, Any]) -> Array:
        return np.array([getattr(self, name) for name in names])


@dataclass(frozen=True)
class Fit:
    """What every estimator returns. Parameters are ordered rho, lam, beta, sigma2 or `others`."""

    point: Point
    #: Called when standard errors are first wanted. It gives the covariance, and the relative
    #: error that estimated traces leave in the standard errors.
    covariance: Callable[[], tuple[Array, float]]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    accuracy: Accuracy | None = None
    details: dict[str, Any] = field(default_factory=dict)
    #: The parameters that take the place of sigma2, by label, in a model that has none.
    others: dict[str, float] | None = None
    #: The log-likelihood and a bound on its error, where it is not that of independent normals.
    log_likelihood: Callable[[], tuple[float, float]] | None = None
    #: A bootstrap's replicates less the estimate, a row each, with the spread of the covariance.
    deviations: Array | None = None
