"""What is learnt of a posterior before any draw: its tables, on log-determinants good enough."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesar.bayes.mixture import Mixture
from bayesar.bayes.modes import Modes, find_modes
from bayesar.bayes.sites import refit_sites
from bayesar.bayes.table import Table
from bayesar.bayes.target import Target
from bayesar.estimation.concentrated import ConcentratedLikelihood, masses_of_maxima
from bayesar.linalg.accuracy import refine
from bayesar.linalg.curve import Curve
from bayesar.linalg.logdet import WeightedPoints


@dataclass(frozen=True)
class Survey:
    mixture: Mixture
    #: Rough posteriors of the coefficients whose priors are not normal.
    marginals: dict[int, WeightedPoints]

    @staticmethod
    def of(target: Target) -> "Survey":
        engines = target.problem.engines

        def look(listed: list[Curve]) -> tuple[Survey, list[WeightedPoints]]:
            curves = dict(zip(engines, listed, strict=True))
            table, marginals = (
                Table(target, curves, target.normal_sites),
                dict[int, WeightedPoints](),
            )
            for _ in range(3 if target.non_normal else 0):
                sites, marginals = refit_sites(table)
                table = Table(target, curves, sites)
            survey = Survey(Mixture.around(table), marginals)
            masses = [survey.mass(name) for name in engines]
            if len(engines) == 2 and any(curve.method != "eigen" for curve in listed):
                # A rough log-determinant could sink a second mode below what the table keeps.
                likelihood = ConcentratedLikelihood(target.problem, curves)
                rivals = masses_of_maxima(likelihood, likelihood.maxima(), listed)
                masses = [
                    WeightedPoints.mixture(pair, [1, 0.2])
                    for pair in zip(masses, rivals, strict=True)
                ]
            return survey, masses

        return refine(list(engines.values()), look)[0]

    @property
    def table(self) -> Table:
        """The table that best stands for the posterior: the fitted one, unless it is far off."""
        shares = self.mixture.shares
        return self.mixture.tables[0 if shares[0] > 0.1 else int(np.argmax(shares))]

    def mass(self, name: str) -> WeightedPoints:
        return WeightedPoints.mixture(
            [table.mass(name) for table in self.mixture.tables], self.mixture.shares.tolist()
        )

    @cached_property
    def modes(self) -> Modes | None:
        return find_modes(self.mixture)
