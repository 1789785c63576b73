"""Plot estimates with their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from bayesar.report.panels import given_axes, panels, plain


def _forest(ax: Any, rows: pd.DataFrame, names: list[str], reference: float | None) -> None:
    places = np.arange(len(rows))
    if reference is not None:
        ax.axvline(reference, color="0.6", linewidth=0.8)
    ax.hlines(places, rows.lower, rows.upper, color="C0")
    ax.plot(rows["mean"], places, "o", color="C0", markersize=4)
    ax.set_yticks(places, list(map(plain, names)))
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.locator_params("x", nbins=4)


def plot_estimates(table: pd.DataFrame, axes: Any) -> Any:
    """Plot a row per parameter, each on its own scale; or all together if given a single Axes."""
    if axes is not None and len(panel_axes := given_axes(axes)) == 1:
        _forest(panel_axes[0], table, list(table.index), 0)
        return panel_axes[0].figure
    panel_axes = panels(len(table), axes, (3.3, 1.1))
    for ax, label in zip(panel_axes, table.index, strict=True):
        _forest(ax, table.loc[[label]], [""], 0)
        ax.set_title(plain(label), fontsize="medium")
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
    return panel_axes[0].figure


def plot_impacts(table: pd.DataFrame, axes: Any) -> Any:
    """Plot a panel per term, since their scales differ, or all together if given a single Axes."""
    terms = table.index.unique("term")
    if axes is not None and len(panel_axes := given_axes(axes)) == 1:
        _forest(panel_axes[0], table, [f"{term}, {effect}" for term, effect in table.index], 0)
        return panel_axes[0].figure
    panel_axes = panels(len(terms), axes, (3.3, 1.5))
    for ax, term in zip(panel_axes, terms, strict=True):
        _forest(ax, table.loc[term], list(table.loc[term].index), 0)
        ax.set_title(plain(term), fontsize="medium")
    return panel_axes[0].figure


def plot_study(table: pd.DataFrame, labels: list[str], baseline: Any, axes: Any) -> Any:
    """Plot a panel per parameter and a row per prior, with a line at the baseline's mean."""
    names = list(table.prior.unique())
    panel_axes = panels(len(labels), axes, (3.3, 0.9 + 0.2 * len(names)))
    for ax, label in zip(panel_axes, labels, strict=True):
        rows = table[table.parameter == label]
        base = rows["mean"][[name == baseline for name in rows.prior]]
        _forest(ax, rows, list(rows.prior), base.iloc[0] if len(base) else None)
        ax.set_title(plain(label), fontsize="medium")
        if axes is None and not ax.get_subplotspec().is_first_col():
            ax.tick_params(labelleft=False)
    return panel_axes[0].figure


def plot_by_quantile(table: pd.DataFrame, axes: Any) -> Any:
    """Plot against tau. `table` is indexed by (tau, parameter): an estimate, `lower`, `upper`."""
    groups = table.groupby(level="parameter", sort=False)
    panel_axes = panels(len(groups), axes)
    for ax, (label, part) in zip(panel_axes, groups, strict=True):
        tau = part.index.get_level_values("tau")
        ax.fill_between(tau, part.lower, part.upper, alpha=0.25, linewidth=0)
        ax.plot(tau, part.iloc[:, 0], "o-", markersize=3)
        ax.set(xlabel="tau", title=plain(label))
    return panel_axes[0].figure
