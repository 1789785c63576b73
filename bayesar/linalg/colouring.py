"""Diagonals of matrices whose entries fade with distance in a network, from a few products.

A probe has random signs on the units of one colour. Only units of the same colour disturb each
other's diagonal entries, so those are kept far apart.
"""

from collections.abc import Callable

import numba
import numpy as np
from scipy import sparse

from bayesar.linalg import EXACT_UP_TO, Array
from bayesar.linalg.parallel import run_all
from bayesar.linalg.probes import random_signs

_FEWEST, _MOST_ENTRIES, _ENTRIES_AT_ONCE = 32, 30_000_000, 1_000_000


@numba.njit(cache=True)
def _colours(starts: Array, neighbours: Array, count: int) -> Array:
    """Each unit in turn takes a colour that a search outwards from it meets last, or never."""
    n = len(starts) - 1
    colour, visitor, queue = np.full(n, -1), np.full(n, -1), np.empty(n, np.int64)
    met = np.full(count, -1)
    for unit in range(n):
        queue[0], visitor[unit], head, tail, unmet = unit, unit, 0, 1, count
        while head < tail < 16 * count and unmet > 1:
            for other in neighbours[starts[queue[head]] : starts[queue[head] + 1]]:
                if visitor[other] != unit and unmet > 1:
                    queue[tail], visitor[other], tail = other, unit, tail + 1
                    if colour[other] >= 0 and met[colour[other]] != unit:
                        met[colour[other]], unmet = unit, unmet - 1
            head += 1
        chosen = unit % count
        while met[chosen] == unit:
            chosen = (chosen + 1) % count
        colour[unit] = chosen
    return colour


def probed(
    products: Callable[[Array], Array], A: sparse.csr_array, tolerance: float
) -> tuple[Array, float]:
    """The diagonals (matrix, unit), and the first one's root mean square relative error.

    `products` takes probes Z to the row sums of Z * (F Z), for each matrix F. A is symmetric.
    """
    n = A.shape[0]
    count = n if n <= EXACT_UP_TO else _FEWEST
    while True:
        colour = _colours(A.indptr, A.indices, count) if count < n else np.arange(n)
        first, second = (_with_signs(products, colour, seed) for seed in (0, 1))
        error = float(np.sqrt(np.mean(((first[0] - second[0]) / (first[0] + second[0])) ** 2)))
        count *= 4
        if error <= tolerance or count * n > _MOST_ENTRIES:
            return (first + second) / 2, error


def _with_signs(products: Callable[[Array], Array], colour: Array, seed: int) -> Array:
    signs, count = random_signs(len(colour), 1, 4, seed), colour.max() + 1
    groups = np.array_split(
        np.arange(count), min(count, count * len(colour) // _ENTRIES_AT_ONCE + 1)
    )
    parts = run_all(
        lambda own: products(signs * (colour[:, None] == own)), groups, "Probing diagonals", False
    )
    return np.sum(parts, axis=0)
