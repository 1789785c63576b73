"""Estimate one batch's share of the log-determinant's derivatives, for streaming fits.

With G = W (I - s W)^-1, tr G = sum_k s^(k-1) tr W^k, and (W^k)_ii is a sum over closed walks from
unit i. These are summed over the units that the batch fits (`own`), on a network that also holds a
halo of their neighbours.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy import sparse
from scipy.sparse import csgraph

from bayesar.linalg import Array
from bayesar.linalg.network import Network
from bayesar.linalg.probes import random_signs
from bayesar.linalg.series import square_if_cheap

PROBES = 8
LONGEST = 600


@dataclass
class Walks:
    """Sums of (A^k)_ii for A = W / radius. The series grows as larger values of s need it."""

    network: Network
    own: Array
    radius: float
    seed: int

    def __post_init__(self) -> None:
        A, own = self.network.W / self.radius, self.own
        AT = self.network.transpose / self.radius
        self._A, self._signs = A, random_signs(len(own), PROBES, 4, self.seed) * own[:, None]
        self._power, self._sums = self._signs, list[Array]()
        self._exact = [0.0, A.multiply(AT).sum(axis=1) @ own]
        if (square := square_if_cheap(A, 100 * len(own))) is not None:
            self._exact += [square.multiply(M).sum(axis=1) @ own for M in (AT, square.T)]

    def sums(self, s: float) -> Array:
        """Return the sums for k = 1, 2, ..., a column per probe, far enough to converge at s."""
        u = min(max(abs(s) * self.radius, 0.1), 0.999)
        while len(self._sums) < min(np.log(1e-6 * (1 - u)) / np.log(u), LONGEST):
            self._power, k = self._A @ self._power, len(self._sums)
            estimates = np.einsum("ij,ij->j", self._signs, self._power)
            self._sums.append(
                np.full(PROBES, self._exact[k]) if k < len(self._exact) else estimates
            )
        return np.array(self._sums)

    def traces(self, s: float) -> tuple[float, float]:
        """Return the means of G_ii and of (GG)_ii over the batch's own units."""
        series, u = self.sums(s).mean(axis=1) / self.own.sum(), s * self.radius
        return self.radius * polyval(u, series), self.radius**2 * polyval(u, polyder(series))

    def errors(self, s: float) -> tuple[float, float]:
        """Return the Monte Carlo variance and a rough bias bound for the batch's sum of G_ii.

        The bias comes from truncating the series and the halo. A closed walk that reaches the
        halo's outermost units is counted as wholly wrong.
        """
        sums, u = self.sums(s), s * self.radius
        variance = np.var(polyval(u, sums), ddof=1) / PROBES
        sizes, orders = np.abs(sums.mean(axis=1)), np.arange(1, len(sums) + 1)
        bias = sizes[-2:].max() * abs(u) ** len(sums) / (1 - min(abs(u), 0.999))
        if not self.own.all():
            links = sparse.csr_array(abs(self.network.W) + abs(self.network.transpose))

            def steps_from(units: Array) -> Array:
                indices = np.flatnonzero(units)
                return csgraph.dijkstra(links, indices=indices, unweighted=True, min_only=True)

            distances = np.nan_to_num(steps_from(self.own), posinf=0)
            to_boundary = (
                np.sort(steps_from(distances == distances.max())[self.own])
                if distances.any()
                else distances[:0]
            )
            shares = np.searchsorted(to_boundary, orders / 2, side="right") / self.own.sum()
            bias += polyval(abs(u), sizes * shares)
        return float(variance * self.radius**2), float(bias * self.radius)
