"""Standard errors with fixed effects, from the traces of one period.

In the notation of `estimation.multipliers`, and with the errors e in units of sigma, the scores are

    rho:  sum_t e_t'G e_t + mu_t'e_t        lam:  sum_t e_t'T e_t        beta:  Q'e        sigma2:
    e'e / 2,

where the effects have been removed from e, mu and Q. The expected information is that of Lee and Yu
(2010). Clustering by unit allows each unit's errors their own variance, and any dependence over
time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from bayesar.estimation.multipliers import ScoreMatrices
from bayesar.estimation.problem import Point, Problem
from bayesar.linalg import Array
from bayesar.linalg.probes import Traces, covariance_from_traces
from bayesar.variants.gaussian.quadratic import diagonal
from bayesar.variants.panel.problem import PanelProblem


def without_fixed_effects(problem: PanelProblem, lam: float, V: Array) -> Array:
    """Remove from filtered columns what the fixed effects can explain."""
    layout = problem.layout
    table = layout.by_period(V)
    if layout.fixes_units:
        table = table - table.mean(axis=1, keepdims=True)
    if layout.fixes_periods:
        direction = problem.period_direction(lam)
        table = table - np.multiply.outer(direction, np.tensordot(direction, table, 1))
    return table.reshape(V.shape)


@dataclass(frozen=True)
class FixedEffectsCovariance:
    problem: PanelProblem
    point: Point
    #: Whether the likelihood is the one in which the effects are parameters.
    direct: bool
    seed: int

    @cached_property
    def _matrices(self) -> ScoreMatrices:
        units = len(self.problem.layout.units)
        return ScoreMatrices(
            Problem(np.zeros((units, 0)), np.zeros(units), self.problem.engines), self.point
        )

    @cached_property
    def _e(self) -> Array:
        problem, point = self.problem, self.point
        return without_fixed_effects(problem, point.lam, problem.errors(point)) / point.sigma

    @cached_property
    def _linear(self) -> tuple[Array, Array]:
        """The vectors of the scores' linear terms, and the map from their parameters to the data's.

        Those of the coefficients are orthonormal, and that of rho has been projected off them.
        """
        problem, point, k = self.problem, self.point, len(self.problem.engines)
        Q, U = np.linalg.qr(
            without_fixed_effects(problem, point.lam, problem.filter(point.lam, problem.X))
        )
        spatial, shear = np.zeros((problem.n, k)), np.eye(k + problem.p + 1)
        if "rho" in problem.engines:
            noise = self._matrices.times("rho", problem.layout.by_period(self._e)).ravel()
            mean = problem.filter(point.lam, problem.Wy) / point.sigma - noise
            mean = without_fixed_effects(problem, point.lam, mean)
            shear[k:-1, 0] = -Q.T @ mean
            spatial[:, 0] = mean + Q @ shear[k:-1, 0]
        units = linalg.block_diag(np.eye(k), point.sigma * np.linalg.inv(U), point.sigma2)
        return np.column_stack([spatial, Q, np.zeros(problem.n)]), units @ shear

    @property
    def _counts(self) -> tuple[int, int]:
        """The numbers of periods and of observations that the likelihood counts."""
        layout = self.problem.layout
        return (
            (len(layout.periods), self.problem.n)
            if self.direct
            else (layout.copies, self.problem.freedom)
        )

    def _symmetric(self, name: str, Z: Array) -> Array:
        if self.direct or not self.problem.layout.fixes_periods:
            return self._matrices.symmetric(name, Z)
        a = self.problem.period_direction(self.point.lam)
        image = self._matrices.symmetric(name, Z - np.outer(a, a @ Z))
        return image - np.outer(a, a @ image)

    def _information(self, traces: Traces) -> Array:
        (copies, count), k = self._counts, len(self.problem.engines)
        information = self._gram.copy()
        information[:k, :k] += 2 * copies * traces.products[:k, :k]
        information[:k, -1] = information[-1, :k] = copies * traces.trace[:k]
        information[-1, -1] = count / 2
        return information

    @cached_property
    def _gram(self) -> Array:
        return self._linear[0].T @ self._linear[0]

    def _from_traces(self, images: list, combine: Callable[[Traces], Array]) -> tuple[Array, float]:
        if not images:
            return combine(Traces(np.zeros(0), *[np.zeros((0, 0))] * 3)), 0.0
        none = np.zeros((len(self.problem.layout.units), 0))
        return covariance_from_traces(
            lambda Z: [f(Z) for f in images], none, combine, self.seed, 0.002
        )

    def expected(self) -> tuple[Array, float]:
        units = self._linear[1]
        images = [partial(self._symmetric, name) for name in self.problem.engines]
        return self._from_traces(
            images, lambda t: units @ np.linalg.solve(self._information(t), units.T)
        )

    def clustered(self) -> tuple[Array, float]:
        """The terms of the scores within a unit are summed as usual.

        Those between units i and j have the variance 4 G_ij^2 (e_i'e_j)^2, for the symmetric part
        of G. Its expectation is taken as if all units' errors had one pattern of dependence over
        time.
        """
        problem, layout, (vectors, units) = self.problem, self.problem.layout, self._linear
        e, names, k = layout.by_period(self._e), list(problem.engines), len(problem.engines)
        squares, scores = (
            np.sum(e**2, axis=1),
            np.einsum("itj,it->ij", layout.by_period(vectors), e),
        )
        own = [partial(self._symmetric, name) for name in names]
        diagonals = [
            diagonal(
                times, inverse.network, inverse.rho ** np.arange(4), squares, 32, self.seed
            ).values
            for times, inverse in zip(own, self._matrices.inverses.values(), strict=True)
        ]
        scores[:, [*range(k), -1]] += (
            np.column_stack([*diagonals, np.full(len(e), 0.5)])
            * (squares - squares.mean())[:, None]
        )
        fourth = squares @ squares
        pattern = (np.sum((e.T @ e) ** 2) - fourth) / (squares.sum() ** 2 - fourth)
        sizes = np.sqrt(squares)[:, None]

        def between(j: int, Z: Array) -> Array:
            return sizes * (own[j](sizes * Z) - diagonals[j][:, None] * sizes * Z)

        def combine(traces: Traces) -> Array:
            middle = scores.T @ scores * len(e) / (len(e) - 1)
            middle[:k, :k] += 2 * pattern * traces.products[k:, k:]
            bread = np.linalg.solve(self._information(traces), units.T)
            return bread.T @ middle @ bread

        return self._from_traces(own + [partial(between, j) for j in range(k)], combine)
