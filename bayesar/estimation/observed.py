"""The likelihood of the observed outcomes under normal errors, with the missing integrated out.

In the notation of `projection`, let P remove from a vector its regression on B_m. With e the errors
at any values of the missing outcomes, and k the number that are observed, it is

    log|B| - log|B_m' B_m| / 2 - k log(sqrt(2 pi) sigma) - |P e|^2 / (2 sigma^2).

As in `problem`, |P e| = |R (-beta, -rho, 1)| for a small triangular R, but here R depends on rho as
well as on lam. R and log|B_m' B_m| need a sparse factorisation. Both are smooth, so they are
interpolated: roughly on the whole interval, and accurately in a box where rho and lam lie.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import cycle
from typing import Any, ClassVar

import numpy as np

from bayesar.estimation.concentrated import ConcentratedLikelihood
from bayesar.estimation.problem import Point, Problem, least_sum_of_squares
from bayesar.estimation.projection import MissingOutcomes
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.box import DEGREES, Box, Interpolant
from bayesar.linalg.logdet import LogDetEngine, WeightedPoints
from bayesar.linalg.qr import r_factor

#: How far interpolation may move the parameters, in posterior SDs.
TOLERANCE = 0.005
_TASK = "Integrating out the missing outcomes"
#: The box, in t, reaches this many SDs from the mean, and is at least and at most this wide.
_SDS, _LEAST_HALF_WIDTH, _FURTHEST = 4, 0.1, 7.0
_TAIL = 1e-4
_SMALL = 2000
_CHEAP_WORK = 250_000  # Factorisations times units.

Masses = Mapping[str, WeightedPoints]


@dataclass(frozen=True)
class ObservedTable:
    """R and the term -log|B_m' B_m| / 2, as functions of the spatial parameters."""

    outcomes: MissingOutcomes
    rough: Interpolant
    local: Interpolant | None = None
    #: The exact values so far, which every refinement of this table shares.
    known: dict[tuple[float, ...], Array] = field(default_factory=dict)

    @staticmethod
    def of(problem: Problem) -> "ObservedTable":
        outcomes, box = MissingOutcomes(problem), Box.whole(_domains(problem))
        small = problem.n <= _SMALL // len(problem.engines) ** 2
        degree = 32 // len(problem.engines) if small else DEGREES[1]
        return ObservedTable(
            outcomes, Interpolant.of(partial(_exact, outcomes), box, degree, _TASK)
        )

    @property
    def problem(self) -> Problem:
        return self.outcomes.problem

    def split(self, values: Array) -> tuple[Array, Array]:
        """Split rows of interpolated values into the matrices R and the other term."""
        size = math.isqrt(values.shape[-1])
        return values[..., :-1].reshape(*values.shape[:-1], size, size), values[..., -1]

    def __call__(self, rho: Any, lam: Any) -> tuple[Array, Array]:
        """Return R and the other term. The arguments are broadcast together."""
        both = dict(zip(("rho", "lam"), np.broadcast_arrays(rho, lam), strict=True))
        points = np.column_stack([both[name].ravel() for name in self.problem.engines])
        values = np.empty((len(points), self.rough.coefficients.shape[1]))
        for piece, rows in self._pieces(points):
            values[rows] = piece(points[rows])
        return self.split(values.reshape(*both["rho"].shape, values.shape[1]))

    def _pieces(self, points: Array) -> list[tuple[Interpolant, Array]]:
        """Return each interpolant, with the points that it serves."""
        if self.local is None:
            return [(self.rough, np.ones(len(points), bool))]
        inside = self.local.box.contains(points)
        return [(self.local, inside), (self.rough, ~inside)]

    def point(self, rho: float, lam: float) -> Point:
        """Complete a point with the maximum likelihood beta and sigma2."""
        R = self(rho, lam)[0]
        beta = np.linalg.solve(R[:-2, :-2], R[:-2, -1] - rho * R[:-2, -2])
        return Point(rho, lam, beta, float(least_sum_of_squares(R, rho)) / self.problem.n_observed)

    def refined(self, masses: Masses) -> "ObservedTable":
        """Return a table that is accurate where these masses lie, or itself if it is so already."""
        if (better := self._next(masses)) is None:
            return self
        return replace(self, local=self._interpolant(*better)).refined(masses)

    def _next(self, masses: Masses) -> tuple[Box, int] | None:
        """Return the box and the degree to try next, or None if these serve."""
        local, engines = self.local, self.problem.engines
        degree = (local or self.rough).degree
        is_accurate = max(self.errors(masses)) <= self._target(degree)
        if local is None and is_accurate:
            return None
        low, high = np.transpose([_reach(masses[name], own) for name, own in engines.items()])
        if local and np.all(low >= local.box.low) and np.all(high <= local.box.high):
            return None if is_accurate or degree == DEGREES[-1] else (local.box, 2 * degree)
        margin = np.maximum((high - low) / 8, _LEAST_HALF_WIDTH - (high - low) / 2)
        low, high = np.clip([low - margin, high + margin], -_FURTHEST, _FURTHEST)
        if local:
            low, high = np.minimum(low, local.box.low), np.maximum(high, local.box.high)
        return Box(_domains(self.problem), low, high), DEGREES[1]

    def _interpolant(self, box: Box, degree: int) -> Interpolant:
        def exact(spatial: tuple[float, ...]) -> Array:
            if spatial not in self.known:
                self.known[spatial] = _exact(self.outcomes, spatial)
            return self.known[spatial]

        return Interpolant.of(exact, box, degree, _TASK)

    def _target(self, degree: int) -> float:
        """Aim far below the tolerance for as long as the next degree costs little."""
        count = len(self.problem.engines)
        is_cheap = (2 * degree + 1) ** count * max(self.problem.n, 200) <= _CHEAP_WORK
        return (1e-6 if count == 1 else 1e-4) if is_cheap else TOLERANCE / 2

    def errors(self, masses: Masses) -> tuple[float, float]:
        """Estimate the shift that interpolation causes, in SDs, and the error in the level.

        The terms that were left out are taken to change the log-likelihood as the last kept do.
        """
        levels = (np.arange(15) + 0.5) / 15
        axes = np.meshgrid(*(masses[name].quantiles(levels) for name in self.problem.engines))
        at = {k: axis.ravel() for k, axis in zip(self.problem.engines, axes, strict=True)}
        points, rho = np.column_stack([*at.values()]), at.get("rho", np.zeros(axes[0].size))
        R = self(rho, at.get("lam", 0.0))[0]
        beta = np.linalg.solve(
            R[:, :-2, :-2], (R[:, :-2, -1] - rho[:, None] * R[:, :-2, -2])[..., None]
        )
        weights = np.column_stack([-beta[..., 0], -rho, np.ones(len(rho))])
        weights /= np.sqrt(least_sum_of_squares(R, rho) / self.problem.n_observed)[:, None]
        residuals, shift, level = np.einsum("kij,kj->ki", R, weights), 0.0, 0.0
        for piece, rows in self._pieces(points):
            if not rows.any():
                continue
            basis = piece.basis(points[rows])
            # The omitted terms are smaller than the last, and smaller again than the one before.
            for last, share in zip(piece.last_rows, cycle((1, 0.25))):
                in_R, in_rest = self.split(share * basis[:, last] @ piece.coefficients[last])
                moved = np.einsum("kij,kj->ki", in_R, weights[rows])
                change = in_rest - np.sum(moved * residuals[rows], axis=1)
                own = change.std() + np.linalg.norm(moved[:, :-2], axis=1).mean()
                shift, level = shift + own * rows.mean(), level + np.abs(change).sum() / len(rows)
        return float(shift), float(level)

    def accuracy(self, masses: Masses) -> Accuracy:
        return Accuracy("interpolation for the missing outcomes", self.errors(masses)[0], TOLERANCE)


