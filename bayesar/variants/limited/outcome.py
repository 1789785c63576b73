"""The outcome's distribution at a posterior's draws, for LOO, prediction and the latent values.

LOO leaves out a unit's outcome together with its own z: it takes the probability of y_i given the
other units' z, with z_i integrated out (Li, Qiu, Zhang and Feng, 2016). Given z_i itself, the
importance ratios would have no finite variance, and in probit they would say nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.analysis.predict import affordable_draws, predict
from bayesar.draws import Draws, count_of, in_blocks, thinned
from bayesar.linalg import Array
from bayesar.linalg.fill import require_memory
from bayesar.variants.limited.equation import Observations
from bayesar.variants.limited.families import Poisson
from bayesar.variants.limited.latents import Latents
from bayesar.variants.limited.marginals import Marginals


@dataclass(frozen=True)
class LatentSummary:
    #: Draws of z, with a row for each unit.
    draws: Array
    #: The posterior mean of each unit's expected outcome given the other units' z.
    fitted: Array
    #: Whether a few draws make those means much larger than they are at a typical draw.
    is_dominated: bool


@dataclass(frozen=True)
class LimitedOutcome(OutcomeDistribution):
    observations: Observations

    sweeps = 1

    @cached_property
    def latents(self) -> Latents:
        return Latents(self.problem, list(self.labels), self.observations, self.draws)

    @cached_property
    def marginals(self) -> Marginals:
        return Marginals.of(self.problem, list(self.labels), self.draws)

    def noise(self, v: Draws, rng: np.random.Generator) -> Array:
        return rng.normal(size=(self.problem.n, count_of(v))) * v.get("sigma", 1.0)

    def completed(self, v: Draws, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.latents.draw(v, rng)

    def from_errors(self, v: Draws, errors: Array, rng: np.random.Generator) -> Array:
        """Draw outcomes for the z that has these errors."""
        z = self.B.solve(v, errors - self.latents.errors(v, np.zeros_like(errors)))
        return self.observations.family.draw(z + self.observations.offset[:, None], rng)

    def replicate(self, v: Draws, rng: np.random.Generator) -> Array:
        return self.from_errors(v, self.noise(v, rng), rng)

    def standardised(self, errors: Array) -> Array:
        return errors / np.mean(self.draws.get("sigma", 1.0))

    def given_the_others(self, v: Draws, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Draw z. Also return the mean and variance of each z plus offset, given the other z."""
        z, errors = self.latents.draw(v, rng)
        mean, variance = self.latents.given_the_others(v, z, errors)
        return z, mean + self.observations.offset[:, None], variance

    def conditionals(self) -> Iterator[Array]:
        own, seen, rng = self.observations, self.observations.seen, np.random.default_rng(0)
        for v in in_blocks(self.draws, self.problem.n, "Conditional probabilities"):
            _, mean, variance = self.given_the_others(v, rng)
            yield own.family.given(own.y[seen, None], mean[seen], variance[seen]).log_probability

    @cached_property
    def summary(self) -> LatentSummary:
        few, rng = thinned(self.draws, affordable_draws(self)), np.random.default_rng(0)
        size = 24 * self.problem.n * count_of(few)
        require_memory(size, f"The latent values of {self.problem.n:,} units", "Use fewer draws.")
        kept, totals, fitted = [], [], np.zeros(self.problem.n)
        for v in in_blocks(few, self.problem.n, "Drawing the latent values"):
            z, mean, variance = self.given_the_others(v, rng)
            expected = self.observations.family.expected(mean, variance)
            fitted += expected.sum(axis=1)
            totals += expected.sum(axis=0).tolist()
            kept.append(z)
        are_counts = isinstance(self.observations.family, Poisson)
        is_dominated = are_counts and not np.mean(totals) < 1.25 * np.median(totals)
        return LatentSummary(np.hstack(kept), fitted / count_of(few), bool(is_dominated))

    def approximate_fit(self) -> Array:
        """Return `summary.fitted` for a single draw, by expectation propagation."""
        near, own = self.latents.approximation, self.observations
        columns = near.mean[:, None], near.errors[:, None]
        mean, variance = np.hstack(self.latents.given_the_others(self.draws, *columns)).T
        # The mean given the other z varies with them, and the unit's own outcome narrows that.
        cavity, precisions = near.cavity[1], near.precisions
        spread = (cavity - variance) * (1 + variance * precisions) / (1 + cavity * precisions)
        return own.family.expected(mean + own.offset, variance + spread.clip(0))

    def slopes(self, v: Draws) -> Array:
        """Return the derivative of each unit's expected outcome in the mean of its z."""
        mean = self.marginals.mean(v) + self.observations.offset[:, None]
        return self.observations.family.slope(mean, self.marginals.variance(v))

    @property
    def notes(self) -> list[str]:
        return ["Each is given a draw of the other units' z, with the unit's own z integrated out."]


@dataclass(frozen=True)
class OutcomePrediction:
    """The mean and the variance of each new outcome at each draw, and a draw of that outcome."""

    means: Array
    variances: Array
    outcomes: Array

    @property
    def mean(self) -> Array:
        return self.means.mean(axis=1)

    @property
    @np.errstate(all="ignore")
    def sd(self) -> Array:
        return np.sqrt(self.means.var(axis=1) + self.variances.mean(axis=1))

    @property
    def is_dominated(self) -> bool:
        """Whether a single draw gives a quarter of the new outcomes' total variance."""
        totals = self.variances.sum(axis=0)
        return len(totals) >= 200 and not totals.max() < totals.sum() / 4

    @property
    @np.errstate(all="ignore")
    def error(self) -> float:
        """The Monte Carlo error of a mean, as a share of the SD, in the median unit."""
        shares = self.means.std(axis=1) / (self.sd + 1e-300)
        return float(np.median(shares) / np.sqrt(self.means.shape[1]))

    def quantile(self, level: float) -> Array:
        return np.quantile(self.outcomes, level, axis=1, method="inverted_cdf")


@predict.register
def _predict(outcome: LimitedOutcome, new: Array, rng: np.random.Generator) -> OutcomePrediction:
    own, parts = outcome.observations, []
    outcome = replace(outcome, observations=replace(own, y=np.where(new, np.nan, own.y)))
    for v in in_blocks(outcome.draws, outcome.problem.n, "Predicting"):
        if new.all():
            mean = outcome.marginals.mean(v) + own.offset[:, None]
            variance = outcome.marginals.variance(v)
        else:
            mean, variance = (array[new] for array in outcome.given_the_others(v, rng)[1:])
        y = own.family.draw(rng.normal(mean, np.sqrt(variance)), rng)
        parts.append((*own.family.moments(mean, variance), y))
    return OutcomePrediction(*map(np.hstack, zip(*parts, strict=True)))
