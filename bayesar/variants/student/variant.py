"""SAR, SEM and SARAR with independent Student's t errors."""

from collections.abc import Mapping, Sequence
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.draws import Draws
from bayesar.errors import InputError
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.priors.families import NamedPrior
from bayesar.priors.interval import POSITIVE
from bayesar.priors.joint import JointPrior, Parameter
from bayesar.sampling.density import Likelihood, LinearErrors, LogPosterior
from bayesar.sampling.laplace import first_guess
from bayesar.sampling.mode_search import Mode
from bayesar.variants.base import Estimator, Variant
from bayesar.variants.gaussian.variant import Gaussian
from bayesar.variants.student.density import StudentLikelihood
from bayesar.variants.student.mle import fit_student, student_maxima
from bayesar.variants.student.outcome import StudentOutcome

if TYPE_CHECKING:
    from bayesar.backend.priors import ModelParts

#: Of Juarez and Steel (2010). Most of its mass is from 2 to 50.
_DEFAULT_NU = NamedPrior("Gamma", (2.0, 0.1))
#: A maximum this far below the highest, in log-likelihood, has no posterior mass.
_NEGLIGIBLE = 30.0


class Student(Variant):
    errors_in_words = ", and e from Student's t distribution"

    @classmethod
    def estimators(cls, spatial: Sequence[str]) -> Mapping[str, Estimator]:
        normal = Gaussian.estimators(spatial)
        others = {name: _ignoring_family(fit) for name, fit in normal.items() if name != "qmle"}
        return {"qmle": fit_student} | others

    @property
    def prior_labels(self) -> tuple[list[str], list[str]]:
        # The likelihood levels off as nu grows, so a flat prior on it makes the posterior improper.
        return super().prior_labels[0], ["nu"]

    @cached_property
    def prior(self) -> JointPrior:
        usual, nu = super().prior, self.user_priors.get("nu", _DEFAULT_NU)
        if not nu.quantiles().size:
            raise InputError(
                "A flat prior on 'nu' gives no posterior that is proper. Use 'Gamma(2, 0.1)', say."
            )
        return usual.with_others(Parameter.within("nu", nu, POSITIVE), *usual.others)

    @cached_property
    def likelihood(self) -> Likelihood:
        engines, Z, M = self.problem.engines, self.problem.Z, self.problem.M
        return StudentLikelihood(engines, LinearErrors.of(engines, Z, None if M is None else M @ Z))

    @cached_property
    def _maxima(self) -> list[tuple[Point, float]]:
        """Each maximum of the likelihood that matters, with its nu."""
        likelihood, found, _ = student_maxima(self.problem)
        near = [x for x, height in found if height > found[0][1] - _NEGLIGIBLE]
        # Where the errors look normal, the prior says more of nu than the estimate does.
        return [(likelihood.point(x), min(np.exp(x[-1]), 30)) for x in near]

    def find_modes(self, density: LogPosterior) -> list[Mode]:
        spread, modes = min(10 * self.problem.n**-0.5, 0.5), []
        for point, nu in self._maxima:
            guess = first_guess(self.problem, self.prior, point, {"nu": (nu, nu * spread)})
            modes.append(Mode.near(guess, "qmle", density))
        return modes

    def build_pymc_model(self, parts: "ModelParts") -> Any:
        from bayesar.variants.student.model import student_model

        return student_model(self.problem, parts)

    def outcome(self, draws: Draws) -> OutcomeDistribution:
        return StudentOutcome(self.problem, self.inputs.labels, draws)


def _ignoring_family(estimator: Estimator) -> Estimator:
    @wraps(estimator)
    def fit(problem: Problem, **options: Any) -> Fit:
        found = estimator(problem, **options)
        found.notes.append("This method ignores family='t': sigma2 and llf are a normal model's.")
        return found

    return fit
