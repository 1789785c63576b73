"""How the outcome y depends on the latent z, for each family.

    probit     y is 1 if z > 0, and otherwise 0
    logit      y is 1 with the probability 1 / (1 + exp(-z))
    tobit      y is z, held within its limits
    poisson    y is a Poisson count whose mean is exp(z)

In this file z includes any offset. It is normal, with the `mean` and the `variance` that are given.
"""

from dataclasses import dataclass
from functools import cache, reduce
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special, stats

from bayesar.inputs.response import Response
from bayesar.linalg import Array
from bayesar.sampling.density import LOG_2PI

_HERMITE_NODES = 20


class Updated(NamedTuple):
    """The log-probability of an outcome, and the mean and the variance of z given that outcome."""

    log_probability: Array
    mean: Array
    variance: Array


class Family:
    #: Whether sigma is a parameter. Binary outcomes say little or nothing of it, so there it is
    #: one.
    has_sigma: ClassVar[bool] = True
    mean_in_words: ClassVar[str] = "the probability of a 1"

    @property
    def in_words(self) -> str:
        raise NotImplementedError

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def expected(self, mean: Array, variance: Array) -> Array:
        """Return the outcome's mean."""
        raise NotImplementedError

    def slope(self, mean: Array, variance: Array) -> Array:
        """Return the derivative of `expected` in the mean of z."""
        raise NotImplementedError

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return the outcome's mean and variance. This default is for a binary outcome."""
        probability = self.expected(mean, variance)
        return probability, probability * (1 - probability)

    def given(self, y: Array, mean: Array, variance: Array) -> Updated:
        raise NotImplementedError

    def limits(self, y: Array) -> tuple[Array, Array] | None:
        """Return the interval that each outcome confines z to, if y is a function of z."""
        return None

    def sides(self, y: Array) -> Array:
        """Return 1 or -1 where ever higher or ever lower z make y more likely, and otherwise 0."""
        return 2 * y - 1

    def working_outcome(self, y: Array, offset: Array) -> Array:
        """Return a rough value of each z, less its offset. NaN stands for a missing outcome."""
        raise NotImplementedError


class Probit(Family):
    has_sigma = False
    in_words = "y is 1 if z > 0, and the SD of e is 1"

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        return 1.0 * (z > 0)

    def expected(self, mean: Array, variance: Array) -> Array:
        return special.ndtr(mean / np.sqrt(variance))

    def slope(self, mean: Array, variance: Array) -> Array:
        return np.exp(_log_density(mean, variance))

    def given(self, y: Array, mean: Array, variance: Array) -> Updated:
        return _beyond(0.0, 2 * y - 1, mean, variance)

    def limits(self, y: Array) -> tuple[Array, Array]:
        return np.where(y == 1, 0, -np.inf), np.where(y == 0, 0, np.inf)

    def working_outcome(self, y: Array, offset: Array) -> Array:
        centre = special.ndtri(share := _share_of_ones(y))
        return centre + (y - share) / stats.norm.pdf(centre)


class Logit(Family):
    """The logistic distribution is a scale mixture of normals, so logit is a mix of probits."""

    has_sigma = False
    in_words = "y is 1 with the probability 1 / (1 + exp(-z)), and the SD of e is 1"

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        return 1.0 * (rng.random(z.shape) < special.expit(z))

    def expected(self, mean: Array, variance: Array) -> Array:
        parts = (share * Probit().expected(mean, variance + v) for share, v in _mixture())
        return reduce(np.add, parts)

    def slope(self, mean: Array, variance: Array) -> Array:
        parts = (share * Probit().slope(mean, variance + v) for share, v in _mixture())
        return reduce(np.add, parts)

    def given(self, y: Array, mean: Array, variance: Array) -> Updated:
        shares, noise = (np.reshape(own, (-1, *[1] * mean.ndim)) for own in _mixture().T)
        parts = _beyond(0.0, 2 * y - 1, mean, variance, noise)
        logs = parts.log_probability + np.log(shares)
        return _weighted(logs, parts.mean, parts.variance)

    def working_outcome(self, y: Array, offset: Array) -> Array:
        share = _share_of_ones(y)
        return special.logit(share) + (y - share) / (share * (1 - share))


