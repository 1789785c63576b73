"""SAR, SEM and SARAR with Student's t errors, where some outcomes are missing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesar.sampling.density import LogPosterior
from bayesar.sampling.laplace import first_guess
from bayesar.sampling.mode_search import Mode
from bayesar.variants.base import Estimator
from bayesar.variants.gaussian.incomplete import NEEDS_EVERY_OUTCOME
from bayesar.variants.student.augmented import AugmentedLikelihood
from bayesar.variants.student.observed_mle import (
    fit_observed_student,
    near_maximum,
    other_mode_warnings,
)
from bayesar.variants.student.variant import Student


class IncompleteStudent(Student):
    """NUTS samples the missing outcomes beside the parameters."""

    why_no_method = NEEDS_EVERY_OUTCOME

    @classmethod
    def estimators(cls, spatial: Sequence[str]) -> Mapping[str, Estimator]:
        return {"qmle": fit_observed_student}

    @cached_property
    def likelihood(self) -> AugmentedLikelihood:
        return near_maximum(self.problem)[0].averaged.joint

    @property
    def posterior_warnings(self) -> list[str]:
        return other_mode_warnings(self.problem)

    def find_modes(self, density: LogPosterior) -> list[Mode]:
        simulation = near_maximum(self.problem)[0]
        nu, spread = min(simulation.x[-2], 30), np.minimum(10 * self.problem.n**-0.5, 0.5)
        point = simulation.point(simulation.x)
        guess = first_guess(self.problem, self.prior, point, {"nu": (nu, nu * spread)})
        mode = Mode.near(guess, "qmle", replace(density, likelihood=simulation.averaged))
        joint = replace(
            mode.density, likelihood=self.likelihood, latents=len(self.likelihood.offset)
        )
        return [replace(mode, density=joint)]
