"""Estimate traces and diagonals of matrices from their products with random vectors.

For a probe z, which is a vector of random signs, E[(Az)'(Bz)] = tr(A'B) and E[z * Az] = diag(A).
For small n the unit vectors take the place of z, and the results are exact.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesar.linalg import EXACT_UP_TO, Array
from bayesar.linalg.parallel import run_all

#: A function that maps Z to the list of products [A_1 Z, A_2 Z, ...].
MatrixProducts = Callable[[Array], Sequence[Array]]

_BATCHES = 4
_FIRST_ENTRIES = 100_000  # This and the next are n times the number of probes.
_MOST_ENTRIES = 64_000_000


@dataclass(frozen=True)
class Traces:
    """Sums over the units, for matrices A_j with diagonals d_j, and for given vectors b_k."""

    trace: Array  # tr(A_j)
    products: Array  # tr(A_j' A_k)
    diagonals: Array  # d_j' d_k
    crossed: Array  # d_j' b_k

    @staticmethod
    def total(parts: Sequence["Traces"], scale: float = 1.0) -> "Traces":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return Traces(*(scale * np.sum(field, axis=0) for field in fields))


def random_signs(n: int, count: int, *seed: int) -> Array:
    return np.random.default_rng(seed).integers(0, 2, (n, count), dtype=np.int8) * 2.0 - 1


def unit_blocks(n: int) -> list[range]:
    """Split the units into blocks small enough to hold their unit vectors in a dense array."""
    width = max(1, 100_000 // n, min(64, 1_000_000 // n))
    return [range(start, min(start + width, n)) for start in range(0, n, width)]


def unit_vectors(n: int, units: range) -> Array:
    return np.eye(n, len(units), -units.start)


def _products(results: Sequence[Array]) -> Array:
    flat = np.array([result.ravel() for result in results])
    return flat @ flat.T


def _from_units(images: MatrixProducts, vectors: Array, units: range) -> Traces:
    results = images(unit_vectors(len(vectors), units))
    d = np.array([np.diagonal(result, -units.start) for result in results])
    return Traces(d.sum(axis=1), _products(results), d @ d.T, d @ vectors[units])


def _from_signs(images: MatrixProducts, vectors: Array, width: int, *seed: int) -> Traces:
    Z = random_signs(len(vectors), width, 2, *seed)
    results = images(Z)
    # The product of two independent estimates of a diagonal has no bias; a square would.
    first, second = (
        np.array([np.einsum("ij,ij->i", Z[:, half], result[:, half]) for result in results])
        / (width // 2)
        for half in (slice(0, width // 2), slice(width // 2, None))
    )
    d, squares = (first + second) / 2, first @ second.T
    return Traces(d.sum(axis=1), _products(results) / width, (squares + squares.T) / 2, d @ vectors)


def covariance_from_traces(
    images: MatrixProducts,
    vectors: Array,
    covariance: Callable[[Traces], Array],
    seed: int,
    target: float,
) -> tuple[Array, float]:
    """Return `covariance(traces)` and the largest relative Monte Carlo error of its SEs.

    The probes are doubled until that error, one standard error across batches, is within `target`.
    If that would take nearly n of them, the unit vectors are used at once.
    """
    n = len(vectors)
    width = 2 * int(np.ceil(min(_FIRST_ENTRIES / _BATCHES / n, n / 16) / 2))
    # A few batches estimate their own variance poorly, so take more where they are cheap.
    count = _BATCHES if n > 200_000 else 2 * _BATCHES
    batches: list[Traces] = []
    while n > EXACT_UP_TO and (not batches or count * width < n):
        batches += run_all(
            lambda batch: _from_signs(images, vectors, width, seed, batch),
            range(len(batches), count),
            "Standard errors",
            threads=n > 50_000,
        )
        result = covariance(Traces.total(batches, 1 / count))
        variances = np.array([np.diag(covariance(batch)) for batch in batches])
        error = float(np.max(variances.std(axis=0, ddof=1) / np.abs(np.diag(result))))
        error /= 2 * np.sqrt(count)
        if count * width * (error / target) ** 2 > 0.75 * n and n**2 <= _MOST_ENTRIES:
            break
        count *= 2
        if error <= target or count * width * n > _MOST_ENTRIES:
            return result, error
    parts = run_all(
        lambda units: _from_units(images, vectors, units), unit_blocks(n), "Standard errors", False
    )
    return covariance(Traces.total(parts)), 0.0
