"""The route for SAR, SEM and SARAR with normal errors: a survey, then either sampler."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesar.bayes.direct import sample_direct
from bayesar.bayes.layout import Layout, lay_out
from bayesar.bayes.route import PYTENSOR, Request, Sampled
from bayesar.bayes.survey import Survey
from bayesar.bayes.target import Target
from bayesar.bayes.verdict import cautions, misweighed
from bayesar.errors import InputError, warn
from bayesar.estimation.problem import Point
from bayesar.linalg import EXACT_UP_TO
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.logdet import WeightedPoints
from bayesar.variants.gaussian.qmle import fit_qmle
from bayesar.variants.gaussian.root import fit_root


@dataclass(frozen=True)
class GaussianRoute:
    target: Target

    def describe_priors(self) -> dict[str, str]:
        return self.target.priors.describe(self.target.problem)

    @cached_property
    def survey(self) -> Survey:
        return Survey.of(self.target)

    def _start(self) -> tuple[str, Point]:
        """The point estimate that chains start around, and its method."""
        problem = self.target.problem
        if "lam" in problem.engines:
            with suppress(InputError):  # There may be no instruments.
                point = fit_root(problem, None if problem.n <= EXACT_UP_TO else 5).point
                if not problem.outside(point):
                    return "root", point
        return "qmle", fit_qmle(problem).point

    @cached_property
    def layout(self) -> tuple[Layout, str]:
        method, point = self._start()
        layout = lay_out(self.survey, point)
        place = f"the {method} estimate" if layout.at_estimate else "the posterior mean"
        return layout, f"The chains started around {place}."

    def _accuracy(self, masses: list[WeightedPoints]) -> Accuracy:
        return Accuracy.of(list(self.survey.table.curves.values()), masses)

    def pymc_model(self) -> Any:
        from bayesar.bayes.pymc_model import build

        survey = self.survey
        for message in cautions(survey):
            warn(message)
        if survey.modes:
            warn(
                f"This posterior has several modes ({survey.modes}), and a chain may see only one. "
                "The model's own sample() weighs them."
            )
        self._accuracy([survey.mass(name) for name in survey.table.curves]).warn_if_inaccurate()
        return build(self.layout[0], self.target.priors.labels)

    def sample(self, request: Request) -> Sampled:
        survey, labels, draws = self.survey, self.target.priors.labels, None
        for caution in (notes := cautions(survey)):
            warn(caution)
        if survey.modes:
            notes.append(f"The posterior has several modes: {survey.modes}.")
        if request.sampler == "direct" or (request.sampler == "auto" and survey.modes):
            draws = sample_direct(survey, request.draws, request.chains, request.rng)
            if draws is None:
                notes.append("The priors make direct proposals too poor, so NUTS was used.")
                warn(notes[-1])
            elif request.sampler == "auto":
                notes[-1] += " The direct sampler was used, to give each its right mass."
                warn(notes[-1])
        sampler, faults = "direct", []
        if draws is None:
            from bayesar.bayes.pymc_model import sample_layout

            layout, start = self.layout
            with PYTENSOR:
                sampler, draws = "nuts", sample_layout(layout, labels, request)
            notes.append(start)
            faults = misweighed(draws, survey.modes) if survey.modes else []

        *spatial, (_, sigma) = draws.scalars.items()
        values = dict(spatial) | dict(
            zip(labels, np.moveaxis(draws.coefficients, -1, 0), strict=True)
        )
        # Judged on the draws themselves, in case they strayed from where the survey put them.
        accuracy = self._accuracy([WeightedPoints.of(value) for _, value in spatial])
        values |= {"sigma": sigma, "sigma2": sigma**2}
        return Sampled(values, draws.stats, sampler, accuracy, notes, faults)
