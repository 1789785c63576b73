"""Draw values on the units' shapes, with scales of colour that a few outliers cannot flatten."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesar.linalg import Array
from bayesar.report import colours
from bayesar.report.panels import MANY_UNITS, panels, shared_legend

#: How the units with no value are drawn: as areas, and as points.
_MISSING = {"facecolor": "0.6"}, {"marker": "s", "facecolor": "0.6"}
_DROPPED = {"facecolor": "white", "hatch": "xxxxx"}, {"marker": "X", "facecolor": "white"}
_SOURCE = {"facecolor": "white"}, {"marker": "*", "facecolor": "black"}


@dataclass(frozen=True)
class Scale:
    """Values beyond the ends have the end's colour, and the colour bar has an arrow there."""

    low: float
    high: float
    colours: str
    #: For a logarithmic scale, the size below which it is linear.
    linear_below: float | None = None

    @staticmethod
    def about_zero(values: Array) -> "Scale":
        """End at four times the median size, which for normal values is 2.7 SDs."""
        sizes = np.abs(values[np.isfinite(values)])
        end = min(sizes.max(), 4 * np.median(sizes)) or sizes.max() or 1.0
        return Scale(-end, end, colours.DIVERGING)

    @staticmethod
    def within_fences(values: Array) -> "Scale":
        """End where a box plot's whiskers would."""
        least, q1, q3, most = np.nanquantile(values, [0, 0.25, 0.75, 1])
        reach = 1.5 * (q3 - q1) or np.inf
        return Scale(max(least, q1 - reach), min(most, q3 + reach), colours.SEQUENTIAL)

    @staticmethod
    def logarithmic(values: Array) -> "Scale":
        """Show two or three powers of ten, for values that die away with distance."""
        end = np.abs(values).max(initial=0) or 1.0
        return Scale(-end, end, colours.DIVERGING, 10 ** np.floor(np.log10(end) - 2))


@dataclass(frozen=True)
class Layer:
    """One map. Its texts are ready for Matplotlib."""

    title: str
    #: A value for each shape. NaN marks a missing outcome.
    values: Array
    scale: Scale
    #: The position of a unit that is marked and not coloured, and the legend's words for it.
    source: tuple[int, str] | None = None


def plot_maps(geometry: Any, dropped: Any, layers: Sequence[Layer], axes: Any) -> Any:
    """Draw a map of each layer. `dropped` has the shapes of any units that the fit left out."""
    import geopandas

    shapes = geopandas.GeoSeries(geometry)
    left, bottom, right, top = shapes.total_bounds
    tallness = np.clip((top - bottom) / ((right - left) or 1), 0.5, 1.2)
    is_wide = tallness < 0.6  # Such a map takes the figure's whole width.
    width = 6.4 if is_wide else 4.2 if len(layers) == 1 else 3.6
    panel_axes = panels(len(layers), axes, 0.5 + 0.8 * width * tallness, width, 2 - is_wide)
    keys = []
    for ax, layer in zip(panel_axes, layers, strict=True):
        coloured = np.isfinite(layer.values)
        others = [(shapes[~coloured], _MISSING, "outcome missing")]
        if dropped is not None:
            others.append((geopandas.GeoSeries(dropped), _DROPPED, "dropped from the fit"))
        if layer.source:
            coloured[layer.source[0]] = False
            others.append((shapes.iloc[[layer.source[0]]], _SOURCE, layer.source[1]))
        _colour(ax, shapes[coloured], layer.values[coloured], layer.scale)
        keys += [_mark(ax, *other, len(shapes)) for other in others if len(other[0])]
        ax.set_title(layer.title, fontsize="medium")
        ax.set_axis_off()
    if keys:
        shared_legend(panel_axes, axes is None, keys)
    return panel_axes[0].figure


def _are(shapes: Any, kind: str) -> bool:
    return bool(shapes.geom_type.dropna().str.endswith(kind).all())


def _dot_area(count: int) -> float:
    return float(np.clip(30_000 / count, 1, 50))


def _colour(ax: Any, shapes: Any, values: Array, scale: Scale) -> None:
    import geopandas
    from matplotlib import cm, colors, ticker

    norm = (
        colors.Normalize(scale.low, scale.high)
        if scale.linear_below is None
        else colors.SymLogNorm(scale.linear_below, 0.7, scale.low, scale.high)
    )
    count = len(shapes)
    style: dict[str, Any] = {"rasterized": count > MANY_UNITS}
    if _are(shapes, "Polygon") or _are(shapes, "Point"):
        style |= {"edgecolor": "0.35", "linewidth": min(0.4, 8 / count**0.5) * (count < 20_000)}
    if _are(shapes, "Point"):
        style["markersize"] = _dot_area(count)
    frame = geopandas.GeoDataFrame({"value": values}, geometry=shapes.array)
    frame.plot("value", ax=ax, cmap=scale.colours, norm=norm, **style)

    beyond = int(values.min() < scale.low) + 2 * int(values.max() > scale.high)
    bar = ax.figure.colorbar(
        cm.ScalarMappable(norm, scale.colours),
        ax=ax,
        shrink=0.75,
        extend=("neither", "min", "max", "both")[beyond],
    )
    bar.outline.set_linewidth(0.4)
    if scale.linear_below is not None:
        bar.formatter = ticker.StrMethodFormatter("{x:g}")
        if values.any():  # Leave out the half of the bar that no value is in.
            bar.ax.set_ylim(scale.low * (values.min() < 0), scale.high * (values.max() > 0))


def _mark(ax: Any, shapes: Any, styles: tuple[dict, dict], label: str, count: int) -> Any:
    """Draw units that have no colour, and return their entry for the legend."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    area, point = styles
    edge: dict[str, Any] = {"edgecolor": "0.15", "linewidth": 0.5}
    drawable, aspect = shapes[~(shapes.isna() | shapes.is_empty)], ax.get_aspect()
    if _are(shapes, "Polygon"):
        if len(drawable):
            drawable.plot(ax=ax, aspect=aspect, **area, **edge)
        if styles is not _SOURCE:
            return Patch(label=label, **area, **edge)
    marker, fill = point["marker"], point["facecolor"]
    if len(drawable):
        size = 70 if styles is _SOURCE else max(_dot_area(count), 25)
        drawable.representative_point().plot(
            ax=ax, aspect=aspect, zorder=3, marker=marker, color=fill, markersize=size, **edge
        )
    return Line2D([], [], ls="", marker=marker, ms=8, mfc=fill, mec="0.15", mew=0.5, label=label)
