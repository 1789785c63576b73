"""Least squares for the missing outcomes, given the observed ones and the spatial parameters.

Let B = (I - lam M)(I - rho W), and let B_m be its columns for the missing units. Changing those
units' outcomes by d changes the errors by B_m d. The change that leaves the least sum of squares
gives their conditional mean, and B_m' B_m / sigma^2 is their conditional precision.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.linalg.factor import sparse_lu

#: Up to this many multiplications, a dense B_m' B_m is quicker than a sparse one.
_DENSE_WORK = 2e6


@dataclass(frozen=True)
class Projection:
    """B_m, with a factorisation of B_m' B_m."""

    columns: Any
    solve: Callable[[Array], Array]
    logdet: float

    @staticmethod
    def of(columns: Any) -> "Projection":
        product = columns.T @ columns
        if sparse.issparse(product):
            lu = sparse_lu(product.tocsc())
            return Projection(columns, lu.solve, float(np.log(np.abs(lu.U.diagonal())).sum()))
        factor = linalg.cho_factor(product, check_finite=False)
        solve = partial(linalg.cho_solve, factor, check_finite=False)
        return Projection(columns, solve, 2 * float(np.log(np.diag(factor[0])).sum()))

    def fit(self, V: Array) -> Array:
        """Return the coefficients of the regression of V on B_m."""
        return self.solve(self.columns.T @ V)

    def residual(self, V: Array) -> Array:
        return V - self.columns @ self.fit(V)


def filter_weights(spatial: Sequence[float]) -> list[float]:
    """Return the multiples of `MissingOutcomes.parts` that add up to B_m."""
    weights = [1.0]
    for value in spatial:
        weights += [-value * weight for weight in weights]
    return weights


@dataclass(frozen=True)
class MissingOutcomes:
    problem: Problem

    @cached_property
    def units(self) -> Array:
        assert self.problem.missing is not None
        return np.flatnonzero(self.problem.missing)

    @cached_property
    def parts(self) -> list[Any]:
        """The columns of I, W, M and M W for the missing units, as far as the model has those."""
        parts = [sparse.eye_array(self.problem.n, format="csr")[:, self.units]]
        for engine in self.problem.engines.values():
            parts += [engine.network.W @ part for part in parts]
        dense = self.problem.n * len(self.units) ** 2 <= _DENSE_WORK
        return [part.toarray() for part in parts] if dense else parts

    def columns(self, spatial: tuple[float, ...]) -> Any:
        """Return B_m. `spatial` has a value for each of the model's spatial parameters."""
        pairs = zip(filter_weights(spatial)[1:], self.parts[1:], strict=True)
        return sum((weight * part for weight, part in pairs), self.parts[0])

    def projection(self, spatial: tuple[float, ...]) -> Projection:
        return Projection.of(self.columns(spatial))

    @cached_property
    def _data(self) -> tuple[Array, Array | None]:
        """[X, Wy, y] and its lag, with rough draws in place of the missing outcomes.

        Any values would do. These keep the errors small, and the columns clear of collinearity.
        """
        X, y, seen = self.problem.X, self.problem.y, self.problem.observed
        residuals = y - X @ np.linalg.lstsq(X[seen], y[seen])[0]
        noise = np.random.default_rng(0).normal(0, residuals[seen].std(), len(self.units))
        Z, M = self.completed(noise - residuals[self.units]).Z, self.problem.M
        return Z, None if M is None else M @ Z

    def filtered(self, spatial: tuple[float, ...]) -> Array:
        """Return (I - lam M) [X, Wy, y], which is to be projected off B_m."""
        Z, MZ = self._data
        return Z if MZ is None else Z - spatial[-1] * MZ

    def completed(self, change: Array) -> Problem:
        """Return the complete problem in which the missing outcomes have changed by so much."""
        y = self.problem.y.copy()
        y[self.units] += change
        return Problem(self.problem.X, y, self.problem.engines, self.problem.intercept)
