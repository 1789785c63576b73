"""Whether a posterior has several modes, and what mass each has."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, combinations, pairwise

import numpy as np

from bayesar.draws import Draws, by_label
from bayesar.estimation.search import prominent
from bayesar.linalg import Array
from bayesar.linalg.logdet import WeightedPoints
from bayesar.sampling.direct.marginal_grid import MarginalGrid
from bayesar.sampling.direct.proposal import MixtureDraws, Proposal

_LEAST_DIP = 0.15  # In log-density, between two modes.
_LEAST_MASS = 0.001
_LEAST_DRAWS = 30  # A grid's part of the posterior is judged only on this many effective draws.
_APART = 2.5  # Two parts are distinct at this many times the sum of their SDs apart.


@dataclass(frozen=True)
class Modes:
    """Several modes, which the values `cuts` of one parameter separate."""

    label: str
    cuts: Array
    masses: Array
    locations: list[dict[str, float]]

    def of_each(self, draws: Draws) -> Array:
        """Return the number of the mode that each draw is in."""
        return np.searchsorted(self.cuts, draws[self.label])

    def __str__(self) -> str:
        return "; ".join(
            f"{mass:.1%} near " + ", ".join(f"{name} = {value:.3g}" for name, value in at.items())
            for mass, at in zip(self.masses, self.locations, strict=True)
        )

    def faults_in(self, draws: Draws) -> list[tuple[str, str]]:
        """Report chains whose shares of the modes differ from the masses by more than chance."""
        visited = self.of_each(draws)
        shares = np.array([(visited == k).mean(axis=1) for k in range(len(self.masses))])
        allowance = 3 * np.sqrt(self.masses * (1 - self.masses) / 2000)
        confined = (shares == 0).any(axis=1) & (self.masses > 0.01)
        if not (np.any(np.abs(shares.mean(axis=1) - self.masses) > allowance) or confined.any()):
            return []
        found = ", ".join(f"{share:.1%}" for share in shares.mean(axis=1))
        fault = (
            f"the posterior has several modes ({self}), and the chains do not move freely "
            f"between them (they gave {found})"
        )
        cure = "sampler='direct', which weighs modes (with normal priors, if it has handed over)"
        return [(fault, cure)]


def find_modes(proposal: Proposal) -> Modes | None:
    """Return the modes, if more than one has at least 0.1% of the mass."""
    regression = proposal.grids[0].regression
    if not regression.non_normal:
        return _within(proposal.grids[0])
    # Grids with approximate priors only suggest modes. Importance sampling weighs them.
    pilot = proposal.draw(16_000, np.random.default_rng(1))
    draws = by_label(regression.prior.labels, pilot.parameters)
    labels = [
        *regression.problem.engines,
        *map(regression.prior.labels.__getitem__, regression.non_normal),
    ]
    for modes in chain(filter(None, map(_within, proposal.grids)), _between(pilot, draws, labels)):
        masses = np.bincount(modes.of_each(draws), pilot.weights, len(modes.locations))
        if np.sort(masses)[-2] >= _LEAST_MASS:
            return replace(modes, masses=masses)
    return None


def _between(pilot: MixtureDraws, draws: Draws, labels: list[str]) -> Iterator[Modes]:
    """Yield the pairs of grids whose parts of the posterior lie apart in one of these labels."""
    parts = pilot.responsibilities * pilot.weights
    held = [part / part.sum() for part in parts if part.sum() >= _LEAST_MASS]
    held = [weights for weights in held if 1 / (weights @ weights) >= _LEAST_DRAWS]
    for label in labels:
        marginals = [WeightedPoints(draws[label], weights) for weights in held]
        for low, high in combinations(sorted(marginals, key=lambda part: part.mean), 2):
            below, above = low.sd(draws[label]), high.sd(draws[label])
            if high.mean - low.mean > _APART * (below + above) > 0:
                cut = (low.mean * above + high.mean * below) / (below + above)
                locations = [{label: low.mean}, {label: high.mean}]
                yield Modes(label, np.array([cut]), np.zeros(2), locations)


def _within(grid: MarginalGrid) -> Modes | None:
    """Return the modes of rho and lam in one grid."""
    if not (names := grid.names[:-1]):
        return None
    values = {name: grid.marginal(name).points for name in names}
    mass = grid.grid.marginal(*range(len(names)))
    log_density = np.log(mass + 1e-300) - sum(np.ix_(*map(grid.log_widths, names)))
    for k, name in enumerate(names):
        rows = np.moveaxis(log_density, k, 0).reshape(len(values[name]), -1)
        peaks, dips, masses = _basins(_row_maxima(rows), grid.marginal(name).weights)
        if len(peaks) > 1:
            locations = [
                {n: values[n][peak if n == name else rows[peak].argmax()] for n in names[::-1]}
                for peak in peaks
            ]
            return Modes(name, values[name][dips], masses, locations)
    return None


def _basins(profile: Array, weights: Array) -> tuple[Array, list[int], Array]:
    """Return the peaks of a profile that hold some mass, the minima between, and their masses."""
    peaks = prominent(profile, _LEAST_DIP)
    while True:
        dips = [a + profile[a:b].argmin() for a, b in pairwise(peaks)]
        masses = np.add.reduceat(weights, [0, *dips])
        if masses.min() >= _LEAST_MASS:
            return peaks, dips, masses
        peaks = np.delete(peaks, masses.argmin())


def _row_maxima(rows: Array) -> Array:
    """Return each row's maximum, from a parabola through its three highest cells.

    The highest cell alone would make a narrow diagonal ridge look like a row of peaks.
    """
    padded = np.pad(rows, ((0, 0), (1, 1)), mode="reflect" if rows.shape[1] > 1 else "edge")
    before, top, after = (padded[np.arange(len(rows)), rows.argmax(axis=1) + k] for k in range(3))
    bend = 2 * top - before - after
    return top + np.where(bend < 10, (after - before) ** 2 / (8 * bend + 1e-300), 0.0)
