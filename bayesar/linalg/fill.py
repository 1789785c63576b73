"""Predict the time and memory of a sparse factorisation without starting one.

A reverse Cuthill-McKee ordering puts the links in a band whose width s is the size of a cut through
the graph: about sqrt(n) on a map, and proportional to n on an expander. The band bounds that
ordering's fill-in. The minimum-degree ordering that is really used does better on graphs with small
cuts. On a map its entries per link grow with log(n), and a multiple of s^2 is added as the graph
gets less planar. The prediction is the smaller of the two.

The constants are those of lattices, which fill in most. Factorising a small piece of a large
network shows whether it is a map, and how much less it fills in than a lattice.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
import qdldl
from scipy import sparse
from scipy.sparse import csgraph

from bayesar.errors import InputError
from bayesar.linalg import Array

_PIECE = 2_000  # Units.


@dataclass(frozen=True)
class FactorCost:
    entries: float
    seconds: float  # On a nominal machine, so that the choice of a method is reproducible.

    @property
    def bytes(self) -> float:
        """Allow twelve bytes per entry in each of the factor, its copy and the work space."""
        return 36 * self.entries

    def fits(self, copies: int = 1) -> bool:
        return has_room(copies * self.bytes) and self.entries < 2**31


def available_memory() -> float:
    """Return the free bytes, within the limits of the process and of its container."""
    free = [float(psutil.virtual_memory().available)]
    process = psutil.Process()
    used = process.memory_info()
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(limit - used.vms)
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            free.append(int(file.read()) - used.rss)
    except (OSError, ValueError):
        pass  # There is no container, or it sets no limit.
    return min(free)


def has_room(size: float) -> bool:
    """Return whether this many bytes fit in 70% of the free memory."""
    return size <= 0.7 * available_memory()


def predict_cost(links: sparse.csr_array, symmetric: bool) -> FactorCost:
    """Predict the cost of Cholesky (if `symmetric`) or LU for this symmetric sparsity pattern."""
    entries, operations = links.nnz / 2 + links.shape[0], 0.0
    core = _without_trees(links)
    if core.nnz:
        order = csgraph.reverse_cuthill_mckee(core, symmetric_mode=True)
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        first = np.minimum.reduceat(place[core.indices], core.indptr[:-1])
        width = np.maximum(place - first, 0).astype(float)
        count, component = csgraph.connected_components(core, directed=False)
        band, work = (np.bincount(component, width**k, count) for k in (1, 2))
        cut = work / band  # A weighted mean width, so that one hub alone does not set it.
        size = np.bincount(component, np.diff(core.indptr), count)
        units = np.bincount(component)
        planar, width_ratio = _lattice_fill(units, size), cut**2 / size
        beyond = np.clip(9 * (width_ratio - 0.5), 0, 60) * cut**2
        largest = size.argmax()
        if units[largest] > 2 * _PIECE and width_ratio[largest] < 20:
            share = _share_of_lattice_fill(core, np.flatnonzero(component == largest))
            if share < 1:
                planar[largest] *= max(1.65 * share, 0.4)
                beyond[largest] = min(beyond[largest], cut[largest] ** 2)
        planar_work = np.minimum(0.09 + size / units / 500, 1) * planar**1.5
        entries += float(np.minimum(band, planar + beyond).sum())
        operations += float(np.minimum(work, planar_work + beyond * cut / 2).sum())
    seconds = 4e-8 * entries + 4e-10 * operations
    return FactorCost(entries, seconds) if symmetric else FactorCost(2 * entries, 1.2 * seconds)


def _lattice_fill(units: Any, links: Any) -> Any:
    return 0.15 * links * np.log2(units**2 / links + 4) ** 1.5


def _share_of_lattice_fill(links: sparse.csr_array, members: Array) -> float:
    """Return the fill-in of the units nearest to one of `members`, as a share of a lattice's."""
    counts = np.diff(links.indptr)[members]
    # Start where links are plentiful, because that is where most of the fill-in arises.
    start = members[np.argmax(counts >= counts @ counts.astype(float) / counts.sum())]
    nearest = csgraph.breadth_first_order(links, start, return_predecessors=False)[:_PIECE]
    piece = links[nearest][:, nearest]
    if piece.nnz > 50 * _PIECE:  # The piece is only a few links wide, and says little.
        return 1.0
    upper = sparse.triu(piece + _PIECE * sparse.eye_array(_PIECE))
    factor = qdldl.Solver(sparse.csc_matrix(upper), upper=True).factors()[0]
    return float((factor.nnz - piece.nnz / 2) / _lattice_fill(_PIECE, piece.nnz))


def _without_trees(links: sparse.csr_array) -> sparse.csr_array:
    """Remove leaves repeatedly: they cause no fill-in, but they would widen the band."""
    pattern = sparse.csr_array((np.ones(links.nnz), links.indices, links.indptr), links.shape)
    keep = np.ones(links.shape[0], dtype=bool)
    while True:
        leaves = keep & (pattern @ keep <= 1)
        keep &= ~leaves
        if leaves.sum() <= 0.01 * keep.sum():
            break
    keep &= pattern @ keep > 0
    return pattern if keep.all() else pattern[keep][:, keep]


def require_memory(size: float, purpose: str, way_out: str) -> None:
    """Raise an InputError before attempting work that needs more bytes than are free."""
    if not has_room(size):
        raise InputError(f"{purpose} needs {size / 1e9:,.1f} GB, more than is free. {way_out}")
