"""Coefficients across quantiles."""

import pandas as pd
from matplotlib.figure import Figure


def plot_across(table: pd.DataFrame, axes: list | None) -> Figure:
    """`table` is indexed by (tau, parameter), and has an estimate first, `lower` and `upper`."""
    groups = table.groupby(level="parameter", sort=False)
    if axes is None:
        from matplotlib import pyplot

        columns = min(3, len(groups))
        rows = -(-len(groups) // columns)
        size = 3.4 * columns, 2.5 * rows
        figure, grid = pyplot.subplots(
            rows, columns, figsize=size, layout="constrained", squeeze=False
        )
        pyplot.close(figure)
        axes = list(grid.ravel())
        for spare in axes[len(groups) :]:
            spare.remove()
    for ax, (label, part) in zip(axes, groups, strict=False):
        tau = part.index.get_level_values("tau")
        ax.fill_between(tau, part.lower, part.upper, alpha=0.25, linewidth=0)
        ax.plot(tau, part.iloc[:, 0], "o-", markersize=3)
        ax.set(xlabel="tau", title=label)
    return axes[0].figure
