"""Create or validate the Matplotlib axes that plots are drawn on."""

from typing import Any

import numpy as np

from bayesar.errors import InputError

#: With more units than this, their marks are small, and are pixels even in a PDF.
MANY_UNITS = 5000


def plain(text: Any) -> str:
    """Escape dollar signs, so that Matplotlib does not read the text as mathematics."""
    return str(text).replace("$", r"\$")


def given_axes(axes: Any) -> list[Any]:
    listed = list(np.ravel(np.array(axes, dtype=object)))
    if not listed or not all(hasattr(ax, "fill_between") for ax in listed):
        raise InputError(f"Pass Matplotlib axes, or a list of them, not a {type(axes).__name__}.")
    return listed


def panels(
    count: int, axes: Any, height: float = 1.9, width: float = 2.4, most_columns: int = 3
) -> list[Any]:
    """Return the user's axes, or new ones on a figure that notebooks show and pyplot releases.

    The sizes are a panel's, in inches. Three columns are as wide as the text of a journal's page.
    """
    if axes is not None:
        if len(listed := given_axes(axes)) < count:
            raise InputError(f"This plot has {count} panels. Pass axes for each, or none at all.")
        return listed[:count]
    from matplotlib import pyplot

    columns = min(2 if count == 4 else count, most_columns)
    rows = -(-count // columns)
    inches = max(width * columns, 4.2 if columns == 1 else 6), height * rows + 0.4
    figure, grid = pyplot.subplots(
        rows, columns, figsize=inches, layout="constrained", squeeze=False
    )
    pyplot.close(figure)
    figure.set_layout_engine("constrained", w_pad=0.08, h_pad=0.07)
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])


def one_panel(ax: Any) -> Any:
    return panels(1, ax, 3, 5)[0]


def zero_is_near(low: float, high: float) -> bool:
    """Whether an axis for this range can reach zero, and still give it two thirds of its length."""
    return bool(max(low, -high) <= (high - low) / 2)


def shared_legend(axes: list[Any], own_figure: bool, keys: list[Any] | None = None) -> None:
    """Put one legend below the figure if we created it, or else in the first panel."""
    handles = keys or [handle for ax in axes for handle in ax.get_legend_handles_labels()[0]]
    entries, figure = {handle.get_label(): handle for handle in handles}, axes[0].figure
    if own_figure:
        widest = 0.7 + 0.075 * max(map(len, entries))
        columns = max(int(figure.get_figwidth() / widest), 1)
        if sum(0.6 + 0.075 * len(text) for text in entries) < figure.get_figwidth():
            columns = len(entries)
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            columnspacing=1.2,
        )
    else:  # A map fills its panel, so its keys go beneath.
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)} if keys else {}
        axes[0].legend(entries.values(), entries, frameon=False, fontsize="small", **place)
