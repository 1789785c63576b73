"""Approximate log|I - rho W| by a series of traces, which needs no factorisation.

With A = W / radius and u = rho * radius = tanh(t):

    any W:              -sum_k u^k tr(A^k) / k
    real eigenvalues:   -n log(1 + q^2) - 2 sum_k q^k tr(T_k(A)) / k,      q = tanh(t / 2)

The second, in Chebyshev polynomials, converges much faster as u nears 1. The first two or four
traces are exact, and the others are averages of z'A^k z over random signs z.

The error of those averages is a smooth function of u. So exact log-determinants at two or
three points, called anchors, are control variates that remove most of the error near them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse, special

from bayesar.linalg import Array
from bayesar.linalg.network import Network
from bayesar.linalg.parallel import run_all
from bayesar.linalg.probes import random_signs, unit_blocks, unit_vectors

FEWEST_PROBES = 8
_CONFIDENCE = 0.99
_PRODUCTS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Series:
    """A truncated series. `traces` has a row per probe and a column for each order 1, 2, ..."""

    traces: Array
    n: int
    real: bool
    #: An upper bound on the traces beyond the last order.
    ceiling: float
    #: How many of the first traces are exact.
    exact: int
    #: The values of t at which the series has been made to equal the log-determinant.
    anchors: Array = field(default_factory=lambda: np.zeros(0))

    def _argument(self, t: Array) -> Array:
        return np.tanh(t / 2 if self.real else t)

    def _terms(self, t: Array, k: Array | None = None) -> Array:
        """Return the coefficient of each trace, or of those of orders k, in the value at t."""
        k = np.arange(1, self.traces.shape[1] + 1) if k is None else k
        return -(2 if self.real else 1) * self._argument(t)[..., None] ** k / k

    def values(self, t: Array) -> Array:
        fixed = -self.n * np.log1p(self._argument(t) ** 2) if self.real else 0.0
        return fixed + self._terms(t) @ self.traces.mean(axis=0)

    def _corrections(self, anchors: Array) -> Array:
        """Return the least change of the estimated traces that adds one at each anchor alone."""
        terms = self._terms(anchors)
        terms[:, : self.exact] = 0
        return np.linalg.pinv(terms, rcond=1e-8) if len(anchors) else terms.T

    def anchored(self, anchors: Array, logdets: Array | None = None) -> "Series":
        """Correct each probe's traces so that its series equals `logdets` at these values of t.

        The corrected probes are still independent, so their spread still measures the error. That
        spread does not depend on `logdets`, which can be left out to predict it.
        """
        gaps = (self.traces.mean(axis=0) - self.traces) @ self._terms(anchors).T
        if logdets is not None:
            gaps += logdets - self.values(anchors)
        traces = self.traces + gaps @ self._corrections(anchors).T
        return replace(self, traces=traces, anchors=anchors)

    def noise(self, t: Array) -> Array:
        """Return a 99% bound on the Monte Carlo error of the slope in t."""
        x, (probes, order) = self._argument(t), self.traces.shape
        slopes = (1 - x[..., None] ** 2) * (x[..., None] ** np.arange(order) @ self.traces.T)
        quantile = special.stdtrit(probes - 1, (1 + _CONFIDENCE) / 2)
        return quantile * slopes.std(axis=-1, ddof=1) / np.sqrt(probes)

    def truncation(self, t: Array, order: int | None = None) -> Array:
        """Return a bound on what the terms beyond `order` add to the slope in t."""
        x, order = self._argument(t), order or self.traces.shape[1]
        if not len(self.anchors):
            return self.ceiling * np.abs(x) ** order * (1 + np.abs(x))
        # The anchors' values include those terms, so the corrections cancel most of their effect
        # nearby. Count that up to twice the order, and add the two effects beyond it.
        gains = x[..., None] ** np.arange(self.traces.shape[1]) @ self._corrections(self.anchors)
        k = np.arange(order + 1, 2 * order + 1)
        near = np.abs(x[..., None] ** (k - 1) - gains @ self._terms(self.anchors, k)).sum(axis=-1)
        last = np.abs(self._terms(self.anchors, k[-1:]))[:, 0]
        far = np.abs(gains) @ (last / (1 - np.abs(self._argument(self.anchors))))
        return self.ceiling * ((1 - x**2) * (near + far) + x ** (2 * order) * (1 + np.abs(x)))

    def power_traces(self) -> Array:
        """Return tr(A^k), a row per probe, converting from Chebyshev traces if necessary."""
        if not self.real:
            return self.traces
        probes, order = self.traces.shape
        weights = np.zeros((order + 1, order))
        power: Array = np.ones(1)
        for k in range(order):
            power = chebyshev.chebmulx(power)
            weights[: len(power), k] = power
        return np.column_stack([np.full(probes, self.n), self.traces]) @ weights


def trace_series(network: Network, order: int, probes: int) -> Series:
    """Return the series up to an even `order`. Earlier calls do not affect the result."""
    real = network.similar is not None
    if probes >= network.n:  # Then the unit vectors are as cheap, and exact.
        parts = _block_traces(
            network, order, unit_blocks(network.n), partial(unit_vectors, network.n)
        )
        estimates = np.repeat(parts.sum(axis=1, keepdims=True), 2, axis=1)
    else:
        width = 4 if network.n > 200_000 else FEWEST_PROBES
        blocks = range(-(-probes // width))
        estimates = _block_traces(
            network, order, blocks, partial(random_signs, network.n, width, 1)
        )
    traces, exact = estimates[0], _exact_traces(network)[:order]
    traces[:, : len(exact)] = exact
    ceiling = float(network.n)
    if not real:
        # Schur's inequality: |tr A^k| <= ||A^j||^2 (Frobenius) for k >= 2j. On an expander that
        # is near 1, not n. The factor covers the noise in its estimate.
        ceiling = min(ceiling, 1 + 4 * estimates[1][:, : order // 2].mean(axis=0).min())
    return Series(traces, network.n, real, ceiling, len(exact))


def _block_traces(
    network: Network, order: int, blocks: Sequence[Any], vectors: Callable[[Any], Array]
) -> Array:
    """Run the recurrence on each block of vectors, caching by block. Axes end (vector, order)."""
    known = network.memo.setdefault("probes", {})
    if wanted := [b for b in blocks if b not in known or known[b].shape[-1] < order]:
        A = _scaled(network.banded, (2 if network.similar else 1) / network.radius)
        recurrence = _chebyshev_traces if network.similar else _power_traces
        results = run_all(
            lambda block: recurrence(A, vectors(block), order),
            wanted,
            "Estimating traces",
            threads=A.nnz > 100_000,
        )
        known.update(zip(wanted, results, strict=True))
    return np.concatenate([known[b][..., :order] for b in blocks], axis=1)


def _scaled(A: sparse.csr_array, factor: float) -> sparse.csr_array:
    """Return factor * A, which shares A's indices."""
    return A if factor == 1 else sparse.csr_array((factor * A.data, A.indices, A.indptr), A.shape)


