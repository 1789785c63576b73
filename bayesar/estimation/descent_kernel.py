"""The inner loop of `descent`, compiled by Numba."""

import numba
import numpy as np

from bayesar.linalg import Array

#: The number of terms per unit. They are unrolled so that one pass over the paths does all three.
TERMS = 3


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def run(
    theta: Array,
    total: Array,
    directions: Array,
    rows: Array,
    weights: Array,
    steps: Array,
    tau: float,
) -> None:
    """Take an SGD step for each unit, updating `theta` and its running sum `total` in place.

    `theta` has a column per path. `tau` is the quantile, or negative for linear equations.
    """
    size, paths = theta.shape
    first, second, third = np.empty(paths), np.empty(paths), np.empty(paths)
    for i in range(len(rows)):
        a, b, c = rows[i, 0, size], rows[i, 1, size], rows[i, 2, size]
        for k in range(paths):
            first[k], second[k], third[k] = a, b, c
        for j in range(size):
            a, b, c, values = rows[i, 0, j], rows[i, 1, j], rows[i, 2, j], theta[j]
            for k in range(paths):
                value = values[k]
                first[k] += a * value
                second[k] += b * value
                third[k] += c * value
        if tau >= 0:
            for k in range(paths):
                first[k] = tau - (first[k] < 0)
                second[k] = tau - (second[k] < 0)
                third[k] = tau - (third[k] < 0)
        step, unit_weights = steps[i], weights[i]
        for k in range(paths):
            length = step * unit_weights[k]
            first[k] *= length
            second[k] *= length
            third[k] *= length
        for j in range(size):
            a, b, c = directions[i, 0, j], directions[i, 1, j], directions[i, 2, j]
            values, sums = theta[j], total[j]
            for k in range(paths):
                value = values[k] + a * first[k] + b * second[k] + c * third[k]
                values[k] = value
                sums[k] += value
