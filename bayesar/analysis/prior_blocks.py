"""The independent parts of a model's prior: single parameters, correlations, SARg's thetas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from bayesar.analysis.filters import count_of
from bayesar.bayes.families import Flat, Named, Prior
from bayesar.bayes.general import Values
from bayesar.bayes.latent_priors import ANYWHERE
from bayesar.bayes.sarg_priors import DEGREES_OF_FREEDOM, PolynomialPrior
from bayesar.errors import InputError
from bayesar.linalg import Array

Ends = tuple[float, float]

_TRIALS = 200_000


class Block(Protocol):
    """Parameters whose prior is independent of the others'."""

    @property
    def ranges(self) -> Mapping[str, Ends]: ...

    def improper(self) -> list[str]: ...

    def log_density(self, v: Values) -> tuple[Array, Array | float]:
        """Of the quantities that the priors are stated on, up to `log_mass`; and the log-Jacobian
        that makes it a density of the parameters."""

    def log_mass(self) -> tuple[float, float]:
        """With its standard error."""

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]: ...


@dataclass(frozen=True)
class Single:
    label: str
    prior: Prior
    ends: Ends

    @property
    def ranges(self) -> dict[str, Ends]:
        return {self.label: self.ends}

    def improper(self) -> list[str]:
        flat = not self.prior.quantiles().size
        return [self.label] if flat and not np.isfinite(self.ends).all() else []

    def log_density(self, v: Values) -> tuple[Array, float]:
        return self.prior.logpdf(v[self.label]), 0.0

    def log_mass(self) -> tuple[float, float]:
        return self.prior.log_mass(*self.ends), 0.0

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        return {self.label: self.prior.draw(count, *self.ends, rng)}


@dataclass(frozen=True)
class Correlations:
    """LKJ(2), whose density is the determinant (Lewandowski, Kurowicka and Joe, 2009)."""

    labels: Sequence[str]
    d: int

    @property
    def ranges(self) -> dict[str, Ends]:
        return dict.fromkeys(self.labels, (-1.0, 1.0))

    def improper(self) -> list[str]:
        return []

    def log_density(self, v: Values) -> tuple[Array, float]:
        matrix = np.tile(np.eye(self.d), (count_of(v), 1, 1))
        matrix[:, *np.triu_indices(self.d, 1)] = np.transpose([v[label] for label in self.labels])
        return np.log(np.linalg.eigvalsh(matrix, "U").clip(0)).sum(axis=1), 0.0

    def log_mass(self) -> tuple[float, float]:
        k = np.arange(1, self.d)
        return float(k @ ((k + 2) * np.log(2) + special.betaln((k + 3) / 2, (k + 3) / 2))), 0.0

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        rows = rng.normal(size=(count, self.d, self.d + 3))
        rows /= np.linalg.norm(rows, axis=2, keepdims=True)
        return dict(
            zip(self.labels, (rows @ rows.mT)[:, *np.triu_indices(self.d, 1)].T, strict=True)
        )


@dataclass(frozen=True)
class Polynomial:
    """SARg's thetas. Before the walls cut it, their prior is one of independent quantities: sigma
    or theta_0, and then each named theta, or a Student variate times the size."""

    prior: PolynomialPrior

    @property
    def ranges(self) -> dict[str, Ends]:
        return dict.fromkeys(self.prior.basis.labels, ANYWHERE)

    @cached_property
    def _shrunk(self) -> Array:
        return np.asarray(self.prior.shrunk.any(axis=1))

    @cached_property
    def _singles(self) -> list[Single]:
        prior, student = self.prior, Named("StudentT", (DEGREES_OF_FREEDOM, 0.0, 1.0))
        singles = [
            Single(label, student, ANYWHERE) if shrunk else Single(label, own, own.support)
            for label, own, shrunk in zip(
                prior.basis.labels, prior.thetas, self._shrunk, strict=True
            )
        ]
        if prior.thetas[0] == Flat():
            singles[0] = Single("sigma", prior.sigma, prior.priors.ranges["sigma"])
        return singles

    @cached_property
    def _turn(self) -> Array:
        """From theta to the size and the rest."""
        prior = self.prior
        rows = np.where(self._shrunk[:, None], prior.shrunk, prior.basis.to_theta)
        return np.vstack([prior.size, rows[1:]]) @ np.linalg.inv(prior.basis.to_theta)

    def _inside(self, theta: Array) -> Array:
        A, b = self.prior.walls
        return np.asarray(np.all(A @ self.prior.basis.from_theta(theta) > b[:, None], axis=0))

    def improper(self) -> list[str]:
        return [label for single in self._singles for label in single.improper()]

    def log_density(self, v: Values) -> tuple[Array, Array]:
        theta = np.array([v[label] for label in self.ranges])
        inside, parts = self._inside(theta), self._turn @ theta
        size = np.where(inside, parts[0], 1.0)
        parts[self._shrunk] /= size
        jacobian = np.linalg.slogdet(self._turn)[1] - self._shrunk.sum() * np.log(size)
        if self._singles[0].label == "sigma":
            parts[0], jacobian = np.sqrt(size), jacobian - np.log(2 * np.sqrt(size))
        own = sum(single.prior.logpdf(x) for single, x in zip(self._singles, parts, strict=True))
        return np.where(inside, own, -np.inf), jacobian

    def _kept(self, trials: int, rng: np.random.Generator) -> Array:
        parts = np.array([s.prior.draw(trials, *s.ends, rng) for s in self._singles])
        parts[0] **= 2 if self._singles[0].label == "sigma" else 1
        parts[self._shrunk] *= parts[0]
        theta = np.linalg.solve(self._turn, parts)
        kept = np.hstack([part[:, self._inside(part)] for part in np.array_split(theta, 20, 1)])
        if kept.shape[1] < 20:
            raise InputError(
                "Almost none of the prior on theta gives a positive polynomial, so it cannot be "
                "drawn from or normalised. Use narrower priors, or fewer powers."
            )
        return kept

    def log_mass(self) -> tuple[float, float]:
        share = self._kept(_TRIALS, np.random.default_rng(0)).shape[1] / _TRIALS
        whole = sum(single.log_mass()[0] for single in self._singles)
        return whole + np.log(share), np.sqrt((1 - share) / share / _TRIALS)

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        theta = self._kept(_TRIALS // 4, rng)
        while theta.shape[1] < count:
            theta = np.hstack([theta, self._kept(_TRIALS, rng)])
        sigma = np.sqrt(self.prior.basis.from_theta(theta[:, :count])[0])
        return dict(zip(self.ranges, theta[:, :count], strict=True)) | {"sigma": sigma}
