"""Plot posterior densities and traces, with one panel per parameter."""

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
    """Draw a density, smoothed within the draws' range to avoid bias at a parameter's bound."""
    low, q1, q3, high = np.quantile(draws, [0.0005, 0.25, 0.75, 0.9995])
    ends = max(low, q1 - 8 * (q3 - q1)), min(high, q3 + 8 * (q3 - q1))
    counts, edges = np.histogram(draws, 300, ends)
    step = edges[1] - edges[0]
    rule_of_thumb = min(draws.std(), (q3 - q1) / 1.35) * draws.size**-0.2 / step
    first_half = np.histogram(np.ravel(draws)[: draws.size // 2], edges)[0]

    def validation_error(width: float) -> float:
        """Score a bandwidth on held-out draws, since a narrow mode needs a small one."""
        return float(np.sum((_smoothed(first_half, width) - (counts - first_half)) ** 2))

    width = min(rule_of_thumb * np.array([1.1, 0.6, 0.35, 0.2, 0.1]), key=validation_error)
    heights = _smoothed(counts, width) / (draws.size * step)
    ax.fill_between(edges[1:] - step / 2, heights, color="0.8", label="posterior")
    ax.set(xlabel=plain(label), yticks=[])
    ax.locator_params("x", nbins=4)
    ax.spines[["left", "top", "right"]].set_visible(False)
    return np.array(ends)


def plot_posteriors(draws: Mapping[str, Array], estimates: pd.DataFrame, axes: Any) -> Any:
    """Plot each posterior density, with a vertical line for each column of `estimates`."""
    panel_axes = panels(len(draws), axes)
    for ax, (label, values) in zip(panel_axes, draws.items(), strict=True):
        _density(ax, label, values)
        for k, (method, marks) in enumerate(estimates.items()):
            if np.isfinite(value := marks.get(label, np.nan)):
                ax.axvline(value, color=f"C{k}", linestyle=_STYLES[k % 4], label=method)
        ax.set_ylim(bottom=0)
    shared_legend(panel_axes, axes is None)
    return panel_axes[0].figure


def plot_priors(
    draws: Mapping[str, Array], prior: Callable[[str, Array], Array | None], axes: Any
) -> Any:
    """Plot priors over posteriors. `prior(label, x)` is a density, or None if it is improper."""
    panel_axes = panels(len(draws), axes)
    for ax, (label, values) in zip(panel_axes, draws.items(), strict=True):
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
    shared_legend(panel_axes, axes is None)
    return panel_axes[0].figure


def plot_traces(draws: Mapping[str, Array], axes: Any) -> Any:
    panel_axes = panels(len(draws), axes, (3.3, 1.9))
    for ax, (label, values) in zip(panel_axes, draws.items(), strict=True):
        ax.plot(values.T, linewidth=0.4, alpha=0.7)
        ax.set(xlabel="draw", xlim=(0, values.shape[1]))
        ax.set_title(plain(label), fontsize="medium")
    return panel_axes[0].figure
