"""Define the data, the parameters and the result that the point estimators share.

The model is y = rho W y + X beta + u with u = lam M u + e. SAR has no lam, and SEM has no rho. The
errors are e = (Z - lam M Z) (-beta, -rho, 1) for Z = [X, Wy, y], so one QR decomposition of [Z, MZ]
gives every sum of squares in O(p^2), whatever n is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.logdet import LogDetEngine
from bayesar.linalg.qr import r_factor, triangle


@dataclass(frozen=True)
class Compressed:
    """Sufficient statistics: small matrices with the same inner products as Z and MZ."""

    plain: Array
    lagged: Array

    @staticmethod
    def of(Z: Array, M: sparse.csr_array | None) -> "Compressed":
        if M is None:
            R = r_factor([Z])
            return Compressed(R, np.zeros_like(R))
        return Compressed(*np.hsplit(r_factor([Z, M @ Z]), 2))

    def filtered(self, lam: Any) -> Array:
        """Return the R factor of Z - lam M Z, for each lam."""
        lam = np.asarray(lam, dtype=float)[..., None, None]
        return triangle(self.plain - lam * self.lagged)

    def coefficients(self, rho: float, lam: float) -> Array:
        R = self.filtered(lam)
        return np.linalg.solve(R[:-2, :-2], R[:-2, -1] - rho * R[:-2, -2])


def least_sum_of_squares(R: Array, rho: Any) -> Array:
    """Return the sum of squared errors, minimised over beta. R is from `Compressed.filtered`."""
    return (R[..., -2, -1] - rho * R[..., -2, -2]) ** 2 + R[..., -1, -1] ** 2


@dataclass(frozen=True)
class Problem:
    X: Array
    y: Array
    #: The log-determinant engine, which also holds the network, for "rho", "lam" or both.
    engines: dict[str, LogDetEngine]
    intercept: int | None = None
    #: Which units have no outcome, if any. In y, the mean of the others stands in for theirs.
    missing: Array | None = None

    @cached_property
    def memo(self) -> dict[str, Any]:
        """Costly results that depend on the data alone, and so serve under any priors."""
        return {}

    @property
    def observed(self) -> Array:
        return np.ones(self.n, bool) if self.missing is None else ~self.missing

    @property
    def n_observed(self) -> int:
        return self.n - (0 if self.missing is None else int(np.count_nonzero(self.missing)))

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
        """Return (I - lam M) V."""
        return V if self.M is None else V - lam * (self.M @ V)

    def disturbances(self, rho: float, beta: Array) -> Array:
        return self.y - rho * self.Wy - self.X @ beta

    def errors(self, point: "Point") -> Array:
        return self.filter(point.lam, self.disturbances(point.rho, point.beta))

    def point(self, rho: float = 0.0, lam: float = 0.0, beta: Array | None = None) -> "Point":
        """Complete a point with the maximum likelihood sigma2, and beta unless it is given."""
        if beta is None:
            beta = self.compressed.coefficients(rho, lam)
        errors = self.compressed.filtered(lam) @ np.append(-beta, [-rho, 1])
        return Point(float(rho), float(lam), beta, float(errors @ errors) / self.n)

    def outside(self, point: "Point") -> list[str]:
        """Return the names of the spatial parameters that are not inside their intervals."""
        return [k for k, own in self.engines.items() if not own.domain.contains(getattr(point, k))]

    def require_stable(self, method: str) -> None:
        if not all(engine.is_stable for engine in self.engines.values()):
            raise InputError(
                f"The method {method!r} works only on the stable interval. Use 'qmle', or leave "
                "out interval='invertible'."
            )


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
    #: Returns the covariance, and the relative error that estimated traces leave in the standard
    #: errors. It is not called until standard errors are needed.
    covariance: Callable[[], tuple[Array, float]]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    accuracy: Accuracy | None = None
    details: dict[str, Any] = field(default_factory=dict)
    #: The parameters that take the place of sigma2, by label, in a model that has none.
    others: dict[str, float] | None = None
    #: Returns the log-likelihood and an error bound, if it is not that of independent normals.
    log_likelihood: Callable[[], tuple[float, float]] | None = None
    #: Bootstrap replicates minus the estimate, a row each, rescaled to the standard errors.
    deviations: Array | None = None
    #: Returns draws of the parameters minus the estimate, whose quantiles are the default interval.
    pivotal_deviations: Callable[[], Array | None] | None = None
    #: If some outcomes are missing, this returns the problem with their conditional means.
    completed: Callable[[], Problem] | None = None
