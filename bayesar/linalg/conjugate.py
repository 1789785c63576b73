"""Conjugate gradients for many positive definite systems at once, one along the last axis."""

from collections.abc import Callable

import numpy as np

from bayesar.linalg import Array

_MOST_ITERATIONS = 5000


def conjugate_gradients(
    times: Callable[[Array], Array], diagonal: Array | float, b: Array, tolerance: float
) -> Array | None:
    """None if they do not converge. `diagonal` is that of the matrices, or a guess at it."""
    x, rest = np.zeros_like(b), b.copy()
    direction = scaled = rest / diagonal
    size = first = _inner(rest, scaled) + 1e-300
    for _ in range(_MOST_ITERATIONS):
        image = times(direction)
        step = size / (_inner(direction, image) + 1e-300)
        x, rest = x + step * direction, rest - step * image
        scaled, before = rest / diagonal, size
        size = _inner(rest, scaled)
        if (size <= tolerance**2 * first + 1e-200).all():
            return x
        direction = scaled + size / (before + 1e-300) * direction
    return None


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("ip,ip->p", a.reshape(-1, a.shape[-1]), b.reshape(-1, b.shape[-1]))
