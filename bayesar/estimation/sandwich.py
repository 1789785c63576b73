"""Compute sandwich covariances of estimators that are linear-quadratic forms in the errors.

Let e be the errors in units of sigma. To first order, each estimator is a constant plus a matrix
(its influence matrix) times

    (e'A_1 e, ..., e'A_a e,   b_1'e, ..., b_k'e,   e'e)

for symmetric A_j. An estimator supplies the A_j, the b_j and the influence matrix. The covariance
of that vector is Theorem 1 of Liang and Zou, "Quasi-score matching estimation for spatial
autoregressive model with random weights matrix and regressors".

Coefficients are standardised as U beta / sigma, where (I - lam M) X = Q U, and the variance as a
multiple of its estimate. Then nothing depends on the scale or the conditioning of the data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import linalg

from bayesar.estimation.problem import Point, Problem
from bayesar.linalg import Array
from bayesar.linalg.probes import MatrixProducts, Traces, covariance_from_traces

#: The errors are assumed normal, independent and identically distributed, or independent with
#: unequal variances. The last needs every A_j to have a zero diagonal.
Errors = Literal["normal", "iid", "heteroskedastic"]


@dataclass(frozen=True)
class Standardised:
    """A problem at a parameter point, standardised as the module's docstring describes."""

    problem: Problem
    point: Point

    def __post_init__(self) -> None:
        object.__setattr__(self, "problem", self.problem.rescaled)

    @cached_property
    def e(self) -> Array:
        return self.problem.errors(self.point) / self.point.sigma

    @cached_property
    def _qr(self) -> tuple[Array, Array]:
        Q, U = np.linalg.qr(self.problem.filter(self.point.lam, self.problem.X))
        return Q, U

    @property
    def Q(self) -> Array:
        return self._qr[0]

    @property
    def unfiltered_Q(self) -> Array:
        return self.problem.X @ np.linalg.inv(self._qr[1])

    @cached_property
    def slopes(self) -> Array:
        """Minus the derivative of e in each spatial parameter, then in each coefficient."""
        problem, point = self.problem, self.point
        columns = []
        if "rho" in problem.engines:
            columns.append(problem.filter(point.lam, problem.Wy) / point.sigma)
        if problem.M is not None:
            columns.append(problem.M @ problem.disturbances(point.rho, point.beta) / point.sigma)
        return np.column_stack([*columns, self.Q])

    @property
    def regressors(self) -> Array:
        """The columns of `slopes` for any rho and for the coefficients."""
        lam = [len(self.problem.engines) - 1] * ("lam" in self.problem.engines)
        return np.delete(self.slopes, lam, axis=1)

    def with_variance(self, influence: Array) -> Array:
        """Append a row for sigma2 = mean(errors^2) to the other parameters' influence matrix."""
        last = -2 * (self.e @ self.slopes) @ influence
        last[-1] += 1
        return np.vstack([influence, last / self.problem.n])

    def covariance(
        self,
        images: MatrixProducts | Traces | None,
        vectors: Array,
        influence: Callable[[Traces], Array],
        errors: Errors,
        seed: int,
        target: float = 0.004,
    ) -> tuple[Array, float]:
        """Return the covariance in the data's units, and the relative Monte Carlo error of its SEs.

        `images` multiplies by the A_j, and then by any other matrices whose traces `influence`
        needs; or it is their traces, if those are known. `vectors` holds the b_j. If traces are
        estimated, `target` is the error to aim for. Any rows of the influence matrix between those
        of the coefficients and that of the variance are taken to be in the data's units.
        """
        e, n, point = self.e, self.problem.n, self.point
        z = (e - e.mean()) / e.std()
        skewness, kurtosis = (np.mean(z**3), np.mean(z**4) - 3) if errors == "iid" else (0.0, 0.0)
        count = vectors.shape[1]
        if errors == "heteroskedastic":
            vectors = np.column_stack([vectors * e[:, None], e**2 - 1])
            linear = vectors.T @ vectors
        else:
            sums = skewness * vectors.sum(axis=0)[:, None]
            linear = np.block([[vectors.T @ vectors, sums], [sums.T, (2 + kurtosis) * n]])
        leading = np.eye(len(self.problem.engines)), point.sigma * np.linalg.inv(self._qr[1])

        def combine(traces: Traces) -> Array:
            K = influence(traces)
            others = np.eye(len(K) - sum(map(len, leading)) - 1)
            K = linalg.block_diag(*leading, others, point.sigma2) @ K
            a = K.shape[1] - count - 1
            quadratic = (2 * traces.products + kurtosis * traces.diagonals)[:a, :a]
            cross = np.column_stack(
                [skewness * traces.crossed[:a, :count], (2 + kurtosis) * traces.trace[:a]]
            )
            if errors == "heteroskedastic":
                cross[:] = 0
            return K @ np.block([[quadratic, cross], [cross.T, linear]]) @ K.T

        if images is None:
            empty = np.zeros((0, 0))
            return combine(Traces(np.zeros(0), empty, empty, np.zeros((0, count)))), 0.0
        if isinstance(images, Traces):
            return combine(images), 0.0

        def weighted(Z: Array) -> list[Array]:
            return [e[:, None] * image for image in images(e[:, None] * Z)]

        chosen = weighted if errors == "heteroskedastic" else images
        return covariance_from_traces(chosen, vectors, combine, seed, target)
