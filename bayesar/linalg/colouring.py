"""Estimate the diagonal of a matrix whose entries decay with network distance, by probing.

Each probe vector has random signs on the units of one colour, and zeros elsewhere. Only units of
the same colour add noise to each other's diagonal entries, so the colouring keeps them far apart.
"""

from collections.abc import Callable, Iterator

import numba
import numpy as np
from scipy import sparse

from bayesar.linalg import EXACT_UP_TO, Array
from bayesar.linalg.network import Network
from bayesar.linalg.parallel import with_progress
from bayesar.linalg.probes import random_signs

_FEWEST_COLOURS, _MOST_ENTRIES, _ENTRIES_AT_ONCE = 32, 30_000_000, 1_000_000


@numba.njit(cache=True)
def _colours(starts: Array, neighbours: Array, count: int) -> Array:
    """Give each unit a colour that a breadth-first search from it meets last, or never."""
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


def colours(network: Network, count: int) -> Array:
    """Return one of `count` colours for each unit, with units of one colour far apart."""
    if ("colours", count) not in network.memo:
        links = abs(network.W) + abs(network.transpose)
        network.memo["colours", count] = _colours(links.indptr, links.indices, count)
    return network.memo["colours", count]


def coloured_probes(network: Network, count: int, seed: int) -> Iterator[Array]:
    """Yield `count` probes, a few columns at a time. With one for each unit, they are exact."""
    return _blocks(colours(network, count) if count < network.n else np.arange(network.n), seed)


def estimate_diagonals(
    products: Callable[[Array], Array], A: sparse.csr_array, tolerance: float
) -> tuple[Array, float]:
    """Return the diagonals, a row per matrix, and the first one's root mean square relative error.

    `products` maps probes Z to the row sums of Z * (F Z), for each matrix F. A must be symmetric.
    """
    n = A.shape[0]
    count = n if n <= EXACT_UP_TO else _FEWEST_COLOURS
    while True:
        colour = _colours(A.indptr, A.indices, count) if count < n else np.arange(n)
        first, second = (_with_signs(products, colour, seed) for seed in (0, 1))
        error = float(np.sqrt(np.mean(((first[0] - second[0]) / (first[0] + second[0])) ** 2)))
        count *= 4
        if error <= tolerance or count * n > _MOST_ENTRIES:
            return (first + second) / 2, error


def _blocks(colour: Array, seed: int) -> Iterator[Array]:
    signs, count = random_signs(len(colour), 1, 4, seed), colour.max() + 1
    groups = min(count, count * len(colour) // _ENTRIES_AT_ONCE + 1)
    for own in np.array_split(np.arange(count), groups):
        yield signs * (colour[:, None] == own)


def _with_signs(products: Callable[[Array], Array], colour: Array, seed: int) -> Array:
    blocks = with_progress(_blocks(colour, seed), "Probing diagonals")
    return np.sum([products(probes) for probes in blocks], axis=0)
