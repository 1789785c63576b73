"""Find the local maxima of a cheap function on an interval, by a refined grid search."""

from collections.abc import Callable

import numpy as np

from bayesar.linalg import Array
from bayesar.linalg.domain import Domain

#: The grid, in the interval's unit coordinate. It is densest near -1 and 1, where the likelihood
#: changes fastest, and stops 2e-6 short of them.
SCAN = np.tanh(np.sinh(np.linspace(-2.63, 2.63, 161)))
_STEPS = np.linspace(0, 1, 33)


def searched(domain: Domain) -> tuple[float, float]:
    """Return the least and the greatest value that a search tries."""
    return domain.inner(SCAN[-1])


def at_edge(value: float, domain: Domain) -> bool:
    return abs(domain.to_unit(value)) > SCAN[-2]


def _refine_maximum(f: Callable[[Array], Array], scan: Array, best: Array) -> Array:
    """Locate the maximum between the neighbours of each scan[best]. `f` keeps shape (..., k)."""
    low, high = scan[np.maximum(best - 1, 0)], scan[np.minimum(best + 1, len(scan) - 1)]
    for _ in range(3):
        step = (high - low) / (len(_STEPS) - 1)
        values = f(low[..., None] + (high - low)[..., None] * _STEPS)
        best = np.clip(values.argmax(axis=-1), 1, len(_STEPS) - 2)
        low, high = low + step * (best - 1), low + step * (best + 1)
    # Finish with the vertex of a parabola through the best three points.
    left, top, right = (
        np.take_along_axis(values, best[..., None] + k, axis=-1)[..., 0] for k in (-1, 0, 1)
    )
    offset = (right - left) / (2 * np.maximum(2 * top - left - right, 1e-200))
    return low + step * (1 + np.clip(offset, -1, 1))


def highest(f: Callable[[Array], Array], domain: Domain) -> Array:
    """Return the global maximiser of each of a batch of functions, which `f` evaluates together."""
    scan = domain.from_unit(SCAN)
    return _refine_maximum(f, scan, f(scan).argmax(axis=-1))


def peaks(f: Callable[[Array], Array], domain: Domain, least_dip: float) -> Array:
    """Return the local maximisers, the highest first. An end counts if f rises towards it."""
    scan = domain.from_unit(SCAN)
    found = _refine_maximum(f, scan, prominent(f(scan), least_dip))
    return found[np.argsort(-f(found))]


def prominent(heights: Array, least: float) -> Array:
    """Return the indices of peaks separated from any higher point by a dip of at least `least`."""
    padded = np.concatenate([[-np.inf], heights, [-np.inf]])
    candidates = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))

    def is_prominent(k: int) -> bool:
        for side in (heights[:k][::-1], heights[k + 1 :]):
            higher = np.flatnonzero(side > heights[k])
            if higher.size and side[: higher[0] + 1].min() > heights[k] - least:
                return False
        return True

    return np.array([k for k in candidates.tolist() if is_prominent(k)], dtype=int)
