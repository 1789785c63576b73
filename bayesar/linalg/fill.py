"""Predict the time and memory of a sparse factorisation without starting one.

A reverse Cuthill-McKee ordering puts the links in a band whose width s is the size of a cut through
the graph: about sqrt(n) on a map, and proportional to n on an expander. The band bounds that
ordering's fill-in. The minimum-degree ordering that is really used does better on graphs with small
cuts: about log(s) entries per link on a map, plus a multiple of s^2 that grows as the graph gets
less planar. The prediction is the smaller of the two, with conservative constants.
"""

from dataclasses import dataclass

import numpy as np
import psutil
from scipy import sparse
from scipy.sparse import csgraph

from bayesar.errors import InputError


@dataclass(frozen=True)
class FactorCost:
    entries: float
    seconds: float  # On a nominal machine, so that the choice of a method is reproducible.

    @property
    def bytes(self) -> float:
        """Allow twelve bytes per entry in each of the factor, its copy and the work space."""
        return 36 * self.entries

    def fits(self, copies: int = 1) -> bool:
        return copies * self.bytes < 0.7 * available_memory() and self.entries < 2**31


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


def predict_cost(links: sparse.csr_array, symmetric: bool) -> FactorCost:
    """Predict the cost of Cholesky (if `symmetric`) or LU for this symmetric sparsity pattern."""
    entries, operations = float(links.nnz + links.shape[0]), 0.0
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
        dissected = 1.5 * size * np.log2(cut + 2) + np.minimum(60, 6 * cut**2 / size) * cut**2
        entries += float(np.minimum(band, dissected).sum())
        operations += float(np.minimum(work, dissected * cut / 2).sum())
    seconds = 2e-8 * entries + 3e-10 * operations
    return FactorCost(entries, seconds) if symmetric else FactorCost(2 * entries, 4 * seconds)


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
    if size > 0.7 * available_memory():
        raise InputError(f"{purpose} needs {size / 1e9:,.1f} GB, more than is free. {way_out}")
