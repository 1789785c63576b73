"""Multiply vectors by the matrices G and T that appear in the likelihood's scores.

With S = I - rho W and R = I - lam M, they are

    G = R W S^-1 R^-1   for rho,        T = M R^-1   for lam.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesar.estimation.problem import Point, Problem
from bayesar.linalg import Array
from bayesar.linalg.domain import Domain
from bayesar.linalg.solve import Resolvent


@dataclass(frozen=True)
class ScoreMatrices:
    """G and T at a point. If `order` is given, each inverse is its power series to that order."""

    problem: Problem
    point: Point
    order: int | None = None

    @cached_property
    def inverses(self) -> dict[str, Resolvent]:
        """S^-1 and R^-1, by parameter. A value at which one does not exist is moved inwards."""
        result = {}
        for name, engine in self.problem.engines.items():
            value = getattr(self.point, name)
            domain = engine.domain if self.order is None else Domain.of(engine.network)
            inside = value if domain.contains(value) else 0.95 * domain.nearer_end(value)
            result[name] = Resolvent(engine.network, inside)
        return result

    def lag(self, name: str, V: Array, transpose: bool = False) -> Array:
        network = self.problem.engines[name].network
        return network.for_products[transpose] @ V

    def shift(self, name: str, V: Array, transpose: bool = False) -> Array:
        """Return S V for "rho" or R V for "lam", or V itself if the model lacks that parameter."""
        if name not in self.inverses:
            return V
        return V - self.inverses[name].rho * self.lag(name, V, transpose)

    def unshift(self, name: str, V: Array, transpose: bool = False) -> Array:
        """Return S^-1 V for "rho" or R^-1 V for "lam", or V if the model lacks that parameter."""
        if name not in self.inverses:
            return V
        if self.order is None:
            return self.inverses[name].solve(V, transpose, tolerance=1e-6)
        total = V
        for _ in range(self.order):
            total = self.lag(name, total, transpose)
            total *= self.inverses[name].rho
            total += V
        return total

    def _has_one_inverse(self, name: str) -> bool:
        """Return whether the matrix is T, or is G with R cancelled because M is W or absent."""
        networks = {engine.network for engine in self.problem.engines.values()}
        return name == "lam" or (self.order is None and len(networks) == 1)

    def times(self, name: str, V: Array, transpose: bool = False) -> Array:
        """Return G V for "rho", or T V for "lam"."""
        if self._has_one_inverse(name):
            return self.lag(name, self.unshift(name, V, transpose), transpose)
        first, last = (self.shift, self.unshift) if transpose else (self.unshift, self.shift)
        inner = self.unshift("rho", first("lam", V, transpose), transpose)
        return last("lam", self.lag("rho", inner, transpose), transpose)

    def symmetric(self, name: str, V: Array) -> Array:
        is_plain = self.order is None and self._has_one_inverse(name)
        if is_plain and (matrix := self.inverses[name].symmetric_multiplier) is not None:
            return matrix @ V
        return (self.times(name, V) + self.times(name, V, transpose=True)) / 2

    @cached_property
    def mean_lag(self) -> Array:
        """R W S^-1 X beta / sigma: the expectation of R W y, in units of sigma."""
        if "rho" not in self.inverses:
            return np.zeros(self.problem.n)
        mean = self.inverses["rho"].solve(self.problem.X @ self.point.beta / self.point.sigma)
        return self.shift("lam", self.lag("rho", mean))
