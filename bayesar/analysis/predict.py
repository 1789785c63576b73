"""The outcomes of new units, given those of the old ones and a posterior's draws.

At a draw they are normal, with the new units' block of Q as their precision. Conjugate gradients
give their mean, and one joint draw x. Each unit is then taken given the other units' x, which is a
normal in closed form (Siden, Lindgren, Bolin and Villani, 2018). The prediction is the mixture of
these over the draws, so only the new units' effect on each other has any Monte Carlo error.
"""

from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np
from scipy import special

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.draws import in_blocks
from bayesar.linalg import Array

_WORK, _FEWEST_DRAWS = 20_000_000, 200


def affordable_draws(outcome: OutcomeDistribution) -> int:
    return max(_WORK // (outcome.cost * outcome.problem.n), _FEWEST_DRAWS)


@dataclass(frozen=True)
class Prediction:
    """Normal distributions whose mixture is the prediction. Each array is (unit, draw).

    They are the mean, a draw of what the other new units add to it, and the variance that is left.
    """

    means: Array
    added: Array
    variances: Array

    @property
    def mean(self) -> Array:
        return self.means.mean(axis=1)

    @property
    def sd(self) -> Array:
        return np.sqrt(self.means.var(axis=1) + np.mean(self.added**2 + self.variances, axis=1))

    @property
    def error(self) -> float:
        """The relative Monte Carlo error of an SD, in the median unit."""
        parts = (self.means - self.mean[:, None]) ** 2 + self.added**2 + self.variances
        return float(
            np.median(parts.std(axis=1) / parts.mean(axis=1)) / (4 * parts.shape[1]) ** 0.5
        )

    def quantile(self, level: float) -> Array:
        centres = np.hstack([self.means + self.added, self.means - self.added])
        if not self.variances.any():
            return np.quantile(centres, level, axis=1)
        widths, sd = np.tile(np.sqrt(self.variances), 2), self.sd
        x, goal = self.mean + special.ndtri(level) * sd, special.ndtri(level)
        low, high = np.full((2, len(x)), [[-np.inf], [np.inf]])
        for _ in range(60):  # Newton's method on the probit scale, kept within a bracket.
            z = (x[:, None] - centres) / widths
            probit = special.ndtri(special.ndtr(z).mean(axis=1).clip(1e-300, 1 - 1e-16))
            slope = np.mean(np.exp(-(z**2) / 2) / widths, axis=1) + 1e-300
            step = ((goal - probit) * np.exp(-(probit**2) / 2) / slope).clip(-sd, sd)
            if np.abs(step / sd).max() < 1e-3:
                return x + step
            low, high = np.where(step > 0, x, low), np.where(step < 0, x, high)
            outside = (x + step < low) | (x + step > high)
            x = x + step
            x[outside] = (low[outside] + high[outside]) / 2
        return x


@singledispatch
def predict(outcome: OutcomeDistribution, new: Array, rng: np.random.Generator) -> Any:
    """Predict the units that `new` marks. Their values in the problem's y do not matter.

    An outcome that is not continuous registers its own version, with the same members as this.
    """
    blocks = in_blocks(outcome.draws, outcome.problem.n, "Predicting")
    parts = [outcome.predictive_parts(v, new, rng) for v in blocks]
    return Prediction(*map(np.hstack, zip(*parts, strict=True)))