def _dots(a: Array, b: Array) -> Array:
    """Return the inner product of each pair of columns."""
    # NumPy is slow on short rows, so this lays 64 of them end to end.
    whole, width = len(a) // 64 * 64, a.shape[1]
    sums = np.einsum("ij,ij->j", *(v[:whole].reshape(-1, 64 * width) for v in (a, b)))
    return sums.reshape(64, width).sum(axis=0) + np.einsum("ij,ij->j", a[whole:], b[whole:])


def _chebyshev_traces(twice: sparse.csr_array, Z: Array, order: int) -> Array:
    """Return z'T_k(A)z, given 2A. A product gives two orders, as T_(i+j) = 2 T_i T_j - T_(i-j)."""
    traces = np.empty((1, Z.shape[1], order))
    previous, current = Z, twice @ Z
    current /= 2
    zeroth, first = _dots(Z, Z), _dots(Z, current)
    del Z
    for k in range(0, order, 2):
        if k:
            following = twice @ current
            following -= previous
            previous, current = current, following
        traces[0, :, k] = 2 * _dots(previous, current) - first
        traces[0, :, k + 1] = 2 * _dots(current, current) - zeroth
    return traces


def _power_traces(A: sparse.csr_array, Z: Array, order: int) -> Array:
    """Return z'A^k z and the squared length of A^k z."""
    traces, power = np.empty((2, Z.shape[1], order)), Z
    for k in range(order):
        power = A @ power
        traces[:, :, k] = _dots(Z, power), _dots(power, power)
    return traces


def _products_in_square(W: sparse.csr_array) -> float:
    return float(np.diff(W.indptr) @ np.bincount(W.indices, minlength=W.shape[0]))


def square_if_cheap(W: sparse.csr_array, most_products: float) -> sparse.csr_array | None:
    """Return W @ W, or None if hubs or sheer size would make it too costly."""
    return W @ W if _products_in_square(W) <= most_products else None


def _third_and_fourth(A: sparse.csr_array, AT: sparse.csr_array, rows: slice) -> Array:
    """Return these rows' shares of tr(A^3) and tr(A^4)."""
    square, columns = A[rows] @ A, AT[rows]
    fourth = square.data @ square.data if A is AT else square.multiply(columns @ AT).data.sum()
    return np.array([square.multiply(columns).data.sum(), fourth])


def _exact_traces(network: Network) -> Array:
    if "traces" not in network.memo:
        A, n, real = network.banded, network.n, network.similar is not None
        AT = A if real else A.T.tocsr()
        powers = [0.0, A.data @ A.data if real else A.multiply(AT).data.sum()]
        # A directed network needs two squares, so it gets a smaller allowance.
        products = _products_in_square(A)
        if products <= max(3e7 if real else 1.2e7, 12 * A.nnz):
            step = -(-n // int(np.clip(products / max(_PRODUCTS_AT_ONCE, n), 1, n)))
            parts = [_third_and_fourth(A, AT, slice(k, k + step)) for k in range(0, n, step)]
            powers.extend(np.sum(parts, axis=0))
        traces = np.array(powers) / network.radius ** np.arange(1, len(powers) + 1)
        if real:
            moments = np.concatenate([[n], traces])
            traces = np.array(
                [
                    chebyshev.cheb2poly([0] * k + [1]) @ moments[: k + 1]
                    for k in range(1, len(moments))
                ]
            )
        network.memo["traces"] = traces
    return network.memo["traces"]
