"""Simulate errors, and outcomes of y = rho W y + mean + u with u = lam M u + errors."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import sparse

from bayesar.linalg import Array
from bayesar.linalg.network import Network
from bayesar.linalg.solve import Resolvent
from bayesar.linalg.spectral import Lanczos, symmetric_part


def outcome(
    W: sparse.csr_array,
    mean: Array,
    errors: Array,
    rho: float = 0.0,
    lam: float = 0.0,
    M: sparse.csr_array | None = None,
) -> Array:
    """Solve the model for y. The weights are used as given, and M defaults to W."""
    if lam:
        errors = Resolvent(Network(W if M is None else M), lam).solve(errors)
    return Resolvent(Network(W), rho).solve(mean + errors) if rho else mean + errors


def polynomial_errors(W: sparse.csr_array, theta: Sequence[float], z: Array) -> Array:
    """Multiply z by the symmetric square root of sum_k theta[k] ((W + W') / 2)^k."""
    spectral = Lanczos(symmetric_part(Network.of(W)), z)
    return spectral.apply(lambda x: np.sqrt(polyval(x, theta))[:, None], z)[0]


def mixture_errors(n: int, rng: np.random.Generator) -> Array:
    """Draw from 0.9 N(0, 5/9) + 0.1 N(0, 5), which has variance 1 and kurtosis 8.3."""
    return rng.normal(size=n) * np.sqrt(np.where(rng.random(n) < 0.1, 5, 5 / 9))
