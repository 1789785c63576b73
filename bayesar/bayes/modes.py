"""Whether a posterior has several modes, and what mass each has."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, combinations, pairwise

import numpy as np

from bayesar.bayes.mixture import Mixture, Proposals
from bayesar.bayes.table import Table
from bayesar.estimation.search import prominent
from bayesar.linalg import Array
from bayesar.linalg.logdet import WeightedPoints

_LEAST_DIP = 0.15  # In log-density, between two modes.
_LEAST_MASS = 0.001
_LEAST_DRAWS = 30  # Effective ones, to judge a table's part by.
_APART = 2.5  # Two tables are this many times the sum of their SDs apart.


@dataclass(frozen=True)
class Modes:
    """Several modes, told apart by one parameter: a scalar's name, or a coefficient's column."""

    parameter: str | int
    cuts: Array
    masses: Array
    places: list[dict[str, float]]

    def visited(self, scalars: dict[str, Array], coefficients: Array) -> np.ndarray:
        """The mode that each draw is in."""
        key = self.parameter
        return np.searchsorted(
            self.cuts, scalars[key] if isinstance(key, str) else coefficients[..., key]
        )

    def __str__(self) -> str:
        return "; ".join(
            f"{mass:.1%} near "
            + ", ".join(f"{name} = {value:.3g}" for name, value in place.items())
            for mass, place in zip(self.masses, self.places, strict=True)
        )


def find_modes(mixture: Mixture) -> Modes | None:
    """The modes, if more than one has any mass to speak of."""
    if not mixture.tables[0].target.non_normal:
        return _within(mixture.tables[0])
    # Tables with stand-ins only suggest modes. Importance sampling weighs them.
    pilot = mixture.propose(16_000, np.random.default_rng(1))
    for modes in chain(filter(None, map(_within, mixture.tables)), _between(mixture, pilot)):
        visited = modes.visited(pilot.scalars, pilot.working)
        masses = np.bincount(visited, pilot.weights, len(modes.places))
        if np.sort(masses)[-2] >= _LEAST_MASS:
            return replace(modes, masses=masses)
    return None


def _between(mixture: Mixture, pilot: Proposals) -> Iterator[Modes]:
    """Pairs of tables whose parts of the posterior lie apart."""
    target = mixture.tables[0].target
    held = [part / part.sum() for part in pilot.credit * pilot.weights if part.sum() >= _LEAST_MASS]
    held = [weights for weights in held if 1 / (weights @ weights) >= _LEAST_DRAWS]
    keys: list[str | int] = [*target.problem.engines, *target.non_normal]
    for key in keys:
        values = pilot.scalars[key] if isinstance(key, str) else pilot.working[:, key]
        label = key if isinstance(key, str) else target.priors.labels[key]
        parts = sorted(
            (WeightedPoints(values, weights) for weights in held), key=lambda part: part.mean
        )
        for low, high in combinations(parts, 2):
            below, above = low.sd(values), high.sd(values)
            if high.mean - low.mean > _APART * (below + above) > 0:
                cut = (low.mean * above + high.mean * below) / (below + above)
                yield Modes(
                    key, np.array([cut]), np.zeros(2), [{label: low.mean}, {label: high.mean}]
                )


def _within(table: Table) -> Modes | None:
    """The modes of rho and lam in one table."""
    names = table.names[:-1]
    values = {name: table.mass(name).points for name in names}
    mass = table.grid.marginal(*range(len(names)))
    log_density = np.log(mass + 1e-300) - sum(np.ix_(*map(table.log_widths, names)))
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
