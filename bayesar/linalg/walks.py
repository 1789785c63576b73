"""Sums of (W^k)_ii over a batch's own units, from a network that holds them and a halo round them.

tr G = sum_k s^(k-1) tr W^k, so these give the batch's share of the log-determinant's slope.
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
    """Of A = W / radius. The series is lengthened as the values asked for need it."""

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
        """For k = 1, 2, ..., a column for each probe's estimate: enough to sum the series at s."""
        u = min(max(abs(s) * self.radius, 0.1), 0.999)
        while len(self._sums) < min(np.log(1e-6 * (1 - u)) / np.log(u), LONGEST):
            self._power, k = self._A @ self._power, len(self._sums)
            estimates = np.einsum("ij,ij->j", self._signs, self._power)
            self._sums.append(
                np.full(PROBES, self._exact[k]) if k < len(self._exact) else estimates
            )
        return np.array(self._sums)

    def traces(self, s: float) -> tuple[float, float]:
        """The own units' mean G_ii and mean (GG)_ii."""
        series, u = self.sums(s).mean(axis=1) / self.own.sum(), s * self.radius
        return self.radius * polyval(u, series), self.radius**2 * polyval(u, polyder(series))

    def errors(self, s: float) -> tuple[float, float]:
        """In the own units' sum of G_ii: the probes' variance, and a rough bound on what the halo's
        end and the series' end leave out. A closed walk that reaches the halo's last ring is in
        doubt, and is counted as wholly wrong."""
        sums, u = self.sums(s), s * self.radius
        variance = np.var(polyval(u, sums), ddof=1) / PROBES
        sizes, orders = np.abs(sums.mean(axis=1)), np.arange(1, len(sums) + 1)
        doubt = sizes[-2:].max() * abs(u) ** len(sums) / (1 - min(abs(u), 0.999))
        if not self.own.all():
            links = sparse.csr_array(abs(self.network.W) + abs(self.network.transpose))

            def steps_from(units: Array) -> Array:
                indices = np.flatnonzero(units)
                return csgraph.dijkstra(links, indices=indices, unweighted=True, min_only=True)

            rings = np.nan_to_num(steps_from(self.own), posinf=0)
            reach = (
                np.sort(steps_from(rings == rings.max())[self.own]) if rings.any() else rings[:0]
            )
            shares = np.searchsorted(reach, orders / 2, side="right") / self.own.sum()
            doubt += polyval(abs(u), sizes * shares)
        return float(variance * self.radius**2), float(doubt * self.radius)
