"""SARME's laws, in the notation of `bayes.latent_state`.

The outcome's law is given the covariates as they are seen, with the true ones integrated out. The
likelihood is that of the outcome and those covariates together, and of any sample of errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from bayesar.analysis.filters import chosen, count_of
from bayesar.analysis.law import (
    LOG_2PI,
    Covariance,
    Independent,
    Law,
    LogDensity,
    by_blocks,
    log_determinants,
    normal_log_density,
)
from bayesar.analysis.spectral_law import SpectralLaw
from bayesar.bayes.general import Values
from bayesar.bayes.latent_priors import Exposure
from bayesar.bayes.latent_state import State, mean_shift, seen_columns, times
from bayesar.linalg import Array
from bayesar.linalg.factor import sparse_lu
from bayesar.linalg.logdet import Engine
from bayesar.linalg.spectral import Integrand, spectral_for, symmetric_part


def latent_law(exposure: Exposure, draws: Values) -> Law:
    common = exposure.lag, exposure.labels, draws
    if not exposure.spatial:
        return IndependentLatentLaw(*common, exposure)
    if exposure.is_sampled:
        return SampledLatentLaw(*common, exposure)
    spectral = spectral_for(exposure.lag.engines["rho"], seen_columns(exposure))
    return SpectralLatentLaw(*common, spectral, exposure)


def _before_the_outcome(exposure: Exposure, v: Values) -> State:
    return State(exposure, {**v, "sigma": np.full(count_of(v), np.inf)})


def _loadings(state: State) -> Array:
    """What w adds to the outcome's error."""
    return times(state.roots.swapaxes(1, 2), state.slopes)


def _errors(exposure: Exposure, v: Values) -> Array:
    """r, less its mean given h."""
    state = _before_the_outcome(exposure, v)
    r = state.residuals(seen_columns(exposure))[1]
    return r + np.sum(_loadings(state) * state.mean_w, axis=1)


def _variances(exposure: Exposure, v: Values, x: Array) -> Array:
    """Of r given h."""
    return np.linalg.cholesky(State(exposure, v).covariance(x))[..., -1, -1] ** 2


def _possible(exposure: Exposure, v: Values) -> Array:
    labels: Sequence[str] = exposure.parts["kappa"]
    radius = symmetric_part(exposure.lag.engines["rho"].network).radius if labels else 0.0
    return np.all([np.abs(v[label]) * radius < 1 for label in labels], axis=0)


def _beside_the_outcome(exposure: Exposure) -> LogDensity:
    """The seen covariates' constant, and the density of the replicates' or validation errors."""
    sample, d = exposure.measurement.sample, exposure.measurement.d

    def at(v: Values) -> Array:
        total = np.full(count_of(v), -exposure.lag.n * d * LOG_2PI / 2)
        if sample is None:
            return total
        state, freedom = State(exposure, v), sample.freedom.sum(axis=0)
        root, scatter = (
            np.moveaxis(state.root("error_sd", "error_corr"), -1, 0),
            sample.scatter.sum(0),
        )
        if sample.shifts is not None:
            gap = state.part("shift").T - mean_shift(exposure)
            scatter, freedom = (
                scatter + len(sample.shifts) * gap[..., None] * gap[:, None],
                freedom + 1,
            )
        squares = np.sum(np.linalg.inv(root @ root.mT) * scatter, axis=(1, 2))
        return total - squares / 2 - (np.log(np.diagonal(root, 0, 1, 2)) + LOG_2PI / 2) @ freedom

    return LogDensity(at)


@dataclass(frozen=True)
class SpectralLatentLaw(SpectralLaw):
    """A spatial exposure, and errors of one covariance."""

    exposure: Exposure

    def errors(self, v: Values) -> Array:
        return _errors(self.exposure, v)

    def variances(self, v: Values, x: Array) -> Array:
        return _variances(self.exposure, v, x)

    def integrand(self, v: Values) -> Integrand:
        return State(self.exposure, v).integrand()

    def possible(self, v: Values) -> Array:
        return super().possible(v) & _possible(self.exposure, v)

    def _of_errors(self) -> LogDensity:
        return super()._of_errors() + _beside_the_outcome(self.exposure)


@dataclass(frozen=True)
class IndependentLatentLaw(Law):
    exposure: Exposure

    cost: ClassVar[int] = 3

    def errors(self, v: Values) -> Array:
        return _errors(self.exposure, v)

    def covariance(self, v: Values) -> Covariance:
        return Independent(self.B, v, _variances(self.exposure, v, np.zeros(1)))

    def _of_errors(self) -> LogDensity:
        n, zero, rows = self.problem.n, np.zeros(1), seen_columns(self.exposure)

        def at(v: Values) -> Array:
            own = State(self.exposure, v).integrand()
            return n * (own.trace(zero).mean(axis=0) - LOG_2PI / 2) + own.forms(zero, rows)

        return LogDensity(by_blocks(at, 4 * n)) + _beside_the_outcome(self.exposure)


