"""Fit SAR by quasi-score matching (QSM), which needs no determinant.

Liang and Zou, "Quasi-score matching estimation for spatial autoregressive model with random weights
matrix and regressors". With S = I - rho W, it minimises their (2.12),

    D = -tr(S'S) / sigma2 + |S'(S y - X beta)|^2 / (2 sigma2^2).

S'(S y - X beta) is SARAR's error with M = W' and lam = rho, so `Compressed` applies to it too.
"""

from functools import partial

import numpy as np
from scipy import linalg

from bayesar.estimation.multipliers import ScoreMatrices
from bayesar.estimation.problem import Compressed, Fit, Point, Problem, least_sum_of_squares
from bayesar.estimation.sandwich import Standardised
from bayesar.estimation.search import highest
from bayesar.linalg import Array
from bayesar.linalg.probes import Traces
from bayesar.variants.gaussian.qmle import edge_warnings


def fit_qsm(problem: Problem, seed: int = 0) -> Fit:
    """Return the estimate of equation (2.13), with the covariance of Theorem 3."""
    point = _minimise(problem)
    covariance = partial(_covariance, problem, point, False, seed)
    return Fit(point, covariance, warnings=_warnings(problem, point))


def fit_qsm_improved(problem: Problem, seed: int = 0) -> Fit:
    """Refit beta and sigma2 by likelihood at QSM's rho (section 3.3; covariance in Theorem 4)."""
    point = problem.point(_minimise(problem).rho)
    covariance = partial(_covariance, problem, point, True, seed)
    return Fit(point, covariance, warnings=_warnings(problem, point))


def _warnings(problem: Problem, point: Point) -> list[str]:
    hint = "In a small sample QSM can run there even when they do: compare with the method 'qmle'."
    return [f"{text} {hint}" for text in edge_warnings(problem, point)]


def _minimise(problem: Problem) -> Point:
    network = problem.engines["rho"].network
    compressed = Compressed.of(problem.Z, network.transpose)
    squares = np.square(network.W.data).sum()

    def trace(rho: Array) -> Array:
        return problem.n + rho**2 * squares

    def sigma2(rho: Array) -> Array:
        return least_sum_of_squares(compressed.filtered(rho), rho) / trace(rho)

    best = highest(
        lambda rho: trace(rho) / sigma2(rho), problem.engines["rho"].domain
    )  # That is -2 D.
    rho = float(best)
    return Point(rho, 0.0, compressed.coefficients(rho, rho), float(sigma2(best)))


def _covariance(problem: Problem, point: Point, improved: bool, seed: int) -> tuple[Array, float]:
    """With P = SS', the scores (3.1) are e'(PG + SW')e + (P mu)'e, (PQ)'e and e'Pe."""
    at, ops = Standardised(problem, point), ScoreMatrices(problem, point)
    n, p = problem.n, problem.p
    squares = np.square(problem.engines["rho"].network.W.data).sum()
    S, ST = partial(ops.shift, "rho"), partial(ops.shift, "rho", transpose=True)

    def images(Z: Array) -> list[Array]:
        GZ, STZ = ops.times("rho", Z), ST(Z)
        half, PZ = ST(GZ) + ops.lag("rho", Z, transpose=True), S(STZ)
        transposed = ops.times("rho", PZ, transpose=True) + ops.lag("rho", STZ)
        return [(S(half) + transposed) / 2, PZ, half, GZ]

    filtered = ST(np.column_stack([ops.mean_lag, at.Q]))
    mean_part, lag_on_Q = filtered.T @ filtered, at.Q.T @ ops.mean_lag
    vectors = np.column_stack([S(filtered), at.Q])
    # Columns: the two quadratic forms, P mu, PQ, Q, and e'e.
    scores = np.zeros((p + 2, 2 * p + 4))
    scores[0, 0] = scores[-1, 1] = 1
    scores[:-1, 2 : p + 3] = np.eye(p + 1)

    def influence(traces: Traces) -> Array:
        hessian = linalg.block_diag(mean_part, n + point.rho**2 * squares)  # Their U.
        hessian[0, 0] += traces.products[2, 2]
        hessian[0, -1] = hessian[-1, 0] = -2 * point.rho * squares
        result = np.linalg.solve(hessian, scores)
        if improved:  # Their Xi, (3.14).
            result[1:] = -np.outer(np.append(lag_on_Q, 2 * traces.trace[3] / n), result[0])
            result[1:, p + 3 :] += linalg.block_diag(np.eye(p), 1 / n)
        return result

    return at.covariance(images, vectors, influence, "iid", seed)
