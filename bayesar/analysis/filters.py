"""B = (I - lam M)(I - rho W), which takes the outcome to its errors, at many draws at once.

Here and throughout this folder, draws are a vector by label, and arrays have a column a draw.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from bayesar.bayes.general import Values
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.linalg.parallel import with_progress
from bayesar.linalg.solve import Resolvent

_ENTRIES_AT_ONCE = 500_000


def count_of(values: Values) -> int:
    return len(next(iter(values.values())))


def chosen(values: Values, which: Array | slice) -> dict[str, Array]:
    return {label: draws[which] for label, draws in values.items()}


def thinned(values: Values, most: int) -> dict[str, Array]:
    size = count_of(values)
    return chosen(values, np.arange(min(most, size)) * size // min(most, size))


def in_blocks(values: Values, rows: int, label: str) -> Iterator[dict[str, Array]]:
    """So few draws at a time that an array with these rows is small."""
    width = max(4, _ENTRIES_AT_ONCE // rows)
    for start in with_progress(range(0, count_of(values), width), label):
        yield chosen(values, slice(start, start + width))


@dataclass(frozen=True)
class Filter:
    problem: Problem

    def times(self, v: Values, V: Array) -> Array:
        for name, engine in self.problem.engines.items():
            V = V - v[name] * (engine.network.W @ V)
        return V

    def transposed(self, v: Values, V: Array) -> Array:
        for name, engine in reversed(self.problem.engines.items()):
            V = V - v[name] * (engine.network.transpose @ V)
        return V

    def solve(self, v: Values, V: Array) -> Array:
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

    def weights(self, v: Values) -> Array:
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

    def squares(self, v: Values, precisions: Array) -> Array:
        """The diagonal of B' diag(precisions) B. They may have one row for all units."""
        weights = self.weights(v)[self._pairs].prod(axis=1)
        if len(precisions) == 1:
            return self._sums @ (weights * precisions)
        terms = zip(self._products, weights, strict=True)
        return np.sum([product @ precisions * weight for product, weight in terms], axis=0)
