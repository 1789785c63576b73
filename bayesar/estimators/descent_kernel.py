"""The inner loop of `descent`, compiled by Numba."""

import numba
import numpy as np

from bayesar.linalg import Array

_compiled = numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})


@_compiled
def _pull(out: Array, theta: Array, row: Array, weights: Array, step: float, tau: float) -> None:
    """For each path, the step times its weight times psi of its residual."""
    size, paths = theta.shape
    constant = row[size]
    for b in range(paths):
        out[b] = constant
    for j in range(size):
        entry = row[j]
        if entry != 0:
            for b in range(paths):
                out[b] += entry * theta[j, b]
    if tau >= 0:
        for b in range(paths):
            out[b] = tau - 1.0 if out[b] < 0 else tau
    for b in range(paths):
        out[b] *= step * weights[b]


@_compiled
def run(
    theta: Array,
    total: Array,
    directions: Array,
    rows: Array,
    weights: Array,
    steps: Array,
    tau: float,
) -> None:
    """A step for each unit, added into `total`. `theta` has a column a path; tau < 0 means none."""
    size, paths = theta.shape
    pulls = np.empty((rows.shape[1], paths))
    for i in range(len(rows)):
        for r in range(rows.shape[1]):
            _pull(pulls[r], theta, rows[i, r], weights[i], steps[i], tau)
        for j in range(size):
            for r in range(rows.shape[1]):
                entry = directions[i, r, j]
                for b in range(paths):
                    theta[j, b] += entry * pulls[r, b]
            for b in range(paths):
                total[j, b] += theta[j, b]
