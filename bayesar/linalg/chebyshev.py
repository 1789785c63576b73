"""Evaluate functions of a symmetric sparse matrix A by Chebyshev expansion.

The polynomials T_k are rescaled from [-1, 1] to an interval that contains A's eigenvalues.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from scipy import fft, sparse

from bayesar.linalg import Array

#: The budget for exact traces, in multiplications: an allowance per unit, and a minimum total.
_BUDGET_PER_UNIT, _MIN_BUDGET = 600, 2e7
_HIGHEST_HALF_ORDER = 12
_MOST_TERMS = 2**14


def to_unit(x: Array, interval: tuple[float, float]) -> Array:
    return (2 * x - sum(interval)) / (interval[1] - interval[0])


def _twice_on_unit(A: sparse.csr_array, interval: tuple[float, float]) -> sparse.csr_array:
    shifted = 2 * A - sum(interval) * sparse.eye_array(A.shape[0])
    return (shifted * (2 / (interval[1] - interval[0]))).tocsr()


def _terms(twice: Callable[[Any], Any], first: Any) -> Iterator[Any]:
    yield first
    previous, current = first, twice(first) / 2
    while True:
        yield current
        previous, current = current, twice(current) - previous


def exact_traces(A: sparse.csr_array, interval: tuple[float, float]) -> Array:
    """Return tr T_0, tr T_1, ..., for as long as T_k stays sparse. Each k gives two traces."""
    n, twice = A.shape[0], _twice_on_unit(A, interval)
    identity, counts = sparse.eye_array(n, format="csr"), np.diff(twice.indptr)
    sample = np.random.default_rng(0).permutation(n)[:256]
    half_order, products, allowed = 0, 0.0, max(_BUDGET_PER_UNIT * n, _MIN_BUDGET)
    for rows in islice(_terms(lambda T: T @ twice, identity[sample]), _HIGHEST_HALF_ORDER):
        more = counts[rows.indices].sum(dtype=float) * n / len(sample)
        if half_order and products + more > allowed:
            break
        half_order, products = half_order + 1, products + more

    inner = np.zeros(2 * half_order + 1)  # Alternately tr(T_k T_k) and tr(T_k T_(k+1)).
    block_size = int(np.clip(5e6 * n / products, 1, n))
    for start in range(0, n, block_size):
        terms = _terms(lambda T: T @ twice, identity[start : start + block_size])
        previous = next(terms)
        for k, current in enumerate(islice(terms, half_order), 1):
            inner[2 * k - 1 : 2 * k + 1] += (
                previous.multiply(current).data.sum(),
                current.data @ current.data,
            )
            previous = current
    inner[0] = n
    return 2 * inner - np.resize(inner[:2], len(inner))


def series(
    interval: tuple[float, float], functions: Callable[[Array], Array], tolerance: float
) -> Array:
    """Return a column of Chebyshev coefficients for each column of `functions(points)`."""
    for size in 2 ** np.arange(6, int(np.log2(_MOST_TERMS)) + 1):
        points = np.cos(np.pi * (np.arange(size) + 0.5) / size)
        values = functions((sum(interval) + points * (interval[1] - interval[0])) / 2)
        coefficients = fft.dct(values, axis=0) / size
        significant = np.abs(coefficients) > tolerance * np.abs(values).mean(axis=0)
        needed = int(np.flatnonzero(significant.any(axis=1)).max(initial=0)) + 1
        if needed < 0.75 * size:
            break
    coefficients[0] /= 2
    return coefficients[:needed]


def polynomials(A: sparse.csr_array, interval: tuple[float, float], Z: Array) -> Iterator[Array]:
    """Yield T_0(A) Z, T_1(A) Z, and so on."""
    return _terms(_twice_on_unit(A, interval).dot, Z)


def apply(
    A: sparse.csr_array,
    interval: tuple[float, float],
    functions: Callable[[Array], Array],
    Z: Array,
    tolerance: float,
) -> list[Array]:
    """Return f(A) Z for each function f."""
    coefficients = series(interval, functions, tolerance)
    totals = [np.zeros_like(Z) for _ in coefficients.T]
    for row, term in zip(coefficients, polynomials(A, interval, Z), strict=False):
        for total, coefficient in zip(totals, row, strict=True):
            total += coefficient * term
    return totals
