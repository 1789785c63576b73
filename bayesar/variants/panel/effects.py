"""The effects and any missing outcomes, given the parameters, and the filter of a whole panel.

As in `analysis`, `v` is a few draws of the parameters, and the last axis of an array runs over
them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesar.analysis.filters import SpatialFilter
from bayesar.draws import Draws, count_of
from bayesar.errors import InputError
from bayesar.inputs.panel_layout import EachPeriod
from bayesar.linalg import Array
from bayesar.linalg.conjugate import conjugate_gradients
from bayesar.linalg.logdet import LogDetEngine
from bayesar.linalg.solve import Resolvent
from bayesar.variants.panel.problem import PanelProblem

#: With so few units, a dense inverse at each draw is quicker than a sparse factorisation.
_DENSE_UNITS = 150


@dataclass(frozen=True)
class PanelFilter(SpatialFilter):
    """The map B from the outcomes to the errors. In a dynamic panel it links the periods."""

    problem: PanelProblem

    def shift(self, name: str, v: Draws, V: Array, transpose: bool = False) -> Array:
        """Multiply each period by I - rho W or by I - lam M, if the model has that parameter."""
        if name not in self.problem.engines:
            return V
        network = self.problem.engines[name].network
        return V - v[name] * (EachPeriod(network.transpose if transpose else network.W) @ V)

    def times(self, v: Draws, V: Array) -> Array:
        """It leaves out the past, since a dynamic panel has no missing outcomes to apply it to."""
        return self.shift("lam", v, self.shift("rho", v, V))

    def transposed(self, v: Draws, V: Array) -> Array:
        V, layout = self.shift("lam", v, V, transpose=True), self.problem.layout
        result = self.shift("rho", v, V, transpose=True).copy()
        if layout.panel.dynamic:
            past = v["psi"] * V + v["eta"] * (EachPeriod(self.problem.engine.network.transpose) @ V)
            layout.by_period(result)[:, :-1] -= layout.by_period(past)[:, 1:]
        return result

    def inverse(self, engine: LogDetEngine | None, value: float) -> Callable[[Array], Array]:
        """Return the map by (I - value W)^-1 for an engine's weights, or by I if there is none."""
        if engine is None:
            return np.asarray
        if engine.network.n > _DENSE_UNITS:
            return Resolvent(engine.network, value).solve
        return np.linalg.inv(np.eye(engine.network.n) - value * engine.network.W.toarray()).dot

    def solve(self, v: Draws, V: Array) -> Array:
        """V may have any number of periods. In a dynamic panel, the past of its first is zero."""
        problem, W = self.problem, self.problem.engine.network.W
        result = V.reshape(W.shape[0], -1, V.shape[-1]).copy()
        for k in range(V.shape[-1]):
            at = {name: v[name][k] if name in v else 0.0 for name in ("rho", "lam", "psi", "eta")}
            lag, error = (
                self.inverse(problem.engines.get(name), at[name]) for name in ("rho", "lam")
            )
            table, last = error(result[..., k]), np.zeros(len(result))
            if not problem.layout.panel.dynamic:
                result[..., k] = lag(table)
                continue
            for t, shocks in enumerate(table.T):
                last = result[:, t, k] = lag(shocks + at["psi"] * last + at["eta"] * (W @ last))
        return result.reshape(V.shape)

    @cached_property
    def _one_period(self) -> list:
        """I, W, M and M W, as far as the model has a lam."""
        network, error = self.problem.engine.network, self.problem.engines.get("lam")
        parts = [sparse.eye_array(network.n, format="csr"), network.W]
        return parts + ([error.network.W @ part for part in parts] if error else [])

    @cached_property
    def _column_products(self) -> Array:
        return np.array(
            [[a.multiply(b).sum(axis=0) for b in self._one_period] for a in self._one_period]
        )

    def column_squares(self, v: Draws, own: Array, lagged: Array, direction: Array | None) -> Array:
        """Return the squared length of each column of (I - lam M)(own I + lagged W).

        Any part along `direction`, which has unit length, is left out.
        """
        weights = np.array(
            [own, lagged] + ([-v["lam"] * own, -v["lam"] * lagged] if "lam" in v else [])
        )
        squares = np.einsum("abi,ad,bd->id", self._column_products, weights, weights, optimize=True)
        if direction is None:
            return squares
        pairs = zip(self._one_period, weights, strict=True)
        return squares - sum(part.T @ direction * weight for part, weight in pairs) ** 2


