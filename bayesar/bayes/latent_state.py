"""The latent covariate model in NumPy, at given values of its parameters.

With the errors xi = seen - true, two residuals can be computed from the data:

    h = seen - Z alpha = H + xi,            r = y - rho W y - X beta = e - xi'slopes.

Given the parameters, xi is normal. Write xi_i = root_i w_i for standard w_i: then w has the
precision I + root' (S' Psi^-1 S + slopes slopes' / sigma2) root, with S = I - kappa A.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesar.bayes.latent_priors import Exposure
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.conjugate import conjugate_gradients
from bayesar.linalg.spectral import Integrand, symmetric_part

_TOLERANCE = 1e-7
_ENTRIES_AT_ONCE = 2_000_000


def seen_columns(exposure: Exposure) -> Array:
    """[X, Wy, y, 1, the scales of Delta]: both residuals are combinations of these."""
    lag, scales = exposure.lag, exposure.measurement.scales
    proxied = [np.broadcast_to(scales, (lag.n, scales.shape[1]))] * bool(exposure.parts["shift"])
    return np.column_stack([lag.Z, np.ones(lag.n), *proxied])


def split(exposure: Exposure, rows: Array) -> tuple[Array, Array, Array, Array]:
    """From rows like `seen_columns`: [X, Wy, y], the covariates seen, Z, and what a shift moves."""
    p, d = exposure.lag.p, exposure.measurement.d
    one, means = rows[:, p + 2 : p + 3], exposure.lag.X[:, exposure.exact].mean(axis=0)
    Z = np.hstack([one, rows[:, exposure.exact] - one * means])
    proxied = rows[:, p + 3 :] if exposure.parts["shift"] else np.zeros((len(rows), d))
    return rows[:, : p + 2], rows[:, exposure.columns], Z, proxied


def mean_shift(exposure: Exposure) -> Array:
    """What has already been taken off the proxies."""
    sample = exposure.measurement.sample
    shifts = None if sample is None else sample.shifts
    return np.zeros(exposure.measurement.d) if shifts is None else shifts.mean(axis=0)


def known_roots(exposure: Exposure) -> Array:
    values, vectors = np.linalg.eigh(exposure.measurement.known)
    return (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.mT


@dataclass(frozen=True)
class State:
    """Arrays end in an axis of points, and start with one of units or nodes where they have it."""

    exposure: Exposure
    values: Mapping[str, Array]

    def part(self, name: str, absent: float = 0.0) -> Array:
        shape = self.exposure.measurement.d, len(self.values["rho"])
        labels = self.exposure.parts[name]
        return np.array([self.values[k] for k in labels]) if labels else np.full(shape, absent)

    def root(self, sds: str, correlations: str) -> Array:
        """A Cholesky factor, as (d, d, point)."""
        d, sd = self.exposure.measurement.d, self.part(sds, 1.0)
        matrix = np.tile(np.eye(d), (sd.shape[1], 1, 1))
        if self.exposure.parts[correlations]:
            matrix[:, *np.triu_indices(d, 1)[::-1]] = self.part(correlations).T
        return sd[:, None] * np.moveaxis(np.linalg.cholesky(matrix), 0, -1)

    @cached_property
    def _beta(self) -> Array:
        return np.array([self.values[label] for label in self.exposure.labels])

    @property
    def slopes(self) -> Array:
        return self._beta[self.exposure.columns]

    @property
    def _extra_shift(self) -> Array:
        return self.part("shift") - mean_shift(self.exposure)[:, None]

    def residuals(self, rows: Array) -> tuple[Array, Array]:
        """h and r, for rows like `seen_columns`."""
        lag, seen, Z, proxied = split(self.exposure, rows)
        moved, rho = proxied[..., None] * self._extra_shift, self.values["rho"]
        alpha = self.part("alpha").reshape(seen.shape[1], Z.shape[1], -1)
        h = seen[..., None] - moved - np.einsum("iq,kqp->ikp", Z, alpha)
        r = lag @ np.vstack([-self._beta, -rho, np.ones_like(rho)])
        return h, r + np.sum(moved * self.slopes, axis=1)

    def covariance(self, x: Array) -> Array:
        """Of (h, r), as (node, point, d + 1, d + 1): at eigenvalues x of A if the errors have one
        covariance, or with x = 0 for each unit if the exposure is independent."""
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
        """The likelihood with the latents integrated out, wherever `covariance` serves."""

        def forms(x: Array, rows: Array) -> Array:
            h, r = self.residuals(rows)
            both = np.concatenate([h, r[:, None]], axis=1).mT[..., None]
            return -np.sum(both * np.linalg.solve(self.covariance(x), both), axis=(0, 2, 3)) / 2

        return Integrand(lambda x: -np.linalg.slogdet(self.covariance(x))[1] / 2, forms)

    @cached_property
    def roots(self) -> Array:
        """Of each unit's error covariance, as (unit, d, d, point); or one for all."""
        scales = self.exposure.measurement.scales[:, :, None, None]
        return known_roots(self.exposure)[..., None] + scales * self.root("error_sd", "error_corr")

    @cached_property
    def whitener(self) -> Array:
        return np.moveaxis(np.linalg.inv(np.moveaxis(self.root("tau", "tau_corr"), -1, 0)), 0, -1)

    def _filtered(self, H: Array) -> Array:
        if not self.exposure.spatial:
            return H
        A = symmetric_part(self.exposure.lag.engines["rho"].network).W
        return H - self.part("kappa") * (A @ H.reshape(len(H), -1)).reshape(H.shape)

    def forward(self, H: Array, r: Array) -> tuple[Array, Array]:
        """The innovations and the outcome's errors, each made standard."""
        return times(self.whitener, self._filtered(H)), r / self.values["sigma"]

    def _backward(self, innovations: Array, e: Array) -> Array:
        """The transpose of the map from w to what it takes from those two."""
        pull = self._filtered(times(self.whitener.swapaxes(0, 1), innovations))
        pull = pull - self.slopes * (e / self.values["sigma"])[:, None]
        return times(self.roots.swapaxes(1, 2), pull)

    def precision_times(self, w: Array) -> Array:
        xi = times(self.roots, w)
        return w + self._backward(*self.forward(xi, -np.sum(xi * self.slopes, axis=1)))

    @cached_property
    def precision_diagonal(self) -> Array:
        A = symmetric_part(self.exposure.lag.engines["rho"].network).W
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
        return self.solve(
            self._backward(*self.forward(*self.residuals(seen_columns(self.exposure))))
        )

    def deviation(self, rng: np.random.Generator) -> Array:
        """A draw of w less its mean."""
        own, innovations = rng.normal(size=(2, *self.mean_w.shape))
        return self.solve(own + self._backward(innovations, rng.normal(size=own[:, 0].shape)))

    def true_values(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """At each point, the true covariates' conditional mean, and a draw of the rest."""
        _, seen, _, proxied = split(self.exposure, seen_columns(self.exposure))
        centre = seen[..., None] - proxied[..., None] * self._extra_shift
        return centre - times(self.roots, self.mean_w), times(self.roots, self.deviation(rng))


def times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...abp,...bp->...ap", matrices, vectors)


def latent_moments(
    exposure: Exposure, values: Mapping[str, Array], rng: np.random.Generator
) -> tuple[Array, Array]:
    """The true covariates' posterior means and SDs (unit, d), over these draws."""
    seen, count = exposure.measurement.observed, len(values["rho"])
    width = max(1, _ENTRIES_AT_ONCE // (seen.size * seen.shape[1]))
    sums = np.zeros((2, *seen.shape))
    for start in range(0, count, width):
        state = State(exposure, {k: v[start : start + width] for k, v in values.items()})
        mean, noise = state.true_values(rng)
        mean -= seen[..., None]
        sums += mean.sum(axis=-1), np.sum(mean**2 + noise**2, axis=-1)
    mean, square = sums / count
    return seen + mean, np.sqrt((square - mean**2).clip(0))
