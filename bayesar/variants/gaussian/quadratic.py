"""Compute the diagonals that centre quadratic moments, and solve quadratic equations.

A moment e'Ae has mean zero if A has a zero trace or, under heteroskedasticity, a zero diagonal. Low
powers of W make up most of A's diagonal and are computed exactly. Probes estimate the rest.
Where many are needed, each has signs on the units of one colour only, as in `linalg.colouring`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesar.linalg import EXACT_UP_TO, Array
from bayesar.linalg.network import Network
from bayesar.linalg.parallel import run_all
from bayesar.linalg.probes import random_signs, unit_blocks, unit_vectors
from bayesar.linalg.series import square_if_cheap

_BATCHES = 8
_FEWEST_COLOURS, _FEWEST_UNITS_TO_COLOUR = 16, 2_000


@dataclass(frozen=True)
class Diagonal:
    values: Array
    #: A weighted sum of the estimate from each batch of probes. Their spread measures the error.
    sums: Array


def is_exact(n: int, probes: int) -> bool:
    return n <= EXACT_UP_TO or 2 * probes >= n


def diagonal(
    times: Callable[[Array], Array],
    network: Network,
    leading: Array,
    weights: Array,
    probes: int,
    seed: int,
) -> Diagonal:
    """Estimate diag(A), where `times` applies A and sum_k leading[k] W^(k + 1) approximates it."""
    n, W = network.n, network.W
    if is_exact(n, probes):
        parts = run_all(
            lambda units: np.diagonal(times(unit_vectors(n, units)), -units.start).copy(),
            unit_blocks(n),
            "Centring the moments",
            threads=False,
        )
        return Diagonal(np.concatenate(parts), np.zeros(_BATCHES))
    known = power_diagonals(network)
    leading = leading[: len(known)]
    width = -(-probes // _BATCHES)
    step = max(1, min(width, 2_000_000 // n))
    colour = None
    if width >= _FEWEST_COLOURS and n >= _FEWEST_UNITS_TO_COLOUR:
        from bayesar.linalg.colouring import colours  # Numba is slow to import.

        colour = colours(network, width)[:, None]

    def batch(k: int) -> Array:
        total = np.zeros(n)
        for start in range(0, width, step):
            Z = random_signs(n, min(step, width - start), 3, seed, k, start)
            if colour is not None:
                Z *= colour == start + np.arange(Z.shape[1])
            approximation = np.zeros_like(Z)
            for coefficient in leading[::-1]:
                approximation = W @ (approximation + coefficient * Z)
            total += np.einsum("ij,ij->i", Z, times(Z) - approximation)
        return total / width if colour is None else total

    rest = np.array(run_all(batch, range(_BATCHES), "Centring the moments", threads=n > 50_000))
    return Diagonal(leading @ known[: len(leading)] + rest.mean(axis=0), rest @ weights)


def power_diagonals(network: Network) -> Array:
    """Return the diagonals of W and W^2, and of W^3 and W^4 if they are cheap."""
    if "diagonals" not in network.memo:
        A = network.spectral_form  # Its powers have the same diagonals as W's.
        AT = A if network.similar else network.transpose
        rows = [np.zeros(network.n), A.multiply(AT).sum(axis=1)]
        if (square := square_if_cheap(A, 3e7)) is not None:
            fourth = square.power(2) if network.similar else square.multiply(square.T)
            rows += [square.multiply(AT).sum(axis=1), fourth.sum(axis=1)]
        network.memo["diagonals"] = np.array(rows)
    return network.memo["diagonals"]


def roots(a: float, b: float, c: float) -> tuple[float, float]:
    """Solve a x^2 + b x + c = 0, nearest zero first. Complex roots give the vertex twice."""
    discriminant = b * b - 4 * a * c
    if discriminant < 0:
        return -b / (2 * a), -b / (2 * a)
    q = -(b + np.copysign(np.sqrt(discriminant), b)) / 2
    return (c / q if q else 0.0), (q / a if a else np.inf)
