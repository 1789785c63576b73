"""SAR, SEM and SARAR with independent normal errors."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.draws import Draws
from bayesar.errors import InputError
from bayesar.estimation.problem import Point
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
from bayesar.variants.gaussian.qmle import fit_qmle
from bayesar.variants.gaussian.qsm import fit_qsm, fit_qsm_improved
from bayesar.variants.gaussian.root import fit_root
from bayesar.variants.gaussian.root_initial import fit_root_initial
from bayesar.variants.gaussian.sgd import fit_2sls_sgd, fit_sgd
from bayesar.variants.gaussian.two_stage import fit_2sls

if TYPE_CHECKING:
    from bayesar.backend.priors import ModelParts

_ESTIMATORS: dict[tuple[str, ...], dict[str, Estimator]] = {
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
    ("lam",): {"qmle": fit_qmle, "root": fit_root, "sgd": fit_sgd},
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
        return GaussianLikelihood(self.problem)

    @cached_property
    def sampler(self) -> Sampler:
        return GridSampler(Regression(self.problem, self.prior, self.likelihood), self._start)

    def _start(self) -> tuple[str, Point]:
        """Return the method and the value of the point estimate that chains start around."""
        problem = self.problem
        if "lam" in problem.engines:
            with suppress(InputError):  # There may be no instruments.
                point = fit_root(problem, None if problem.n <= EXACT_UP_TO else 5).point
                if not problem.outside(point):
                    return "root", point
        return "qmle", fit_qmle(problem).point

    def build_pymc_model(self, parts: "ModelParts") -> Any:
        from bayesar.variants.gaussian.model import gaussian_model

        return gaussian_model(self.problem, parts)

    def outcome(self, draws: Draws) -> OutcomeDistribution:
        return OutcomeDistribution(self.problem, self.inputs.labels, draws)
