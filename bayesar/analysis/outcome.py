"""The outcome's distribution given the parameters. LOO, prediction and checks need nothing else.

The errors e = B y - (their mean) have a covariance C, so y has the precision Q = B' C^-1 B. Given
the other outcomes, y_i is normal with the variance 1 / Q_ii, and lies g_i / Q_ii above its mean,
where g = B' C^-1 e (Buerkner, Gabry and Vehtari, 2021).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayesar.analysis.filters import SpatialFilter
from bayesar.analysis.unobserved import Covariance, UnobservedUnits
from bayesar.draws import Draws, count_of, in_blocks
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.sampling.density import LOG_2PI


@dataclass(frozen=True)
class DiagonalCovariance:
    B: SpatialFilter
    v: Draws
    #: They have one row for all units, or a row for each.
    variances: Array

    def solve(self, E: Array) -> Array:
        return E / self.variances

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.normal(size=(self.B.problem.n, count_of(self.v))) * np.sqrt(self.variances)

    def diagonal(self) -> Array:
        return self.B.squares(self.v, 1 / self.variances)


def normal_log_density(g: Array, precision: Array) -> Array:
    return (np.log(precision) - g**2 / precision - LOG_2PI) / 2


@dataclass(frozen=True)
class OutcomeDistribution:
    """The distribution under independent normal errors. Other variants override what differs."""

    problem: Problem
    #: The labels of the coefficients, in the order of the columns of X.
    labels: Sequence[str]
    #: Any approximation is made accurate near these draws.
    draws: Draws

    #: The work for one unit and one draw, relative to that for independent normal errors.
    cost: ClassVar[int] = 1
    #: The rounds of Gibbs sampling that `covariance_given` needs.
    sweeps: ClassVar[int] = 0

    @cached_property
    def B(self) -> SpatialFilter:
        return SpatialFilter(self.problem)

    @cached_property
    def _columns(self) -> tuple[Array, Array | None]:
        Z, M = self.problem.Z, self.problem.M
        return Z, None if M is None else M @ Z

    def errors(self, v: Draws) -> Array:
        ones, (Z, MZ) = np.ones(count_of(v)), self._columns
        weights = np.array([*(-v[label] for label in self.labels), -v.get("rho", 0 * ones), ones])
        return Z @ weights if MZ is None else Z @ weights - MZ @ (weights * v["lam"])

    def covariance(self, v: Draws) -> Covariance:
        return DiagonalCovariance(self.B, v, (v["sigma"] * self.relative_sds(v)) ** 2)

    def relative_sds(self, v: Draws) -> Array:
        """Return the errors' SDs over sigma, with one row for all units or a row for each."""
        weights = self.problem.weights
        return np.ones((1, 1)) if weights is None else weights[:, None] ** -0.5

    def covariance_given(self, v: Draws, errors: Array, rng: np.random.Generator) -> Covariance:
        """For errors that are a scale mixture of normals, draw the variances given the errors."""
        return self.covariance(v)

    def unobserved(self, v: Draws, new: Array, rng: np.random.Generator) -> UnobservedUnits:
        """Return the system for these units, under a covariance that is drawn given the others."""
        if new.all() and self.sweeps:
            return UnobservedUnits(
                self.B, v, new, self.covariance_given(v, self.noise(v, rng), rng)
            )
        errors, system = self.errors(v), UnobservedUnits(self.B, v, new, self.covariance(v))
        for _ in range(self.sweeps):
            moved = errors + system.errors(system.solve(system.covariance.draw(rng) - errors))
            system = UnobservedUnits(self.B, v, new, self.covariance_given(v, moved, rng))
        return system

    def completed(self, v: Draws, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the outcomes and the errors, with any missing outcomes drawn given the others."""
        errors, missing = self.errors(v), self.problem.missing
        y = np.broadcast_to(self.problem.y[:, None], errors.shape)
        if missing is None:
            return y, errors
        system, y = self.unobserved(v, missing, rng), y.copy()
        y[missing] += (change := system.solve(system.covariance.draw(rng) - errors))
        return y, errors + system.errors(change)

    def noise(self, v: Draws, rng: np.random.Generator) -> Array:
        """Draw new errors."""
        return self.covariance(v).draw(rng)

    def outcomes(self, v: Draws, change: Array) -> Array:
        """Return what y would have been with its errors changed by so much."""
        return self.problem.y[:, None] + self.B.solve(v, change)

    def replicate(self, v: Draws, rng: np.random.Generator) -> Array:
        """Draw new outcomes."""
        return self.outcomes(v, self.noise(v, rng) - self.errors(v))

    def predictive_parts(self, v: Draws, new: Array, rng: np.random.Generator) -> tuple[Array, ...]:
        """Return the arrays of `predict.Prediction`, for the units that `new` marks."""
        errors, system = self.errors(v), self.unobserved(v, new, rng)
        noise = system.covariance.draw(rng)
        mean, x = self.problem.y[new, None] + system.solve(-errors), system.solve(noise)
        if system.diagonal is None:
            return mean, x, np.zeros_like(x)
        return mean, x - system.score(noise) / system.diagonal, 1 / system.diagonal

    def standardised(self, errors: Array) -> Array:
        """Make one vector of errors independent and standard normal, at the posterior mean."""
        return self.with_equal_variances(errors) / self.draws["sigma"].mean()

    def with_equal_variances(self, errors: Array) -> Array:
        """Divide one vector of errors by `relative_sds` at the posterior mean."""
        mean = {label: values.mean(keepdims=True) for label, values in self.draws.items()}
        return errors / self.relative_sds(mean)[:, 0]

    def possible(self, v: Draws) -> Array:
        """Say for each draw whether it defines a distribution on these weights."""
        inside = [e.domain.contains(v[name]) for name, e in self.problem.engines.items()]
        return np.all([np.ones(count_of(v), bool), *inside], axis=0)

    def conditionals(self) -> Iterator[Array]:
        """Yield log p(y_i given the other y) for the observed units, a block of draws at a time."""
        for v in in_blocks(self.draws, self.problem.n, "Conditional densities"):
            yield self.log_conditional(v)

    def log_conditional(self, v: Draws) -> Array:
        covariance = self.covariance(v)
        g, precision = self.B.transposed(v, covariance.solve(self.errors(v))), covariance.diagonal()
        assert precision is not None
        return normal_log_density(g, precision)

    @property
    def notes(self) -> list[str]:
        """What is approximate in `conditionals`, in words."""
        return []
