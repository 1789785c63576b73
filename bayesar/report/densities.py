"""Plots of a posterior's draws, a panel a label."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from bayesar.linalg import Array
from bayesar.report.panels import panels, plain, shared_legend

_STYLES = ("-", "--", ":", "-.")


def _smoothed(counts: Array, width: float) -> Array:
    return ndimage.gaussian_filter1d(counts.astype(float), max(width, 0.5))


def _density(ax: Any, label: str, draws: Array) -> Array:
    """Smoothed within the draws' own range, so that it neither leaks nor sags at a bound."""
    low, first, third, high = np.quantile(draws, [0.0005, 0.25, 0.75, 0.9995])
    ends = max(low, first - 8 * (third - first)), min(high, third + 8 * (third - first))
    counts, edges = np.histogram(draws, 300, ends)
    step = edges[1] - edges[0]
    usual = min(draws.std(), (third - first) / 1.35) * draws.size**-0.2 / step
    early = np.histogram(np.ravel(draws)[: draws.size // 2], edges)[0]

    def misfit(width: float) -> float:
        """Of half of the draws, smoothed, to the other half. A narrow mode needs a narrow width."""
        return float(np.sum((_smoothed(early, width) - (counts - early)) ** 2))

    width = min(usual * np.array([1.1, 0.6, 0.35, 0.2, 0.1]), key=misfit)
    heights = _smoothed(counts, width) / (draws.size * step)
    ax.fill_between(edges[1:] - step / 2, heights, color="0.8", label="posterior")
    ax.set(xlabel=plain(label), yticks=[])
    ax.locator_params("x", nbins=4)
    ax.spines[["left", "top", "right"]].set_visible(False)
    return np.array(ends)


def plot_posteriors(draws: Mapping[str, Array], estimates: pd.DataFrame, axes: Any) -> Any:
    """With a line for each column of `estimates`."""
    own = panels(len(draws), axes)
    for ax, (label, values) in zip(own, draws.items(), strict=True):
        _density(ax, label, values)
        for k, (method, marks) in enumerate(estimates.items()):
            if np.isfinite(value := marks.get(label, np.nan)):
                ax.axvline(value, color=f"C{k}", linestyle=_STYLES[k % 4], label=method)
        ax.set_ylim(bottom=0)
    shared_legend(own, axes is None)
    return own[0].figure


def plot_priors(
    draws: Mapping[str, Array], prior: Callable[[str, Array], Array | None], axes: Any
) -> Any:
    """`prior` gives a label's density at some points, or None if it is improper."""
    own = panels(len(draws), axes)
    for ax, (label, values) in zip(own, draws.items(), strict=True):
        low, high = _density(ax, label, values)
        x, top = np.linspace(2 * low - high, 2 * high - low, 400), ax.get_ylim()[1]
        if (density := prior(label, x)) is None:
            ax.text(0.02, 0.95, "improper prior", color="C3", transform=ax.transAxes, va="top")
        else:
            inside = np.flatnonzero(density > 0)
            shown = slice(max(inside[0] - 1, 0), inside[-1] + 2) if inside.size else slice(None)
            ax.plot(x[shown], density[shown], color="C3", label="prior", zorder=3)
            top = np.clip(1.05 * density.max(), top, 3 * top)
        ax.set_ylim(-0.01 * top, top)
    shared_legend(own, axes is None)
    return own[0].figure


def plot_traces(draws: Mapping[str, Array], axes: Any) -> Any:
    own = panels(len(draws), axes, (3.3, 1.9))
    for ax, (label, values) in zip(own, draws.items(), strict=True):
        ax.plot(values.T, linewidth=0.4, alpha=0.7)
        ax.set(xlabel="draw", xlim=(0, values.shape[1]))
        ax.set_title(plain(label), fontsize="medium")
    return own[0].figure
