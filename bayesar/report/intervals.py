"""Plot estimates with their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from bayesar.report import colours
from bayesar.report.names import Names, symbol, zero_matters
from bayesar.report.panels import given_axes, panels, shared_legend, zero_is_near
from bayesar.report.ticks import space_the_ticks

_ROW_WIDTH = 40


def _zero_line(ax: Any) -> None:
    ax.axvline(0, color=colours.REFERENCE, linewidth=0.7)


def _forest(ax: Any, rows: pd.DataFrame, texts: list[str]) -> None:
    places = np.arange(len(rows))
    ax.hlines(places, rows.lower, rows.upper, color=colours.BLUE)
    ax.plot(rows["mean"], places, "o", color=colours.BLUE, markersize=4)
    ax.set_yticks(places, texts)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    space_the_ticks(ax)


def _name_the_rows_once(panel_axes: list[Any]) -> None:
    for ax in panel_axes:
        ax.tick_params(labelleft=ax.get_subplotspec().is_first_col())


def plot_estimates(table: pd.DataFrame, names: Names, axes: Any) -> Any:
    """Plot a row per parameter, each on its own scale; or all together if given a single Axes."""
    caption = "Estimate and 95% interval"
    if axes is not None and len(panel_axes := given_axes(axes)) == 1:
        if any(map(zero_matters, table.index)):
            _zero_line(panel_axes[0])
        _forest(
            panel_axes[0], table, [names.drawn(names.label(k), _ROW_WIDTH) for k in table.index]
        )
        panel_axes[0].set_xlabel(caption)
        return panel_axes[0].figure
    panel_axes = panels(len(table), axes, 0.95)
    for ax, label in zip(panel_axes, table.index, strict=True):
        if zero_matters(label):
            _zero_line(ax)
        _forest(ax, table.loc[[label]], [""])
        ax.set_title(names.title(label), fontsize="medium")
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
    if axes is None:
        panel_axes[0].figure.supxlabel(caption, fontsize="medium")
    return panel_axes[0].figure


def plot_impacts(table: pd.DataFrame, outcome: str, names: Names, axes: Any) -> Any:
    """Plot a panel per term, since their scales differ, or all together if given a single Axes."""
    table = table[[names.row(effect) is not None for _, effect in table.index]]
    terms = table.index.unique("term")
    caption = names.drawn(f"Impact on {outcome}, with 95% interval", 60)
    if axes is not None and len(panel_axes := given_axes(axes)) == 1:
        texts = [f"{names.covariate(term)}, {names.row(effect)}" for term, effect in table.index]
        _zero_line(panel_axes[0])
        _forest(panel_axes[0], table, [names.drawn(text, _ROW_WIDTH) for text in texts])
        panel_axes[0].set_xlabel(caption)
        return panel_axes[0].figure
    panel_axes = panels(len(terms), axes, 0.7 + 0.2 * len(table.index.unique("effect")))
    for ax, term in zip(panel_axes, terms, strict=True):
        rows = table.loc[term]
        _zero_line(ax)
        _forest(ax, rows, [names.drawn(names.row(effect)) for effect in rows.index])
        ax.set_title(names.drawn(names.covariate(term)), fontsize="medium")
    if axes is None:
        _name_the_rows_once(panel_axes)
        panel_axes[0].figure.supxlabel(caption, fontsize="medium")
    return panel_axes[0].figure


def plot_study(
    table: pd.DataFrame, labels: list[str], baseline: Any, names: Names, axes: Any
) -> Any:
    """Plot a panel per parameter and a row per prior, with a line at the baseline's mean."""
    panel_axes = panels(len(labels), axes, 0.9 + 0.2 * table.prior.nunique())
    for ax, label in zip(panel_axes, labels, strict=True):
        rows = table[table.parameter == label]
        if zero_matters(label) and zero_is_near(rows.lower.min(), rows.upper.max()):
            _zero_line(ax)
        for mean in rows["mean"][[name == baseline for name in rows.prior]]:
            style = {"color": colours.VERMILION, "linestyle": "--", "linewidth": 1}
            ax.axvline(mean, label=names.drawn(f"mean under {baseline!r}", 60), **style)
        _forest(ax, rows, [names.drawn(name, _ROW_WIDTH) for name in rows.prior])
        ax.lines[-1].set_label("posterior mean and interval")
        ax.set_title(names.title(label), fontsize="medium")
    if axes is None:
        _name_the_rows_once(panel_axes)
        shared_legend(panel_axes, True)
    return panel_axes[0].figure


def plot_by_quantile(table: pd.DataFrame, names: Names, axes: Any) -> Any:
    """Plot against tau. `table` is indexed by (tau, parameter): an estimate, `lower`, `upper`."""
    groups = table.groupby(level="parameter", sort=False)
    panel_axes = panels(len(groups), axes, 2.1)
    for ax, (label, part) in zip(panel_axes, groups, strict=True):
        tau = part.index.get_level_values("tau")
        ax.fill_between(tau, part.lower, part.upper, facecolor=colours.INSIDE, linewidth=0)
        if len(tau) == 1:  # A band would have no width.
            ax.vlines(tau, part.lower, part.upper, color=colours.BLUE)
        ax.plot(tau, part.iloc[:, 0], "o-", color=colours.BLUE, markersize=3)
        if zero_matters(label) and zero_is_near(part.lower.min(), part.upper.max()):
            ax.axhline(0, color=colours.REFERENCE, linewidth=0.7)
        ax.set_xlabel(f"Quantile {symbol('tau')}")
        ax.set_title(names.title(label), fontsize="medium")
    return panel_axes[0].figure
