"""SAR, SEM, SARAR, OLS and SLX with normal errors whose log SD is a regression."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.draws import Draws, as_vectors
from bayesar.errors import InputError
from bayesar.estimation.regression import NormalRegression
from bayesar.linalg import Array
from bayesar.linalg.qr import r_factor
from bayesar.priors.defaults import partial_sds
from bayesar.priors.families import NamedPrior
from bayesar.priors.joint import JointPrior, Parameter
from bayesar.sampling.density import Likelihood, LogPosterior
from bayesar.sampling.laplace import first_guess
from bayesar.sampling.mode_search import Mode
from bayesar.variants.base import Estimator, Variant
from bayesar.variants.gaussian.qmle import maximise
from bayesar.variants.variance.density import VarianceLikelihood
from bayesar.variants.variance.qmle import VarianceProblem, fit_variance

if TYPE_CHECKING:
    from bayesar.backend.priors import ModelParts


class VarianceRegression(Variant):
    errors_in_words = ", and log SD(e) = log sigma + z'delta"
    why_no_method = "needs variances that are equal or known, so it cannot serve with variance="

    @classmethod
    def estimators(cls, spatial: Sequence[str]) -> Mapping[str, Estimator]:
        # With no spatial parameter, the maximum is that of iterated weighted least squares.
        return {"qmle" if spatial else "ols": fit_variance}

    @cached_property
    def estimator_data(self) -> VarianceProblem:
        terms = self.inputs.variance
        assert terms is not None
        return VarianceProblem(self.problem, terms.centred, [f"delta[{k}]" for k in terms.names])

    @property
    def prior_labels(self) -> tuple[list[str], list[str]]:
        # With a flat prior on delta, a few units that can be fitted exactly make the posterior
        # improper, so "flat" leaves it.
        return super().prior_labels[0], self.estimator_data.labels

    @cached_property
    def _partial_sds(self) -> Array:
        return partial_sds(r_factor([self.estimator_data.z]), self.problem.n)

    @cached_property
    def prior(self) -> JointPrior:
        usual, given, deltas = super().prior, self.user_priors, []
        for label, sd in zip(self.estimator_data.labels, self._partial_sds, strict=True):
            default = given.get("delta", NamedPrior("Normal", (0.0, 1 / sd)))
            deltas.append(Parameter.within(label, given.get(label, default)))
        return usual.with_others(*deltas, *usual.others)

    @cached_property
    def likelihood(self) -> Likelihood:
        return VarianceLikelihood(self.problem, self.estimator_data.z)

    @cached_property
    def _delta(self) -> Array:
        """The maximum likelihood estimate, or zero if there is none."""
        try:
            return self.estimator_data.maximise()[0]
        except InputError:
            return np.zeros(len(self.estimator_data.labels))

    def find_modes(self, density: LogPosterior) -> list[Mode]:
        data, modes = self.estimator_data, []
        problem, sds = data.weighted(self._delta), (2 * self.problem.n) ** -0.5 / self._partial_sds
        others = dict(zip(data.labels, zip(self._delta, sds, strict=True), strict=True))
        for maximum in maximise(problem)[0]:
            guess = first_guess(
                problem, self.prior, problem.point(maximum.rho, maximum.lam), others
            )
            modes.append(Mode.near(guess, "qmle", density))
        return modes

    def build_pymc_model(self, parts: "ModelParts") -> Any:
        from bayesar.variants.variance.model import variance_model

        return variance_model(self.problem, self.estimator_data.z, parts)

    def outcome(self, draws: Draws) -> OutcomeDistribution:
        return VarianceOutcome(self.problem, self.inputs.labels, draws, self.estimator_data)

    def normal_regression(self, values: Mapping[str, float]) -> NormalRegression:
        data = self.estimator_data
        delta = np.array([values[label] for label in data.labels])
        return NormalRegression(data.weighted(delta), data.z, data.refit)


@dataclass(frozen=True)
class VarianceOutcome(OutcomeDistribution):
    variance: VarianceProblem

    def relative_sds(self, v: Draws) -> Array:
        delta = as_vectors(self.variance.labels, v).T
        return super().relative_sds(v) * np.exp(self.variance.z @ delta)