@dataclass(frozen=True)
class Tobit(Family):
    lower: float
    upper: float
    mean_in_words = "the mean of the censored outcome"

    @property
    def in_words(self) -> str:
        sides = [f"{self.lower:.10g} if z is lower", f"{self.upper:.10g} if z is higher"]
        finite = np.isfinite([self.lower, self.upper])
        return f"y is z, or {', or '.join(np.compress(finite, sides))}"

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        return z.clip(self.lower, self.upper)

    def _standardised(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return the limits in SDs from the mean. Past 40 SDs a limit might as well be infinite."""
        low, high = ((limit - mean) / np.sqrt(variance) for limit in (self.lower, self.upper))
        return np.maximum(low, np.minimum(high, 0) - 40), np.minimum(high, np.maximum(low, 0) + 40)

    def expected(self, mean: Array, variance: Array) -> Array:
        return self.moments(mean, variance)[0]

    def slope(self, mean: Array, variance: Array) -> Array:
        a, b = self._standardised(mean, variance)
        return special.ndtr(b) - special.ndtr(a)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        a, b = self._standardised(mean, variance)
        below, above = special.ndtr(a), special.ndtr(-b)
        at_a, at_b = np.exp(_log_density(a, 1.0)), np.exp(_log_density(b, 1.0))
        first = a * below + b * above + at_a - at_b
        second = (a**2 - 1) * below + (b**2 - 1) * above + 1 + a * at_a - b * at_b
        return mean + np.sqrt(variance) * first, variance * (second - first**2).clip(0)

    def given(self, y: Array, mean: Array, variance: Array) -> Updated:
        sides = self.sides(y)
        censored = _beyond(y, sides, mean, variance)
        exact = Updated(_log_density(y - mean, variance), y, np.zeros(1))
        return Updated(*(np.where(sides == 0, *own) for own in zip(exact, censored, strict=True)))

    def limits(self, y: Array) -> tuple[Array, Array]:
        return np.where(y > self.lower, y, -np.inf), np.where(y < self.upper, y, np.inf)

    def sides(self, y: Array) -> Array:
        return 1.0 * (y == self.upper) - (y == self.lower)

    def working_outcome(self, y: Array, offset: Array) -> Array:
        sides, (mean, sd) = self.sides(y), self.normal_fit(y)
        return np.where(sides == 0, y, _beyond(y, sides, np.array(mean), np.array(sd**2)).mean)

    def normal_fit(self, y: Array) -> tuple[float, float]:
        """Return the mean and the SD of z, by maximum likelihood as if the units were alike."""
        y = y[~np.isnan(y)]
        sides, centre, scale = self.sides(y), float(y.mean()), float(y.std()) or 1.0
        if sides.all() or not sides.any():
            return centre, scale
        x = (y - centre) / scale
        mean, sd = stats.norm.fit(
            stats.CensoredData(x[sides == 0], left=x[sides < 0], right=x[sides > 0])
        )
        return centre + scale * mean, scale * sd


class Poisson(Family):
    in_words = "y is a Poisson count with the mean exp(z + offset)"
    mean_in_words = "the expected count"

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        with np.errstate(over="ignore"):
            rate = np.exp(z)
        countable = rate < 1e15  # Beyond that, a count's spread is nothing beside its mean.
        return np.where(countable, rng.poisson(np.where(countable, rate, 0)), rate)

    @np.errstate(over="ignore")
    def expected(self, mean: Array, variance: Array) -> Array:
        return np.exp(mean + variance / 2)

    slope = expected

    @np.errstate(over="ignore")
    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        count = self.expected(mean, variance)
        return count, count + count**2 * np.expm1(variance)

    def given(self, y: Array, mean: Array, variance: Array) -> Updated:
        """Integrate by Gauss-Hermite quadrature, centred on the mode of z given y."""
        # At the mode, (z - mean) / variance = y - exp(z), which Wright's omega function solves.
        rate = special.wrightomega(np.log(variance) + mean + y * variance).clip(1e-300) / variance
        mode = np.where(rate > 1, np.log(rate), mean + variance * (y - rate))
        sd = (rate + 1 / variance) ** -0.5
        nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
        sums = np.zeros((3, *mode.shape))
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            step = np.minimum(node * sd, 300)
            term = weight * np.exp(np.minimum(-rate * (np.expm1(step) - step - step**2 / 2), 300))
            sums += term, term * node, term * node**2
        first, second = sums[1:] / sums[0]
        peak = y * mode - rate - special.gammaln(y + 1) + _log_density(mode - mean, variance)
        log_probability = peak + np.log(sums[0] * sd) + LOG_2PI / 2
        return Updated(log_probability, mode + sd * first, sd**2 * (second - first**2))

    def sides(self, y: Array) -> Array:
        return -1.0 * (y == 0)

    def working_outcome(self, y: Array, offset: Array) -> Array:
        seen = ~np.isnan(y)
        level = np.log(y[seen].sum() or 1) - special.logsumexp(offset[seen])
        return level + np.log((y + 0.5) / (np.exp(level + offset) + 0.5))


def family_of(response: Response) -> Family:
    if response.family == "tobit":
        return Tobit(*response.limits)
    return {"probit": Probit, "logit": Logit, "poisson": Poisson}[response.family]()


def _share_of_ones(y: Array) -> float:
    """The known outcomes of a table to predict can all be alike, so this is kept from 0 and 1."""
    return float(np.nanmean(y)) if np.nanstd(y) else 0.5


def _log_density(x: Array, variance: Array | float) -> Array:
    return -(x**2 / variance + np.log(variance) + LOG_2PI) / 2


def _beyond(
    limit: Array | float, side: Array, mean: Array, variance: Array, noise: Array | float = 0.0
) -> Updated:
    """Condition on z plus normal noise being above the limit, or below it where `side` is -1."""
    total = variance + noise
    x = side * (mean - limit) / np.sqrt(total)
    mills = np.sqrt(2 / np.pi) / special.erfcx(-x.clip(max=30) / np.sqrt(2))
    kept = (1 - variance / total * mills * (mills + x)).clip(1e-12, 1)
    moved = mean + side * mills * variance / np.sqrt(total)
    return Updated(special.log_ndtr(x), moved, variance * kept)


def _weighted(log_probabilities: Array, means: Array, variances: Array) -> Updated:
    """Combine the parts of a mixture, which the first axis runs over."""
    shares = np.exp(log_probabilities - (top := log_probabilities.max(axis=0)))
    shares /= (total := shares.sum(axis=0))
    mean = np.sum(shares * means, axis=0)
    variance = np.sum(shares * (variances + (means - mean) ** 2), axis=0)
    return Updated(top + np.log(total), mean, variance)


@cache
def _mixture() -> Array:
    """Return a row for each normal distribution in the logistic: its share and its variance.

    The SD is twice a variable with Kolmogorov's distribution (Stefanski, 1991). The trapezoid rule
    in its log gives the logistic's distribution function to 1e-6.
    """
    points = np.geomspace(0.36, 3.6, 12)
    shares = points * stats.kstwobign.pdf(points)
    return np.column_stack([shares / shares.sum(), (2 * points) ** 2])
