"""Ticks whose numbers do not touch, however narrow the panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker

#: The width of a digit, and the least gap between two numbers, in units of the font's size.
_DIGIT, _GAP = 0.62, 0.5


class _SpacedLocator(ticker.MaxNLocator):
    """Matplotlib's own allows three letters for each number, and a small coefficient has eight."""

    def __call__(self) -> Sequence[float]:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        points = 72 * axis.axes.bbox.width / axis.figure.dpi
        font = axis.majorTicks[0].label1.get_size()
        for bins in (6, 5, 4, 3, 2):
            self.set_params(nbins=bins)
            ticks = self.tick_values(low, high)
            step = ticks[1] - ticks[0]
            decimals = max(-int(np.floor(np.log10(step) + 1e-9)), 0)
            letters = max(len(f"{end:.{decimals}f}") for end in (low, high))
            if points * step / (high - low) >= font * (_DIGIT * letters + _GAP):
                break
        return ticks


def space_the_ticks(ax: Any) -> None:
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(_SpacedLocator(steps=[1, 2, 5, 10]))
