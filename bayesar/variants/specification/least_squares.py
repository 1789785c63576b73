"""Tests of spatial dependence in the residuals of least squares.

Moran's I has the exact mean and variance of Cliff and Ord (1981) under normal errors. The Lagrange
multiplier tests are those of Anselin, Bera, Florax and Yoon (1996). With T = tr(W'W + WW), s2 the
residuals' mean square, and D what the covariates leave of |W X beta|^2 / s2, they are

    error  (e'We / s2)^2 / T,        lag  (e'Wy / s2)^2 / (D + T).

Each robust form takes from its score the part that the other score explains.
"""

import numpy as np
from scipy import sparse, special

from bayesar.estimation.problem import Point, Problem
from bayesar.estimation.sandwich import Standardised
from bayesar.linalg.network import Network
from bayesar.variants.specification.statistic import Statistic


def symmetric_trace(network: Network) -> float:
    """Return tr(W'W + WW)."""
    W: sparse.csr_array = network.W
    return float(W.data @ W.data + W.multiply(network.transpose).sum())


def morans_test(problem: Problem, point: Point) -> tuple[Statistic, float]:
    """Return I with its two-sided p-value, and its z. Case weights scale the residuals, not W."""
    at, network = Standardised(problem, point), problem.engine.network
    W, freedom = network.W, problem.n - problem.p
    both = W @ at.Q + network.transpose @ at.Q
    inner = at.Q.T @ both
    # These are the traces of N A N and of its square, for A = (W + W') / 2 and N = I - Q Q'.
    trace = -np.trace(inner) / 2
    square = symmetric_trace(network) / 2 - np.sum(both**2) / 2 + np.sum(inner**2) / 4
    mean = trace / freedom
    variance = (2 * square + trace**2) / (freedom * (freedom + 2)) - mean**2
    ratio = at.e @ (W @ at.e) / (at.e @ at.e)
    z = (
        float((ratio - mean) / np.sqrt(variance))
        if variance > 1e-12 * square / freedom**2
        else np.nan
    )
    value = float(problem.n / np.abs(W.data).sum() * ratio)
    return Statistic(value, np.nan, float(2 * special.ndtr(-abs(z)))), z


def multiplier_tests(problem: Problem, point: Point) -> dict[str, Statistic]:
    """Return the five tests, or the first two if the covariates cannot tell them apart."""
    at = Standardised(problem, point)
    network = at.problem.engine.network
    mean_lag = network.W @ (at.problem.X @ point.beta) / point.sigma
    left = mean_lag - at.Q @ (at.Q.T @ mean_lag)
    error = at.e @ (network.W @ at.e)
    return five_tests(
        error, at.e @ left, symmetric_trace(network), left @ left, mean_lag @ mean_lag
    )


def five_tests(
    error: float, difference: float, T: float, D: float, size: float
) -> dict[str, Statistic]:
    """`difference` is the lag's score less the error's. D is negligible if far below `size`."""
    lag = error + difference
    values = {"lm_error": error**2 / T, "lm_lag": lag**2 / (D + T)}
    if 1e-18 * size < D:
        values["robust_lm_error"] = (error - T * lag / (D + T)) ** 2 / (T * D / (D + T))
        values["robust_lm_lag"] = difference**2 / D
        values["lm_sarma"] = values["lm_error"] + values["robust_lm_lag"]
    return {k: Statistic.chi_squared(v, 1 + (k == "lm_sarma")) for k, v in values.items()}
