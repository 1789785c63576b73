"""The outcome's distribution under independent Student's t errors.

Moving y_i by d moves each error e_j by B_ji d. So its conditional density is a product of a few t
densities over their integral in d, which the trapezoid rule gives after d = centre + scale sinh(t).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse, special

from bayesar.analysis.outcome import Covariance, DiagonalCovariance, OutcomeDistribution
from bayesar.draws import Draws, count_of, in_blocks
from bayesar.errors import warn
from bayesar.linalg import Array

#: Halving the step squares the error, so a change this small leaves about 1e-5.
_LAST_CHANGE, _LEAST_STEP = 3e-3, 1 / 64


@dataclass(frozen=True)
class StudentOutcome(OutcomeDistribution):
    cost: ClassVar[int] = 10
    sweeps: ClassVar[int] = 20

    def covariance_given(self, v: Draws, errors: Array, rng: np.random.Generator) -> Covariance:
        spread = v["nu"] * v["sigma"] ** 2 + errors**2
        return DiagonalCovariance(self.B, v, spread / rng.chisquare(v["nu"] + 1, errors.shape))

    def noise(self, v: Draws, rng: np.random.Generator) -> Array:
        return v["sigma"] * rng.standard_t(v["nu"], (self.problem.n, count_of(v)))

    def standardised(self, errors: Array) -> Array:
        """Return the normal scores that have the same tail probabilities as the errors."""
        z = super().standardised(errors)
        return -np.sign(z) * special.ndtri(special.stdtr(self.draws["nu"].mean(), -np.abs(z)))

    @cached_property
    def _links(self) -> tuple[Array, Array, Array, sparse.csr_array]:
        """For each entry of B, its row, its column and its parts; and the sum over each column."""
        rows, columns = sum(map(abs, self.B.parts), self.B.parts[0]).nonzero()
        parts = np.column_stack([part[rows, columns] for part in self.B.parts])
        owner = sparse.csr_array((np.ones(len(rows)), (columns, np.arange(len(rows)))))
        return rows, columns, parts, owner

    def conditionals(self) -> Iterator[Array]:
        worst, rng, missing = 0.0, np.random.default_rng(0), self.problem.missing
        for v in in_blocks(self.draws, 8 * len(self._links[0]), "Conditional densities"):
            densities, change = self._by_quadrature(v, self.completed(v, rng)[1])
            worst = max(worst, change)
            yield densities if missing is None else densities[~missing]
        if worst > _LAST_CHANGE:
            warn(f"Far outliers leave up to {worst:.1g} of error in a conditional log-density.")

    @property
    def notes(self) -> list[str]:
        given = "Each density is also given a draw of the missing outcomes."
        return [] if self.problem.missing is None else [given]

    def _by_quadrature(self, v: Draws, by_unit: Array) -> tuple[Array, float]:
        rows, columns, parts, owner = self._links
        width, power = v["sigma"] * np.sqrt(v["nu"]), (v["nu"] + 1) / 2
        errors, slopes = by_unit[rows] / width, parts @ self.B.weights(v) / width
        moved = errors * (rows != columns)[:, None]
        for _ in range(6):  # Towards the peak by reweighted least squares, from a zero own error.
            weighted = slopes / (1 + moved**2)
            curvature = owner @ (weighted * slopes)
            centre = -(owner @ (weighted * errors)) / curvature
            moved = errors + slopes * centre[columns]
        scale = 1 / np.sqrt(2 * power * curvature)
        reach = slopes * scale[columns]

        def log_product(e: Array) -> Array:
            return -power * (owner @ np.log1p(e * e))

        top = log_product(moved)

        def total(nodes: Array) -> Array:
            terms = (
                np.cosh(t) * np.exp(log_product(moved + np.sinh(t) * reach) - top) for t in nodes
            )
            return sum(terms, np.zeros_like(top))

        end, step = np.ceil(min(3 + 12 / v["nu"].min(), 60)), 1.0
        integral, change = total(np.arange(-end, end + step / 2, step)), np.inf
        while change > _LAST_CHANGE and step > _LEAST_STEP:
            finer = (integral + step * total(np.arange(step / 2 - end, end, step))) / 2
            integral, change, step = finer, float(np.abs(integral / finer - 1).max()), step / 2
        return log_product(errors) - top - np.log(integral * scale), change
