"""The distributions that a prior can be written in as text, with PyMC's names and parameters."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import stats

from bayesar.errors import InputError, unknown
from bayesar.linalg import Array

QUANTILES = 400


class Prior(Protocol):
    """A distribution of one number."""

    @property
    def support(self) -> tuple[float, float]: ...

    def logpdf(self, x: Array) -> Array: ...

    def quantiles(self) -> Array:
        """Points that each stand for an equal share of its mass; none if it is improper."""

    def log_mass(self, low: float, high: float) -> float:
        """Of an interval within its support; infinite if it is improper there."""

    def draw(self, count: int, low: float, high: float, rng: np.random.Generator) -> Array:
        """Within an interval where it is proper."""


@dataclass(frozen=True)
class Family:
    #: The parameters in order, with their defaults where they have one.
    parameters: dict[str, float | None]
    #: The SciPy distribution, and its arguments.
    scipy: Callable[..., tuple]
    #: Whether it is that distribution's positive half.
    folded: bool = False


_LOCATION_SCALE: dict[str, float | None] = {"mu": 0.0, "sigma": 1.0}
_ALPHA_BETA: dict[str, float | None] = {"alpha": None, "beta": None}

FAMILIES = {
    "Normal": Family(_LOCATION_SCALE, lambda mu, sigma: (stats.norm, mu, sigma)),
    "StudentT": Family({"nu": None, **_LOCATION_SCALE}, lambda *p: (stats.t, *p)),
    "Cauchy": Family(_ALPHA_BETA, lambda alpha, beta: (stats.cauchy, alpha, beta)),
    "Laplace": Family({"mu": None, "b": None}, lambda mu, b: (stats.laplace, mu, b)),
    "Logistic": Family({"mu": 0.0, "s": 1.0}, lambda mu, s: (stats.logistic, mu, s)),
    "Uniform": Family({"lower": 0.0, "upper": 1.0}, lambda a, b: (stats.uniform, a, b - a)),
    "Beta": Family(_ALPHA_BETA, lambda alpha, beta: (stats.beta, alpha, beta)),
    "TruncatedNormal": Family(
        {**_LOCATION_SCALE, "lower": -math.inf, "upper": math.inf},
        lambda mu, s, a, b: (stats.truncnorm, (a - mu) / s, (b - mu) / s, mu, s),
    ),
    "HalfNormal": Family({"sigma": 1.0}, lambda sigma: (stats.halfnorm, 0, sigma)),
    "HalfStudentT": Family({"nu": None, "sigma": 1.0}, lambda nu, s: (stats.t, nu, 0, s), True),
    "HalfCauchy": Family({"beta": None}, lambda beta: (stats.halfcauchy, 0, beta)),
    "Exponential": Family({"lam": 1.0}, lambda lam: (stats.expon, 0, 1 / lam)),
    "Gamma": Family(_ALPHA_BETA, lambda alpha, beta: (stats.gamma, alpha, 0, 1 / beta)),
    "InverseGamma": Family(_ALPHA_BETA, lambda alpha, beta: (stats.invgamma, alpha, 0, beta)),
    "LogNormal": Family(_LOCATION_SCALE, lambda mu, s: (stats.lognorm, s, 0, math.exp(mu))),
}


@dataclass(frozen=True)
class Named:
    family: str
    values: tuple[float, ...]

    def _call(self, method: str, *first: Any) -> Any:
        distribution, *arguments = FAMILIES[self.family].scipy(*self.values)
        with np.errstate(all="ignore"):
            return getattr(distribution, method)(*first, *arguments)

    @property
    def support(self) -> tuple[float, float]:
        low, high = self._call("support")
        return (0.0 if FAMILIES[self.family].folded else float(low)), float(high)

    def logpdf(self, x: Array) -> Array:
        value = self._call("logpdf", x)
        return (
            np.where(x >= 0, value + np.log(2), -np.inf) if FAMILIES[self.family].folded else value
        )

    def quantiles(self) -> Array:
        return self._call("ppf", (np.arange(QUANTILES) + 0.5) / QUANTILES).clip(-1e300, 1e300)

    def _tails(self, low: float, high: float) -> tuple[str, Array]:
        """Tail probabilities at the ends, from the side that keeps their digits; and the name of
        their inverse."""
        upper = low > self._call("median")
        return "isf" if upper else "ppf", np.sort(self._call("sf" if upper else "cdf", [low, high]))

    def log_mass(self, low: float, high: float) -> float:
        with np.errstate(divide="ignore"):
            return float(
                np.log(np.ptp(self._tails(low, high)[1]) * (1 + FAMILIES[self.family].folded))
            )

    def draw(self, count: int, low: float, high: float, rng: np.random.Generator) -> Array:
        inverse, ends = self._tails(low, high)
        return self._call(inverse, rng.uniform(ends[0], ends[1], count))

    def checked(self) -> "Named":
        try:
            low, high = self._call("support")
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
class Flat:
    """Constant; or with `reciprocal` 1/x, which is constant in log x."""

    reciprocal: bool = False

    @property
    def support(self) -> tuple[float, float]:
        return (0.0 if self.reciprocal else -math.inf), math.inf

    def logpdf(self, x: Array) -> Array:
        return -np.log(x) if self.reciprocal else np.zeros_like(x)

    def quantiles(self) -> Array:
        return np.zeros(0)

    def log_mass(self, low: float, high: float) -> float:
        return math.inf if self.reciprocal else math.log(high - low)

    def draw(self, count: int, low: float, high: float, rng: np.random.Generator) -> Array:
        return rng.uniform(low, high, count)

    def __str__(self) -> str:
        return "1/sigma" if self.reciprocal else "flat"


@dataclass(frozen=True)
class Unsaved:
    """What a file keeps of a PyMC distribution outside the families: no code, so no density."""

    text: str
    support: tuple[float, float]
    points: tuple[float, ...]

    def logpdf(self, *_: Any) -> Any:
        raise InputError(
            f"This needs the density of a prior that was {self.text}, which a saved file does not "
            "hold. Build the model again from the data."
        )

    log_mass = draw = logpdf

    def quantiles(self) -> Array:
        return np.array(self.points)

    def __str__(self) -> str:
        return self.text


def parse(text: str) -> Named:
    """Read text like "Normal(0, sigma=2)". It is parsed as syntax, and never evaluated."""
    unreadable = InputError(
        f"{text[:80]!r} cannot be read. Write a distribution with plain numbers, like "
        "'Normal(0, 1)' or 'Gamma(alpha=2, beta=1)'."
    )
    try:
        call = ast.parse(text.strip()[:500].removeprefix("pm."), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise unreadable from None
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)) or len(text) > 500:
        raise unreadable
    if call.func.id not in FAMILIES:
        raise unknown("distribution", call.func.id, FAMILIES)

    def number(node: ast.expr) -> float:
        try:
            return float(ast.unparse(node))
        except ValueError:
            raise unreadable from None

    defaults = FAMILIES[call.func.id].parameters
    given = dict(zip(defaults, map(number, call.args), strict=False))
    given |= {str(keyword.arg): number(keyword.value) for keyword in call.keywords}
    values = [value for value in (defaults | given).values() if value is not None]
    if len(given) != len(call.args) + len(call.keywords) or not (
        given.keys() <= defaults.keys() and len(values) == len(defaults)
    ):
        raise InputError(
            f"{text!r} has the wrong arguments: write {call.func.id}({', '.join(defaults)})."
        )
    return Named(call.func.id, tuple(values)).checked()
