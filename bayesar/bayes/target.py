"""The posterior density of a Gaussian SAR, SEM or SARAR model, in NumPy.

Both samplers see the coefficients in working form: where the intercept's prior is the default or
flat, the data are centred and the intercept's place is taken by the mean disturbance.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayesar.bayes.families import Flat, Named
from bayesar.bayes.priors import Priors
from bayesar.estimation.problem import Compressed, Problem
from bayesar.linalg import Array
from bayesar.linalg.curve import Curve


@dataclass(frozen=True)
class Range:
    """An interval, with a smooth map onto it from the real line: logistic, or exponential."""

    low: float
    high: float

    @property
    def kind(self) -> str:
        return "below" if self.low == -np.inf else "above" if self.high == np.inf else "between"

    def constrain(self, x: Array) -> tuple[Array, Array]:
        """The values, and the log of the map's derivative."""
        if self.kind == "between":
            width = self.high - self.low
            stretch = np.log(width) - np.logaddexp(0, x) - np.logaddexp(0, -x)
            return self.low + width * special.expit(x), stretch
        return (self.low + np.exp(x) if self.kind == "above" else self.high - np.exp(x)), x

    def free(self, value: Any) -> Array:
        """The inverse of `constrain`; not finite outside the interval."""
        with np.errstate(invalid="ignore", divide="ignore"):
            above, below = np.log(value - self.low), np.log(self.high - value)
            return {"between": above - below, "above": above, "below": below}[self.kind]


@dataclass(frozen=True)
class Sites:
    """Independent normal priors on the working coefficients, or normal stand-ins for others."""

    mean: Array
    precision: Array


@dataclass(frozen=True)
class Target:
    problem: Problem
    priors: Priors

    @cached_property
    def centring(self) -> Array:
        """The matrix that takes (-working, -rho, 1) to (-beta, -rho, 1)."""
        matrix, j = np.eye(self.problem.p + 2), self.problem.intercept
        if self.priors.centred:
            R = self.problem.compressed.plain
            matrix[j] = -(R[:, j] @ R) / self.problem.n  # Minus the columns' means.
            matrix[j, j] = 1
        return matrix

    @cached_property
    def compressed(self) -> Compressed:
        raw = self.problem.compressed
        return Compressed(raw.plain @ self.centring, raw.lagged @ self.centring)

    @cached_property
    def ranges(self) -> dict[str, Range]:
        return {name: Range(*ends) for name, ends in self.priors.ranges.items()}

    @cached_property
    def normal_sites(self) -> Sites:
        """The normal priors as they are, and the others as flat."""
        mean, precision = np.zeros((2, self.problem.p))
        for j, prior in enumerate(self.priors.coefficients):
            if isinstance(prior, Named) and prior.family == "Normal":
                mean[j], precision[j] = prior.values[0], prior.values[1] ** -2.0
        return Sites(mean, precision)

    @cached_property
    def non_normal(self) -> list[int]:
        """The coefficients whose priors are neither normal nor flat."""
        return [
            j
            for j, prior in enumerate(self.priors.coefficients)
            if prior != Flat() and self.normal_sites.precision[j] == 0
        ]

    @staticmethod
    def _weights(working: Array, rho: Array) -> Array:
        return np.column_stack([-working, -rho, np.ones_like(rho)])

    def coefficients(self, working: Array, rho: Array) -> Array:
        return -self._weights(working, rho) @ self.centring[:-2].T

    def log_density(
        self, curves: Mapping[str, Curve], scalars: Mapping[str, Array], working: Array
    ) -> Array:
        """Up to a constant, for a vector of each scalar and a row of `working` a draw."""
        sigma, sites = scalars["sigma"], self.normal_sites
        weights = self._weights(working, scalars.get("rho", np.zeros_like(sigma)))
        errors = weights @ self.compressed.plain.T
        if "lam" in scalars:
            errors -= scalars["lam"][:, None] * (weights @ self.compressed.lagged.T)
        total = -self.problem.n * np.log(sigma) - np.sum(errors**2, axis=1) / (2 * sigma**2)
        total += sum(curve(scalars[name]) for name, curve in curves.items())
        total += sum(prior.logpdf(scalars[name]) for name, prior in self.priors.scalars.items())
        total -= (working - sites.mean) ** 2 @ sites.precision / 2
        return total + sum(
            self.priors.coefficients[j].logpdf(working[:, j]) for j in self.non_normal
        )
