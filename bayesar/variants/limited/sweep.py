"""One Gibbs sweep over the latent z, compiled by Numba. Every draw in it is exact.

The errors e are (I - rho W) z less a part that is free of z. Given the others, z_i is therefore
normal, and its mean needs only the errors of unit i and of the units that have it as a neighbour.
That normal distribution is multiplied by the probability of the unit's outcome, and the product is
drawn by rejection. The test that ends each loop is written so that NaN ends it too.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable
from scipy import sparse

from bayesar.linalg import Array
from bayesar.variants.limited.equation import Observations
from bayesar.variants.limited.families import Poisson

compiled = numba.njit(cache=True, nogil=True, error_model="numpy")
#: For a function that only compiled code calls. It needs no wrapper, so it compiles more quickly.
inner = register_jitable(error_model="numpy", no_cfunc_wrapper=True)


class Links(NamedTuple):
    """The arrays of a sparse matrix by rows. Unsigned indices are quicker in Numba."""

    starts: Array
    units: Array
    weights: Array

    @staticmethod
    def of(A: sparse.csr_array) -> "Links":
        return Links(A.indptr.astype(np.uint32), A.indices.astype(np.uint32), A.data.astype(float))


class Limits(NamedTuple):
    """For probit and tobit, the interval that holds each z."""

    lower: Array
    upper: Array


class Outcomes(NamedTuple):
    """For logit and Poisson, the outcomes. A missing one is NaN."""

    y: Array
    offset: Array
    are_counts: bool


def as_arrays(observations: Observations) -> tuple[Limits | None, Outcomes | None]:
    """Return just one of the two. Numba then compiles only the code that the family needs."""
    family, y, offset = observations.family, observations.y, observations.offset
    if (limits := family.limits(y)) is not None:
        return Limits(*limits), None
    return None, Outcomes(np.array(y), np.array(offset), isinstance(family, Poisson))


@inner
def sweep(
    z: Array,
    errors: Array,
    rho: float,
    sigma: float,
    incoming: Links,
    limits: Any,
    outcomes: Any,
    rng: np.random.Generator,
) -> None:
    """Update `z` and its `errors` in place. `incoming` is the transpose of W."""
    starts, units, weights = incoming
    for i in range(len(z)):
        if limits is not None:  # noqa: SIM102 (Numba drops a branch only if its test stands alone.)
            if limits.lower[i] == limits.upper[i]:
                continue
        pull = squares = 0.0
        for k in range(starts[i], starts[i + 1]):
            pull += weights[k] * errors[units[k]]
            squares += weights[k] * weights[k]
        share = 1 / (1 + rho * rho * squares)
        mean, sd = z[i] - share * (errors[i] - rho * pull), sigma * math.sqrt(share)
        new = z[i]
        if limits is not None:
            side = 1.0 if limits.upper[i] == math.inf else -1.0
            limit = limits.lower[i] if side > 0 else limits.upper[i]
            new = mean + side * sd * _normal_above(side * (limit - mean) / sd, rng)
        if outcomes is not None:
            y, offset = outcomes.y[i], outcomes.offset[i]
            if math.isnan(y):
                new = mean + sd * rng.standard_normal()
            elif outcomes.are_counts:
                new = _given_a_count(y, mean + offset, sd, rng) - offset
            else:
                new = (2 * y - 1) * _given_a_one((2 * y - 1) * mean, sd, rng)
        change, z[i] = new - z[i], new
        errors[i] += change
        for k in range(starts[i], starts[i + 1]):
            errors[units[k]] -= rho * weights[k] * change


@compiled
def repeat_sweep(count: int, *arguments: Any) -> None:
    for _ in range(count):
        sweep(*arguments)


@inner
def _normal_above(limit: float, rng: np.random.Generator) -> float:
    """Draw from the standard normal above a limit. In the tail the proposal is Robert's (1995)."""
    if not limit > 0.5:
        while True:
            x = rng.standard_normal()
            x = abs(x) if limit >= 0 else x
            if not x < limit:
                return x
    rate = (limit + math.hypot(limit, 2.0)) / 2
    while True:
        x = limit + rng.standard_exponential() / rate
        if not (x - rate) ** 2 > 2 * rng.standard_exponential():
            return x


@inner
def _given_a_one(mean: float, sd: float, rng: np.random.Generator) -> float:
    """Draw from a normal density times logistic(z), which also equals exp(z) logistic(-z)."""
    side = 1.0 if mean > -sd * sd / 2 else -1.0
    centre = mean if side > 0 else mean + sd * sd
    while True:
        z = centre + sd * rng.standard_normal()
        if not rng.random() * (1 + math.exp(-side * z)) > 1:
            return z


@inner
def _given_a_count(y: float, mean: float, sd: float, rng: np.random.Generator) -> float:
    """Draw from a normal density times exp(y z - exp(z)).

    Both factors are log-concave. The less curved is replaced by its tangent near the mode, which
    leaves a normal or a log-gamma proposal that lies above the density.
    """
    precision = 1 / (sd * sd)
    mode = (precision * mean + (y + 0.5) * math.log(y + 0.5)) / (precision + y + 0.5)
    while True:
        rate = math.exp(min(mode, 700.0))
        shape = y - precision * (mode - mean)
        if not (shape - rate) ** 2 > 0.04 * (rate + precision) * min(1.0, rate + precision):
            break
        step = (shape - rate) / (rate + precision)
        if not abs(step) > 1e-12 * abs(mode):
            break
        # Far from the mode, Newton's step in exp(z) is safer than that in z.
        mode += math.log1p(step) if step > 0 else max(step, -1.0) * max(1.0, mode / 50)
    while True:
        if rate > precision and shape > 0:
            z = math.log(rng.standard_gamma(shape))
            loss = precision * (z - mode) ** 2 / 2
        else:
            z = mean + (y - rate) / precision + sd * rng.standard_normal()
            loss = rate * (math.expm1(z - mode) - (z - mode))
        if not loss > rng.standard_exponential():
            return z
