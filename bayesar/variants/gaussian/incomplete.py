"""The models with normal errors, where some outcomes are missing and are integrated out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

from bayesar.analysis.observed_outcome import ObservedOutcome
from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.draws import Draws
from bayesar.estimation.observed import Masses, ObservedConcentrated
from bayesar.estimation.problem import Compressed, Problem
from bayesar.linalg import Array
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.qr import triangle
from bayesar.sampling.direct.regression import Regression
from bayesar.sampling.direct.sampler import GridSampler
from bayesar.sampling.samples import Sampler
from bayesar.variants.base import Estimator, Variant
from bayesar.variants.gaussian.density import ObservedLikelihood
from bayesar.variants.gaussian.observed_mle import ObservedMaximum, fit_observed
from bayesar.variants.gaussian.variant import Gaussian

if TYPE_CHECKING:
    from bayesar.backend.priors import ModelParts

NEEDS_EVERY_OUTCOME = "needs every outcome, so it cannot serve with missing='integrate'"


@dataclass(frozen=True)
class ObservedRegression(Regression):
    likelihood: ObservedLikelihood
    #: Data that stand for the likelihood near its maximum. They only shape proposals.
    data_near_maximum: Compressed

    varies_with_rho: ClassVar[bool] = True

    @cached_property
    def compressed(self) -> Compressed:
        return Compressed(
            self.data_near_maximum.plain @ self.centring,
            self.data_near_maximum.lagged @ self.centring,
        )

    def factors(self, lam: Array, rho: Array) -> tuple[Array, Array]:
        R, rest = self.likelihood.table(rho, lam)
        return triangle(R @ self.centring), rest

    def concentrated(self, curves: Mapping[str, LogDetCurve]) -> ObservedConcentrated:
        return ObservedConcentrated(self.problem, curves, table=self.likelihood.table)

    def refined(self, masses: Masses) -> Self:
        if (table := self.likelihood.table.refined(masses)) is self.likelihood.table:
            return self
        return replace(self, likelihood=ObservedLikelihood(table))


class IncompleteGaussian(Variant):
    why_no_method = NEEDS_EVERY_OUTCOME

    @classmethod
    def estimators(cls, spatial: Sequence[str]) -> Mapping[str, Estimator]:
        return {"qmle": fit_observed}

    @property
    def estimator_data(self) -> ObservedMaximum:
        return ObservedMaximum.of(self.problem)

    @cached_property
    def likelihood(self) -> ObservedLikelihood:
        return ObservedLikelihood(self.estimator_data.table)

    @cached_property
    def sampler(self) -> Sampler:
        found = self.estimator_data
        regression = ObservedRegression(
            self.problem, self.prior, self.likelihood, found.data_near_maximum
        )
        return GridSampler(regression, lambda: ("qmle", found.point))

    def build_pymc_model(self, parts: "ModelParts") -> Any:
        from bayesar.variants.gaussian.observed_model import observed_model

        sampler: Any = self.sampler
        return observed_model(sampler.proposal.main_grid.regression.likelihood.table, parts)

    def outcome(self, draws: Draws) -> ObservedOutcome:
        return ObservedOutcome(self.problem, self.inputs.labels, draws)


class IncompleteLinear(Gaussian):
    """OLS or SLX. A unit with no outcome adds nothing to the likelihood, but stays in W X."""

    @cached_property
    def estimator_data(self) -> Problem:
        return self.problem.observed_rows

    def build_pymc_model(self, parts: "ModelParts") -> Any:
        from bayesar.variants.gaussian.model import gaussian_model

        units = parts.units[self.problem.observed]
        return gaussian_model(self.estimator_data, replace(parts, units=units))

    def outcome(self, draws: Draws) -> OutcomeDistribution:
        return _IndependentOutcomes(self.problem, self.inputs.labels, draws)

    def normal_regression(self, values: Mapping[str, float]) -> None:
        return None


@dataclass(frozen=True)
class _IndependentOutcomes(OutcomeDistribution):
    def log_conditional(self, v: Draws) -> Array:
        return super().log_conditional(v)[self.problem.observed]
