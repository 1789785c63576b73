"""A law is the outcome's distribution given the parameters: all that analysis needs of a model.

The errors e = B y - (their mean) have a covariance C, so y has the precision Q = B' C^-1 B. Given
the other outcomes, y_i is normal with the variance 1 / Q_ii, and lies g_i / Q_ii above its mean,
where g = B' C^-1 e (Buerkner, Gabry and Vehtari, 2021).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from bayesar.analysis.filters import Filter, count_of, in_blocks
from bayesar.bayes.general import Values
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.linalg.accuracy import refine
from bayesar.linalg.logdet import Engine, WeightedPoints

LOG_2PI = float(np.log(2 * np.pi))


class Covariance(Protocol):
    """Of the errors, at each of a few draws."""

    def solve(self, E: Array) -> Array: ...

    def draw(self, rng: np.random.Generator) -> Array: ...

    def diagonal(self) -> Array | None:
        """Of Q; None where it is too costly."""


@dataclass(frozen=True)
class Independent:
    B: Filter
    v: Values
    #: With one row for all units, or a row for each.
    variances: Array

    def solve(self, E: Array) -> Array:
        return E / self.variances

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.normal(size=(self.B.problem.n, count_of(self.v))) * np.sqrt(self.variances)

    def diagonal(self) -> Array:
        return self.B.squares(self.v, 1 / self.variances)


@dataclass(frozen=True)
class LogDensity:
    at: Callable[[Values], Array]
    #: A bound on the error in its level.
    error: float = 0.0

    def __add__(self, other: "LogDensity") -> "LogDensity":
        return LogDensity(lambda v: self.at(v) + other.at(v), self.error + other.error)


def log_determinants(engines: Mapping[str, Engine], draws: Values) -> LogDensity:
    """Their sum, accurate near these draws. An exact value there sets a series' level."""
    masses = [WeightedPoints.of(draws[name]) for name in engines]
    curves = refine(list(engines.values()), lambda _: (None, masses))[1]
    level, error = np.sum(list(map(Engine.level, engines.values(), curves, masses)), axis=0)

    def at(v: Values) -> Array:
        return level + np.sum([f(v[name]) for name, f in zip(engines, curves, strict=True)], axis=0)

    return LogDensity(at, error)


def normal_log_density(g: Array, precision: Array) -> Array:
    return (np.log(precision) - g**2 / precision - LOG_2PI) / 2


@dataclass(frozen=True)
class Law:
    """For independent normal errors. The other models' laws extend it."""

    problem: Problem
    #: Of the columns of X.
    labels: Sequence[str]
    #: Approximations are made accurate near these.
    draws: Values

    #: The work for a unit and a draw, beside that for independent normal errors.
    cost: ClassVar[int] = 1
    #: The rounds of Gibbs sampling that `covariance_given` needs.
    sweeps: ClassVar[int] = 0

    @cached_property
    def B(self) -> Filter:
        return Filter(self.problem)

    @cached_property
    def _filtered_columns(self) -> list[Array]:
        Z, M = self.problem.Z, self.problem.M
        return [Z] if M is None else [Z, M @ Z]

    def _combined(self, v: Values, plain: Array, lagged: Array | None = None) -> Array:
        ones = np.ones(count_of(v))
        weights = np.array([*(-v[label] for label in self.labels), -v.get("rho", 0 * ones), ones])
        return plain @ weights - lagged @ (weights * v["lam"]) if "lam" in v else plain @ weights

    def errors(self, v: Values) -> Array:
        return self._combined(v, *self._filtered_columns)

    def covariance(self, v: Values) -> Covariance:
        return Independent(self.B, v, v["sigma"][None] ** 2)

    def covariance_given(self, v: Values, errors: Array, rng: np.random.Generator) -> Covariance:
        """For errors that are a mixture of normals: a draw of which normal these came from."""
        return self.covariance(v)

    def noise(self, v: Values, rng: np.random.Generator) -> Array:
        """New errors."""
        return self.covariance(v).draw(rng)

    def outcomes(self, v: Values, change: Array) -> Array:
        """What y would have been with its errors changed by so much."""
        return self.problem.y[:, None] + self.B.solve(v, change)

    def possible(self, v: Values) -> Array:
        """Whether each draw is a model on these weights."""
        inside = [abs(v[name]) * e.network.radius < 1 for name, e in self.problem.engines.items()]
        return np.all(inside, axis=0)

    def conditionals(self) -> Iterator[Array]:
        """log p(y_i given the other y) at all the draws, a block at a time."""
        for v in in_blocks(self.draws, self.problem.n, "Conditional densities"):
            yield self._conditional(v)

    def _conditional(self, v: Values) -> Array:
        covariance = self.covariance(v)
        g, precision = self.B.transposed(v, covariance.solve(self.errors(v))), covariance.diagonal()
        assert precision is not None
        return normal_log_density(g, precision)

    @cached_property
    def likelihood(self) -> LogDensity:
        return log_determinants(self.problem.engines, self.draws) + self._of_errors()

    def _of_errors(self) -> LogDensity:
        def at(v: Values) -> Array:
            short = self._combined(v, self.problem.compressed.plain, self.problem.compressed.lagged)
            squares = np.sum(short**2, axis=0) / v["sigma"] ** 2
            return -squares / 2 - self.problem.n * (np.log(v["sigma"]) + LOG_2PI / 2)

        return LogDensity(at)

    @property
    def notes(self) -> list[str]:
        """What is approximate in `conditionals`."""
        return []


def by_blocks(f: Callable[[Values], Array], rows: int) -> Callable[[Values], Array]:
    return lambda values: np.concatenate([f(v) for v in in_blocks(values, rows, "Likelihood")])
