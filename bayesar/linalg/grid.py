"""Integrate and sample a smooth density of a few variables on an adaptive grid.

Each round evaluates the density at the cell centres, drops the negligible cells of each axis, and
divides what is left into the original number of cells, so even a very narrow density is resolved.
Separate modes are covered by separate runs of adjacent cells.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayesar.linalg import Array

#: A cell is dropped when its log-density is this far below the maximum.
_NEGLIGIBLE = 18.0
_MOST_ROUNDS = 60


@dataclass(frozen=True)
class Cells:
    """The cells of one axis, in order. Within a run they touch and have the same width."""

    centres: Array
    widths: Array
    run: np.ndarray

    @staticmethod
    def over(spans: Sequence[tuple[float, float]], counts: Sequence[int]) -> "Cells":
        run = np.repeat(np.arange(len(spans)), counts)
        edges = [np.linspace(*span, count + 1) for span, count in zip(spans, counts, strict=True)]
        centres = np.concatenate([(e[1:] + e[:-1]) / 2 for e in edges])
        return Cells(centres, np.concatenate([np.diff(e) for e in edges]), run)

    def narrowed(self, live: np.ndarray, count: int) -> tuple["Cells", float]:
        """Return finer cells over the `live` cells and their neighbours, and the fraction kept."""
        touching = self.run[1:] == self.run[:-1]
        kept = live.copy()
        kept[1:] |= live[:-1] & touching
        kept[:-1] |= live[1:] & touching
        joined = kept[1:] & kept[:-1] & touching
        first = np.flatnonzero(kept & ~np.append(False, joined))
        last = np.flatnonzero(kept & ~np.append(joined, False))
        left, right = self.centres - self.widths / 2, self.centres + self.widths / 2
        counts = np.ceil(count * (last - first + 1) / kept.sum()).astype(int)
        spans = list(zip(left[first], right[last], strict=True))
        return Cells.over(spans, counts.tolist()), kept.sum() / count


@dataclass(frozen=True)
class Grid:
    axes: tuple[Cells, ...]
    log_density: Array

    @staticmethod
    def fit(f: Callable[..., Array], reach: float, counts: Sequence[int]) -> "Grid":
        """Fit a grid within +-reach. `f` maps a vector per axis to a table of log-densities."""
        axes = tuple(Cells.over([(-reach, reach)], [count]) for count in counts)
        for _ in range(_MOST_ROUNDS):
            grid = Grid(axes, f(*(axis.centres for axis in axes)))
            live = grid._non_negligible()
            narrowed = [
                axis.narrowed(np.asarray(live.any(axis=grid._other_axes(k))), count)
                for k, (axis, count) in enumerate(zip(axes, counts, strict=True))
            ]
            if min(share for _, share in narrowed) > 0.8:
                break
            axes = tuple(cells for cells, _ in narrowed)
        return grid

    def _other_axes(self, *kept: int) -> tuple[int, ...]:
        return tuple(k for k in range(len(self.axes)) if k not in kept)

    def _non_negligible(self) -> np.ndarray:
        """Mark the cells that may hold non-negligible mass.

        A maximum can lie between centres, so a peak cell gets twice what a parabola could add.
        """
        values = self.log_density
        upper_bound = values.copy()
        for k, axis in enumerate(self.axes):
            along, bound_along = np.moveaxis(values, k, -1), np.moveaxis(upper_bound, k, -1)
            with np.errstate(invalid="ignore"):
                rise = np.diff(along, axis=-1)
                is_peak = (
                    (rise[..., :-1] >= 0) & (rise[..., 1:] <= 0) & (axis.run[2:] == axis.run[:-2])
                )
            curvature = rise[..., :-1][is_peak] - rise[..., 1:][is_peak]
            bound_along[..., 1:-1][is_peak] += np.where(np.isfinite(curvature), curvature / 4, 0.0)
        return upper_bound >= values.max() - _NEGLIGIBLE

    @cached_property
    def _log_mass(self) -> Array:
        return self.log_density + sum(np.ix_(*(np.log(axis.widths) for axis in self.axes)))

    @cached_property
    def log_integral(self) -> float:
        return float(special.logsumexp(self._log_mass))

    @cached_property
    def mass(self) -> Array:
        return np.exp(self._log_mass - self.log_integral)

    @property
    def error(self) -> float:
        """Estimate the error in `log_integral`.

        Alternate cells should hold half of the mass. Add their discrepancy to an allowance for the
        cells that were dropped.
        """
        halves = [self.marginal(k)[::2].sum() for k in range(len(self.axes))]
        return float(sum(abs(2 * half - 1) for half in halves) + 50 * np.exp(-_NEGLIGIBLE))

    def marginal(self, *axes: int) -> Array:
        return self.mass.sum(axis=self._other_axes(*axes))

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.mass)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[tuple, Array]:
        """Sample cells by their mass. Return them and a uniform point in each, a row per point."""
        flat = np.searchsorted(self._cumulative, rng.random(count) * self._cumulative[-1], "right")
        cells = np.unravel_index(flat, self.mass.shape)
        points = [
            axis.centres[k] + axis.widths[k] * (rng.random(count) - 0.5)
            for axis, k in zip(self.axes, cells, strict=True)
        ]
        return cells, np.column_stack(points)

    def locate(self, points: Array) -> tuple[tuple, np.ndarray]:
        """Return a cell for each row of `points`, and whether the point is in it or in a gap."""
        cells, inside = [], np.ones(len(points), dtype=bool)
        for axis, x in zip(self.axes, points.T, strict=True):
            k = np.searchsorted((axis.centres + axis.widths / 2)[:-1], x)
            inside &= np.abs(x - axis.centres[k]) <= axis.widths[k] * (0.5 + 1e-6)
            cells.append(k)
        return tuple(cells), inside
