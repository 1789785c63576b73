"""Represent per-unit estimating equations in one form, for SGD and for sandwich covariances.

Unit i contributes sum_r directions[i, r] * psi(rows[i, r] @ (theta, 1)), where psi(x) is x, or
tau - [x < 0] for a quantile. Other equations are first linearised about a point, called the anchor.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special, stats

from bayesar.linalg import Array
from bayesar.linalg.network import Network
from bayesar.linalg.series import square_if_cheap


@dataclass(frozen=True)
class ScoreTerms:
    directions: Array
    rows: Array
    tau: float | None = None

    def residuals(self, theta: Array) -> Array:
        return np.tensordot(self.rows, np.append(theta, 1), 1)

    def scores(self, theta: Array, fitted: bool = False) -> Array:
        """Return the scores, a row per unit.

        Set `fitted` to estimate a variance when theta solves these units' equations. That restores
        the variance that fitting took from the residuals, which is all of it at a leverage of one.
        For a quantile, psi^2 is also shrunk towards its expectation, tau (1 - tau).
        """
        r = self.residuals(theta)
        psi = r if self.tau is None else self.tau - (r < -1e-9)  # Exact fits leave r = 0 rounded.
        if fitted and self.tau is None:
            lost = self.leverage * np.mean(r[:, 0] ** 2)
            psi[:, 0] = np.copysign(np.sqrt(r[:, 0] ** 2 + lost), r[:, 0])
        elif fitted and self.tau is not None:
            share = np.where(np.abs(r) <= 1e-9, 1, self._shrinkage(self.densities(theta)))
            squares = (1 - share) * psi**2 + share * self.tau * (1 - self.tau)
            psi = np.copysign(np.sqrt(squares), psi)
        return np.einsum("ir,irk->ik", psi, self.directions)

    @cached_property
    def _basis(self) -> Array:
        """An orthonormal basis of the regressors of the first term, which is the regression."""
        first = self.directions[:, 0]
        return np.linalg.qr(first[:, first.any(axis=0)])[0]

    @property
    def leverage(self) -> Array:
        return np.sum(self._basis**2, axis=1)

    def densities(self, theta: Array) -> Array:
        """Return each psi's expected slope: 1, or for a quantile Powell's kernel density weight."""
        r = self.residuals(theta)
        if self.tau is None:
            return np.ones_like(r)
        # The bandwidth of Hall and Sheather (1988), converted from probabilities to residuals.
        z = special.ndtri(self.tau)
        bandwidth = (1.96**2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / len(r)) ** (1 / 3)
        bandwidth = min(bandwidth, 0.95 * self.tau, 0.95 * (1 - self.tau))
        low, high = np.quantile(r, [self.tau - bandwidth, self.tau + bandwidth], axis=0)
        width = np.maximum((high - low) / 2 / np.sqrt(3), 1e-9)
        # A quantile fit interpolates some units, whose zero residuals say nothing of the density.
        free = np.abs(r) > 1e-9
        return stats.norm.pdf(r, scale=width) * free / np.maximum(free.mean(axis=0), 0.1)

    def shrunken_densities(self, theta: Array) -> Array:
        """Return `densities`, made stable enough for standard errors.

        Few units lie near a quantile's fit, so the kernel weight of a unit of high leverage is
        mostly noise, and is shrunk towards the mean. That would overstate the density of a unit
        whose errors are widely spread, so the residuals are first divided by their fitted spread.
        """
        if self.tau is None:
            return self.densities(theta)
        spread = self._relative_spread(theta)
        densities = replace(self, rows=self.rows / spread[..., None]).densities(theta)
        share = self._shrinkage(densities)
        return ((1 - share) * densities + share * densities.mean(axis=0)) / spread

    def _relative_spread(self, theta: Array) -> Array:
        """Return each unit's expected absolute residual over a typical unit's, but at least 1.

        In the regression, each residual is capped at five times its fit from the round before. So
        a lone outlier counts for little, while the cap soon rises for a group with large errors.
        """
        r = self.residuals(theta)
        sizes = np.abs(r - np.median(r, axis=0))
        fit = least = np.maximum(np.median(sizes, axis=0), 1e-9)
        for _ in range(4):
            fit = self._basis @ (self._basis.T @ np.minimum(sizes, 5 * fit))
            typical = np.maximum(np.median(fit, axis=0), least)
            fit = np.maximum(fit, typical)
        return fit / typical

    def _shrinkage(self, densities: Array) -> Array:
        """Return a column of shrinkage weights, from 0 to 1.

        A weight rises with the unit's leverage, and falls with the kernel's effective sample size.
        """
        effective_size = np.sum(densities[:, 0]) ** 2 / np.sum(densities[:, 0] ** 2)
        return np.minimum(1, 2 * self.leverage * len(densities) / effective_size)[:, None]

    def curvature(self, densities: Array | float = 1.0) -> Array:
        """Return the negative Jacobian of the summed scores."""
        weighted = self.directions * np.broadcast_to(densities, self.rows.shape[:2])[..., None]
        k = weighted.shape[-1]
        return -weighted.reshape(-1, k).T @ self.rows.reshape(-1, k + 1)[:, :-1]


def between_neighbours(network: Network, scores: Array) -> Array:
    """Return the sum of s_i s_j' over distinct units that are within two links of each other.

    Use one link if that gives too many pairs. Return zero on a dense network, where each pair's
    dependence is slight.
    """
    links = (abs(network.W) + abs(network.transpose) + sparse.eye_array(network.n)).tocsr()
    most = network.n * max(network.n**0.5, 25)
    near = square_if_cheap(links, min(4 * most, 3e8))
    near = links if near is None or near.nnz > most else near
    if near.nnz > most:
        return np.zeros((scores.shape[1],) * 2)
    near.data[:] = 1
    return scores.T @ (near @ scores - scores)


def widened(covariance: Array, more: Array) -> Array:
    """Add `more` to `covariance`, but only in the directions where that increases it.

    Sums over neighbours are noisy, and fitting biases them down.
    """
    values, vectors = np.linalg.eigh(
        covariance / np.outer(*[sd := np.sqrt(np.diag(covariance))] * 2)
    )
    root = sd[:, None] * vectors * np.sqrt(values.clip(1e-14))
    inverse = np.linalg.inv(root)
    increases, rotation = np.linalg.eigh(inverse @ more @ inverse.T)
    return covariance + (root @ rotation * increases.clip(0)) @ (root @ rotation).T


def trace_shares(network: Network, units: Array | slice = slice(None)) -> Array:
    """Return these units' shares of tr G, with mean one, from (W^2)_ii, G_ii's leading term."""
    if "returns" not in network.memo:
        network.memo["returns"] = abs(network.W.multiply(network.transpose)).sum(axis=1)
    returns = network.memo["returns"][units]
    return returns / returns.mean() if returns.any() else np.ones_like(returns)
