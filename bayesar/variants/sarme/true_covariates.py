"""The distribution of the true covariates, given the data and the parameters.

The notation is that of `exposure`. Write the errors as xi_i = root_i w_i, for standard normal w_i.
Given the data, w is normal with the precision

    I + root' (S' Psi^-1 S + slopes slopes' / sigma2) root,    where S = I - kappa A.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesar.draws import Draws, as_vectors, count_of, in_blocks
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.conjugate import conjugate_gradients
from bayesar.linalg.spectral import Integrand
from bayesar.variants.sarme.exposure import Exposure

_TOLERANCE = 1e-7


@dataclass(frozen=True)
class TrueCovariates:
    """Its arrays end in an axis of draws, and start with one of units or nodes if they have it."""

    exposure: Exposure
    values: Draws

    def part(self, name: str, absent: float = 0.0) -> Array:
        shape = self.exposure.measurement.d, len(self.values["rho"])
        labels = self.exposure.parts[name]
        return np.array([self.values[k] for k in labels]) if labels else np.full(shape, absent)

    def root(self, sds: str, correlations: str) -> Array:
        """Return the Cholesky factor of Psi or Delta, as an array (d, d, draw)."""
        d, sd = self.exposure.measurement.d, self.part(sds, 1.0)
        matrix = np.tile(np.eye(d), (sd.shape[1], 1, 1))
        if self.exposure.parts[correlations]:
            matrix[:, *np.triu_indices(d, 1)[::-1]] = self.part(correlations).T
        return sd[:, None] * np.moveaxis(np.linalg.cholesky(matrix), 0, -1)

    @cached_property
    def slopes(self) -> Array:
        return np.array([self.values[self.exposure.labels[j]] for j in self.exposure.latent])

    def residuals(self, rows: Array) -> tuple[Array, Array]:
        """Return h and r, for the exposure's `data` or rows that stand for them."""
        weights = self.exposure.weights(as_vectors(self.exposure.mean_labels, self.values))
        both = np.tensordot(rows, weights.T, 1)
        return both[:, :-1], both[:, -1]

    def covariance(self, x: Array) -> Array:
        """Return the covariance of (h, r), as an array (node, draw, d + 1, d + 1).

        The nodes x are eigenvalues of A if the errors have one covariance. If the exposure is not
        spatial, x is zero and the nodes are the units.
        """
        measurement, d = self.exposure.measurement, self.exposure.measurement.d
        Psi, Delta = (
            np.einsum("akp,bkp->pab", root, root)
            for root in (self.root("tau", "tau_corr"), self.root("error_sd", "error_corr"))
        )
        Delta = measurement.known[:, None] + measurement.multipliers[:, None] * Delta
        mixing = np.concatenate([np.tile(np.eye(d), (len(Psi), 1, 1)), -self.slopes.T[:, None]], 1)
        noise = mixing @ Delta @ mixing.mT
        noise[..., d, d] += self.values["sigma"] ** 2
        gain = 1 / (1 - x[:, None, None] * self.part("kappa").T)
        padding = ((0, 0), (0, 0), (0, 1), (0, 1))
        return noise + np.pad(gain[..., None] * Psi * gain[..., None, :], padding)

    def integrand(self) -> Integrand:
        """Return the likelihood's sums over nodes, by which their error is judged."""

        def forms(x: Array, rows: Array) -> Array:
            h, r = self.residuals(rows)
            both = np.concatenate([h, r[:, None]], axis=1).mT[..., None]
            return -np.sum(both * np.linalg.solve(self.covariance(x), both), axis=(0, 2, 3)) / 2

        return Integrand(lambda x: -np.linalg.slogdet(self.covariance(x))[1] / 2, forms)

    @cached_property
    def roots(self) -> Array:
        """A root of each unit's error covariance, as (unit, d, d, draw), or one for all units."""
        scales = self.exposure.measurement.scales[:, :, None, None]
        return self.exposure.known_roots[..., None] + scales * self.root("error_sd", "error_corr")

    @cached_property
    def whitener(self) -> Array:
        return np.moveaxis(np.linalg.inv(np.moveaxis(self.root("tau", "tau_corr"), -1, 0)), 0, -1)

    def _filtered(self, H: Array) -> Array:
        if not self.exposure.spatial:
            return H
        A = self.exposure.A.W
        return H - self.part("kappa") * (A @ H.reshape(len(H), -1)).reshape(H.shape)

    def _forward(self, H: Array, r: Array) -> tuple[Array, Array]:
        """Return the innovations and the outcome's errors, each standardised."""
        return times(self.whitener, self._filtered(H)), r / self.values["sigma"]

    def _backward(self, innovations: Array, e: Array) -> Array:
        """Apply the transpose of the map from w to what it takes from those two."""
        pull = self._filtered(times(self.whitener.swapaxes(0, 1), innovations))
        pull = pull - self.slopes * (e / self.values["sigma"])[:, None]
        return times(self.roots.swapaxes(1, 2), pull)

    def normal_equations(self, h: Array, r: Array) -> tuple[Array, Array]:
        """Return the standardised residuals at w = 0, stacked, and the precision times the mean."""
        innovations, e = self._forward(h, r)
        stacked = np.concatenate([innovations.reshape(-1, e.shape[-1]), e])
        return stacked, self._backward(innovations, e)

    @cached_property
    def precision_terms(self) -> Array:
        """The coefficients of I, A and A^2 between the roots, as an array (d, d, power, draw)."""
        inverse = np.einsum("kap,kbp->abp", self.whitener, self.whitener)
        kappa, ratios = self.part("kappa"), self.slopes / self.values["sigma"]
        terms = [-(kappa + kappa[:, None]) * inverse, kappa * kappa[:, None] * inverse]
        return np.stack([inverse + ratios * ratios[:, None], *terms], axis=2)

    def precision_times(self, w: Array) -> Array:
        xi = times(self.roots, w)
        return w + self._backward(*self._forward(xi, -np.sum(xi * self.slopes, axis=1)))

    @cached_property
    def precision_diagonal(self) -> Array:
        A = self.exposure.A.W
        own, lagged = (
            np.sum(np.einsum("abp,ibkp->iakp", self.whitener, roots) ** 2, axis=1)
            for roots in (self.roots, self.roots * self.part("kappa")[:, None])
        )
        outcome = np.sum(self.roots * self.slopes[:, None], axis=1) / self.values["sigma"]
        return 1 + own + outcome**2 + lagged * A.multiply(A).sum(axis=1)[:, None, None]

    def solve(self, b: Array) -> Array:
        w = conjugate_gradients(self.precision_times, self.precision_diagonal, b, _TOLERANCE)
        if w is None:
            raise InputError(
                "The latent covariates cannot be solved for: their own variation is tiny beside "
                "their error. Check the errors' size."
            )
        return w

    @cached_property
    def mean_w(self) -> Array:
        return self.solve(self._backward(*self._forward(*self.residuals(self.exposure.data))))

    def deviation(self, rng: np.random.Generator) -> Array:
        """Draw w, less its mean."""
        own, innovations = rng.normal(size=(2, *self.mean_w.shape))
        return self.solve(own + self._backward(innovations, rng.normal(size=own[:, 0].shape)))

    def true_values(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the true covariates' conditional mean, and a draw of their deviation from it."""
        exposure, shift = self.exposure, self.part("shift") - self.exposure.removed_shift[:, None]
        centre = exposure.lag.X[:, exposure.latent, None] - exposure.proxied[..., None] * shift
        return centre - times(self.roots, self.mean_w), times(self.roots, self.deviation(rng))


def given_measurements_only(exposure: Exposure, draws: Draws) -> TrueCovariates:
    """Return the distribution of the true covariates before the outcome is seen."""
    return TrueCovariates(exposure, {**draws, "sigma": np.full(count_of(draws), np.inf)})


def times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...abp,...bp->...ap", matrices, vectors)


def latent_moments(
    exposure: Exposure, draws: Draws, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the true covariates' posterior means and SDs, each as an array (unit, d)."""
    measured = exposure.measurement.observed
    sums = np.zeros((2, *measured.shape))
    for block in in_blocks(draws, measured.size * measured.shape[1], "True covariates"):
        mean, noise = TrueCovariates(exposure, block).true_values(rng)
        mean -= measured[..., None]
        sums += mean.sum(axis=-1), np.sum(mean**2 + noise**2, axis=-1)
    mean, square = sums / count_of(draws)
    return measured + mean, np.sqrt((square - mean**2).clip(0))
