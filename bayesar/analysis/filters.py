"""The spatial filter B = (I - lam M)(I - rho W), which takes the outcome to its errors.

Here and throughout this folder, `v` is a few draws of the parameters, and an array has a row for
each unit and a column for each of those draws.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from bayesar.draws import Draws, count_of
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.linalg.solve import Resolvent


@dataclass(frozen=True)
class SpatialFilter:
    problem: Problem

    def times(self, v: Draws, V: Array) -> Array:
        for name, engine in self.problem.engines.items():
            V = V - v[name] * (engine.network.W @ V)
        return V

    def transposed(self, v: Draws, V: Array) -> Array:
        for name, engine in reversed(self.problem.engines.items()):
            V = V - v[name] * (engine.network.transpose @ V)
        return V

    def solve(self, v: Draws, V: Array) -> Array:
        for name, engine in reversed(self.problem.engines.items()):
            pairs = zip(v[name], V.T, strict=True)
            V = np.array([Resolvent(engine.network, value).solve(b) for value, b in pairs]).T
        return V

    @cached_property
    def parts(self) -> list[sparse.csr_array]:
        """B is the sum of these matrices times the rows of `weights`."""
        parts = [sparse.eye_array(self.problem.n, format="csr")]
        for engine in self.problem.engines.values():
            parts += [engine.network.W @ part for part in parts]
        return parts

    def weights(self, v: Draws) -> Array:
        rows = np.ones((1, count_of(v)))
        for name in self.problem.engines:
            rows = np.vstack([rows, -v[name] * rows])
        return rows

    @cached_property
    def _pairs(self) -> Array:
        return np.array(list(combinations_with_replacement(range(len(self.parts)), 2)))

    @cached_property
    def _products(self) -> list[sparse.csr_array]:
        parts = self.parts
        return [(parts[a].multiply(parts[b]) * (1 + (a != b))).T.tocsr() for a, b in self._pairs]

    @cached_property
    def _sums(self) -> Array:
        return np.column_stack([product.sum(axis=1) for product in self._products])

    def squares(self, v: Draws, precisions: Array) -> Array:
        """Return the diagonal of B' diag(precisions) B. One row of them may serve all units."""
        weights = self.weights(v)[self._pairs].prod(axis=1)
        if len(precisions) == 1:
            return self._sums @ (weights * precisions)
        terms = zip(self._products, weights, strict=True)
        return np.sum([product @ precisions * weight for product, weight in terms], axis=0)
