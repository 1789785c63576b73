"""The log-likelihood of SAR, SEM and SARAR with normal errors, less the log-determinants.

    -n log(sqrt(2 pi) sigma) - |e|^2 / (2 sigma^2),    e = (I - lam M)(y - rho W y - X beta).

The errors are compressed, as `estimation.problem` describes, so an evaluation costs O(p^2).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesar.draws import Draws
from bayesar.estimation.observed import ObservedTable
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.logdet import LogDetEngine, WeightedPoints
from bayesar.sampling.density import LOG_2PI, Likelihood, LinearErrors

_ROWS_AT_ONCE = 2000


class GaussianLikelihood(Likelihood):
    """The last parameter is sigma."""

    def __init__(self, problem: Problem) -> None:
        self.engines, self.n, rows = problem.engines, problem.n, problem.compressed
        self.errors = LinearErrors.of(problem.engines, rows.plain, rows.lagged)
        self.constant = problem.log_weights - self.n * LOG_2PI / 2

    def _value(self, squares: Array, sigma: Array) -> Array:
        return self.constant - squares / 2 - self.n * np.log(sigma)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        (errors, pullback), sigma = self.errors(parameters), parameters[-1]
        slopes = errors * -(sigma**-2)
        gradient, squares = pullback(slopes), -slopes.dot(errors)
        gradient[-1] = (squares - self.n) / sigma
        return float(self._value(squares, sigma)), gradient

    def at(self, parameters: Array) -> Array:
        sigma = parameters[:, -1]
        return self._value(np.sum(self.errors.at(parameters) ** 2, axis=1) / sigma**2, sigma)


@dataclass(frozen=True)
class ObservedLikelihood(Likelihood):
    """The same, of the observed outcomes alone, as `estimation.observed` gives it."""

    table: ObservedTable

    @property
    def engines(self) -> Mapping[str, LogDetEngine]:  # type: ignore[override]
        return self.table.problem.engines

    @cached_property
    def _sizes(self) -> tuple[int, int, int]:
        """The numbers of observed units, of coefficients, and of those with any rho."""
        problem = self.table.problem
        return problem.n_observed, problem.p, problem.p + ("rho" in problem.engines)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        (n, p, k), sigma, table = self._sizes, parameters[-1], self.table
        spatial = parameters[p:-1].tolist()
        values, inside = (table.local or table.rough).with_slopes(spatial)
        R, rest = table.split(values if inside else table.rough.with_slopes(spatial)[0])
        weights = np.zeros(p + 2)
        weights[:k], weights[-1] = -parameters[:k], 1
        errors = R.dot(weights)  # Those at the point, and then their slopes through R alone.
        slopes = errors[0] * -(sigma**-2)
        gradient, squares = np.zeros(len(parameters)), -slopes.dot(errors[0])
        gradient[:k] = -slopes.dot(R[0])[:k]
        gradient[p:-1] += errors[1:].dot(slopes) + rest[1:]
        gradient[-1] = (squares - n) / sigma
        return float(rest[0] - squares / 2 - n * (np.log(sigma) + LOG_2PI / 2)), gradient

    def at(self, parameters: Array) -> Array:
        (n, p, k), values = self._sizes, []
        for rows in np.split(parameters, range(_ROWS_AT_ONCE, len(parameters), _ROWS_AT_ONCE)):
            (R, rest), sigma = self.table(rows[:, p], rows[:, -2]), rows[:, -1]
            errors = R[..., -1] - np.einsum("kij,kj->ki", R[..., :k], rows[:, :k])
            squares = np.sum(errors**2, axis=1) / sigma**2
            values.append(rest - squares / 2 - n * (np.log(sigma) + LOG_2PI / 2))
        return np.concatenate(values)

    def _masses(self, draws: Draws) -> dict[str, WeightedPoints]:
        return {name: WeightedPoints.of(draws[name]) for name in self.engines}

    def refined(self, draws: Draws) -> Self:
        table = self.table.refined(self._masses(draws))
        return self if table is self.table else replace(self, table=table)

    def accuracy(self, draws: Draws) -> Accuracy:
        return self.table.accuracy(self._masses(draws))

    def level_error(self, draws: Draws) -> float:
        return self.table.errors(self._masses(draws))[1]
