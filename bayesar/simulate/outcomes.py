"""Outcomes of y = rho W y + mean + u, u = lam M u + errors."""

import numpy as np
from scipy import sparse

from bayesar.linalg import Array
from bayesar.linalg.network import Network
from bayesar.linalg.solve import Resolvent


def outcome(
    W: sparse.csr_array,
    mean: Array,
    errors: Array,
    rho: float = 0.0,
    lam: float = 0.0,
    M: sparse.csr_array | None = None,
) -> Array:
    """The weights are used as given, and M is W unless it is named."""
    if lam:
        errors = Resolvent(Network(W if M is None else M), lam).solve(errors)
    return Resolvent(Network(W), rho).solve(mean + errors) if rho else mean + errors


def mixture_errors(n: int, rng: np.random.Generator) -> Array:
    """0.9 N(0, 5/9) + 0.1 N(0, 5): variance 1 and kurtosis 8.3."""
    return rng.normal(size=n) * np.sqrt(np.where(rng.random(n) < 0.1, 5, 5 / 9))
