"""Plot posterior densities and traces, with one panel per parameter."""

from collections.abc import Callable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from bayesar.linalg import Array
from bayesar.report import colours
from bayesar.report.names import Names, zero_matters
from bayesar.report.panels import panels, shared_legend, zero_is_near
from bayesar.report.smoothing import smooth_density
from bayesar.report.ticks import space_the_ticks


def _density(ax: Any, draws: Array, ess: float, title: str) -> tuple[float, float]:
    """Draw a density with its equal-tailed 95% interval, and return the range that it covers."""
    x, heights = smooth_density(draws, ess)
    ax.fill_between(x, heights, facecolor=colours.OUTSIDE, linewidth=0)
    lower, upper = np.quantile(draws, [0.025, 0.975])
    inside = np.concatenate([[lower], x[(x > lower) & (x < upper)], [upper]])
    shade = {"facecolor": colours.INSIDE, "linewidth": 0, "label": "95% interval"}
    ax.fill_between(inside, np.interp(inside, x, heights), **shade)
    ax.plot(x, heights, color=colours.BLUE, linewidth=1.2, label="posterior")
    ax.set(xlabel=title, yticks=[])
    ax.spines[["left", "top", "right"]].set_visible(False)
    return x[0], x[-1]


def _zero_line(ax: Any, label: str, low: float, high: float) -> None:
    if zero_matters(label) and zero_is_near(low, high):
        ax.axvline(0, color=colours.REFERENCE, linewidth=0.7)


def plot_posteriors(
    draws: Mapping[str, Array],
    ess: Mapping[str, float],
    estimates: pd.DataFrame,
    names: Names,
    axes: Any,
) -> Any:
    """Plot each posterior density, with a vertical line for each column of `estimates`."""
    panel_axes = panels(len(draws), axes)
    for ax, (label, values) in zip(panel_axes, draws.items(), strict=True):
        for (method, marks), (colour, dash) in zip(estimates.items(), cycle(colours.MARKS)):
            if np.isfinite(value := marks.get(label, np.nan)):
                style = {"color": colour, "linestyle": dash, "linewidth": 1.2, "zorder": 3}
                ax.axvline(value, label=str(method).upper(), **style)
        _zero_line(ax, label, *_density(ax, values, ess[label], names.title(label)))
        ax.set_ylim(bottom=0)
        space_the_ticks(ax)
    shared_legend(panel_axes, axes is None)
    return panel_axes[0].figure


def plot_priors(
    draws: Mapping[str, Array],
    ess: Mapping[str, float],
    prior: Callable[[str, Array], Array | None],
    names: Names,
    axes: Any,
) -> Any:
    """Plot priors over posteriors. `prior(label, x)` is a density, or None if it is improper."""
    panel_axes = panels(len(draws), axes)
    for ax, (label, values) in zip(panel_axes, draws.items(), strict=True):
        low, high = _density(ax, values, ess[label], names.title(label))
        x, top = np.linspace(2 * low - high, 2 * high - low, 400), ax.get_ylim()[1]
        if (density := prior(label, x)) is None:
            ax.set_title("improper prior", color=colours.VERMILION, fontsize="small")
        else:
            inside = np.flatnonzero(density > 0)
            shown = slice(max(inside[0] - 1, 0), inside[-1] + 2) if inside.size else slice(None)
            ax.plot(
                x[shown], density[shown], "--", color=colours.VERMILION, label="prior", zorder=3
            )
            top = np.clip(1.05 * density.max(), top, 3 * top)
        _zero_line(ax, label, low, high)
        ax.set_ylim(-0.01 * top, top)
        space_the_ticks(ax)
    shared_legend(panel_axes, axes is None)
    return panel_axes[0].figure


def plot_traces(draws: Mapping[str, Array], names: Names, axes: Any) -> Any:
    panel_axes = panels(len(draws), axes, 1.6)
    for ax, (label, values) in zip(panel_axes, draws.items(), strict=True):
        for chain, colour in zip(values, cycle(colours.CHAINS)):
            ax.plot(chain, color=colour, linewidth=0.4, alpha=0.7)
        ax.set(xlabel="Draw", xlim=(0, values.shape[1]))
        ax.set_title(names.title(label), fontsize="medium")
    return panel_axes[0].figure