def _domains(problem: Problem) -> list:
    return [engine.domain for engine in problem.engines.values()]


def _exact(outcomes: MissingOutcomes, spatial: tuple[float, ...]) -> Array:
    projection, size = outcomes.projection(spatial), outcomes.problem.p + 2
    # A model with no rho has a column of zeros for Wy, which would leave R's last rows arbitrary.
    used = np.delete(np.arange(size), [] if "rho" in outcomes.problem.engines else [-2])
    factor, R = (
        r_factor([projection.residual(outcomes.filtered(spatial)[:, used])]),
        np.zeros((size, size)),
    )
    R[np.ix_(used, used)] = factor * np.where(np.diag(factor) < 0, -1, 1)[:, None]
    return np.append(R, -projection.logdet / 2)


def _reach(mass: WeightedPoints, engine: LogDetEngine) -> tuple[float, float]:
    """Return the range of t that holds nearly all of a mass."""
    u = np.clip(engine.domain.to_unit(mass.points), *np.tanh([-_FURTHEST, _FURTHEST]))
    t = WeightedPoints(np.arctanh(u), mass.weights)
    (low, high), reach = t.quantiles(np.array([_TAIL, 1 - _TAIL])), _SDS * t.sd(t.points)
    return max(min(low, t.mean - reach), -_FURTHEST), min(max(high, t.mean + reach), _FURTHEST)


@dataclass(frozen=True, kw_only=True)
class ObservedConcentrated(ConcentratedLikelihood):
    """The same likelihood, with beta and sigma2 concentrated out."""

    table: ObservedTable

    least_dip: ClassVar[float] = 0.05  # The table has a small step at the edge of its box.

    @cached_property
    def _corner(self) -> ObservedTable:
        """The table of the last two rows and columns of R, which is all that this needs."""
        size = self.problem.p + 2
        kept = np.append(np.arange(size**2).reshape(size, size)[-2:, -2:], -1)

        def corner(piece: Interpolant) -> Interpolant:
            return replace(piece, coefficients=piece.coefficients[:, kept])

        local = corner(self.table.local) if self.table.local else None
        return replace(self.table, rough=corner(self.table.rough), local=local)

    def _given(self, lam: Any) -> Callable[[Any], Array]:
        n = self.problem.n_observed

        def at(rho: Any) -> Array:
            R, rest = self._corner(rho, lam)
            rest = rest + self._logdet("rho", rho) + self._logdet("lam", lam)
            return rest - n / 2 * (np.log(2 * np.pi * least_sum_of_squares(R, rho) / n) + 1)

        return at
