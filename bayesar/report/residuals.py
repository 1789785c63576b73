"""Plot residuals unit by unit: a normal quantile plot and a Moran scatterplot."""

from typing import Any

import numpy as np
from scipy import special

from bayesar.linalg import Array
from bayesar.report import colours
from bayesar.report.panels import MANY_UNITS, one_panel


def _dots(ax: Any, x: Array, y: Array) -> None:
    size, alpha = (1.5, 0.3) if (many := len(x) > MANY_UNITS) else (4 if len(x) > 500 else 7, 0.7)
    style = {"markersize": size, "markeredgewidth": 0.3, "alpha": alpha, "rasterized": many}
    ax.plot(x, y, ".", color=colours.BLUE, **style)


def plot_quantiles(z: Array, name: str, ax: Any) -> Any:
    ax = one_panel(ax)
    ax.axline((0, 0), slope=1, color=colours.REFERENCE, linewidth=0.7)
    _dots(ax, special.ndtri((np.arange(len(z)) + 0.5) / len(z)), np.sort(z))
    ax.set(xlabel="Standard normal quantile", ylabel=f"Whitened {name}")
    return ax.figure


def plot_moran(z: Array, lag: Array, morans_i: float, name: str, ax: Any) -> Any:
    """Plot the residuals `z`, which must have mean zero, against their spatial lag."""
    ax = one_panel(ax)
    ax.axhline(0, color=colours.REFERENCE, linewidth=0.7)
    ax.axvline(0, color=colours.REFERENCE, linewidth=0.7)
    _dots(ax, z, lag)
    label = f"Moran's I of these {name}s = {morans_i:z.3f}".replace("-", "\N{MINUS SIGN}")
    ax.axline((0, lag.mean()), slope=z @ lag / (z @ z), color=colours.VERMILION, label=label)
    ax.set(xlabel=f"{name.capitalize()}, in SDs", ylabel=f"Spatial lag of the {name}")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    return ax.figure
