"""SARg: the lag model whose errors' covariance is a polynomial in (W + W') / 2."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesar.analysis.spectral_outcome import SpectralOutcome
from bayesar.draws import Draws
from bayesar.errors import InputError
from bayesar.estimation.problem import Point
from bayesar.linalg import Array
from bayesar.linalg.spectral import spectral_for
from bayesar.priors.defaults import regression_prior
from bayesar.priors.joint import JointPrior
from bayesar.sampling.density import LogPosterior
from bayesar.sampling.laplace import LaplaceApproximation, first_guess
from bayesar.sampling.mode_search import LaplaceSampler, Mode
from bayesar.variants.base import Estimator, Variant
from bayesar.variants.sarg.concentrated import PolynomialProblem, ProfilePoint
from bayesar.variants.sarg.density import SARgLikelihood
from bayesar.variants.sarg.polynomial import Basis
from bayesar.variants.sarg.prior import PolynomialPrior
from bayesar.variants.sarg.qmle import Search, fit_sarg_amle, fit_sarg_qmle
from bayesar.variants.sarg.transforms import Radial, ScaledEndErrors

if TYPE_CHECKING:
    from bayesar.backend.priors import ModelParts

#: A maximum this far below the highest, in log-likelihood, has no posterior mass.
_NEGLIGIBLE = 50.0


@dataclass(frozen=True)
class PolynomialOutcome(SpectralOutcome):
    basis: Basis

    def variances(self, v: Draws, x: Array) -> Array:
        return self.basis.at(x) @ self.basis.from_draws(v)

    def possible(self, v: Draws) -> Array:
        return super().possible(v) & (self.variances(v, self.grid).min(axis=0) > 0)

    def standardised(self, errors: Array) -> Array:
        c = self.basis.from_draws(self.draws).mean(axis=1, keepdims=True)
        return self.spectral.apply(lambda x: (self.basis.at(x) @ c) ** -0.5, errors)[0]


class PolynomialCovariance(Variant):
    errors_in_words = ", with cov(e) a polynomial in (W + W')/2"
    plots = ("covariance", "qq")

    @classmethod
    def estimators(cls, spatial: Sequence[str]) -> Mapping[str, Estimator]:
        return {"qmle": fit_sarg_qmle, "amle": fit_sarg_amle}

    @cached_property
    def estimator_data(self) -> PolynomialProblem:
        lag, powers = self.problem, tuple(self.options["powers"])
        spectral = spectral_for(lag.engines["rho"], lag.Z, powers[-1])
        basis = Basis.of(spectral, powers)
        if lag.n < lag.p + 1 + len(powers):
            raise InputError(f"There are fewer rows ({lag.n}) than parameters. Lower the degree.")
        return PolynomialProblem(lag, spectral, basis)

    @property
    def prior_labels(self) -> tuple[list[str], list[str]]:
        return [*super().prior_labels[0], *self.estimator_data.basis.labels], []

    @cached_property
    def prior(self) -> JointPrior:
        usual = regression_prior(self.user_priors, self.problem, self.inputs)
        polynomial = PolynomialPrior(self.estimator_data.basis, self.user_priors, usual["sigma"])
        return usual.with_others(blocks=[polynomial])

    @property
    def _polynomial(self) -> PolynomialPrior:
        (block,) = self.prior.blocks
        assert isinstance(block, PolynomialPrior)
        return block

    @cached_property
    def _search(self) -> Search:
        return Search.of(self.estimator_data)

    @cached_property
    def likelihood(self) -> SARgLikelihood:
        refined = self._search.problem
        return SARgLikelihood(
            refined.spectral, self.problem.engines, refined.basis, self.inputs.labels
        )

    def find_modes(self, density: LogPosterior) -> list[Mode]:
        maxima, (low, high) = self._search.maxima, self.prior["rho"].interval
        starts = [m for m in maxima if m.height > maxima[0].height - _NEGLIGIBLE]
        if (
            "rho" in self.user_priors
        ):  # That prior can favour a maximum that the likelihood does not.
            starts = [m for m in maxima if low < m.rho < high] or starts[:1]
        return [self._mode_near(start, density) for start in starts]

    def _mode_near(self, start: ProfilePoint, density: LogPosterior) -> Mode:
        basis, k = self.estimator_data.basis, self.problem.p + 1
        point = Point(start.rho, 0.0, start.beta, start.c[0])
        guess = first_guess(self.problem, self.prior, point, dict.fromkeys(basis.labels, (0, 1)))
        guess.root[k:, k:] = np.linalg.inv(np.linalg.cholesky(start.expected[1:, 1:])).T

        def mode_from(radial: Radial, regression: Array, u: Array) -> Mode:
            ends = ScaledEndErrors.of(self.likelihood.spectral, basis, self.prior, radial.anchor)
            first = LaplaceApproximation(np.append(regression, u), guess.root)
            return Mode.near(first, "qmle", replace(density, transforms=(radial, ends)))

        # Seen from well inside, the map's Jacobian keeps the mode off the boundary. That mode is
        # the anchor of the map that is used.
        flatter = start.c * np.append(1, np.full(len(start.c) - 1, 0.5))
        radial = Radial(self._polynomial, self._polynomial.inside(flatter))
        rough = mode_from(radial, guess.centre[:k], radial.inverse(start.c, 0.9))
        centre = rough.laplace.centre
        radial = Radial(self._polynomial, basis.from_draws(rough.density.draws(centre)))
        estimate = np.append(guess.centre[:k], radial.inverse(start.c, 0.99))
        return replace(mode_from(radial, centre[:k], 0 * start.c), estimate=estimate)

    def reported(self, draws: Draws) -> dict[str, Array]:
        basis = self.estimator_data.basis
        weights = zip(basis.from_theta(np.eye(len(basis.labels)))[0], basis.labels, strict=True)
        sigma = np.sqrt(sum(weight * draws[label] for weight, label in weights))
        return super().reported(draws) | {"sigma": sigma}

    def build_pymc_model(self, parts: "ModelParts") -> Any:
        from bayesar.variants.sarg.model import sarg_model

        assert isinstance(self.sampler, LaplaceSampler)
        refined: Any = self.sampler.search.likelihood
        return sarg_model(self.problem, refined.spectral, self._polynomial, parts)

    def outcome(self, draws: Draws) -> PolynomialOutcome:
        spectral, basis = self.estimator_data.spectral, self.estimator_data.basis
        return PolynomialOutcome(self.problem, self.inputs.labels, draws, spectral, basis)
