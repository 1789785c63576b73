"""Hold a weights matrix and cache the properties of it that computations share."""

import hashlib
from collections import OrderedDict
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayesar.linalg import Array
from bayesar.linalg.fill import FactorCost, has_room, predict_cost
from bayesar.linalg.spectrum import row_of_each_link, spectral_radius, symmetrise

_KEPT_NETWORKS = 8
_KEPT_LINKS = 20_000_000
_UNITS_IN_CACHE = 20_000
_recent: "OrderedDict[bytes, Network]" = OrderedDict()
_lock = Lock()


class Network:
    """A square W with a zero diagonal. Each property is computed when it is first needed."""

    def __init__(self, W: sparse.csr_array) -> None:
        self.W = W
        self.n: int = W.shape[0]
        #: A cache for other modules' results that depend on W alone, under keys of their choosing.
        self.memo: dict[Any, Any] = {}

    @staticmethod
    def of(W: sparse.csr_array) -> "Network":
        """Return the Network of a matrix in canonical sparse form, from a cache of recent ones.

        Equal matrices get the same object, so models with the same W share a log-determinant.
        """
        digest = hashlib.sha256()
        for part in (W.indptr, W.indices, W.data):
            digest.update(np.ascontiguousarray(part).data)
        key = digest.digest()
        with _lock:
            network = _recent.pop(key) if key in _recent else Network(W.copy())
            _recent[key] = network
            while len(_recent) > 1 and (
                len(_recent) > _KEPT_NETWORKS
                or sum(kept.W.nnz for kept in _recent.values()) > _KEPT_LINKS
            ):
                _recent.popitem(last=False)
        return network

    @cached_property
    def transpose(self) -> sparse.csr_array:
        return self.W.T.tocsr()

    @property
    def is_dense(self) -> bool:
        """Whether a tenth of all pairs are linked, so that a dense copy takes little more room."""
        return self.W.nnz > self.n**2 / 10

    @cached_property
    def for_products(self) -> tuple[Any, Any]:
        """W and its transpose, in the form that multiplies many vectors most quickly."""
        # The copy is kept, so it must leave as much room again for the work itself.
        if self.is_dense and has_room(16 * self.n**2):
            return (dense := self.W.toarray()), dense.T
        return self.W, self.transpose

    @cached_property
    def similar(self) -> tuple[sparse.csr_array, Array] | None:
        """(A, s) with A symmetric and W = diag(1/s) A diag(s), or None if W has no such form."""
        return symmetrise(self.W, self.W.T.tocsr())  # With this form, few fits need the transpose.

    @cached_property
    def spectral_form(self) -> sparse.csr_array:
        """A matrix with the eigenvalues of W: a symmetric one where that is possible."""
        return self.similar[0] if self.similar else self.W

    @cached_property
    def banded(self) -> sparse.csr_array:
        """The spectral form, with the units reordered if that brings neighbours closer in memory.

        Products and factorisations are then up to twice as fast. The eigenvalues are the same.
        """
        A = self.spectral_form
        if self.n <= _UNITS_IN_CACHE or _typical_gap(A) <= _UNITS_IN_CACHE / 4:
            return A
        order = csgraph.reverse_cuthill_mckee(A, symmetric_mode=True)
        place = np.empty_like(order)
        place[order] = np.arange(self.n)
        A = A[order]
        A = sparse.csr_array((A.data, place[A.indices], A.indptr), A.shape)
        A.sort_indices()
        return A

    @cached_property
    def radius(self) -> float:
        return spectral_radius(self.W, self.similar[0] if self.similar else None)

    @property
    def bounds(self) -> tuple[float, float]:
        """The stable interval: the values of rho for which the powers of rho W tend to zero."""
        return -1 / self.radius, 1 / self.radius

    @cached_property
    def cost(self) -> FactorCost:
        links = abs(self.W) if self.similar else abs(self.W) + abs(self.transpose)
        return predict_cost(links, symmetric=self.similar is not None)


def _typical_gap(A: sparse.csr_array) -> float:
    """Return the mean distance between the numbers of linked units, in a sample of the rows."""
    step = max(A.shape[0] // 1000, 1)
    rows = A[::step]
    return float(np.abs(rows.indices - step * row_of_each_link(rows)).sum() / max(rows.nnz, 1))


def forget_networks() -> None:
    """Empty the cache of networks, so that the next model reuses nothing."""
    with _lock:
        _recent.clear()
