"""Networks as 0/1 sparse matrices with a zero diagonal."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree


def _links(n: int, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    keep = rows != columns
    pairs = rows[keep].astype(np.int32), columns[keep].astype(np.int32)
    A = sparse.csr_array((np.ones(keep.sum()), pairs), shape=(n, n))
    A.data[:] = 1
    return A


def lattice(rows: int, columns: int | None = None, queen: bool = False) -> sparse.csr_array:
    """A grid in which cells that share a side, or with `queen` a corner too, are neighbours."""
    down, across = (
        sparse.diags_array([np.ones(k - 1)] * 2, offsets=[-1, 1]) for k in (rows, columns or rows)
    )
    A = sparse.kronsum(across, down) + (sparse.kron(down, across) if queen else 0)
    return _links(A.shape[0], *A.nonzero())


def window(side: int, reach: int) -> sparse.csr_array:
    """A square grid in which cells are neighbours if within `reach` rows and columns."""
    offsets = range(-reach, reach + 1)
    band = sparse.diags_array([np.ones(side - abs(k)) for k in offsets], offsets=list(offsets))
    return _links(side**2, *sparse.kron(band, band).nonzero())


def nearest_neighbours(n: int, k: int, rng: np.random.Generator) -> sparse.csr_array:
    """Uniform points in the unit square, each linked to its k nearest."""
    points = rng.random((n, 2))
    nearest = np.asarray(KDTree(points).query(points, k + 1)[1])
    return _links(n, np.repeat(np.arange(n), k), nearest[:, 1:].ravel())


def bernoulli(n: int, probability: float, rng: np.random.Generator) -> sparse.csr_array:
    """Each directed link is present independently."""
    chosen = rng.choice(n * n, rng.binomial(n * n, probability), replace=False)
    return _links(n, chosen // n, chosen % n)


def blocks(
    n: int, count: int, within: float, between: float, rng: np.random.Generator
) -> sparse.csr_array:
    """A directed stochastic block model, with blocks assigned at random."""
    block = rng.integers(count, size=n)
    pairs = []
    for probability, same in ((within, True), (between, False)):
        rows, columns = bernoulli(n, probability, rng).nonzero()
        keep = (block[rows] == block[columns]) == same
        pairs.append(np.array([rows[keep], columns[keep]]))
    return _links(n, *np.hstack(pairs))


def power_law(
    n: int, exponent: float, rng: np.random.Generator, least: int = 1
) -> sparse.csr_array:
    """In-degrees are `least` times a Zipf variate, and the followers are chosen at random."""
    followed = np.repeat(np.arange(n), np.minimum(least * rng.zipf(exponent, n), n))
    return _links(n, rng.integers(n, size=len(followed)), followed)
