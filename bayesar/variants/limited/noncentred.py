"""Update the parameters given the standardised errors e / sigma, so that z moves with them.

Where each outcome says little of its own z, as small counts and logit outcomes do, z all but fixes
the parameters, and the updates of `centred` move slowly. The errors then say little of the
parameters, so alternating the two is quick in either case (Yu and Meng, 2011).

Given the errors, the model is a nonlinear regression. The update is Metropolis-Hastings, with a
step of Fisher scoring as its proposal (Gamerman, 1997).
"""

import math
from typing import NamedTuple

import numpy as np

from bayesar.linalg import Array
from bayesar.variants.limited.centred import Target, back_substitute, eliminate, spatial_lag
from bayesar.variants.limited.prior_arrays import log_prior
from bayesar.variants.limited.sweep import Links, Outcomes, inner

#: The update is not tried where the solves would be slow: beyond this share of rho's stable bound.
FURTHEST = 0.985
#: The relative errors of the solves: for z, and for its derivatives, which only shape the proposal.
EXACT, ROUGH = 1e-9, 0.03


class Interweaving(NamedTuple):
    #: The share of cycles that have this update.
    frequency: float
    #: The spectral radius of |W|, which sets how quickly the solves converge.
    radius: float
    #: Whether W is similar to a symmetric matrix.
    is_symmetric: bool
    #: Precisions that stand for the priors in the proposal.
    precisions: Array
    #: How many elements of theta are parameters.
    size: int


@inner
def relaxation(reach: float, is_symmetric: bool) -> tuple[float, float]:
    """Return the factor on Gauss-Seidel's steps, and the share of an error that a pass leaves.

    `reach` is |rho| times the spectral radius. Over-relaxation is safe only for a symmetric matrix.
    """
    factor = 2 / (1 + math.sqrt(1 - reach**2)) if is_symmetric else 1.0
    return factor, max((factor - 1) ** 0.75 if is_symmetric else reach**2, 1e-3)


@inner
def _gauss_seidel(V: Array, B: Array, rho: float, W: Links, factor: float) -> float:
    """Move V towards the solution of (I - rho W) V = B, and return the largest change."""
    largest = 0.0
    for i in range(len(V)):
        for j in range(V.shape[1]):
            total = 0.0
            for k in range(W.starts[i], W.starts[i + 1]):
                total += W.weights[k] * V[W.units[k], j]
            change = factor * (B[i, j] + rho * total - V[i, j])
            largest = max(largest, abs(change))
            V[i, j] += change
    return largest


@inner
def _scoring(
    theta: Array,
    z: Array,
    noise: Array,
    target: Target,
    outcomes: Outcomes,
    plan: Interweaving,
    A: Array,
) -> float:
    """Return the log-posterior given the errors, and put its information and gradient in A."""
    X, lagged_X, _, lag_shift = target.equation
    (n, p), rho, size = X.shape, theta[-2], plan.size
    lag, gradient = np.empty(n), theta.copy()
    spatial_lag(z, target.outgoing, lag_shift, lag)
    # The derivatives of z in theta solve (I - rho W) slopes = forces.
    slopes, forces = np.empty((n, size)), np.empty((n, size))
    for i in range(n):
        for j in range(p):
            slopes[i, j], forces[i, j] = X[i, j], X[i, j] - rho * lagged_X[i, j]
            lag[i] -= lagged_X[i, j] * theta[j]
        for j in range(p, size):
            slopes[i, j] = forces[i, j] = lag[i] if j == p else noise[i]
    factor, rate = relaxation(plan.radius * abs(rho), plan.is_symmetric)
    for _ in range(math.ceil(math.log(ROUGH) / math.log(rate))):
        _gauss_seidel(slopes, forces, rho, target.outgoing, factor)

    value = log_prior(theta, target.prior, gradient)
    for j in range(size):
        for k in range(j):
            A[j, k] = 0.0
        A[j, j], A[size, j] = plan.precisions[j], gradient[j]
    for i in range(n):
        y, x = outcomes.y[i], z[i] + outcomes.offset[i]
        if math.isnan(y):
            continue
        if outcomes.are_counts:
            mean = variance = math.exp(x)
            value += y * x - mean
        else:
            odds = math.exp(-abs(x))
            mean, variance = (1.0 if x > 0 else odds) / (1 + odds), odds / (1 + odds) ** 2
            value += y * x - max(x, 0.0) - math.log1p(odds)
        for j in range(size):
            A[size, j] += (y - mean) * slopes[i, j]
            for k in range(j + 1):
                A[j, k] += variance * slopes[i, j] * slopes[i, k]
    return value


@inner
def interweave(
    theta: Array,
    z: Array,
    errors: Array,
    target: Target,
    outcomes: Outcomes,
    plan: Interweaving,
    rng: np.random.Generator,
) -> None:
    """Update `theta`, `z` and its `errors` in place."""
    if rng.random() > plan.frequency or plan.radius * abs(theta[-2]) > FURTHEST:
        return
    X, lagged_X, shift, lag_shift = target.equation
    (n, p), size, noise, proposed = X.shape, plan.size, errors.copy(), theta.copy()
    for i in range(n):
        noise[i] /= theta[-1]
    # A full step would be an exact draw if the posterior were normal. A shorter one is safer.
    length = 1.0 if rng.random() < 0.6 else 0.25
    spread, A = math.sqrt(length * (2 - length)), np.empty((size + 1, size + 1))
    ratio = -_scoring(theta, z, noise, target, outcomes, plan, A)
    ratio -= eliminate(A, size)
    for j in range(size):
        normal = rng.standard_normal()
        A[size, j] = length * A[size, j] + spread * normal
        ratio += normal**2 / 2
    back_substitute(A, size)
    for j in range(size):
        proposed[j] += A[size, j]
    rho, sigma = proposed[-2], proposed[-1]
    if not plan.radius * abs(rho) <= FURTHEST:
        return
    if not log_prior(proposed, target.prior, theta.copy()) > -math.inf:
        return

    moved, forces, largest = np.empty((n, 1)), np.empty((n, 1)), 0.0
    for i in range(n):
        moved[i, 0], forces[i, 0] = z[i], sigma * noise[i] + rho * lag_shift[i] - shift[i]
        for j in range(p):
            forces[i, 0] += (X[i, j] - rho * lagged_X[i, j]) * proposed[j]
        largest = max(largest, abs(z[i]))
    factor = relaxation(plan.radius * abs(rho), plan.is_symmetric)[0]
    for _ in range(10_000):
        if not _gauss_seidel(moved, forces, rho, target.outgoing, factor) > EXACT * largest:
            break
    new = z.copy()
    for i in range(n):
        new[i] = moved[i, 0]
    ratio += _scoring(proposed, new, noise, target, outcomes, plan, A)
    ratio += eliminate(A, size)
    for j in range(size):  # These are the normal draws that would lead back.
        total = -length * A[size, j]
        for k in range(j, size):
            total += A[k, j] * (theta[k] - proposed[k])
        ratio -= (total / spread) ** 2 / 2
    if ratio > -rng.standard_exponential():
        for j in range(size):
            theta[j] = proposed[j]
        for i in range(n):
            z[i], errors[i] = new[i], sigma * noise[i]
