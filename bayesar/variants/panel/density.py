"""A panel's log-likelihood, with the effects and any missing outcomes integrated out.

    -k log(sqrt(2 pi) sigma) - |A (-beta, -rho, 1)|^2 / (2 sigma^2) + a further term,

less the log-determinants of `jacobian`. `reduction` gives A and the further term, and k is the
number of observations that fixed effects leave. A dynamic panel with unit effects adds
`adjustment`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesar.draws import Draws, as_vectors
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.logdet import TOLERANCE, LogDetEngine
from bayesar.sampling.density import LOG_2PI, Likelihood
from bayesar.variants.panel.adjustment import Adjustment
from bayesar.variants.panel.problem import PanelProblem
from bayesar.variants.panel.reduction import SHARE, Interpolated, Reduction

_STEP = 1e-5
_ROWS_AT_ONCE = 2000
#: The interpolant's box reaches this many SDs from the mean, and is rebuilt if it falls short by
#: the second.
_REACH, _SLACK = 7.0, 1.0
_MOST_NODES = 2500


@dataclass(frozen=True)
class PanelLikelihood(Likelihood):
    """The last parameters are any sigma_unit, and sigma."""

    problem: PanelProblem
    labels: list[str]
    engines: Mapping[str, LogDetEngine]
    reduction: Reduction
    adjustment: Adjustment | None
    count: int

    @cached_property
    def _places(self) -> tuple[int | None, int | None, int]:
        """The positions of rho and of lam, and the number of columns that have a coefficient."""
        rho, lam = (self.labels.index(k) if k in self.engines else None for k in ("rho", "lam"))
        return rho, lam, self.problem.p + (rho is not None)

    def points(self, parameters: Array) -> Array:
        """Return (rho, lam, share) for each row of parameters."""
        points, layout = np.zeros((len(parameters), 3)), self.problem.layout
        for j, place in enumerate(self._places[:2]):
            if place is not None:
                points[:, j] = parameters[:, place]
        if layout.is_random:
            odds = len(layout.periods) * (parameters[:, -2] / parameters[:, -1]) ** 2
            points[:, SHARE] = odds / (1 + odds)
        return points

    def past(self, parameters: Array) -> Array:
        """Return (rho, psi, eta) for each row of parameters."""
        p = self.problem.p
        return np.column_stack([self.points(parameters)[:, 0], parameters[:, p - 2 : p]])

    def squares(self, parameters: Array) -> tuple[Array, Array]:
        """Return the sum of squares and the further terms, for each row of parameters."""
        k, parts = self._places[2], []
        for rows in np.split(parameters, range(_ROWS_AT_ONCE, len(parameters), _ROWS_AT_ONCE)):
            A, rest = self.reduction(self.points(rows))
            errors = A[..., -1] - np.einsum("kij,kj->ki", A[..., :k], rows[:, :k])
            rest = rest + (self.adjustment.at(self.past(rows)) if self.adjustment else 0.0)
            parts.append([np.sum(errors**2, axis=1), rest])
        squares, rest = np.hstack(parts)
        return squares, rest

    def at(self, parameters: Array) -> Array:
        (squares, rest), sigma = self.squares(parameters), parameters[:, -1]
        return rest - squares / (2 * sigma**2) - self.count * (np.log(sigma) + LOG_2PI / 2)

    @cached_property
    def _stencil(self) -> Array:
        """Zero, and then a step up and a step down in each coordinate that A depends on."""
        steps = _STEP * np.eye(3)[self.reduction.depends_on]
        for j, name in enumerate(("rho", "lam")):
            steps[:, j] /= self.engines[name].network.radius if name in self.engines else 1
        return np.vstack([np.zeros(3), np.stack([steps, -steps], axis=1).reshape(-1, 3)])

    @cached_property
    def _constant(self) -> tuple[Array, Array] | None:
        return None if self.reduction.depends_on else self.reduction(self._stencil)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        """The slopes through A are central differences, since it has at most three coordinates."""
        (rho, lam, k), sigma, stencil = self._places, parameters.item(-1), self._stencil
        if self._constant is None:
            point = self.points(parameters[None])[0]
            share = point.item(SHARE)
            stencil = stencil * (1, 1, 1 - share)
        A, rest = self._constant or self.reduction(point + stencil)
        errors = A[..., -1] - A[..., :k].dot(parameters[:k])
        squares = (errors * errors).sum(axis=1) / sigma**2
        values, gradient = (rest - squares / 2).tolist(), np.zeros(len(parameters))
        gradient[:k] = errors[0].dot(A[0, :, :k]) / sigma**2
        gradient[-1] = (squares.item(0) - self.count) / sigma
        for step, j in enumerate(self.reduction.depends_on):
            slope = (values[2 * step + 1] - values[2 * step + 2]) / (2 * stencil[2 * step + 1, j])
            if j == SHARE:
                in_log = 2 * slope * share * (1 - share)
                gradient[-2] += in_log / parameters[-2] if share else 0.0
                gradient[-1] -= in_log / sigma
            else:
                gradient[(rho, lam)[j]] += slope
        value = values[0] - self.count * (np.log(sigma) + LOG_2PI / 2)
        if self.adjustment:
            p = self.problem.p
            more, slopes = self.adjustment(
                0.0 if rho is None else parameters.item(rho), *parameters[p - 2 : p].tolist()
            )
            gradient[p - 2 : k] += slopes[[1, 2, 0][: k - p + 2]]
            value += more
        return float(value), gradient

    def _interpolation_errors(self, parameters: Array) -> Array:
        if not isinstance(self.reduction, Interpolated):
            return np.zeros(len(parameters))
        rough = replace(self, reduction=self.reduction.without_last_terms())
        return self.at(parameters) - rough.at(parameters)

    def refined(self, draws: Draws) -> Self:
        parameters, reduction = as_vectors(self.labels, draws), self.reduction
        if self.adjustment:
            better = self.adjustment.refined(self.past(parameters), TOLERANCE["trace"])
            return self if better is self.adjustment else replace(self, adjustment=better)
        if not (isinstance(reduction, Interpolated) and (table := reduction.table)):
            return self
        t = reduction.exact.stretched(self.points(parameters))
        centre, sds, box = t.mean(axis=0), np.minimum(t.std(axis=0), 0.7), table.box
        low, high, degree = centre - _REACH * sds, centre + _REACH * sds, table.degree
        low, high = np.minimum(low, t.min(axis=0) - sds), np.maximum(high, t.max(axis=0) + sds)
        wanted = np.clip([low + _SLACK * sds, high - _SLACK * sds], *reduction.exact.axes[1])
        if np.all(box.low <= wanted[0]) and np.all(wanted[1] <= box.high):
            errors = self._interpolation_errors(parameters)
            if max(errors.std(), abs(errors.mean()) / 4) <= reduction.target:
                return self
            if np.all(box.high - box.low < 2 * (high - low)):
                low, high, degree = box.low, box.high, 2 * degree
        if (degree + 1) ** len(low) > _MOST_NODES or len(reduction.exact.known) > 4 * _MOST_NODES:
            return self
        return replace(self, reduction=Interpolated.around(reduction.exact, low, high, degree))

    def accuracy(self, draws: Draws) -> Accuracy | None:
        parameters = as_vectors(self.labels, draws)
        if self.adjustment and (shift := sum(self.adjustment.shifts(self.past(parameters)))):
            return Accuracy("traces for the bias adjustment", shift, TOLERANCE["trace"])
        if not (isinstance(self.reduction, Interpolated) and self.reduction.table):
            return None
        # A draw outside the box has an error that the last terms do not show.
        points = self.points(parameters)
        t, box = self.reduction.exact.stretched(points), self.reduction.table.box
        outside = np.mean(np.any((t < box.low - 1e-9) | (t > box.high + 1e-9), axis=1))
        shift = float(self._interpolation_errors(parameters).std() + outside)
        return Accuracy("interpolation", shift, TOLERANCE["lu"])

    def level_error(self, draws: Draws) -> float:
        return float(np.abs(self._interpolation_errors(as_vectors(self.labels, draws))).mean())
