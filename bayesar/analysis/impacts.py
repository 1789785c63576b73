"""Average impacts of a covariate (LeSage and Pace, Introduction to Spatial Econometrics, 2.7).

A column x with the slope beta and the Durbin term gamma moves y by (I - rho W)^-1 (beta + gamma W).
With G = W (I - rho W)^-1 that is beta I + (rho beta + gamma) G. The direct impact is its mean
diagonal entry, and the total its mean row sum. tr G is minus the log-determinant's slope.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesar.errors import InputError, warn
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.linalg.accuracy import refine
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import WeightedPoints
from bayesar.linalg.row_sums import mean_row_sums

EFFECTS = ("direct", "indirect", "total")
_ERROR_WORTH_A_WARNING = 0.01


@dataclass(frozen=True)
class Impacts:
    problem: Problem
    terms: Sequence[str]
    curve: LogDetCurve | None
    #: A bound on the error in a direct or an indirect impact, over rho beta + gamma.
    error: float

    @staticmethod
    def near(problem: Problem, terms: Sequence[str], rho: WeightedPoints | None) -> "Impacts":
        """Prepare impacts that are accurate where rho lies. It is None in an error model."""
        if not terms:
            raise InputError("The model has no covariates, so there are no impacts. Add one.")
        if rho is None:
            return Impacts(problem, terms, None, 0.0)
        (curve,) = refine([problem.engines["rho"]], lambda _: (None, [rho]))[1]
        step = 1e-6 / curve.domain.scale
        slope = (
            curve.cumulative_error(rho.points + step) - curve.cumulative_error(rho.points - step)
        ) / (2 * step)
        error = float(rho.weights @ slope) / problem.n
        if error > _ERROR_WORTH_A_WARNING * problem.engines["rho"].network.radius:
            warn(
                f"Estimated traces leave an error of up to {error:.2g} (rho beta + gamma) in the "
                "direct and indirect impacts. Try logdet='cholesky' or 'lu'."
            )
        return Impacts(problem, terms, curve, error)

    def at(self, values: Mapping[str, Array]) -> Array:
        """Return a row for each term and effect, and a column for each draw."""
        beta = np.array([values[f"beta[{term}]"] for term in self.terms])
        none = np.zeros(beta.shape[1])
        gamma = np.array([values.get(f"gamma[{term}]", none) for term in self.terms])
        rho, engine = values.get("rho", none), next(iter(self.problem.engines.values()))
        diagonal = -self.curve(rho, 1) / self.problem.n if self.curve else none
        row_sum, spillover = mean_row_sums(engine.network, engine.domain, rho), rho * beta + gamma
        effects = (
            beta + spillover * diagonal,
            spillover * (row_sum - diagonal),
            beta + spillover * row_sum,
        )
        return np.stack(effects, axis=1).reshape(-1, len(none))

    def with_errors(self, labels: Sequence[str], point: Array, cov: Array) -> tuple[Array, Array]:
        """Return the impacts at an estimate, and their standard errors by the delta method."""
        steps = np.sqrt(np.diag(cov))  # They are linear in all but rho.
        if self.curve:
            k = list(labels).index("rho")
            steps[k] = 1e-3 * self.curve.domain.room(point[k])
        moves = np.column_stack([np.zeros(len(point)), np.diag(steps), -np.diag(steps)])
        found = self.at(dict(zip(labels, point[:, None] + moves, strict=True)))
        ahead, behind = np.hsplit(found[:, 1:], 2)
        slopes = (ahead - behind) / (2 * steps)
        return found[:, 0], np.sqrt(np.sum(slopes @ cov * slopes, axis=1))

    @property
    def notes(self) -> list[str]:
        notes = ["Each is the mean change in the outcome for one more of that column of X."]
        if self.curve and self.curve.method == "trace":
            notes.append(
                f"Estimated traces leave an error of at most {self.error:.1g} (rho beta + gamma) "
                "in the direct and indirect impacts."
            )
        return notes