@dataclass(frozen=True)
class GivenSeen:
    """The covariance sigma2 I + L P^-1 L', with P the precision of w given h."""

    state: State

    def solve(self, E: Array) -> Array:
        loadings, variance = _loadings(self.state), self.state.values["sigma"] ** 2
        w = self.state.solve(loadings * (E / variance)[:, None])
        return (E - np.sum(loadings * w, axis=1)) / variance

    def draw(self, rng: np.random.Generator) -> Array:
        xi = _before_the_outcome(self.state.exposure, self.state.values).true_values(rng)[1]
        own = self.state.values["sigma"] * rng.normal(size=xi[:, 0].shape)
        return own + np.sum(xi * self.state.slopes, axis=1)

    def diagonal(self) -> None:
        return None


@dataclass(frozen=True)
class SampledLatentLaw(Law):
    """A spatial exposure, and errors that differ by unit."""

    exposure: Exposure

    cost: ClassVar[int] = 50

    def errors(self, v: Values) -> Array:
        return _errors(self.exposure, v)

    def covariance(self, v: Values) -> Covariance:
        return GivenSeen(State(self.exposure, v))

    def possible(self, v: Values) -> Array:
        return super().possible(v) & _possible(self.exposure, v)

    @property
    def notes(self) -> list[str]:
        return ["Each density is also given a draw of the other units' true covariates."]

    def _conditional(self, v: Values) -> Array:
        """With the unit's own w integrated out along its loading, the one way that y_i sees it."""
        state, rho, variance = State(self.exposure, v), v["rho"], v["sigma"] ** 2
        network, u = self.problem.engines["rho"].network, _loadings(state)
        away = state.deviation(np.random.default_rng(rho.view(np.uint64)[:2]))
        r = state.residuals(seen_columns(self.exposure))[1]
        e = r + np.sum(u * (state.mean_w + away), axis=1)

        size, xi, A = np.sum(u**2, axis=1), times(state.roots, u), symmetric_part(network).W
        own, lagged = (
            np.sum(times(state.whitener, k * xi) ** 2, axis=1) for k in (1, state.part("kappa"))
        )
        curvature = size + own + lagged * A.power(2).sum(axis=1)[:, None] + size**2 / variance
        share = size / (curvature + 1e-300)
        g = self.B.transposed(v, e) - share * np.sum(u * state.precision_times(away), axis=1)
        precision = self.B.squares(v, 1 / variance[None]) - share * size / variance**2
        return normal_log_density(g / variance, precision)

    def _of_errors(self) -> LogDensity:
        n, A = self.problem.n, symmetric_part(self.problem.engines["rho"].network)

        def at(v: Values) -> Array:
            state = State(self.exposure, v)
            (h, r), xi = (
                state.residuals(seen_columns(self.exposure)),
                times(state.roots, state.mean_w),
            )
            innovations, e = state.forward(h - xi, r + np.sum(xi * state.slopes, axis=1))
            squares = np.sum(state.mean_w**2 + innovations**2, axis=(0, 1)) + np.sum(e**2, axis=0)
            volumes = [self._log_det_precision(chosen(v, slice(k, k + 1))) for k in range(len(r.T))]
            scales = np.log(np.diagonal(state.whitener)).sum(axis=1) - np.log(v["sigma"])
            return n * (scales - LOG_2PI / 2) - (squares + volumes) / 2

        engines = dict.fromkeys(self.exposure.parts["kappa"], Engine(A))
        own = LogDensity(by_blocks(at, 20 * n)) + _beside_the_outcome(self.exposure)
        return own + log_determinants(engines, self.draws)

    def _log_det_precision(self, one: Values) -> float:
        state, n = State(self.exposure, one), self.problem.n
        A, whitener = symmetric_part(self.problem.engines["rho"].network).W, state.whitener[..., 0]
        eye, d = sparse.eye_array(n), len(whitener)
        blocks = np.broadcast_to(state.roots[..., 0], (n, d, d))
        roots = sparse.bsr_array((blocks, np.arange(n), np.arange(n + 1)))
        filtered = sparse.kron(eye, whitener) - sparse.kron(A, whitener * state.part("kappa").T)
        F = sparse.vstack([filtered, sparse.kron(eye, state.slopes.T / one["sigma"])]) @ roots
        factor = sparse_lu((sparse.eye_array(n * d) + F.T @ F).tocsc())
        return float(np.log(np.abs(factor.U.diagonal())).sum())
