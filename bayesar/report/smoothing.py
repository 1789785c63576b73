"""A smooth density of one parameter's draws.

It is a kernel estimate with the multiplicative correction of its bias by Jones, Linton and Nielsen
(1995), which allows a wide kernel. The kernel is the widest for which the curve gives every
interval the share of the draws that it holds, to within Monte Carlo error. So bumps that are noise
go, and a second mode stays. Where a sharp peak calls for a narrow kernel, the draws away from that
peak keep a wider one.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from bayesar.linalg import Array

_BINS = 800
#: The largest error in an interval's probability, times the root of the effective sample size. The
#: true density is typically 1.25 from its own draws, and a fitted one is nearer.
_TOLERANCE = 1.3


def _corrected(shares: Array, smooth: Callable[[Array], Array]) -> Array:
    pilot = smooth(shares)
    curve = pilot * smooth(shares / np.maximum(pilot, 1e-300)) / smooth(np.ones(_BINS))
    return curve * shares.sum() / curve.sum()


def _with_one_width(shares: Array, width: float) -> Array:
    """It reflects at the ends, which keeps the height where draws pile up at a bound."""
    return _corrected(shares, partial(ndimage.gaussian_filter1d, sigma=width))


def _with_own_widths(shares: Array, widths: Array) -> Array:
    bins = np.arange(_BINS)
    kernels = np.exp(-np.minimum(((bins[:, None] - bins) / widths) ** 2 / 2, 50))
    return _corrected(shares, (kernels / kernels.sum(axis=0)).dot)


def smooth_density(draws: Array, ess: float) -> tuple[Array, Array]:
    """Return points and the density there. They lie within the draws, and so within any bounds."""
    low, inner_low, q1, q3, inner_high, high = np.quantile(
        draws, [0.0005, 0.01, 0.25, 0.75, 0.99, 0.9995]
    )
    # A long tail is cut short, but never by so much that a far mode could be lost.
    reach = 8 * (q3 - q1)
    margin = 0.05 * (inner_high - inner_low)
    low = max(low, min(q1 - reach, inner_low - margin))
    high = min(high, max(q3 + reach, inner_high + margin))
    counts, edges = np.histogram(draws, _BINS, (low, high))
    shares, step = counts / draws.size, edges[1] - edges[0]
    # Chains that sit in different modes have hardly any ESS, and those modes must show.
    effective = np.clip(np.nan_to_num(ess), draws.size / 8, draws.size)
    sd = min(draws.std(), (q3 - q1) / 1.35)
    widest = max(min(2.5 * draws.size**-0.2, 0.5) * sd / step, 1.0)

    def widest_that_fits(curve_at: Callable[[float], Array], most: float) -> tuple[float, Array]:
        for width in np.geomspace(most, 1.0, 12):
            curve = curve_at(width)
            if np.ptp(np.cumsum(curve - shares)) <= _TOLERANCE / np.sqrt(effective):
                break
        return width, curve

    width, curve = widest_that_fits(partial(_with_one_width, shares), widest)
    if width < widest / 2:
        lowness = curve.max() / np.maximum(curve, 1e-6 * curve.max())
        curve = widest_that_fits(
            lambda least: _with_own_widths(shares, np.minimum(least * lowness, widest)), 2 * width
        )[1]
    return edges[1:] - step / 2, curve / step
