"""Create or validate the Matplotlib axes that plots are drawn on."""

from typing import Any

import numpy as np

from bayesar.errors import InputError


def plain(text: Any) -> str:
    """Escape dollar signs, so that Matplotlib does not read the text as mathematics."""
    return str(text).replace("$", r"\$")


def given_axes(axes: Any) -> list[Any]:
    listed = list(np.ravel(np.array(axes, dtype=object)))
    if not listed or not all(hasattr(ax, "fill_between") for ax in listed):
        raise InputError(f"Pass Matplotlib axes, or a list of them, not a {type(axes).__name__}.")
    return listed


def panels(count: int, axes: Any, size: tuple[float, float] = (3.3, 2.4)) -> list[Any]:
    """Return the user's axes, or new ones on a figure that notebooks show and pyplot releases."""
    if axes is not None:
        if len(listed := given_axes(axes)) < count:
            raise InputError(f"This plot has {count} panels. Pass axes for each, or none at all.")
        return listed[:count]
    from matplotlib import pyplot

    columns = 2 if count == 4 else min(3, count)
    rows = -(-count // columns)
    inches = max(size[0] * columns, 4.5), max(size[1] * rows, 3)
    figure, grid = pyplot.subplots(
        rows, columns, figsize=inches, layout="constrained", squeeze=False
    )
    pyplot.close(figure)
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])


def one_panel(ax: Any) -> Any:
    return panels(1, ax, (6, 3.8))[0]


def shared_legend(axes: list[Any], own_figure: bool) -> None:
    """Put one legend below the figure if we created it, or else in the first panel."""
    entries = {k: v for ax in axes for v, k in zip(*ax.get_legend_handles_labels(), strict=True)}
    if own_figure:
        axes[0].figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=5, frameon=False
        )
    else:
        axes[0].legend(entries.values(), entries, frameon=False, fontsize="small")
