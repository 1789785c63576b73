"""Posterior predictive checks for binary, censored and count outcomes.

A replicate has a new z, so it tests the spatial model too (Marshall and Spiegelhalter, 2003). A
Pearson residual is the outcome less its mean given the parameters, over its SD. Units with no
outcome count in no statistic but that of the latent errors.
"""

import numpy as np
from scipy import sparse

from bayesar.analysis.checks import check, morans_i
from bayesar.draws import in_blocks
from bayesar.linalg import Array
from bayesar.variants.limited.families import Family, Poisson, Tobit
from bayesar.variants.limited.outcome import LimitedOutcome

_GROUPS = 10


@check.register
def _check(
    outcome: LimitedOutcome, W: sparse.csr_array, rng: np.random.Generator
) -> dict[str, Array]:
    own, marginals, parts = outcome.observations, outcome.marginals, []
    seen, among_seen = own.seen, W[own.seen][:, own.seen]
    for v in in_blocks(outcome.draws, outcome.problem.n, "Replicating the data"):
        centre = marginals.mean(v)
        moments = own.family.moments(centre + own.offset[:, None], marginals.variance(v))
        mean, variance = (array[seen] for array in moments)
        groups = centre[seen].argsort(axis=0).argsort(axis=0) * _GROUPS // seen.sum()
        noise, data = outcome.noise(v, rng), np.broadcast_to(own.y[:, None], centre.shape)
        pair = [
            {"Moran's I of latent errors": morans_i(W, errors)}
            | _statistics(own.family, among_seen, y[seen], mean, variance + 1e-300, groups)
            for y, errors in (
                (data, outcome.completed(v, rng)[1]),
                (outcome.from_errors(v, noise, rng), noise),
            )
        ]
        parts.append({name: [side[name] for side in pair] for name in pair[0]})
    return {name: np.hstack([part[name] for part in parts]) for name in parts[0]}


@np.errstate(all="ignore")
def _statistics(
    family: Family, W: sparse.csr_array, y: Array, mean: Array, variance: Array, groups: Array
) -> dict[str, Array]:
    pearson = (y - mean) / np.sqrt(variance)
    # As in the test of Hosmer and Lemeshow, the units are grouped by the mean of their z.
    gaps = [
        np.sum((y - mean) * (own := groups == k), axis=0) ** 2 / np.sum(variance * own, axis=0)
        for k in range(_GROUPS)
    ]
    found = {"chi-squared over tenths of the fit": np.nansum(gaps, axis=0)}
    if W.nnz:  # A replicate can be constant, and then it has no autocorrelation.
        found["Moran's I of outcome"] = np.nan_to_num(morans_i(W, y))
    if not isinstance(family, Poisson | Tobit):
        return found | {"share of ones": y.mean(axis=0)}
    if isinstance(family, Poisson):
        found["share of zeros"] = np.mean(y == 0, axis=0)
    else:
        limits = {"lower": family.lower, "upper": family.upper}
        for side in (side for side, limit in limits.items() if np.isfinite(limit)):
            found[f"share at the {side} limit"] = np.mean(y == limits[side], axis=0)
    return found | {
        "mean square of Pearson residuals": np.mean(pearson**2, axis=0),
        "largest Pearson residual": np.abs(pearson).max(axis=0),
        "mean of outcome": y.mean(axis=0),
        "SD of outcome": y.std(axis=0),
    }
