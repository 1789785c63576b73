"""Posterior predictive checks (Gelman, Meng and Stern, 1996).

At each draw a statistic of the data, or of their residuals at that draw, is set beside the same
statistic of new data from the model.
"""

from functools import singledispatch

import numpy as np
from scipy import sparse

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.analysis.variance_columns import variance_columns
from bayesar.draws import count_of, in_blocks
from bayesar.estimation.problem import Problem
from bayesar.inputs.panel_layout import EachPeriod
from bayesar.linalg import Array
from bayesar.linalg.fill import require_memory
from bayesar.linalg.qr import independent_columns, r_factor

#: The start of the names of the statistics for which only a large value shows a misfit.
BY_VARIANCE = "R-squared of squared residuals on"


def morans_i(W: sparse.csr_array, V: Array) -> Array:
    """Return Moran's I of each column. In a panel, W applies within each period."""
    V = V - V.mean(axis=0)
    return (
        W.shape[0] / abs(W).sum() * np.sum(V * (EachPeriod(W) @ V), axis=0) / np.sum(V**2, axis=0)
    )


def _bases(problem: Problem) -> dict[str, Array]:
    """Return an orthonormal basis, less the constant, of each set of `variance_columns`."""
    bases = {}
    for name, columns in variance_columns(problem).items():
        columns = np.column_stack([np.ones(problem.n), columns])
        if len(kept := independent_columns(r_factor([columns]))) > 1:
            bases[f"{BY_VARIANCE} {name}"] = np.linalg.qr(columns[:, kept])[0][:, 1:]
    return bases


def _statistics(
    W: sparse.csr_array, bases: dict[str, Array], y: Array, errors: Array
) -> dict[str, Array]:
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
    } | {
        name: np.sum((basis.T @ squares) ** 2, axis=0) / (len(z) * squares.var(axis=0))
        for name, basis in bases.items()
    }


@singledispatch
def check(
    outcome: OutcomeDistribution, W: sparse.csr_array, rng: np.random.Generator
) -> dict[str, Array]:
    """Return two rows for each statistic, observed and replicated, with a column for each draw."""
    parts, bases = [], _bases(outcome.problem)
    for v in in_blocks(outcome.draws, outcome.problem.n, "Replicating the data"):
        noise, (y, errors) = outcome.noise(v, rng), outcome.completed(v, rng)
        sds = outcome.relative_sds(v)
        observed = _statistics(W, bases, y, errors / sds)
        new = _statistics(W, bases, y + outcome.B.solve(v, noise - errors), noise / sds)
        parts.append({name: [observed[name], new[name]] for name in new})
    return {name: np.hstack([part[name] for part in parts]) for name in parts[0]}


def require_room_for(draws: int, n: int) -> None:
    require_memory(16 * draws * n, f"Keeping {draws:,} draws of y", "Ask for fewer.")


def replicates(outcome: OutcomeDistribution, rng: np.random.Generator) -> Array:
    """Draw a new outcome at each draw of the parameters, as an array (draw, unit)."""
    require_room_for(count_of(outcome.draws), outcome.problem.n)
    blocks = in_blocks(outcome.draws, outcome.problem.n, "Replicating the data")
    return np.vstack([outcome.replicate(v, rng).T for v in blocks])
