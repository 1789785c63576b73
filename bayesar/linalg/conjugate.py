"""Solve many positive definite systems at once by preconditioned conjugate gradients."""

from collections.abc import Callable

import numpy as np

from bayesar.linalg import Array

_MOST_ITERATIONS = 5000


def conjugate_gradients(
    times: Callable[[Array], Array], diagonal: Array | float, b: Array, tolerance: float
) -> Array | None:
    """Solve the systems, which the last axis indexes, or return None if they do not converge.

    `times` applies the matrices. `diagonal`, their exact or approximate diagonal, preconditions.
    """
    x, residual = np.zeros_like(b), b.copy()
    direction = scaled = residual / diagonal
    norm2 = initial_norm2 = _inner(residual, scaled) + 1e-300
    for _ in range(_MOST_ITERATIONS):
        image = times(direction)
        step = norm2 / (_inner(direction, image) + 1e-300)
        x, residual = x + step * direction, residual - step * image
        scaled, previous_norm2 = residual / diagonal, norm2
        norm2 = _inner(residual, scaled)
        if (norm2 <= tolerance**2 * initial_norm2 + 1e-200).all():
            return x
        direction = scaled + norm2 / (previous_norm2 + 1e-300) * direction
    return None


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("ip,ip->p", a.reshape(-1, a.shape[-1]), b.reshape(-1, b.shape[-1]))
