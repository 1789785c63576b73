"""Marginal posteriors, with point estimates marked."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from bayesar.linalg import Array

_STYLES = ("-", "--", ":", "-.")


def plot_densities(draws: Mapping[str, Array], estimates: pd.DataFrame, title: str) -> Figure:
    """A panel for each row of `estimates`, and in it a line for each of its columns."""
    columns = min(3, len(estimates) + 1)
    rows = -(-(len(estimates) + 1) // columns)
    figure = Figure(figsize=(3.3 * columns, 2.4 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for panel, (label, marks) in zip(panels, estimates.iterrows(), strict=False):
        values = draws[label].ravel()
        low, high = np.quantile(values, [0.0005, 0.9995])
        x = np.linspace(low, high, 200)
        panel.fill_between(x, stats.gaussian_kde(values)(x), color="0.82", label="posterior")
        for k, (method, value) in enumerate(marks.items()):
            panel.axvline(value, color=f"C{k}", linestyle=_STYLES[k % len(_STYLES)], label=method)
        panel.set(xlabel=label, yticks=[], ylim=(0, None))
        panel.spines[["left", "top", "right"]].set_visible(False)
    for panel in panels[len(estimates) :]:
        panel.set_axis_off()
    panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.suptitle(title)
    return figure
