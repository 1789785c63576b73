"""Plot SARg's fitted covariance polynomial over the density of the eigenvalues."""

from typing import Any

import numpy as np
from scipy import stats

from bayesar.linalg import Array
from bayesar.report import colours
from bayesar.report.panels import one_panel


def plot_polynomial(x: Array, curves: Array, nodes: Array, weights: Array, ax: Any) -> Any:
    """`curves` has a row per draw. `nodes` and `weights` are a quadrature rule for the spectrum."""
    ax = one_panel(ax)
    low, middle, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    ax.plot(x, middle, color=colours.BLUE, label="posterior median")
    ax.fill_between(x, low, high, color=colours.BLUE, alpha=0.25, linewidth=0, label="95% band")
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
    ax.set(xlabel="Eigenvalue of (W + W')/2", ylabel="Error variance", xlim=x[[0, -1]])
    if middle.max() > 100 * np.median(middle[density > density.max() / 2]):
        ax.set_yscale("log")  # The extreme eigenvalues of hubs would flatten the rest.
    else:
        ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax.figure
