"""SAR, SEM, SARAR, OLS and SLX for a panel, with normal errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesar.draws import Draws, count_of, in_blocks, thinned
from bayesar.estimation.problem import Fit, Problem
from bayesar.inputs.prepare import Inputs
from bayesar.linalg import Array
from bayesar.priors.defaults import regression_prior
from bayesar.priors.families import NamedPrior
from bayesar.priors.interval import POSITIVE
from bayesar.priors.joint import JointPrior, Parameter
from bayesar.sampling.density import LogPosterior
from bayesar.sampling.laplace import guess_around
from bayesar.sampling.mode_search import Mode
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Sampler, Samples
from bayesar.variants.base import Estimator, Variant
from bayesar.variants.panel.adjustment import spectral_radii
from bayesar.variants.panel.density import PanelLikelihood
from bayesar.variants.panel.direct import PanelSampler
from bayesar.variants.panel.outcome import PanelOutcome
from bayesar.variants.panel.problem import PanelProblem
from bayesar.variants.panel.qmle import (
    PanelData,
    fit_panel,
    scores_covariance,
    weak_maximum_warnings,
)

if TYPE_CHECKING:
    from bayesar.backend.priors import ModelParts

_EFFECTS = {
    "unit": "a fixed effect for each unit",
    "time": "a fixed effect for each period",
    "both": "fixed effects for each unit and each period",
    "random": "a random effect for each unit",
    "none": "no effects",
}
#: Warn if the sampling SD of a dynamic panel's estimate is this many times its posterior SD.
_MOST_SD_RATIO = 1.15


@dataclass(frozen=True, eq=False)
class PanelRegression(Variant):
    problem: PanelProblem

    why_no_method = "is for one period, so it cannot serve with panel="

    @classmethod
    def estimators(cls, spatial: Sequence[str]) -> Mapping[str, Estimator]:
        return {"qmle" if spatial else "ols": fit_panel}

    @classmethod
    def problem_of(cls, inputs: Inputs, usual: Problem) -> PanelProblem:
        layout, y = inputs.layout, usual.y
        assert layout is not None
        if usual.missing is not None:  # A unit's own mean stands in for its missing outcomes.
            seen = layout.by_period(usual.observed)
            sums = np.sum(layout.by_period(y - y.mean()) * seen, axis=1)
            means = y.mean() + sums / seen.sum(axis=1).clip(1)
            y = np.where(usual.missing, np.repeat(means, seen.shape[1]), y)
        own: dict[str, Any] = {field.name: getattr(usual, field.name) for field in fields(usual)}
        return replace(PanelProblem(**own, layout=layout), y=y)

    @property
    def equation(self) -> str:
        panel = self.problem.layout.panel
        past = ", and X has psi y and eta W y of the period before" * panel.dynamic
        return (
            f"{super().equation} That holds in each period, with {_EFFECTS[panel.effects]}{past}."
        )

    @property
    def estimator_data(self) -> PanelData:
        return PanelData(self.problem, self.inputs.labels)

    @property
    def prior_labels(self) -> tuple[list[str], list[str]]:
        # A prior of 1 / sigma_unit would make the posterior improper, so "flat" leaves it.
        return super().prior_labels[0], ["sigma_unit"] * self.problem.layout.is_random

    @cached_property
    def prior(self) -> JointPrior:
        problem, given = self.problem, self.user_priors
        y = problem.layout.demeaned(problem.y)[problem.observed]
        usual = regression_prior(given, problem, self.inputs, y)
        if not problem.layout.is_random:
            return usual
        unit = given.get("sigma_unit", NamedPrior("HalfNormal", (2.5 * float(y.std()),)))
        return usual.with_others(Parameter.within("sigma_unit", unit, POSITIVE), *usual.others)

    @cached_property
    def likelihood(self) -> PanelLikelihood:
        best = self.estimator_data.maxima().found[0]
        if (adjustment := best.likelihood.adjustment) is None:
            return best.likelihood
        return replace(best.likelihood, adjustment=replace(adjustment, furthest=best.trough[0]))

    def find_modes(self, density: LogPosterior) -> list[Mode]:
        modes = []
        for found in self.estimator_data.maxima().found:
            x, root = self.prior.centre(found.x), self.prior.centring[0] @ found.root
            modes.append(Mode.near(guess_around(self.prior, x, root), "qmle", density))
        return modes

    @property
    def posterior_warnings(self) -> list[str]:
        best = self.estimator_data.maxima().found[0]
        ratio = np.sqrt(np.max(np.diag(scores_covariance(best)) / np.sum(best.root**2, axis=1)))
        narrow = (
            f"With so few periods, the posterior SDs of psi and eta are up to {1 - 1 / ratio:.0%} "
            "smaller than their errors in repeated samples. The estimate's intervals allow for "
            "that."
        )
        return weak_maximum_warnings(best) or [narrow] * bool(ratio > _MOST_SD_RATIO)

    @cached_property
    def sampler(self) -> Sampler:
        return PanelSampler(
            self.prior, lambda: self.likelihood, self.find_modes, self.posterior_warnings
        )

    def reported(self, draws: Draws) -> dict[str, Array]:
        values = dict[str, Array]()
        for label, own in super().reported(draws).items():
            values |= {label: own} | ({"sigma2_unit": own**2} if label == "sigma_unit" else {})
        return values

    def sample(self, request: Request) -> Samples:
        samples = super().sample(request)
        if (long_run := self.long_run(samples.pooled)) is None:
            return samples
        note = f"The posterior probability that the process is stable is {long_run[1].mean():.3f}."
        faults = [*self._faults_at_the_cut(samples.pooled), *samples.faults]
        return replace(samples, notes=[*samples.notes, note], faults=faults)

    def _faults_at_the_cut(self, draws: Draws) -> list[tuple[str, str]]:
        if (adjustment := self.likelihood.adjustment) is None:
            return []
        psi = draws["psi"]
        reach = adjustment.reach(np.column_stack([draws.get("rho", 0 * psi), psi, draws["eta"]]))
        if adjustment.furthest - reach.mean() > 1.5 * reach.std():
            return []
        fault = (
            "the draws pile up where the bias-adjusted likelihood is cut off, since the outcome is "
            "very persistent or the priors make it seem so"
        )
        return [(fault, "wider priors, or a model of the outcome's changes")]

    def long_run(self, draws: Draws) -> tuple[dict[str, Array], Array] | None:
        if not self.problem.layout.panel.dynamic:
            return None
        psi, eta = draws["psi"], draws["eta"]
        rho = draws.get("rho", 0 * psi)
        values = {k: own / (1 - psi) for k, own in draws.items() if k.startswith(("beta", "gamma"))}
        stable = spectral_radii(self.problem.engine, rho, psi, eta) < 1
        return values | {"rho": (rho + eta) / (1 - psi)}, stable

    def build_pymc_model(self, parts: "ModelParts") -> Any:
        from bayesar.variants.panel.model import panel_model

        return panel_model(self.problem, self.inputs.labels, self.likelihood.adjustment, parts)

    def outcome(self, draws: Draws) -> PanelOutcome:
        return PanelOutcome(self.problem, self.inputs.labels, draws)

    def outcome_before_the_data(self, draws: Draws) -> PanelOutcome:
        return replace(self.outcome(draws), has_new_effects=True)

    def mean_errors(self, draws: Draws) -> Array:
        if len(self.problem.engines) < 2:
            draws = {label: values.mean(keepdims=True) for label, values in draws.items()}
        outcome = self.outcome(draws := thinned(draws, 40))
        blocks = in_blocks(draws, self.problem.n, "Residuals")
        return np.sum([outcome.solved(v).errors.sum(axis=1) for v in blocks], axis=0) / count_of(
            draws
        )

    def errors_at(self, fit: Fit) -> Array:
        point, others = fit.point, fit.others or {}
        values = dict(zip(self.inputs.labels, point.beta, strict=True))
        values |= {name: getattr(point, name) for name in (*self.problem.engines, "sigma")}
        values["sigma_unit"] = others.get("sigma2_unit", 0.0) ** 0.5
        return self.mean_errors({label: np.array([value]) for label, value in values.items()})

    @property
    def other_data(self) -> tuple[Array, Array]:
        """Fixed effects leave only contrasts to describe, so a comparison needs the same ones."""
        layout = self.problem.layout
        kind = layout.fixes_units + 2 * layout.fixes_periods
        return np.zeros((self.problem.n, 0)), np.full(min(kind, 1), float(kind))
