"""What is learnt of a posterior before any draw: its table, on log-determinants good enough."""

from dataclasses import dataclass
from functools import cached_property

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
            f"{mass:.1%} near "
            + ", ".join(f"{k} = {v:.2f}" for k, v in sorted(place.items())[::-1])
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
        table = self.table
        names = table.names[:-1]
        mass = table.grid.marginal(*range(len(names)))
        axes = table.grid.axes[:-1]
        values, stretch = zip(
            *(table.values(n, a.centres) for n, a in zip(names, axes, strict=True)), strict=True
        )
        volume = sum(np.ix_(*(s + np.log(a.widths) for s, a in zip(stretch, axes, strict=True))))
        density = np.log(mass + 1e-300) - volume
        for k, name in enumerate(names):
            rows, shares = (
                np.moveaxis(a, k, 0).reshape(len(values[k]), -1) for a in (density, mass)
            )
            profile, held = _crest_heights(rows), shares.sum(axis=1)
            tops = prominent(profile, _LEAST_DIP)
            while len(tops) > 1:
                passes = [a + profile[a:b].argmin() for a, b in zip(tops, tops[1:], strict=False)]
                masses = np.add.reduceat(held, [0, *passes])
                if masses.min() >= _LEAST_MASS:
                    places = [
                        {name: values[k][top]}
                        | {
                            other: values[1 - k][rows[top].argmax()]
                            for other in names
                            if other != name
                        }
                        for top in tops
                    ]
                    return Modes(name, values[k][passes], masses, places)
                tops = np.delete(tops, masses.argmin())
        return None


def _crest_heights(rows: Array) -> Array:
    """Each row's maximum, from a parabola through its top cells, lest a ridge look like peaks."""
    padded = np.pad(rows, ((0, 0), (1, 1)), mode="reflect" if rows.shape[1] > 1 else "edge")
    before, top, after = (padded[np.arange(len(rows)), rows.argmax(axis=1) + k] for k in range(3))
    bend = 2 * top - before - after
    return top + np.where(bend < 10, (after - before) ** 2 / (8 * bend + 1e-300), 0.0)
