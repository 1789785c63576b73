"""Posterior predictive checks (Gelman, Meng and Stern, 1996).

At each draw a statistic of the data, or of their residuals at that draw, is set beside the same
statistic of new data from the model.
"""

import numpy as np
from scipy import sparse

from bayesar.analysis.filters import count_of, in_blocks
from bayesar.analysis.law import Law
from bayesar.linalg import Array
from bayesar.linalg.fill import require_memory


def morans_i(W: sparse.csr_array, V: Array) -> Array:
    """Of each column."""
    V = V - V.mean(axis=0)
    return len(V) / abs(W).sum() * np.sum(V * (W @ V), axis=0) / np.sum(V**2, axis=0)


def _statistics(W: sparse.csr_array, y: Array, errors: Array) -> dict[str, Array]:
    z = (errors - errors.mean(axis=0)) / errors.std(axis=0)
    squares = z**2
    return {
        "Moran's I of residuals": morans_i(W, z),
        "Moran's I of squared residuals": morans_i(W, squares),
        "skewness of residuals": np.mean(squares * z, axis=0),
        "kurtosis of residuals": np.mean(squares**2, axis=0),
        "largest residual, in SDs": np.abs(z).max(axis=0),
        "Moran's I of outcome": morans_i(W, y),
        "SD of outcome": y.std(axis=0),
        "least outcome": y.min(axis=0),
        "greatest outcome": y.max(axis=0),
    }


def check(law: Law, W: sparse.csr_array, rng: np.random.Generator) -> dict[str, Array]:
    """By statistic: its observed and its replicated values, a column a draw."""
    parts = []
    for v in in_blocks(law.draws, law.problem.n, "Replicating the data"):
        noise, errors = law.noise(v, rng), law.errors(v)
        y = np.broadcast_to(law.problem.y[:, None], noise.shape)
        observed = _statistics(W, y, errors)
        new = _statistics(W, law.outcomes(v, noise - errors), noise)
        parts.append({name: [observed[name], new[name]] for name in new})
    return {name: np.hstack([part[name] for part in parts]) for name in parts[0]}


def require_room_for(draws: int, n: int) -> None:
    require_memory(16 * draws * n, f"Keeping {draws:,} draws of y", "Ask for fewer.")


def replicates(law: Law, rng: np.random.Generator) -> Array:
    """New outcomes, as (draw, unit)."""
    require_room_for(count_of(law.draws), law.problem.n)
    blocks = in_blocks(law.draws, law.problem.n, "Replicating the data")
    return np.vstack([law.outcomes(v, law.noise(v, rng) - law.errors(v)).T for v in blocks])
