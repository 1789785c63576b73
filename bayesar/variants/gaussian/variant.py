"""SAR, SEM, SARAR, OLS and SLX with independent normal errors."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.draws import Draws
from bayesar.errors import InputError
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.estimation.regression import NormalRegression
from bayesar.linalg import EXACT_UP_TO
from bayesar.sampling.density import Likelihood
from bayesar.sampling.direct.regression import Regression
from bayesar.sampling.direct.sampler import GridSampler
from bayesar.sampling.samples import Sampler
from bayesar.variants.base import Estimator, Variant
from bayesar.variants.gaussian.amle import fit_amle
from bayesar.variants.gaussian.density import GaussianLikelihood
from bayesar.variants.gaussian.gs2sls import fit_gs2sls
from bayesar.variants.gaussian.mme import fit_mme
from bayesar.variants.gaussian.ols import fit_ols
from bayesar.variants.gaussian.qmle import fit_qmle, maximum_likelihood
from bayesar.variants.gaussian.qsm import fit_qsm, fit_qsm_improved
from bayesar.variants.gaussian.root import fit_root
from bayesar.variants.gaussian.root_initial import fit_root_initial
from bayesar.variants.gaussian.sgd import fit_2sls_sgd, fit_sgd
from bayesar.variants.gaussian.two_stage import fit_2sls

if TYPE_CHECKING:
    from bayesar.backend.priors import ModelParts

_ESTIMATORS: dict[tuple[str, ...], dict[str, Any]] = {
    (): {"ols": fit_ols},
    ("rho",): {
        "qmle": fit_qmle,
        "qsm": fit_qsm,
        "qsm_improved": fit_qsm_improved,
        "amle": fit_amle,
        "2sls": fit_2sls,
        "root": fit_root,
        "sgd": fit_sgd,
        "2sls_sgd": fit_2sls_sgd,
    },
    ("lam",): {"qmle": fit_qmle, "root": fit_root, "sgd": fit_sgd, "gs2sls": fit_gs2sls},
    ("rho", "lam"): {
        "qmle": fit_qmle,
        "root_initial": fit_root_initial,
        "root": fit_root,
        "mme": fit_mme,
        "gs2sls": fit_gs2sls,
    },
}


class Gaussian(Variant):
    """Its posterior can be tabulated on a grid, so it needs no search for modes."""

    @classmethod
    def estimators(cls, spatial: Sequence[str]) -> Mapping[str, Estimator]:
        return _ESTIMATORS[tuple(spatial)]

    @cached_property
    def likelihood(self) -> Likelihood:
        return GaussianLikelihood(self.estimator_data)

    @cached_property
    def sampler(self) -> Sampler:
        regression = Regression(self.estimator_data, self.prior, self.likelihood)
        return GridSampler(regression, self._start)

    def _start(self) -> tuple[str, Point]:
        """Return the method and the value of the point estimate that chains start around."""
        problem = self.estimator_data
        if "lam" in problem.engines and problem.weights is None:
            with suppress(InputError):  # There may be no instruments.
                point = fit_root(problem, None if problem.n <= EXACT_UP_TO else 5).point
                if not problem.outside(point):
                    return "root", point
        return ("qmle", fit_qmle(problem).point) if problem.engines else ("ols", problem.point())

    def build_pymc_model(self, parts: "ModelParts") -> Any:
        from bayesar.variants.gaussian.model import gaussian_model

        return gaussian_model(self.problem, parts)

    def outcome(self, draws: Draws) -> OutcomeDistribution:
        return OutcomeDistribution(self.problem, self.inputs.labels, draws)

    def normal_regression(self, values: Mapping[str, float]) -> NormalRegression | None:
        return NormalRegression(self.problem, np.zeros((self.problem.n, 0)), maximum_likelihood)


class WeightedGaussian(Gaussian):
    """The errors' variances are sigma2 over the case weights, which the problem holds."""

    errors_in_words = ", and var(e) = sigma2 over each unit's weight"
    # The one-step and one-pass methods can end far from their limit when the weights differ much.
    why_no_method = "is for equal variances, so it cannot serve with case_weights="

    @classmethod
    def estimators(cls, spatial: Sequence[str]) -> Mapping[str, Estimator]:
        (default, fit), *others = super().estimators(spatial).items()
        return {default: fit} | {k: on_rescaled(own) for k, own in others if k.endswith("2sls")}


def on_rescaled(estimator: Estimator) -> Estimator:
    """Let an estimator for equal variances serve under case weights."""

    @wraps(estimator)
    def fit(problem: Problem, **options: Any) -> Fit:
        return estimator(problem.rescaled, **options)

    return fit
