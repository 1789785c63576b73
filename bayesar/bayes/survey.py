"""What is learnt of a posterior before any draw: its table, on log-determinants good enough."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from bayesar.bayes.sites import refit_sites
from bayesar.bayes.table import Table
from bayesar.bayes.target import Target
from bayesar.estimators.likelihood import Likelihood, masses_of_maxima
from bayesar.estimators.search import prominent
from bayesar.linalg import Array
from bayesar.linalg.accuracy import refine
from bayesar.linalg.curve import Curve
from bayesar.linalg.logdet import Mass

_LEAST_DIP = 0.15  # In log-density, between two modes.
_LEAST_MASS = 0.001


@dataclass(frozen=True)
class Modes:
    """Several modes, told apart by the value of one parameter."""

    name: str
    cuts: Array
    masses: Array
    places: list[dict[str, float]]

    def __str__(self) -> str:
        return "; ".join(
            f"{mass:.1%} near " + ", ".join(f"{k} = {v:.2f}" for k, v in place.items())
            for mass, place in zip(self.masses, self.places, strict=True)
        )


@dataclass(frozen=True)
class Survey:
    table: Table
    #: Rough posteriors of the coefficients whose priors are not normal.
    marginals: dict[int, Mass]
    #: Posterior mass that the table's proposals would seldom reach.
    missed: float

    @staticmethod
    def of(target: Target) -> "Survey":
        engines = target.problem.engines

        def look(listed: list[Curve]) -> tuple[Survey, list[Mass]]:
            curves = dict(zip(engines, listed, strict=True))
            survey = Survey(Table(target, curves, target.normal_sites), {}, 0.0)
            for _ in range(3 if target.non_normal else 0):
                sites, marginals, missed = refit_sites(survey.table)
                survey = Survey(Table(target, curves, sites), marginals, missed)
            masses = [survey.table.mass(name) for name in engines]
            if len(engines) == 2 and any(curve.method != "eigen" for curve in listed):
                # A rough log-determinant could sink a second mode below what the table keeps.
                likelihood = Likelihood(target.problem, curves)
                rivals = masses_of_maxima(likelihood, likelihood.maxima(), listed)
                masses = [Mass.mixture(pair, [1, 0.2]) for pair in zip(masses, rivals, strict=True)]
            return survey, masses

        return refine(list(engines.values()), look)[0]

    @cached_property
    def modes(self) -> Modes | None:
        """The modes of the spatial parameters, if more than one has any mass to speak of."""
        table, names = self.table, self.table.names[:-1]
        values = {name: table.mass(name).points for name in names}
        mass = table.grid.marginal(*range(len(names)))
        log_widths = [
            table.values(name, axis.centres)[1] + np.log(axis.widths)
            for name, axis in zip(names, table.grid.axes, strict=False)
        ]
        log_density = np.log(mass + 1e-300) - sum(np.ix_(*log_widths))
        for k, name in enumerate(names):
            rows = np.moveaxis(log_density, k, 0).reshape(len(values[name]), -1)
            tops, passes, masses = _basins(_crest_heights(rows), table.mass(name).weights)
            if len(tops) > 1:
                places = [
                    {n: values[n][top if n == name else rows[top].argmax()] for n in names[::-1]}
                    for top in tops
                ]
                return Modes(name, values[name][passes], masses, places)
        return None


def _basins(profile: Array, weights: Array) -> tuple[Array, list[int], Array]:
    """The peaks of a profile that hold some mass, the passes between them, and their masses."""
    tops = prominent(profile, _LEAST_DIP)
    while True:
        passes = [a + profile[a:b].argmin() for a, b in pairwise(tops)]
        masses = np.add.reduceat(weights, [0, *passes])
        if masses.min() >= _LEAST_MASS:
            return tops, passes, masses
        tops = np.delete(tops, masses.argmin())


def _crest_heights(rows: Array) -> Array:
    """Each row's maximum, from a parabola through its top cells, lest a ridge look like peaks."""
    padded = np.pad(rows, ((0, 0), (1, 1)), mode="reflect" if rows.shape[1] > 1 else "edge")
    before, top, after = (padded[np.arange(len(rows)), rows.argmax(axis=1) + k] for k in range(3))
    bend = 2 * top - before - after
    return top + np.where(bend < 10, (after - before) ** 2 / (8 * bend + 1e-300), 0.0)
