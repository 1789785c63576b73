"""Plot residuals unit by unit: a normal quantile plot, a Moran scatterplot and maps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from bayesar.linalg import Array
from bayesar.report.panels import one_panel, panels, plain

_MANY = 5000


def _dots(ax: Any, x: Array, y: Array) -> None:
    many = len(x) > _MANY
    ax.plot(x, y, ".", markersize=1.5 if many else 5, alpha=0.3 if many else 0.7, rasterized=many)


def plot_quantiles(z: Array, ax: Any) -> Any:
    ax = one_panel(ax)
    ax.axline((0, 0), slope=1, color="0.6")
    _dots(ax, special.ndtri((np.arange(len(z)) + 0.5) / len(z)), np.sort(z))
    ax.set(xlabel="standard normal quantile", ylabel="whitened residual")
    return ax.figure


def plot_moran(z: Array, lag: Array, morans_i: float, ax: Any) -> Any:
    """Plot the residuals `z`, which must have mean zero, against their spatial lag."""
    ax = one_panel(ax)
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.axvline(0, color="0.8", linewidth=0.8)
    _dots(ax, z, lag)
    ax.axline(
        (0, lag.mean()), slope=z @ lag / (z @ z), color="C3", label=f"Moran's I = {morans_i:.3f}"
    )
    ax.set(xlabel="residual, in SDs", ylabel="its spatial lag")
    ax.legend(frameon=False)
    return ax.figure


def plot_maps(geometry: Any, layers: Mapping[str, Array], outcome: str, axes: Any) -> Any:
    """Draw a map of each layer. The keys of `layers` are "outcome" and "residual"."""
    import geopandas

    panel_axes = panels(len(layers), axes, (4.6, 4))
    for ax, (name, values) in zip(panel_axes, layers.items(), strict=True):
        limit = np.nanmax(np.abs(values))
        diverging = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        scale: dict[str, Any] = diverging if name == "residual" else {}
        edges = (
            {"edgecolor": "0.4", "linewidth": 0.3}
            if len(values) < 1000 and "Polygon" in str(set(geometry.geom_type))
            else {}
        )
        frame = geopandas.GeoDataFrame({"value": values}, geometry=geometry)
        if np.isnan(values).any():
            scale["missing_kwds"] = {"color": "0.85"}
        frame.plot("value", ax=ax, legend=True, legend_kwds={"shrink": 0.7}, **scale, **edges)
        ax.set_title(plain(outcome if name == "outcome" else name), fontsize="medium")
        ax.set_axis_off()
    return panel_axes[0].figure
