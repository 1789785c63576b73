"""SAR, SEM, SARAR, OLS and SLX with normal errors and endogenous covariates."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.draws import Draws
from bayesar.errors import InputError, collected_warnings, listing, warn
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.estimation.regression import NormalRegression
from bayesar.inputs.prepare import Inputs
from bayesar.linalg import Array
from bayesar.linalg.logdet import LogDetEngine
from bayesar.priors.joint import JointPrior
from bayesar.sampling.density import Likelihood, LogPosterior
from bayesar.sampling.laplace import first_guess
from bayesar.sampling.mode_search import Mode
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Samples
from bayesar.variants.base import Estimator, Reader, Variant
from bayesar.variants.endogenous.density import JointLikelihood
from bayesar.variants.endogenous.first_stage import FirstStage
from bayesar.variants.endogenous.outcome import OutcomeGivenFirstStage
from bayesar.variants.endogenous.prior import first_stage_guess, with_first_stage
from bayesar.variants.endogenous.transforms import ControlFunction
from bayesar.variants.gaussian.gs2sls import fit_gs2sls
from bayesar.variants.gaussian.qmle import maximise, maximum_likelihood
from bayesar.variants.gaussian.two_stage import Instruments, fit_2sls
from bayesar.variants.gaussian.variant import on_rescaled

if TYPE_CHECKING:
    from bayesar.backend.priors import ModelParts

#: Warn if the posterior mean is this many standard errors of their difference from 2SLS.
_MOST_GAP = 3.0


class Endogenous(Variant):
    errors_in_words = ", and e correlated with the errors of the covariates' first stage"
    unlisted = ("pi[",)
    why_no_method = "would ignore the endogeneity that instruments= declares"

    @classmethod
    def estimators(cls, spatial: Sequence[str]) -> Mapping[str, Estimator]:
        name, fit = ("gs2sls", fit_gs2sls) if "lam" in spatial else ("2sls", fit_2sls)
        return {name: _without_likelihood(on_rescaled(fit))}

    @cached_property
    def first_stage(self) -> FirstStage:
        return FirstStage.of(self.inputs)

    @property
    def prior_labels(self) -> tuple[list[str], list[str]]:
        # Flat priors on both stages would put infinite mass where the instruments explain nothing.
        return super().prior_labels[0], self.first_stage.labels

    @cached_property
    def prior(self) -> JointPrior:
        return with_first_stage(super().prior, self.problem, self.first_stage, self.user_priors)

    @cached_property
    def likelihood(self) -> Likelihood:
        own = LogDetEngine(self.problem.engine.network, self.logdet)
        engines = self.problem.engines | dict.fromkeys(self.first_stage.parts["phi"], own)
        return JointLikelihood(self.problem, self.first_stage, engines)

    @cached_property
    def _two_stage(self) -> tuple[str, Fit]:
        ((method, fit),) = self.estimators(tuple(self.problem.engines)).items()
        return method, fit(self.problem)

    @cached_property
    def _instruments(self) -> Instruments:
        return Instruments.of(self.problem.rescaled)

    @property
    def posterior_warnings(self) -> list[str]:
        return self._instruments.weak_for_covariates

    @cached_property
    def _starts(self) -> list[tuple[str, Point, dict[str, tuple[float, float]]]]:
        """The two-stage estimate, and the maxima that ignore the endogeneity."""
        problem, (method, fit) = self.problem, self._two_stage
        points = [(method, fit.point)] * (not problem.outside(fit.point))
        points += [("qmle", problem.point(m.rho, m.lam)) for m in maximise(problem)[0]]
        return [(k, at, first_stage_guess(problem, self.first_stage, at)) for k, at in points]

    def find_modes(self, density: LogPosterior) -> list[Mode]:
        parts, index = self.first_stage.parts, self.prior.labels.index
        pairs = zip(map(index, parts["tau"]), map(index, parts["corr"]), strict=True)
        coordinates, modes = ControlFunction(list(pairs)), []
        for method, point, others in self._starts:
            guess = first_guess(self.problem, self.prior, point, others)
            modes.append(coordinates.applied_to(Mode.near(guess, method, density)))
        return modes

    def sample(self, request: Request) -> Samples:
        if self.posterior_warnings:  # Weak instruments leave a funnel, which needs short steps.
            request = replace(request, target_accept=request.target_accept or 0.97)
        samples = super().sample(request)
        for message in (doubts := self._disagreement(samples.pooled)):
            warn(message)
        return replace(
            samples, notes=[*samples.notes, self._instruments.strengths_in_words, *doubts]
        )

    def _disagreement(self, draws: Draws) -> list[str]:
        """Compare the posterior with 2SLS, which has no model of the first stage."""
        (method, fit), problem, far = self._two_stage, self.problem, []
        if fit.warnings:  # Weak instruments make 2SLS a poor standard.
            return []
        labels = [*problem.engines, *self.inputs.labels]
        values = np.append(fit.point.spatial(problem.engines), fit.point.beta)
        with suppress(np.linalg.LinAlgError), collected_warnings():
            for label, value, variance in zip(
                labels, values, np.diag(fit.covariance()[0]), strict=False
            ):
                gap = max(variance - draws[label].var(), variance / 3)
                if label in problem.engines or label in problem.endogenous:
                    far += [label] * bool((draws[label].mean() - value) ** 2 > _MOST_GAP**2 * gap)
        message = (
            f"The posterior of {listing(far)} is further from the {method} estimate than chance "
            "allows. Unless your priors explain that, the first stage or the outcome's model does "
            f"not suit these data. {method} with robust=True assumes less: compare with it."
        )
        return [message] * bool(far)

    def build_pymc_model(self, parts: "ModelParts") -> Any:
        from bayesar.variants.endogenous.model import endogenous_model

        return endogenous_model(self.problem, self.first_stage, parts)

    def outcome(self, draws: Draws) -> OutcomeDistribution:
        found = self.inputs.endogeneity
        if (found and found.is_intervention) or self.first_stage.labels[0] not in draws:
            return self.outcome_before_the_data(draws)
        return OutcomeGivenFirstStage(self.problem, self.inputs.labels, draws, self.first_stage)

    @property
    def outcome_labels(self) -> list[str]:
        return super().prior_labels[0]

    def outcome_before_the_data(self, draws: Draws) -> OutcomeDistribution:
        """Return the outcome's distribution if the covariates were set from outside the model."""
        return OutcomeDistribution(self.problem, self.inputs.labels, draws)

    def read_new_units(self, data: Any, read: Reader, errors: Any) -> Inputs:
        inputs = super().read_new_units(data, read, errors)
        if inputs.endogeneity and inputs.endogeneity.is_intervention:
            inputs.notes.append(
                "No outcome is known, so the endogenous covariates are taken as set from outside, "
                "as by a policy, and say nothing of the errors."
            )
        return inputs

    @property
    def other_data(self) -> tuple[Array, Array]:
        return self.first_stage.x, np.zeros(0)

    def normal_regression(self, values: Mapping[str, float]) -> NormalRegression:
        return NormalRegression(self.problem, np.zeros((self.problem.n, 0)), maximum_likelihood)


def _without_likelihood(estimator: Estimator) -> Estimator:
    @wraps(estimator)
    def fit(problem: Problem, **options: Any) -> Fit:
        details = {"first_stage_f": Instruments.of(problem.rescaled).least_f}
        return replace(
            estimator(problem, **options), details=details, log_likelihood=_no_likelihood
        )

    return fit


def _no_likelihood() -> NoReturn:
    raise InputError(
        "An estimate by instruments has no log-likelihood, AIC or BIC: the usual one would take "
        "the covariates as exogenous. Compare posteriors by LOO."
    )
