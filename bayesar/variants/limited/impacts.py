"""Average impacts on the outcome's own scale: a probability, a censored mean or a count.

The mean of y_i is a function g of the mean mu_i and the variance of its own z. A change d in a
column of X moves mu by (beta I + (rho beta + gamma) G) d, with G = W (I - rho W)^-1, and in SEM rho
is zero. The direct impact averages g's response to each unit's own part of that change, and the
total impact its response to the whole (LeSage, Pace, Lam, Campanella and Liu, 2011).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from bayesar.draws import Draws, in_blocks
from bayesar.estimation.problem import Problem
from bayesar.inputs.variables import Change
from bayesar.linalg import Array
from bayesar.variants.limited.equation import Observations
from bayesar.variants.limited.marginals import Marginals


@dataclass(frozen=True)
class OutcomeImpacts:
    observations: Observations
    changes: Sequence[Change]
    #: Its further columns are W 1, and then W times each of `varying`.
    marginals: Marginals
    #: The changes to columns of X that differ by unit.
    varying: Sequence[Array]

    @staticmethod
    def near(
        problem: Problem,
        labels: list[str],
        observations: Observations,
        changes: Sequence[Change],
        draws: Draws,
    ) -> "OutcomeImpacts":
        moves = [d for own in changes for d in (*own.slopes.values(), *own.to_first.values())]
        varying = [d for d in moves if len(d) > 1]
        lags = problem.W @ np.column_stack([np.ones(problem.n), *varying])
        marginals = Marginals.of(problem, labels, draws, lags)
        return OutcomeImpacts(observations, changes, marginals, varying)

    def at(self, values: Draws) -> Array:
        """Return a row for each change and effect, and a column for each draw."""
        blocks = in_blocks(values, self.marginals.problem.n, "Impacts")
        with np.errstate(invalid="ignore", over="ignore"):
            return np.hstack([self._at(v) for v in blocks])

    def _at(self, v: Draws) -> Array:
        marginals, family, p = self.marginals, self.observations.family, self.marginals.problem.p
        mean = marginals.mean(v) + self.observations.offset[:, None]
        variance, feedback = marginals.variance(v), marginals.feedback(v)
        ones, slope = np.ones((1, mean.shape[1])), family.slope(mean, variance)
        row_sums = marginals.spread(v, p, ones)

        def coefficients(term: str) -> tuple[Array, Array]:
            beta = v[f"beta[{term}]"]
            return beta, v.get("rho", 0.0) * beta + v.get(f"gamma[{term}]", 0.0)

        def in_mean(changes: dict[str, Array]) -> Array:
            """Return each unit's change in mu from its own change in X, and from every unit's."""
            moved = np.zeros((2, *mean.shape))
            for term, d in changes.items():
                beta, spillover = coefficients(term)
                k = next((k for k, own in enumerate(self.varying, 1) if own is d), 0)
                spread = marginals.spread(v, p + k, ones) if k else d * row_sums
                moved[0] += d[:, None] * (beta + spillover * feedback)
                moved[1] += d[:, None] * beta + spillover * spread
            return moved

        @cache
        def averages() -> Array:
            return np.array([np.mean(slope * own, axis=0) for own in (1, feedback, row_sums)])

        rows = []
        for change in self.changes:
            if change.to_first:
                before = mean + in_mean(change.to_first)
                after = before + in_mean(change.slopes)
                gaps = family.expected(after, variance) - family.expected(before, variance)
                direct, total = gaps.mean(axis=1)
            elif all(len(d) == 1 for d in change.slopes.values()):
                parts = [d * np.array(coefficients(term)) for term, d in change.slopes.items()]
                beta, spillover = np.sum(parts, axis=0)
                direct, total = beta * averages()[0] + spillover * averages()[1:]
            else:
                direct, total = np.mean(slope * in_mean(change.slopes), axis=1)
            rows += [direct, total - direct, total]
        return np.array(rows)

    @property
    def notes(self) -> list[str]:
        scale = self.observations.family.mean_in_words
        return [f"They are on the outcome's scale: changes in {scale}.", *self.marginals.notes]
