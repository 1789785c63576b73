"""Approximate log|I - rho W| by a series of traces, which needs no factorisation.

With A = W / radius and u = rho * radius = tanh(t):

    any W:              -sum_k u^k tr(A^k) / k
    real eigenvalues:   -n log(1 + q^2) - 2 sum_k q^k tr(T_k(A)) / k,      q = tanh(t / 2)

The second, in Chebyshev polynomials, converges much faster as u nears 1. The first two or four
traces are exact, and the others are averages of z'A^k z over random signs z.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Series:
    """A truncated series. `traces` has a row per probe and a column for each order 1, 2, ..."""

    traces: Array
    n: int
    real: bool
    #: An upper bound on the traces beyond the last order.
    ceiling: float

    def _argument(self, t: Array) -> Array:
        return np.tanh(t / 2 if self.real else t)

    def values(self, t: Array) -> Array:
        x, k = self._argument(t), np.arange(1, self.traces.shape[1] + 1)
        terms = x[..., None] ** k @ (self.traces.mean(axis=0) / k)
        return -self.n * np.log1p(x**2) - 2 * terms if self.real else -terms

    def noise(self, t: Array) -> Array:
        """Return a 99% bound on the Monte Carlo error of the slope in t."""
        x, (probes, order) = self._argument(t), self.traces.shape
        slopes = (1 - x[..., None] ** 2) * (x[..., None] ** np.arange(order) @ self.traces.T)
        quantile = special.stdtrit(probes - 1, (1 + _CONFIDENCE) / 2)
        return quantile * slopes.std(axis=-1, ddof=1) / np.sqrt(probes)

    def truncation(self, t: Array, order: int | None = None) -> Array:
        """Return a bound on what the terms beyond `order` add to the slope in t."""
        x = np.abs(self._argument(t))
        return self.ceiling * x ** (order or self.traces.shape[1]) * (1 + x)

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
        width = 4 if network.n > 20_000 else FEWEST_PROBES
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
    return Series(traces, network.n, real, ceiling)


def _block_traces(
    network: Network, order: int, blocks: Sequence[Any], vectors: Callable[[Any], Array]
) -> Array:
    """Run the recurrence on each block of vectors, caching by block. Axes end (vector, order)."""
    known = network.memo.setdefault("probes", {})
    if wanted := [b for b in blocks if b not in known or known[b].shape[-1] < order]:
        A = network.spectral_form / network.radius
        recurrence = _chebyshev_traces if network.similar else _power_traces
        results = run_all(
            lambda block: recurrence(A, vectors(block), order),
            wanted,
            "Estimating traces",
            threads=A.nnz > 100_000,
        )
        known.update(zip(wanted, results, strict=True))
    return np.concatenate([known[b][..., :order] for b in blocks], axis=1)


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def _chebyshev_traces(A: sparse.csr_array, Z: Array, order: int) -> Array:
    """Return z'T_k(A)z. Each product gives two orders, since T_(i+j) = 2 T_i T_j - T_(i-j)."""
    traces = np.empty((1, Z.shape[1], order))
    previous, current = Z, A @ Z
    zeroth, first = _dots(Z, Z), _dots(Z, current)
    for k in range(0, order, 2):
        if k:
            following = A @ current
            following *= 2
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


def square_if_cheap(W: sparse.csr_array, most_products: float) -> sparse.csr_array | None:
    """Return W @ W, or None if hubs or sheer size would make it too costly."""
    return W @ W if np.diff(W.indptr)[W.indices].sum(dtype=float) <= most_products else None


def _exact_traces(network: Network) -> Array:
    if "traces" not in network.memo:
        A, n, real = network.spectral_form, network.n, network.similar is not None
        AT = A if real else network.transpose
        powers = [0.0, A.multiply(AT).sum()]
        # Transposing the square is slow, so a directed network gets a smaller allowance.
        square = square_if_cheap(A, 3e7 if real else 1.2e7)
        if square is not None:
            fourth = np.square(square.data).sum() if real else square.multiply(square.T).sum()
            powers += [square.multiply(AT).sum(), fourth]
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
