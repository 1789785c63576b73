"""One chain of the Gibbs sampler, in Numba. A *cycle* updates every z and every parameter once.

Numba renews its cache only when this file changes. After editing a function that `advance` calls,
delete the folder's __pycache__.
"""

from typing import Any

import numpy as np

from bayesar.linalg import Array
from bayesar.variants.limited.centred import (
    Target,
    fill_errors,
    rescale,
    spatial_lag,
    update_parameters,
    update_products,
)
from bayesar.variants.limited.noncentred import Interweaving, interweave
from bayesar.variants.limited.sweep import compiled, sweep


@compiled
def advance(
    theta: Array,
    z: Array,
    products: Array,
    rng: np.random.Generator,
    draws: Array,
    thin: int,
    target: Target,
    limits: Any,
    outcomes: Any,
    plan: Interweaving,
) -> None:
    """Fill each row of `draws` with theta, after `thin` more cycles. The state changes in place."""
    equation, lag, errors = target.equation, np.empty(len(z)), np.empty(len(z))
    spatial_lag(z, target.outgoing, equation.lag_shift, lag)
    for row in range(len(draws)):
        for _ in range(thin):
            fill_errors(theta, z, lag, equation, errors)
            if outcomes is not None:
                interweave(theta, z, errors, target, outcomes, plan, rng)
            if limits is not None:  # noqa: SIM102 (Numba drops a branch only if its test stands alone.)
                if plan.size < len(theta):  # Probit has limits, and no sigma.
                    rescale(theta, z, errors, target.prior, rng)
            sweep(z, errors, theta[-2], theta[-1], target.incoming, limits, outcomes, rng)
            spatial_lag(z, target.outgoing, equation.lag_shift, lag)
            update_products(z, lag, equation, products)
            update_parameters(theta, products, target, rng)
        for j in range(len(theta)):
            draws[row, j] = theta[j]
