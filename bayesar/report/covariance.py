"""Plots of a fitted error covariance."""

from typing import Any

import numpy as np
from scipy import special, stats

from bayesar.linalg import Array


def axes_or_new(ax: Any) -> Any:
    """The user's axes; or new ones, on a figure that a notebook shows and pyplot does not keep."""
    if ax is None:
        from matplotlib import pyplot

        figure, ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")
        pyplot.close(figure)
    return ax


def plot_polynomial(x: Array, curves: Array, nodes: Array, weights: Array, ax: Any) -> None:
    """`curves` has a row a draw. The spectrum is given as a quadrature rule."""
    low, middle, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    ax.plot(x, middle, color="C0", label="posterior median")
    ax.fill_between(x, low, high, color="C0", alpha=0.25, linewidth=0, label="95% band")
    # Wide enough to smooth over the gaps between a short rule's nodes.
    width = np.ptp(x) * max(0.015, 1.2 / len(nodes))
    density = stats.norm.pdf(x[:, None], nodes, width) @ np.abs(weights)
    ax.fill_between(
        x,
        0.3 * density / density.max(),
        color="0.85",
        zorder=0,
        transform=ax.get_xaxis_transform(),
        label="density of eigenvalues",
    )
    ax.set(xlabel="eigenvalue of (W + W')/2", ylabel="error variance", xlim=x[[0, -1]])
    if middle.max() > 100 * np.median(middle[density > density.max() / 2]):
        ax.set_yscale("log")  # Hubs' far eigenvalues would flatten all the rest.
    else:
        ax.set_ylim(bottom=0)
    ax.legend(frameon=False)


def plot_quantiles(z: Array, ax: Any) -> None:
    normal = special.ndtri((np.arange(len(z)) + 0.5) / len(z))
    ax.axline((0, 0), slope=1, color="0.6")
    ax.plot(normal, np.sort(z), ".", markersize=4, rasterized=len(z) > 5000)
    ax.set(xlabel="standard normal quantile", ylabel="whitened residual")
