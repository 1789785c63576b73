"""A panel's outcome given the parameters, for LOO, checks and prediction.

LOO leaves out one unit in one period. The effects are integrated out of that density where it has a
closed form. With missing outcomes, or random effects outside the errors' filter, it is given a draw
of those, which estimates the same LOO with more noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayesar.analysis.outcome import OutcomeDistribution, normal_log_density
from bayesar.draws import Draws, as_vectors, count_of, in_blocks
from bayesar.linalg import Array
from bayesar.variants.panel.effects import Effects, PanelFilter, Solution
from bayesar.variants.panel.problem import PanelProblem


@dataclass(frozen=True)
class PanelOutcome(OutcomeDistribution):
    problem: PanelProblem
    #: Whether random effects come from their prior, and not from what the data say of them.
    has_new_effects: bool = False

    cost: ClassVar[int] = 5

    @cached_property
    def B(self) -> PanelFilter:
        return PanelFilter(self.problem)

    def solved(self, v: Draws, rng: np.random.Generator | None = None) -> Solution:
        """Return the means of the effects, the missing outcomes and the errors, or a draw."""
        return Effects(self.B, v).solve(self.errors(v), rng)

    def completed(self, v: Draws, rng: np.random.Generator) -> tuple[Array, Array]:
        if self.has_new_effects and self.problem.layout.is_random:
            effects, errors = Effects(self.B, v), self.errors(v)
            added = effects.added_by_units(rng.normal(size=(effects.n, count_of(v))) * v["sigma"])
            return self.problem.y[:, None], errors - np.repeat(added, effects.T, axis=0)
        found = self.solved(v, rng)
        y = np.repeat(self.problem.y[:, None], count_of(v), axis=1)
        y[~self.problem.observed] += found.outcomes
        return y, found.errors

    def replicate(self, v: Draws, rng: np.random.Generator) -> Array:
        y, errors = self.completed(v, rng)
        return y + self.B.solve(v, self.noise(v, rng) - errors)

    def predictive_parts(self, v: Draws, new: Array, rng: np.random.Generator) -> tuple[Array, ...]:
        """Predict the missing outcomes; or if there are none, all of them given the effects."""
        found, y = self.solved(v), self.problem.y[new, None]
        if self.problem.missing is None:
            mean, draw = y - self.B.solve(v, found.errors), self.replicate(v, rng)
        else:
            mean, draw = y + found.outcomes, y + self.solved(v, rng).outcomes
        return mean, draw - mean, np.zeros_like(mean)

    def forecast_parts(self, v: Draws, X: Array, rng: np.random.Generator) -> tuple[Array, ...]:
        """Predict later periods from their covariates. Period effects go on as a random walk."""
        problem, (units, periods) = self.problem, self.problem.layout.shape
        shape = units, len(X) // units, count_of(v)
        mean = (
            X @ as_vectors(self.labels[: X.shape[1]], v).T if X.size else np.zeros(shape)
        ).reshape(shape)
        if problem.layout.panel.dynamic:
            last = problem.y[periods - 1 :: periods, None]
            mean[:, 0] += v["psi"] * last + v["eta"] * (problem.W @ last)
        filtered, loadings = self.B.shift("lam", v, mean), Effects(self.B, v).loadings[:, None]

        def path(found: Solution, noise: float) -> Array:
            steps, count = np.diff(found.periods, axis=0), periods - 1
            sd = steps.std(axis=0, ddof=1) if count > 1 else np.abs(steps).sum(axis=0)
            # The drift and the SD are estimated from the fit's steps, which makes these t variates.
            sd = (
                noise * sd / np.sqrt(rng.chisquare(max(count - 1, 3), shape[2]) / max(count - 1, 3))
            )
            drift = (
                steps.sum(axis=0) / max(count, 1)
                + sd * rng.normal(size=shape[2]) / max(count, 1) ** 0.5
            )
            levels = found.periods[-1] + np.cumsum(drift + sd * rng.normal(size=shape[1:]), axis=0)
            shocks = (
                found.units[:, None]
                + loadings * levels
                + noise * v["sigma"] * rng.normal(size=shape)
            )
            return self.B.solve(v, (filtered + shocks).reshape(len(X), -1))

        expected = path(self.solved(v), 0.0)
        return expected, path(self.solved(v, rng), 1.0) - expected, np.zeros_like(expected)

    @property
    def _has_closed_form(self) -> bool:
        return self.problem.missing is None and not self.problem.effects_are_filtered

    def conditionals(self) -> Iterator[Array]:
        rng = None if self._has_closed_form else np.random.default_rng(0)
        for v in in_blocks(self.draws, self.problem.n, "Conditional densities"):
            g, precision = self.B.transposed(v, self.solved(v, rng).errors), self._precision(v)
            densities = normal_log_density(g / v["sigma"], precision) - np.log(v["sigma"])
            yield densities[self.problem.observed]

    def _precision(self, v: Draws) -> Array:
        """Return sigma2 over each outcome's variance given the others."""
        layout, (units, periods) = self.problem.layout, self.problem.layout.shape
        ones, zeros, direction = np.ones(count_of(v)), np.zeros(count_of(v)), None
        share = float(layout.fixes_units) * ones
        if layout.is_random:
            share = 1 - 1 / (1 + periods * (v["sigma_unit"] / v["sigma"]) ** 2)
        if not self._has_closed_form:
            share = zeros
        elif layout.fixes_periods:
            direction = self.problem.period_direction(v.get("lam", zeros))
        rho = v.get("rho", zeros)
        now = self.B.column_squares(v, ones, -rho, direction)
        table = np.repeat((now * (1 - share / periods))[:, None], periods, axis=1)
        if layout.panel.dynamic:  # An outcome is also in the next period's errors.
            later = self.B.column_squares(v, v["psi"], v["eta"], direction)
            both = self.B.column_squares(v, 1 - v["psi"], -rho - v["eta"], direction)
            table[:, :-1] = (now + later - share / periods * both)[:, None]
        return table.reshape(units * periods, -1)

    @property
    def notes(self) -> list[str]:
        given = "Each density is also given a draw of the effects and of any missing outcomes."
        return [] if self._has_closed_form else [given]
