"""SAR and SEM under family="probit", "logit", "tobit" or "poisson"."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesar.analysis.checkpoint import fingerprint
from bayesar.draws import Draws
from bayesar.errors import InputError, listing, warn
from bayesar.estimation.problem import Fit, Problem
from bayesar.inputs.prepare import Inputs
from bayesar.inputs.response import Response
from bayesar.inputs.variables import Change
from bayesar.linalg import Array
from bayesar.linalg.logdet import LogDetEngine, WeightedPoints
from bayesar.linalg.solve import Resolvent
from bayesar.priors.defaults import regression_prior
from bayesar.priors.families import FLAT
from bayesar.priors.joint import JointPrior
from bayesar.sampling.density import Likelihood
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Samples
from bayesar.variants.base import Estimator, Variant
from bayesar.variants.limited import checks  # noqa: F401 (It registers this outcome's checks.)
from bayesar.variants.limited.equation import Observations
from bayesar.variants.limited.estimator import LimitedData, fit_ep
from bayesar.variants.limited.families import Poisson, Tobit, family_of
from bayesar.variants.limited.impacts import OutcomeImpacts
from bayesar.variants.limited.outcome import LatentSummary, LimitedOutcome
from bayesar.variants.limited.search import Maximum
from bayesar.variants.limited.separation import separating_columns

if TYPE_CHECKING:
    from bayesar.backend.priors import ModelParts
    from bayesar.variants.limited.sampler import GibbsSampler

#: The default priors are those of a continuous outcome with these values, whose SD is one.
_UNIT_SCALE = np.array([-1.0, 1.0])


class Limited(Variant):
    """Its `problem` has a rough value of z in place of y, so that it is on the link's scale."""

    errors_in_words = ", where z is latent"
    why_no_method = "is for a continuous outcome"

    @classmethod
    def estimators(cls, spatial: Sequence[str]) -> Mapping[str, Estimator]:
        return {"ep": fit_ep}

    @classmethod
    def problem_of(cls, inputs: Inputs, usual: Problem) -> Problem:
        return replace(usual, y=_observations(inputs).working_outcome)

    @cached_property
    def observations(self) -> Observations:
        return _observations(self.inputs)

    @property
    def equation(self) -> str:
        latent = super().equation.replace("y", "z").removesuffix(".")
        return f"{latent}; {self.observations.family.in_words}."

    @property
    def prior_labels(self) -> tuple[list[str], list[str]]:
        labels, family = super().prior_labels[0], self.observations.family
        if isinstance(family, Tobit):
            return labels, []
        # The likelihood of counts levels off as sigma falls, so 1 / sigma gives no proper
        # posterior.
        return labels[:-1], ["sigma"] * family.has_sigma

    @cached_property
    def prior(self) -> JointPrior:
        family, problem, given = self.observations.family, self.problem, self.user_priors
        if isinstance(family, Tobit):
            # Censoring hides most of the spread of z, so the scale is not that of the outcome.
            mean, sd = family.normal_fit(self.inputs.y)
            return regression_prior(given, problem, self.inputs, mean + sd * _UNIT_SCALE)
        if isinstance(family, Poisson):
            if "sigma" in given and not given["sigma"].quantiles().size:
                raise InputError(
                    "For counts, a flat prior on 'sigma' gives no posterior that is proper. Use "
                    "'HalfNormal(1)', say."
                )
            return regression_prior(given, problem, self.inputs, _UNIT_SCALE)
        even = replace(problem, y=np.zeros(problem.n))  # The prior is centred on even chances.
        return regression_prior(given, even, self.inputs, _UNIT_SCALE).with_others()

    def _separation_by(self, columns: list[int], rho: float = 0.0) -> str | None:
        """Say which of these columns of (I - rho W)^-1 X separate the outcomes, if any do."""
        own, problem, key = self.observations, self.problem, f"separation by {columns} at {rho}"
        if key not in problem.memo:
            X = problem.X[:, columns]
            X = Resolvent(problem.engine.network, rho).solve(X) if rho and columns else X
            problem.memo[key] = separating_columns(X[own.seen], own.family.sides(own.y[own.seen]))
        found = [self.inputs.labels[columns[j]] for j in problem.memo[key]]
        if not found:
            return None
        terms = listing([label for label in found if label != "beta[Intercept]"] or found)
        return (
            f"There is complete or quasi-complete separation by {terms}"
            f"{f', with their spillovers at rho = {rho:.2f}' if rho else ''}: on one side of a "
            "boundary in those terms, all the units have the same outcome."
        )

    def _separation_near(self, mode: Maximum, columns: list[int]) -> str | None:
        """Look at the values of rho near the mode too, if the covariates all but fix a binary y."""
        signal = np.std(mode.approximation.equation.X @ mode.theta[:-2])
        if self.observations.family.has_sigma or "rho" not in self.problem.engines or signal < 2:
            return None
        bounds = self.problem.engine.domain.inner(0.99)
        near = WeightedPoints.around(mode.theta[-2], np.sqrt(mode.covariance[-2, -2]), bounds)
        values = near.points[np.argsort(-near.weights)[:17]]
        return next(filter(None, (self._separation_by(columns, rho) for rho in values)), None)

    @property
    def estimator_data(self) -> LimitedData:
        separation = self._separation_by(list(range(self.problem.p)))
        return LimitedData(self.problem, self.inputs.labels, self.observations, separation)

    @property
    def likelihood(self) -> Likelihood:
        return _IntegralOverLatents(self.problem.engines)

    @cached_property
    def sampler(self) -> "GibbsSampler":
        from bayesar.variants.limited.sampler import GibbsSampler  # It imports Numba.

        sampler = GibbsSampler(self.problem, self.observations, self.prior)

        def separation_by(columns: list[int]) -> str | None:
            return self._separation_by(columns) or self._separation_near(sampler.mode, columns)

        if not (separation := separation_by(list(range(self.problem.p)))):
            return sampler
        flat = [j for j, own in enumerate(self.prior.coefficients) if own.prior == FLAT]
        if by_flat := separation_by(flat):
            raise InputError(
                f"{by_flat} Under flat priors there is then no proper posterior. Give those "
                "coefficients proper priors, as the defaults are."
            )
        warning = (
            f"{separation} Larger coefficients then always fit better, so only the prior keeps "
            "them finite, and their size in a posterior depends on it. Try others with "
            "prior_study, or merge terms."
        )
        return replace(sampler, warnings=[warning])

    def sample(self, request: Request) -> Samples:
        # Only the PyMC model has the density of z with its gradient, which NUTS needs.
        return super().sample(
            replace(request, sampler="pymc") if request.sampler == "nuts" else request
        )

    def build_pymc_model(self, parts: "ModelParts") -> Any:
        from bayesar.variants.limited.model import limited_model

        return limited_model(self.problem, self.sampler.mode.approximation, parts)

    def outcome(self, draws: Draws) -> LimitedOutcome:
        return LimitedOutcome(self.problem, self.inputs.labels, draws, self.observations)

    def impacts_near(self, changes: Sequence[Change], draws: Draws) -> OutcomeImpacts:
        return OutcomeImpacts.near(
            self.problem, self.inputs.labels, self.observations, changes, draws
        )

    def errors_at(self, fit: Fit) -> Array:
        point = fit.point
        values = dict(zip(self.inputs.labels, point.beta, strict=True)) | {"sigma": point.sigma}
        values |= dict(zip(self.problem.engines, point.spatial(self.problem.engines), strict=True))
        draws = {label: np.array([value]) for label, value in values.items()}
        return self.observations.y - self.outcome(draws).approximate_fit()

    def _summary(self, draws: Draws) -> LatentSummary:
        """The last summary is kept, since tables, maps and the report all ask for it."""
        key = fingerprint(*(draws[label] for label in self.prior.labels))
        if self.problem.memo.get("latent summary", [None])[0] != key:
            self.problem.memo["latent summary"] = key, self.outcome(draws).summary
        return self.problem.memo["latent summary"][1]

    def mean_errors(self, draws: Draws) -> Array:
        if (summary := self._summary(draws)).is_dominated:
            warn(
                "A few draws give enormous expected counts, as when there are very few events. So "
                "the fitted values and the residuals change with the seed. Use latent(), or a "
                "narrower prior on sigma."
            )
        return self.observations.y - summary.fitted

    def latent(self, draws: Draws) -> tuple[list[str], Array, Array, list[str]]:
        z = self._summary(draws).draws
        notes = [
            f"It is from {z.shape[1]:,} draws, which leave about {z.shape[1] ** -0.5:.1%} of an SD "
            "of error in a mean."
        ]
        notes += ["It does not include the offset."] * bool(self.observations.offset.any())
        known = self.observations.is_known  # Their sums would leave rounding errors.
        mean, sd = np.where(known, z[:, 0], z.mean(axis=1)), ~known * z.std(axis=1)
        return ["z"], mean[:, None], sd[:, None], notes

    def latent_quantiles(self, draws: Draws, levels: Sequence[float]) -> Array:
        return np.quantile(self._summary(draws).draws, levels, axis=1)[..., None]

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        response: Any = self.inputs.response
        about = asdict(replace(response, offset=None))
        return {"response": about}, {} if response.offset is None else {"offset": response.offset}

    @classmethod
    def from_saved(cls, inputs: Inputs, about: Mapping[str, Any], arrays: Draws) -> Inputs:
        own: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in about["response"].items()
        }
        own["offset"] = None if own["offset_column"] is None else arrays["offset"]
        return replace(inputs, response=Response(**own))


@dataclass(frozen=True)
class _IntegralOverLatents(Likelihood):
    engines: Mapping[str, LogDetEngine]
    has_closed_form = False

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        raise InputError(
            "This needs the likelihood at every draw, and for this family that is an integral over "
            "all the latent values. Compare posteriors by LOO, or 'ep' estimates by AIC or BIC."
        )


def _observations(inputs: Inputs) -> Observations:
    assert inputs.response is not None
    offset = inputs.response.offset
    family = family_of(inputs.response)
    return Observations(family, inputs.y, np.zeros(len(inputs.y)) if offset is None else offset)
