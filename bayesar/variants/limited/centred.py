"""Update the parameters given z, in Numba. Given z, the model is the ordinary SAR or SEM.

The coefficients with normal or flat priors are integrated out. The other parameters, which include
rho and sigma, are updated by slice sampling (Neal, 2003), and those coefficients are then drawn
from their normal distribution.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesar.linalg import Array
from bayesar.linalg.curve import evaluate_one
from bayesar.variants.limited.equation import Equation
from bayesar.variants.limited.prior_arrays import PriorArrays, log_prior
from bayesar.variants.limited.sweep import Links, inner

_log_determinant = inner(evaluate_one)


class Target(NamedTuple):
    """All that the compiled updates need to know of the posterior."""

    equation: Equation
    #: W and its transpose.
    outgoing: Links
    incoming: Links
    prior: PriorArrays
    #: The table of the log-determinant, and the centre of rho's interval.
    table: Array
    centre: float
    #: The positions of the coefficients that are integrated out.
    conjugate: Array
    #: A row for each line in theta that is slice sampled, about one posterior SD long.
    directions: Array


def fixed_products(equation: Equation) -> Array:
    """Return the inner products of the columns of [X, z] - rho [lagged_X, W z], by power of rho.

    The last row of each matrix is for z, and `update_products` fills it in.
    """
    X, lagged = equation.X, equation.lagged_X
    products = [X.T @ X, -X.T @ lagged - lagged.T @ X, lagged.T @ lagged]
    return np.pad(products, ((0, 0), (0, 1), (0, 1)))


@inner
def spatial_lag(z: Array, W: Links, shift: Array, lag: Array) -> None:
    for i in range(len(z)):
        total = shift[i]
        for k in range(W.starts[i], W.starts[i + 1]):
            total += W.weights[k] * z[W.units[k]]
        lag[i] = total


@inner
def fill_errors(theta: Array, z: Array, lag: Array, equation: Equation, errors: Array) -> None:
    X, lagged_X, shift, _ = equation
    for i in range(len(z)):
        total = z[i] + shift[i] - theta[-2] * lag[i]
        for j in range(X.shape[1]):
            total -= (X[i, j] - theta[-2] * lagged_X[i, j]) * theta[j]
        errors[i] = total


@inner
def update_products(z: Array, lag: Array, equation: Equation, products: Array) -> None:
    X, lagged_X, shift, _ = equation
    p = X.shape[1]
    plain, mixed, lagged = products[0, p], products[1, p], products[2, p]
    for j in range(p + 1):
        plain[j] = mixed[j] = lagged[j] = 0.0
    for i in range(len(z)):
        own = z[i] + shift[i]
        for j in range(p):
            plain[j] += X[i, j] * own
            mixed[j] -= X[i, j] * lag[i] + lagged_X[i, j] * own
            lagged[j] += lagged_X[i, j] * lag[i]
        plain[p] += own * own
        mixed[p] -= 2 * own * lag[i]
        lagged[p] += lag[i] * lag[i]
    for power in range(3):
        for j in range(p):
            products[power, j, p] = products[power, p, j]


@inner
def eliminate(A: Array, size: int) -> float:
    """Factorise A's leading block as L L', in place, and return log|L|.

    Only the lower half is read. Row `size` holds a vector b, and becomes L^-1 b.
    """
    log_determinant = 0.0
    for i in range(size + 1):
        for j in range(min(i + 1, size)):
            total = A[i, j]
            for k in range(j):
                total -= A[i, k] * A[j, k]
            A[i, j] = total / A[j, j] if j < i else math.sqrt(total)
        log_determinant += math.log(A[i, i]) if i < size else 0.0
    return log_determinant


@inner
def back_substitute(A: Array, size: int) -> None:
    """After `eliminate`, multiply row `size` by the inverse of L'."""
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            A[size, i] -= A[k, i] * A[size, k]
        A[size, i] /= A[i, i]


@inner
def _collapsed(theta: Array, products: Array, target: Target, A: Array, gradient: Array) -> float:
    """Return log p(z, theta), with the conjugate coefficients integrated out.

    The log-density is quadratic in those, with a gradient g and a precision H. So its integral is
    its value at theta, plus (g'H^-1 g - log|H|) / 2. A keeps H and g, as `eliminate` has changed
    them.
    """
    value = log_prior(theta, target.prior, gradient)
    if value == -math.inf:
        return value
    rho, sigma, p, conjugate = theta[-2], theta[-1], len(theta) - 2, target.conjugate
    size, scale, next_row = len(conjugate), 1 / (sigma * sigma), 0
    for i in range(p + 1):
        is_conjugate, total = next_row < size and conjugate[next_row] == i, 0.0
        column = 0
        for j in range(p + 1):
            product = products[0, i, j] + rho * (products[1, i, j] + rho * products[2, i, j])
            total += scale * product * (1.0 if j == p else -theta[j])
            if is_conjugate and column < size and conjugate[column] == j:
                A[next_row, column] = scale * product
                column += 1
        value -= total * (1.0 if i == p else -theta[i]) / 2
        if is_conjugate:
            A[next_row, next_row] += target.prior.precisions[i]
            A[size, next_row] = total + gradient[i]
            next_row += 1
    value -= eliminate(A, size) + len(target.equation.shift) * math.log(sigma)
    for j in range(size):
        value += A[size, j] ** 2 / 2
    return value + _log_determinant(target.table, rho - target.centre, False)[0]


@inner
def update_parameters(
    theta: Array, products: Array, target: Target, rng: np.random.Generator
) -> None:
    size = len(target.conjugate)
    A, gradient, trial = np.empty((size + 1, size + 1)), theta.copy(), theta.copy()
    height = _collapsed(theta, products, target, A, gradient)
    for row in range(len(target.directions)):
        level, left = height - rng.standard_exponential(), -6 * rng.random()
        right = left + 6
        for attempt in range(100):  # The interval shrinks to the current point, which is last.
            step = left + (right - left) * rng.random() if attempt < 99 else 0.0
            for j in range(len(theta)):
                trial[j] = theta[j] + step * target.directions[row, j]
            height = _collapsed(trial, products, target, A, gradient)
            if height >= level:
                break
            left, right = (step, right) if step < 0 else (left, step)
        for j in range(len(theta)):
            theta[j] = trial[j]
    for j in range(size):
        A[size, j] += rng.standard_normal()
    back_substitute(A, size)
    for j in range(size):
        theta[target.conjugate[j]] += A[size, j]


@inner
def rescale(
    theta: Array, z: Array, errors: Array, prior: PriorArrays, rng: np.random.Generator
) -> None:
    """For probit, multiply z and beta by one number, which keeps the signs (Liu and Sabatti, 2000).

    The log of that number is drawn by a few Metropolis steps. The errors scale with it only because
    probit's prior is centred on zero, which leaves its equation with no shifts.
    """
    squares, p = 0.0, len(theta) - 2
    for i in range(len(z)):
        squares += errors[i] ** 2
    trial, gradient, count = theta.copy(), theta.copy(), len(z) + p
    kept, height = 0.0, log_prior(theta, prior, gradient) - squares / 2
    for _ in range(6):
        proposed = kept + 1.7 * rng.standard_normal() / math.sqrt(count)
        factor = math.exp(proposed)
        for j in range(p):
            trial[j] = factor * theta[j]
        value = log_prior(trial, prior, gradient) + count * proposed - factor**2 * squares / 2
        if value > height - rng.standard_exponential():
            kept, height = proposed, value
    factor = math.exp(kept)
    for j in range(p):
        theta[j] *= factor
    for i in range(len(z)):
        z[i] *= factor
        errors[i] *= factor
