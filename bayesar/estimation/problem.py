"""Define the data, the parameters and the result that the point estimators share.

The model is y = rho W y + X beta + u with u = lam M u + e. SAR has no lam, and SEM has no rho. The
errors are e = (Z - lam M Z) (-beta, -rho, 1) for Z = [X, Wy, y], so one QR decomposition of [Z, MZ]
gives every sum of squares in O(p^2), whatever n is. OLS and SLX have neither rho nor lam.

With case weights w, var(e_i) = sigma2 / w_i, and the rows are scaled by the roots of w before that
decomposition.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.logdet import LogDetEngine
from bayesar.linalg.qr import r_factor, triangle
from bayesar.linalg.rescaled import RescaledNetwork


@dataclass(frozen=True)
class Compressed:
    """Sufficient statistics: small matrices with the same inner products as Z and MZ."""

    plain: Array
    lagged: Array

    @staticmethod
    def of(Z: Array, M: sparse.csr_array | None, weights: Array | None = None) -> "Compressed":
        blocks = [Z] if M is None else [Z, M @ Z]
        R = r_factor(blocks if weights is None else [b * np.sqrt(weights)[:, None] for b in blocks])
        return Compressed(R, np.zeros_like(R)) if M is None else Compressed(*np.hsplit(R, 2))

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
    #: The case weights. Code that reads the rows of X and y must allow for them, or use `rescaled`.
    weights: Array | None = None
    #: The engine of W in a model with no spatial parameter, for its Durbin terms and its tests.
    unused_engine: LogDetEngine | None = None
    #: The positions of the endogenous columns of X by label, and their outside instruments.
    endogenous: Mapping[str, int] = field(default_factory=dict)
    outside_instruments: Array | None = None

    @property
    def engine(self) -> LogDetEngine:
        """The engine of W."""
        return self.unused_engine or next(iter(self.engines.values()))

    @property
    def W(self) -> Any:
        """What takes a column with a row for each outcome to its spatial lag."""
        return self.engine.network.W

    @property
    def log_weights(self) -> float:
        """What the case weights add to the log-likelihood."""
        return 0.0 if self.weights is None else float(np.log(self.weights).sum() / 2)

    @property
    def rescaled(self) -> "Problem":
        """The problem with equal variances that has the same parameters.

        With D the diagonal matrix of the weights' roots, D y follows the same model on D X and
        D W D^-1. The column `intercept` is then no longer constant.
        """
        if self.weights is None:
            return self
        if "rescaled" not in self.memo:
            d, outside = np.sqrt(self.weights), self.outside_instruments
            networks = {e.network for e in (self.engine, *self.engines.values())}
            scaled = {network: RescaledNetwork(network, d) for network in networks}

            def moved(engine: LogDetEngine) -> LogDetEngine:
                return replace(engine, network=scaled[engine.network])

            self.memo["rescaled"] = replace(
                self,
                X=self.X * d[:, None],
                y=self.y * d,
                engines={name: moved(engine) for name, engine in self.engines.items()},
                weights=None,
                unused_engine=self.unused_engine and moved(self.unused_engine),
                outside_instruments=None if outside is None else outside * d[:, None],
            )
        return self.memo["rescaled"]

    @property
    def observed_rows(self) -> "Problem":
        """The problem without the units that have no outcome, in a model with no rho or lam."""
        if self.missing is None:
            return self
        return replace(self, X=self.X[self.observed], y=self.y[self.observed], missing=None)

    def with_spatial(self, *names: str) -> "Problem":
        """Return the problem that has just these of rho and lam. A new one takes W."""
        engines = {name: self.engines.get(name, self.engine) for name in names}
        return replace(self, engines=engines, unused_engine=None if names else self.engine)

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
        return Compressed.of(self.Z, self.M, self.weights)

    def filter(self, lam: float, V: Array) -> Array:
        """Return (I - lam M) V."""
        return V if self.M is None else V - lam * (self.M @ V)

    def disturbances(self, rho: float, beta: Array) -> Array:
        return self.y - rho * self.Wy - self.X @ beta

    def errors(self, point: "Point") -> Array:
        return self.filter(point.lam, self.disturbances(point.rho, point.beta))

    def scaled_errors(self, point: "Point") -> Array:
        """Return the errors times the roots of the case weights, which have the variance sigma2."""
        errors = self.errors(point)
        return errors if self.weights is None else errors * np.sqrt(self.weights)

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
    #: The kind of covariance: a key of `COVARIANCES`.
    cov_type: str = "sandwich"
    #: The degrees of freedom, if tests and intervals are to use Student's t and not the normal.
    freedom: float | None = None


#: Each kind of covariance, with what a summary says of it.
COVARIANCES = {
    "information": "the inverse expected information, which assumes normal errors",
    "observed information": "the inverse observed information, which assumes the model's errors",
    "classical": "the usual one of least squares, which assumes equal variances",
    "sandwich": (
        "a sandwich that allows errors that are not normal, but assumes equal variances. It is not "
        "robust to heteroskedasticity, as HC0 and robust=True are"
    ),
    "score": "a sandwich checked against the score test, which assumes equal variances",
    "robust": "a sandwich that is robust to heteroskedasticity",
    "cluster": "a sandwich that is clustered by unit",
    "adjusted": "a sandwich for the bias-adjusted likelihood, which assumes normal errors",
    "bootstrap": "a weighted bootstrap",
}
