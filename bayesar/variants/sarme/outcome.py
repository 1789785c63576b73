"""The outcome's distribution given the measured covariates, with the true ones integrated out.

The notation is that of `true_covariates`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayesar.analysis.outcome import (
    Covariance,
    DiagonalCovariance,
    OutcomeDistribution,
    normal_log_density,
)
from bayesar.analysis.spectral_outcome import SpectralOutcome
from bayesar.draws import Draws
from bayesar.linalg import Array
from bayesar.linalg.spectral import spectral_for
from bayesar.variants.sarme.exposure import Exposure
from bayesar.variants.sarme.true_covariates import TrueCovariates, given_measurements_only, times


def outcome_given_measurements(exposure: Exposure, draws: Draws) -> OutcomeDistribution:
    common = exposure.lag, exposure.labels, draws
    if not exposure.spatial:
        return IndependentLatentOutcome(*common, exposure)
    if exposure.is_sampled:
        return SampledLatentOutcome(*common, exposure)
    spectral = spectral_for(exposure.lag.engines["rho"], exposure.data)
    return SpectralLatentOutcome(*common, spectral, exposure)


def _loadings(state: TrueCovariates) -> Array:
    """Return the coefficients with which w enters the outcome's error."""
    return times(state.roots.swapaxes(1, 2), state.slopes)


def _errors(exposure: Exposure, v: Draws) -> Array:
    """Return r less its mean given h."""
    state = given_measurements_only(exposure, v)
    r = state.residuals(exposure.data)[1]
    return r + np.sum(_loadings(state) * state.mean_w, axis=1)


def _variances(exposure: Exposure, v: Draws, x: Array) -> Array:
    """Return the variance of r given h."""
    return np.linalg.cholesky(TrueCovariates(exposure, v).covariance(x))[..., -1, -1] ** 2


def _possible(exposure: Exposure, v: Draws) -> Array:
    labels: Sequence[str] = exposure.parts["kappa"]
    radius = exposure.A.radius if labels else 0.0
    return np.all([np.abs(v[label]) * radius < 1 for label in labels], axis=0)


@dataclass(frozen=True)
class SpectralLatentOutcome(SpectralOutcome):
    """For a spatial exposure, and errors that have one covariance."""

    exposure: Exposure

    def errors(self, v: Draws) -> Array:
        return _errors(self.exposure, v)

    def variances(self, v: Draws, x: Array) -> Array:
        return _variances(self.exposure, v, x)

    def possible(self, v: Draws) -> Array:
        return super().possible(v) & _possible(self.exposure, v)


@dataclass(frozen=True)
class IndependentLatentOutcome(OutcomeDistribution):
    exposure: Exposure

    cost: ClassVar[int] = 3

    def errors(self, v: Draws) -> Array:
        return _errors(self.exposure, v)

    def covariance(self, v: Draws) -> Covariance:
        return DiagonalCovariance(self.B, v, _variances(self.exposure, v, np.zeros(1)))


@dataclass(frozen=True)
class CovarianceGivenMeasurements:
    """The covariance sigma2 I + L P^-1 L', with P the precision of w given h."""

    state: TrueCovariates

    def solve(self, E: Array) -> Array:
        loadings, variance = _loadings(self.state), self.state.values["sigma"] ** 2
        w = self.state.solve(loadings * (E / variance)[:, None])
        return (E - np.sum(loadings * w, axis=1)) / variance

    def draw(self, rng: np.random.Generator) -> Array:
        xi = given_measurements_only(self.state.exposure, self.state.values).true_values(rng)[1]
        own = self.state.values["sigma"] * rng.normal(size=xi[:, 0].shape)
        return own + np.sum(xi * self.state.slopes, axis=1)

    def diagonal(self) -> None:
        return None


@dataclass(frozen=True)
class SampledLatentOutcome(OutcomeDistribution):
    """For a spatial exposure, and errors that differ by unit."""

    exposure: Exposure

    cost: ClassVar[int] = 50

    def errors(self, v: Draws) -> Array:
        return _errors(self.exposure, v)

    def covariance(self, v: Draws) -> Covariance:
        return CovarianceGivenMeasurements(TrueCovariates(self.exposure, v))

    def possible(self, v: Draws) -> Array:
        return super().possible(v) & _possible(self.exposure, v)

    @property
    def notes(self) -> list[str]:
        return ["Each density is also given a draw of the other units' true covariates."]

    def log_conditional(self, v: Draws) -> Array:
        """Integrate out each unit's own w along its loading, since only that enters its y."""
        state, rho, variance = TrueCovariates(self.exposure, v), v["rho"], v["sigma"] ** 2
        u = _loadings(state)
        away = state.deviation(np.random.default_rng(rho.view(np.uint64)[:2]))
        r = state.residuals(self.exposure.data)[1]
        e = r + np.sum(u * (state.mean_w + away), axis=1)

        size, xi, A = np.sum(u**2, axis=1), times(state.roots, u), self.exposure.A.W
        own, lagged = (
            np.sum(times(state.whitener, k * xi) ** 2, axis=1) for k in (1, state.part("kappa"))
        )
        curvature = size + own + lagged * A.power(2).sum(axis=1)[:, None] + size**2 / variance
        share = size / (curvature + 1e-300)
        g = self.B.transposed(v, e) - share * np.sum(u * state.precision_times(away), axis=1)
        precision = self.B.squares(v, 1 / variance[None]) - share * size / variance**2
        return normal_log_density(g / variance, precision)
