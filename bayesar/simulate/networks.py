"""Generate networks, as 0/1 sparse matrices with a zero diagonal."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bayesar.errors import random_generator, real_number, whole_number
from bayesar.linalg.fill import require_memory

_MOST_UNITS = 100_000_000


def _links(n: int, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    keep = rows != columns
    pairs = rows[keep].astype(np.int32), columns[keep].astype(np.int32)
    A = sparse.csr_array((np.ones(keep.sum()), pairs), shape=(n, n))
    A.data[:] = 1
    return A


def _size(name: str, count: int, least: int = 2) -> int:
    return whole_number(name, count, least, _MOST_UNITS)


def _check_memory(links: float) -> None:
    require_memory(60 * links, f"A network of {links:,.0f} links", "Make it smaller or sparser.")


def lattice(rows: int, columns: int | None = None, queen: bool = False) -> sparse.csr_array:
    """Make a rectangular grid in which cells that share a side are linked.

    Parameters
    ----------
    rows : int
        The number of rows of cells. The cells are numbered row by row.
    columns : int, optional
        The number of columns. By default the grid is square.
    queen : bool
        Whether cells that share only a corner are linked too.
    Returns
    -------
    scipy.sparse.csr_array
        The 0/1 links, with a zero diagonal. A model takes them as `W`.

    Examples
    --------
    >>> import bayesar as bs
    >>> bs.simulate.lattice(2, 3).sum(axis=1).tolist()
    [2.0, 3.0, 2.0, 2.0, 3.0, 2.0]
    """
    sides = _size("rows", rows, 1), _size("columns", rows if columns is None else columns, 1)
    _check_memory((8 if queen else 4) * sides[0] * sides[1])
    down, across = (sparse.eye_array(k, k=1) + sparse.eye_array(k, k=-1) for k in sides)
    A = sparse.kronsum(across, down) + (sparse.kron(down, across) if queen else 0)
    return _links(A.shape[0], *A.nonzero())


def window(side: int, reach: int) -> sparse.csr_array:
    """Make a square grid in which each cell is linked to all those in a square around it.

    Parameters
    ----------
    side : int
        The number of rows of cells, and of columns.
    reach : int
        How many rows and columns away a neighbour can be. Away from the edges, 1 gives 8 neighbours
        and 2 gives 24.
    Returns
    -------
    scipy.sparse.csr_array
        The 0/1 links, with a zero diagonal. A model takes them as `W`.
    """
    _check_memory((_size("side", side) * (2 * whole_number("reach", reach, 1, side - 1) + 1)) ** 2)
    offsets = range(-reach, reach + 1)
    band = sparse.diags_array([np.ones(side - abs(k)) for k in offsets], offsets=list(offsets))
    return _links(side**2, *sparse.kron(band, band).nonzero())


def nearest_neighbours(n: int, k: int, seed: Any = None) -> sparse.csr_array:
    """Draw uniform points in the unit square, and link each to its nearest neighbours.

    Parameters
    ----------
    n : int
        The number of units.
    k : int
        The number of neighbours of each unit. The links need not be mutual.
    seed : int or numpy.random.Generator, optional
        The seed of the random numbers. The same whole number gives the same result.
    Returns
    -------
    scipy.sparse.csr_array
        The 0/1 links, with a zero diagonal. A model takes them as `W`.
    """
    _check_memory(_size("n", n) * whole_number("k", k, 1, n - 1))
    points = random_generator(seed).random((n, 2))
    nearest = np.asarray(KDTree(points).query(points, k + 1)[1])
    return _links(n, np.repeat(np.arange(n), k), nearest[:, 1:].ravel())


def bernoulli(n: int, probability: float, seed: Any = None) -> sparse.csr_array:
    """Draw a network in which each directed link is present independently of the others.

    Parameters
    ----------
    n : int
        The number of units.
    probability : float
        The probability of each link.
    seed : int or numpy.random.Generator, optional
        The seed of the random numbers. The same whole number gives the same result.
    Returns
    -------
    scipy.sparse.csr_array
        The 0/1 links, with a zero diagonal. A model takes them as `W`.
    """
    rng, pairs = random_generator(seed), _size("n", n) ** 2
    _check_memory(pairs * real_number("A probability", probability, 0, 1))
    chosen = rng.choice(pairs, rng.binomial(pairs, probability), replace=False)
    return _links(n, chosen // n, chosen % n)


def blocks(n: int, count: int, within: float, between: float, seed: Any = None) -> sparse.csr_array:
    """Draw a directed stochastic block model, in which the chance of a link depends on groups.

    Parameters
    ----------
    n : int
        The number of units.
    count : int
        The number of blocks. Each unit is put in one at random.
    within, between : float
        The probability of a link between units of the same block, and of different blocks.
    seed : int or numpy.random.Generator, optional
        The seed of the random numbers. The same whole number gives the same result.
    Returns
    -------
    scipy.sparse.csr_array
        The 0/1 links, with a zero diagonal. A model takes them as `W`.
    """
    rng, pairs = random_generator(seed), []
    block = rng.integers(_size("count", count, 1), size=_size("n", n))
    for probability, same in ((within, True), (between, False)):
        rows, columns = bernoulli(n, probability, rng).nonzero()
        keep = (block[rows] == block[columns]) == same
        pairs.append(np.array([rows[keep], columns[keep]]))
    return _links(n, *np.hstack(pairs))


def power_law(n: int, exponent: float, seed: Any = None, least: int = 1) -> sparse.csr_array:
    """Draw a directed network with hubs, whose numbers of incoming links follow a power law.

    Each unit receives `least` times a Zipf variate of links, up to n, from units that are drawn at
    random. Repeated links and links to itself are dropped, so it can end with fewer.

    Parameters
    ----------
    n : int
        The number of units.
    exponent : float
        The exponent of the Zipf distribution, at least 1.01. A smaller one gives larger hubs.
    seed : int or numpy.random.Generator, optional
        The seed of the random numbers. The same whole number gives the same result.
    least : int
        The least number of incoming links that is drawn for a unit.
    Returns
    -------
    scipy.sparse.csr_array
        The 0/1 links, with a zero diagonal. A model takes them as `W`.
    """
    rng, exponent = random_generator(seed), real_number("exponent", exponent, 1.01)
    degrees = np.minimum(
        rng.zipf(exponent, _size("n", n)).clip(max=n) * _size("least", least, 1), n
    )
    _check_memory(degrees.sum())
    followed = np.repeat(np.arange(n), degrees)
    return _links(n, rng.integers(n, size=len(followed)), followed)
