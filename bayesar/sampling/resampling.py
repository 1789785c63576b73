"""Make chains that were drawn from an approximate posterior exact, by importance resampling.

Each draw is kept a whole number of times, whose mean is its importance weight over the mean weight.
The draws stay in their order, so R-hat and the effective sample size allow for the repeats.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayesar.linalg import Array
from bayesar.sampling.samples import Chains


def effective_share(log_weights: Array) -> float:
    """Return the effective sample size of the weights, over their number."""
    weights = special.softmax(log_weights.ravel())
    return float(1 / (weights.size * weights @ weights))


def resampled(chains: Chains, log_weights: Array, rng: np.random.Generator) -> Chains:
    """Resample each chain systematically. The weights are an array (chain, draw)."""
    count, length = log_weights.shape
    totals = np.cumsum(special.softmax(log_weights, axis=1), axis=1)
    levels = (np.arange(length) + rng.random((count, 1))) / length
    kept = np.array(list(map(np.searchsorted, totals[:, :-1], levels)))
    rows = np.arange(count)[:, None]
    stats = {name: values[rows, kept] for name, values in chains.stats.items()}
    # A divergence must be reported even if its draw is dropped, so the next draw takes it.
    so_far = np.cumsum(chains.stats["diverging"], axis=1)
    so_far = np.column_stack([so_far[rows, kept[:, :-1]], so_far[:, -1]])
    stats["diverging"] = np.diff(so_far, axis=1, prepend=0) > 0
    return replace(chains, parameters=chains.parameters[rows, kept], stats=stats)