class Solution(NamedTuple):
    #: The change to each missing outcome.
    outcomes: Array
    #: What each unit's effect adds to its errors, and each period's effect.
    units: Array
    periods: Array
    errors: Array


class Effects:
    """Least squares for the effects and the missing outcomes. Random effects add their prior."""

    def __init__(self, B: PanelFilter, v: Draws) -> None:
        self.B, self.v, self.problem, layout = B, v, B.problem, B.problem.layout
        (self.n, self.T), missing = layout.shape, self.problem.missing
        self.missing = np.zeros(0, int) if missing is None else np.flatnonzero(missing)
        has_units = layout.fixes_units or layout.is_random
        self.sizes = [len(self.missing), self.n * has_units, self.T * layout.fixes_periods]
        self.loadings = 1 - np.multiply.outer(
            self.problem.lagged_ones, v.get("lam", np.zeros(count_of(v)))
        )
        #: A random effect is solved for in its own SDs over sigma, so that one of zero does no
        #: harm.
        self.scale = v["sigma_unit"] / v["sigma"] if layout.is_random else 1.0

    def added_by_units(self, values: Array) -> Array:
        values = values * self.scale
        return self.B.shift("lam", self.v, values) if self.problem.effects_are_filtered else values

    def _times(self, unknowns: Array) -> Array:
        outcomes, units, periods = np.split(unknowns, np.cumsum(self.sizes)[:2])
        total = np.zeros((self.n * self.T, unknowns.shape[1]))
        if len(outcomes):
            total[self.missing] = -outcomes
            total = self.B.times(self.v, total)
        table = self.problem.layout.by_period(total)
        table += self.added_by_units(units)[:, None] if len(units) else 0.0
        table += self.loadings[:, None] * periods if len(periods) else 0.0
        return table.reshape(total.shape)

    def _transposed(self, errors: Array) -> Array:
        table, parts = self.problem.layout.by_period(errors), [errors[:0]]
        if self.sizes[0]:
            parts.append(-self.B.transposed(self.v, errors)[self.missing])
        if self.sizes[1]:
            sums = table.sum(axis=1) * self.scale
            parts.append(
                self.B.shift("lam", self.v, sums, True)
                if self.problem.effects_are_filtered
                else sums
            )
        if self.sizes[2]:
            parts.append(np.einsum("itd,id->td", table, self.loadings))
        return np.vstack(parts)

    def solve(self, errors: Array, rng: np.random.Generator | None = None) -> Solution:
        """Return the means given errors that still hold the effects; or with `rng`, a draw."""
        layout, sigma, ones = self.problem.layout, self.v["sigma"], np.ones(errors.shape[1])
        start = np.zeros((sum(self.sizes), len(ones)))
        prior = np.repeat([0.0, layout.is_random, 0.0], self.sizes)[:, None]
        lengths = [
            ones,
            ones * (self.T * self.scale**2 + layout.is_random),
            np.sum(self.loadings**2, axis=0),
        ]
        diagonal = np.repeat(lengths, self.sizes, axis=0)
        target, pull = errors, 0.0
        if rng is not None:
            target = errors + rng.normal(size=errors.shape) * sigma
            pull = prior * rng.normal(size=start.shape) * sigma
        found: Array | None = start
        if len(start):
            found = conjugate_gradients(
                lambda x: self._transposed(self._times(x)) + prior * x,
                diagonal,
                self._transposed(target) + pull,
                1e-11,
            )
        if found is None:
            raise InputError(
                "The effects cannot be solved for: rho or lam is at the edge of its interval."
            )
        outcomes, units, periods = np.split(found, np.cumsum(self.sizes)[:2])
        units = self.added_by_units(units) if len(units) else np.zeros((self.n, len(ones)))
        periods = periods if len(periods) else np.zeros((self.T, len(ones)))
        if layout.fixes_units:  # The periods' effects then sum to zero.
            units, periods = (
                units + self.loadings * periods.mean(axis=0),
                periods - periods.mean(axis=0),
            )
        return Solution(outcomes, units, periods, errors - self._times(found))
