"""The families of distribution in which a prior can be written as text.

To add a family, add one entry to `FAMILIES`. Its name and its parameters must be PyMC's, because
the PyMC models look it up there. The tests compare every entry with PyMC and with SciPy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import special, stats

from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.priors.interval import POSITIVE, REAL, Interval

QUANTILES = 400


class Prior(Protocol):
    """A distribution of one number."""

    @property
    def support(self) -> Interval: ...

    def logpdf(self, x: Array) -> Array: ...

    def logpdf_and_slope(self, x: float) -> tuple[float, float]:
        """Return the log-density and its derivative at one point inside the support."""

    def quantiles(self) -> Array:
        """Return points that each stand for an equal share of the mass, or none if improper."""

    def log_mass(self, interval: Interval) -> float:
        """Return the log-probability of an interval. It is infinite if the prior is improper."""

    def draw(self, count: int, interval: Interval, rng: np.random.Generator) -> Array:
        """Draw from the prior, truncated to an interval on which it is proper."""


@dataclass(frozen=True)
class Family:
    #: The parameters in order, with their defaults where they have one.
    parameters: dict[str, float | None]
    #: Takes x and the parameters, and returns the log-density less a constant, and its derivative.
    kernel: Callable[..., tuple]
    #: Takes the parameters, and returns the SciPy distribution and its arguments. SciPy supplies
    #: the support, the normalising constant, the probabilities and the quantiles.
    scipy: Callable[..., tuple]
    #: Whether the family is the positive half of that SciPy distribution.
    folded: bool = False


def _normal(x: Any, mu: float, sigma: float, *_: float) -> tuple:
    z = (x - mu) / sigma
    return -z * z / 2, -z / sigma


def _student(x: Any, nu: float, mu: float, sigma: float) -> tuple:
    z = (x - mu) / sigma
    return -(nu + 1) / 2 * np.log1p(z * z / nu), -(nu + 1) * z / (nu + z * z) / sigma


def _logistic(x: Any, mu: float, s: float) -> tuple:
    z = (x - mu) / s
    return -z - 2 * np.logaddexp(0, -z), -np.tanh(z / 2) / s


def _beta(x: Any, alpha: float, beta: float) -> tuple:
    value = special.xlogy(alpha - 1, x) + special.xlog1py(beta - 1, -x)
    return value, (alpha - 1) / x - (beta - 1) / (1 - x)


def _gamma(x: Any, alpha: float, beta: float) -> tuple:
    return special.xlogy(alpha - 1, x) - beta * x, (alpha - 1) / x - beta


def _inverse_gamma(x: Any, alpha: float, beta: float) -> tuple:
    return -(alpha + 1) * np.log(x) - beta / x, (beta / x - alpha - 1) / x


def _log_normal(x: Any, mu: float, sigma: float) -> tuple:
    value, slope = _normal(log := np.log(x), mu, sigma)
    return value - log, (slope - 1) / x


_MU_SIGMA: dict[str, float | None] = {"mu": 0.0, "sigma": 1.0}
_ALPHA_BETA: dict[str, float | None] = {"alpha": None, "beta": None}

FAMILIES = {
    "Normal": Family(_MU_SIGMA, _normal, lambda *p: (stats.norm, *p)),
    "StudentT": Family({"nu": None, **_MU_SIGMA}, _student, lambda *p: (stats.t, *p)),
    "Cauchy": Family(_ALPHA_BETA, lambda x, *p: _student(x, 1, *p), lambda *p: (stats.cauchy, *p)),
    "Laplace": Family(
        {"mu": None, "b": None},
        lambda x, mu, b: (-abs(x - mu) / b, -np.sign(x - mu) / b),
        lambda *p: (stats.laplace, *p),
    ),
    "Logistic": Family({"mu": 0.0, "s": 1.0}, _logistic, lambda *p: (stats.logistic, *p)),
    "Uniform": Family(
        {"lower": 0.0, "upper": 1.0},
        lambda x, *_: (0 * x, 0 * x),
        lambda lower, upper: (stats.uniform, lower, upper - lower),
    ),
    "Beta": Family(_ALPHA_BETA, _beta, lambda *p: (stats.beta, *p)),
    "TruncatedNormal": Family(
        {**_MU_SIGMA, "lower": -math.inf, "upper": math.inf},
        _normal,
        lambda mu, s, a, b: (stats.truncnorm, (a - mu) / s, (b - mu) / s, mu, s),
    ),
    "HalfNormal": Family(
        {"sigma": 1.0}, lambda x, s: _normal(x, 0, s), lambda s: (stats.halfnorm, 0, s)
    ),
    "HalfStudentT": Family(
        {"nu": None, "sigma": 1.0},
        lambda x, nu, s: _student(x, nu, 0, s),
        lambda nu, s: (stats.t, nu, 0, s),
        folded=True,
    ),
    "HalfCauchy": Family(
        {"beta": None}, lambda x, b: _student(x, 1, 0, b), lambda b: (stats.halfcauchy, 0, b)
    ),
    "Exponential": Family(
        {"lam": 1.0}, lambda x, lam: _gamma(x, 1, lam), lambda lam: (stats.expon, 0, 1 / lam)
    ),
    "Gamma": Family(_ALPHA_BETA, _gamma, lambda alpha, beta: (stats.gamma, alpha, 0, 1 / beta)),
    "InverseGamma": Family(_ALPHA_BETA, _inverse_gamma, lambda a, b: (stats.invgamma, a, 0, b)),
    "LogNormal": Family(_MU_SIGMA, _log_normal, lambda mu, s: (stats.lognorm, s, 0, math.exp(mu))),
}


@dataclass(frozen=True)
class NamedPrior:
    """A member of one of the `FAMILIES`."""

    family: str
    values: tuple[float, ...]

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(FAMILIES[self.family].parameters, self.values, strict=True))

    def _scipy(self, method: str, *first: Any) -> Any:
        distribution, *arguments = FAMILIES[self.family].scipy(*self.values)
        with np.errstate(all="ignore"):
            return getattr(distribution, method)(*first, *arguments)

    @cached_property
    def support(self) -> Interval:
        low, high = self._scipy("support")
        return Interval(0.0 if FAMILIES[self.family].folded else float(low), float(high))

    @cached_property
    def log_constant(self) -> float:
        """What the family's kernel lacks of the log-density."""
        family = FAMILIES[self.family]
        # With extreme shapes the median can overflow, or round to an end of the support.
        points = np.array([self._scipy("median"), 1.0, 0.5])
        with np.errstate(all="ignore"):
            gaps = self._scipy("logpdf", points) - family.kernel(points, *self.values)[0]
        return float(gaps[np.isfinite(gaps).argmax()] + family.folded * np.log(2))

    def logpdf_and_slope(self, x: Any) -> tuple[Any, Any]:
        value, slope = FAMILIES[self.family].kernel(x, *self.values)
        return value + self.log_constant, slope

    def logpdf(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            value = self.logpdf_and_slope(x)[0]
        inside = (x >= self.support.low) & (x <= self.support.high) & ~np.isnan(value)
        return np.where(inside, value, -np.inf)

    def quantiles(self) -> Array:
        return self._scipy("ppf", (np.arange(QUANTILES) + 0.5) / QUANTILES).clip(-1e300, 1e300)

    def _tails(self, interval: Interval) -> tuple[str, Array]:
        """Return the tail probabilities at the interval's ends, and the name of their inverse.

        Upper tails are used above the median, where lower ones would lose their digits.
        """
        upper = interval.low > self._scipy("median")
        return "isf" if upper else "ppf", np.sort(self._scipy("sf" if upper else "cdf", interval))

    def log_mass(self, interval: Interval) -> float:
        mass = np.ptp(self._tails(interval)[1]) * (1 + FAMILIES[self.family].folded)
        return math.log(mass) if mass > 0 else -math.inf

    def draw(self, count: int, interval: Interval, rng: np.random.Generator) -> Array:
        inverse, (low, high) = self._tails(interval)
        return self._scipy(inverse, rng.uniform(low, high, count))

    def checked(self) -> "NamedPrior":
        try:
            low, high = self._scipy("support")
        except ArithmeticError:
            low = high = math.nan
        finite = self.values[:2] if self.family == "TruncatedNormal" else self.values
        if not (low < high and np.isfinite(finite).all()):
            raise InputError(
                f"{self} is not a distribution: its parameters must be finite, its scales and "
                "shapes positive, and a lower limit below the upper."
            )
        if any(0 < abs(value) < 1e-100 or abs(value) > 1e100 for value in finite):
            raise InputError(f"{self} is too extreme to compute with. For no prior, write 'flat'.")
        return self

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{value:.4g}' for value in self.values)})"


@dataclass(frozen=True)
class FlatPrior:
    """A constant density. With `reciprocal` it is 1/x, which is constant in log x."""

    reciprocal: bool = False

    @property
    def support(self) -> Interval:
        return POSITIVE if self.reciprocal else REAL

    def logpdf_and_slope(self, x: Any) -> tuple[Any, Any]:
        return (-np.log(x), -1 / x) if self.reciprocal else (0 * x, 0 * x)

    def logpdf(self, x: Array) -> Array:
        return self.logpdf_and_slope(x)[0]

    def quantiles(self) -> Array:
        return np.zeros(0)

    def log_mass(self, interval: Interval) -> float:
        return math.inf if self.reciprocal else math.log(interval.high - interval.low)

    def draw(self, count: int, interval: Interval, rng: np.random.Generator) -> Array:
        return rng.uniform(interval.low, interval.high, count)

    def __str__(self) -> str:
        return "1/sigma" if self.reciprocal else "flat"


FLAT = FlatPrior()


@dataclass(frozen=True)
class UnsavedPrior:
    """What a file keeps of a PyMC distribution outside the families.

    A file holds no code, so this has a name, a support and quantiles, but no density.
    """

    text: str
    support: Interval
    points: tuple[float, ...]

    def logpdf(self, *_: Any) -> Any:
        raise InputError(
            f"This needs the density of a prior that was {self.text}, which a saved file does not "
            "hold. Build the model again from the data."
        )

    logpdf_and_slope = log_mass = draw = logpdf

    def quantiles(self) -> Array:
        return np.array(self.points)

    def __str__(self) -> str:
        return self.text
