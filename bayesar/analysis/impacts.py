"""Average impacts of a covariate (LeSage and Pace, Introduction to Spatial Econometrics, 2.7).

A column x with the slope beta and the Durbin term gamma moves y by (I - rho W)^-1 (beta + gamma W).
With G = W (I - rho W)^-1 that is beta I + (rho beta + gamma) G. The direct impact is its mean
diagonal entry, and the total its mean row sum. tr G is minus the log-determinant's slope.

If a change in a variable moves that column by d_i in unit i, the matrix is multiplied by diag(d).
The direct impact then needs tr(G diag(d)), and the total 1'G d. The parts of those that come from
the spread of d about its mean are interpolated in rho.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesar.draws import count_of
from bayesar.errors import InputError, warn
from bayesar.estimation.problem import Problem
from bayesar.inputs.variables import Change
from bayesar.linalg import DENSE_LIMIT, Array
from bayesar.linalg.accuracy import refine
from bayesar.linalg.box import Box, Interpolant
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import LogDetEngine, WeightedPoints
from bayesar.linalg.probes import random_signs
from bayesar.linalg.row_sums import mean_row_sums
from bayesar.linalg.solve import Resolvent

EFFECTS = ("direct", "indirect", "total")
_ERROR_WORTH_A_WARNING = 0.01
_TOLERANCE = 1e-6
_PROBE_ENTRIES = 1_000_000


@dataclass(frozen=True)
class Impacts:
    problem: Problem
    changes: Sequence[Change]
    curve: LogDetCurve | None
    #: A bound on the error in a direct or an indirect impact, over rho beta + gamma.
    error: float

    @staticmethod
    def near(problem: Problem, changes: Sequence[Change], rho: WeightedPoints | None) -> "Impacts":
        """Prepare impacts that are accurate where rho lies. It is None in an error model."""
        if not changes:
            raise InputError("The model has no covariates, so there are no impacts. Add one.")
        if rho is None:
            return Impacts(problem, changes, None, 0.0)
        (curve,) = refine([problem.engine], lambda _: (None, [rho]))[1]
        step = 1e-6 / curve.domain.scale
        slope = (
            curve.cumulative_error(rho.points + step) - curve.cumulative_error(rho.points - step)
        ) / (2 * step)
        error = float(rho.weights @ slope) / problem.engine.network.n
        if error > _ERROR_WORTH_A_WARNING * problem.engine.network.radius:
            warn(
                f"Estimated traces leave an error of up to {error:.2g} (rho beta + gamma) in the "
                "direct and indirect impacts. Try logdet='cholesky' or 'lu'."
            )
        return Impacts(problem, changes, curve, error)

    def at(self, values: Mapping[str, Array]) -> Array:
        """Return a row for each change and effect, and a column for each draw."""
        none, engine = np.zeros(count_of(values)), self.problem.engine
        rho = values.get("rho", none)
        diagonal = -self.curve(rho, 1) / engine.network.n if self.curve else none
        row_sum = mean_row_sums(engine.network, engine.domain, rho)
        from_spread = iter(_from_spread(engine, self._spreads, rho))
        effects = np.zeros((len(self.changes), 3, len(none)))
        for (direct, indirect, total), change in zip(effects, self.changes, strict=True):
            for term, slopes in change.slopes.items():
                beta, mean = values[f"beta[{term}]"], slopes.mean()
                spillover = rho * beta + values.get(f"gamma[{term}]", none)
                in_trace, in_sum = slopes.std() * next(from_spread) if len(slopes) > 1 else (0, 0)
                direct += mean * beta + spillover * (mean * diagonal + in_trace)
                indirect += spillover * (mean * (row_sum - diagonal) + in_sum - in_trace)
            total += direct + indirect
        return effects.reshape(-1, len(none))

    @property
    def _spreads(self) -> list[Array]:
        """The standardised slopes of the columns that do not change alike in all units."""
        varying = [d for change in self.changes for d in change.slopes.values() if len(d) > 1]
        # In a panel, a unit's slopes are averaged over the periods.
        n = self.problem.engine.network.n
        return [((d - d.mean()) / d.std()).reshape(n, -1).mean(axis=1) for d in varying]

    def with_errors(self, labels: Sequence[str], point: Array, cov: Array) -> tuple[Array, Array]:
        """Return the impacts at an estimate, and their standard errors by the delta method."""
        steps = np.sqrt(np.diag(cov))  # They are linear in all but rho.
        if self.curve:
            k = list(labels).index("rho")
            steps[k] = 1e-3 * self.curve.domain.room(point[k])
        return delta_method(self.at(steps_around(labels, point, steps)), steps, cov)

    @property
    def notes(self) -> list[str]:
        notes, n = [], self.problem.engine.network.n
        if self.curve and self._spreads and n > DENSE_LIMIT:
            error = (n * _probe_count(n)) ** -0.5
            notes.append(
                f"Probes leave an error of about {error:.1g} (rho beta + gamma), times the SD of a "
                "column's slope across units, in the direct and indirect impacts."
            )
        if self.curve and self.curve.method == "trace":
            notes.append(
                f"Estimated traces leave an error of at most {self.error:.1g} (rho beta + gamma) "
                "in the direct and indirect impacts."
            )
        return notes


def steps_around(labels: Sequence[str], point: Array, steps: Array) -> dict[str, Array]:
    """Return the point, then a step up in each parameter, then a step down in each, as draws."""
    moves = np.column_stack([np.zeros(len(point)), np.diag(steps), -np.diag(steps)])
    return dict(zip(labels, point[:, None] + moves, strict=True))


def delta_method(values: Array, steps: Array, cov: Array) -> tuple[Array, Array]:
    """Return estimates and their standard errors, given their values at `steps_around`."""
    ahead, behind = np.hsplit(values[:, 1:], 2)
    slopes = (ahead - behind) / (2 * steps)
    return values[:, 0], np.sqrt(np.sum(slopes @ cov * slopes, axis=1))


def _probe_count(n: int) -> int:
    return max(4, _PROBE_ENTRIES // n)


def _from_spread(engine: LogDetEngine, spreads: list[Array], rho: Array) -> Array:
    """Return tr(G diag(d)) / n and 1'G d / n for each d, as an array (d, 2, draw)."""
    if not spreads:
        return np.zeros((0, 2, len(rho)))
    network, n = engine.network, engine.network.n
    probes = np.eye(n) if n <= DENSE_LIMIT else random_signs(n, _probe_count(n), 0)
    share = 1 if n <= DENSE_LIMIT else 1 / probes.shape[1]

    def exact(point: tuple[float, ...]) -> Array:
        inverse = Resolvent(network, point[0])
        diagonal = share * np.sum(probes * (network.W @ inverse.solve(probes)), axis=1)
        column_sums = inverse.solve(network.transpose @ np.ones(n), transpose=True)
        return np.array([(diagonal @ d, column_sums @ d) for d in spreads]) / (n * network.radius)

    box = Box.around([engine.domain], rho[:, None])
    found = Interpolant.converged(exact, box, _TOLERANCE, "Impacts by variable")(rho[:, None])
    return found.T.reshape(-1, 2, len(rho)) * network.radius
