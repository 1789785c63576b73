"""The lag model for one quantile of the outcome."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from bayesar.draws import Draws, as_vectors, by_label
from bayesar.errors import InputError, warn
from bayesar.estimation.problem import Fit, Point
from bayesar.linalg import Array
from bayesar.sampling.density import LogPosterior
from bayesar.sampling.laplace import first_guess
from bayesar.sampling.mode_search import Mode
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Samples
from bayesar.variants.base import Estimator, Variant
from bayesar.variants.gaussian.qmle import fit_qmle
from bayesar.variants.quantile.adjustment import sandwich_adjusted
from bayesar.variants.quantile.density import QuantileLikelihood
from bayesar.variants.quantile.estimators import (
    QUANTILE_METHODS,
    QuantileProblem,
    censoring_warning,
    few_in_tail_warning,
    ties_warning,
)
from bayesar.variants.quantile.regression import quantile_fit
from bayesar.variants.row_sum_check import row_sum_warnings

if TYPE_CHECKING:
    from bayesar.backend.priors import ModelParts

_MOST_GAP = 3.0  # In standard errors.
_ADJUSTED = (
    "The asymmetric Laplace is only a working likelihood, so the draws, and with them these SDs "
    "and intervals, are sandwich-adjusted."
)


class Quantile(Variant):
    errors_in_words = ", with the tau-quantile of e at zero"
    plots = ()

    @classmethod
    def estimators(cls, spatial: Sequence[str]) -> Mapping[str, Estimator]:
        return QUANTILE_METHODS

    @cached_property
    def estimator_data(self) -> QuantileProblem:
        return QuantileProblem(self.problem, self.options["tau"])

    @cached_property
    def likelihood(self) -> QuantileLikelihood:
        return QuantileLikelihood(self.problem, self.options["tau"])

    @cached_property
    def posterior_warnings(self) -> list[str]:
        # The model checks the row sums of W with 2sqr, which a few islands hardly move. They do
        # move the posterior, as they move the normal QMLE, so the check is made with that too.
        row_sums = row_sum_warnings(self, by_normal_qmle=True)
        if row_sums and row_sum_warnings(self):  # The model has warned already.
            row_sums = []
        data = self.estimator_data
        ties = censoring_warning(data) or ties_warning(data)
        return [*few_in_tail_warning(data), *ties, *row_sums]

    @cached_property
    def _two_stage(self) -> Fit | None:
        with suppress(InputError):  # There may be no instruments.
            return QUANTILE_METHODS["2sqr"](self.estimator_data)
        return None

    @cached_property
    def _start(self) -> tuple[str, Point]:
        """The method and the value of a point estimate, with the working likelihood's sigma."""
        problem, tau, method = self.problem, self.options["tau"], "2sqr"
        point = self._two_stage.point if self._two_stage else None
        if point is None or problem.outside(point):
            method, rho = "qmle", fit_qmle(problem).point.rho
            beta = quantile_fit(problem.X, problem.y - rho * problem.Wy, tau)
            point = problem.point(rho, 0.0, beta)
        e = problem.errors(point)
        return method, replace(point, sigma2=float(np.mean(e * (tau - (e < 0)))) ** 2)

    def find_modes(self, density: LogPosterior) -> list[Mode]:
        method, point = self._start
        return [Mode.near(first_guess(self.problem, self.prior, point, {}), method, density)]

    def reported(self, draws: Draws) -> dict[str, Array]:
        return {"rho": draws["rho"], **draws}  # sigma is not an SD, so there is no sigma2.

    def sample(self, request: Request) -> Samples:
        samples, labels = super().sample(request), self.prior.labels
        raw, logdet = as_vectors(labels, samples.pooled), self.sampler.curves["rho"]
        adjusted = sandwich_adjusted(self.likelihood, self.prior, logdet, raw)
        values = self.reported(by_label(labels, adjusted.reshape(*samples.shape, -1)))
        for message in (doubts := self._disagreement(values["rho"])):
            warn(message)
        return replace(samples, values=values, notes=[*samples.notes, _ADJUSTED, *doubts])

    def _disagreement(self, rho: Array) -> list[str]:
        """Compare the draws of rho with 2sqr, whose instruments resist outliers in Wy."""
        if (fit := self._two_stage) is None:
            return []
        variance = np.inf
        with suppress(np.linalg.LinAlgError):
            variance = fit.covariance()[0][0, 0] + rho.var()
        message = (
            f"The posterior mean of rho, {rho.mean():.2g}, is further from the 2sqr estimate, "
            f"{fit.point.rho:.2g}, than chance allows. Unless your priors explain that, look for a "
            "mistyped outcome, which holds the posterior near zero through its neighbours' lags. "
            "Or use estimate('ivqr'), which assumes less."
        )
        return [message] * bool((rho.mean() - fit.point.rho) ** 2 > _MOST_GAP**2 * variance)

    def build_pymc_model(self, parts: "ModelParts") -> Any:
        from bayesar.variants.quantile.model import quantile_model

        return quantile_model(self.problem, self.options["tau"], parts)

    def outcome(self, draws: Draws) -> NoReturn:
        raise InputError(
            "QuantileSAR describes one quantile and gives the outcome no distribution: its "
            "likelihood is only a working one. So it has no predictions, predictive checks, LOO, "
            "evidence or power-scaling. Use prior_study for its priors, and SAR with family='t' "
            "for a full model with heavy tails."
        )
