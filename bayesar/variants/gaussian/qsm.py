"""Fit SAR by quasi-score matching (QSM), which needs no determinant.

Liang and Zou, "Quasi-score matching estimation for spatial autoregressive model with random weights
matrix and regressors". With S = I - rho W, it minimises their (2.12),

    D = -tr(S'S) / sigma2 + |S'(S y - X beta)|^2 / (2 sigma2^2).

S'(S y - X beta) is SARAR's error with M = W' and lam = rho, so `Compressed` applies to it too.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg

from bayesar.errors import unknown
from bayesar.estimation.multipliers import ScoreMatrices
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.estimation.sandwich import Standardised
from bayesar.estimation.search import highest
from bayesar.linalg import Array
from bayesar.linalg.probes import Traces
from bayesar.variants.gaussian.qmle import edge_warnings
from bayesar.variants.gaussian.qsm_score import Objective, score_standard_error, with_standard_error

_COVARIANCES = ("score", "sandwich")


def fit_qsm(problem: Problem, seed: int = 0, cov: str = "score") -> Fit:
    """Return the estimate of equation (2.13). Its sandwich covariance is Theorem 3."""
    return _fit(problem, False, cov, seed)


def fit_qsm_improved(problem: Problem, seed: int = 0, cov: str = "score") -> Fit:
    """Refit beta and sigma2 by likelihood at QSM's rho (section 3.3; sandwich in Theorem 4)."""
    return _fit(problem, True, cov, seed)


def _fit(problem: Problem, improved: bool, cov: str, seed: int) -> Fit:
    if not isinstance(cov, str) or cov not in _COVARIANCES:
        raise unknown("covariance", cov, _COVARIANCES)
    objective = Objective(problem)
    rho = float(highest(objective.height, problem.engines["rho"].domain))
    point = problem.point(rho) if improved else objective.point(rho)
    notes: list[str] = []
    covariance = partial(_sandwich, problem, point, improved, seed)
    if cov == "score":
        covariance = partial(_widened, covariance, objective, rho, notes, seed)
    hint = "In a small sample QSM can run there even when they do: compare with the method 'qmle'."
    warnings = [f"{text} {hint}" for text in edge_warnings(problem, point)]
    return Fit(point, covariance, notes, warnings, cov_type=cov)


def _widened(
    sandwich: Callable[[], tuple[Array, float]],
    objective: Objective,
    rho: float,
    notes: list[str],
    seed: int,
) -> tuple[Array, float]:
    """Widen the sandwich where the score test calls for it, and say so in `notes`."""
    covariance, error = sandwich()
    if not covariance[0, 0] > 0:
        return covariance, error
    se = float(np.sqrt(covariance[0, 0]))
    if (wider := score_standard_error(objective, rho, se, seed)) == se:
        return covariance, error
    # A summary reads the notes after the standard errors, so it shows this one.
    note = (
        f"The standard error of rho was raised from the sandwich's {se:.2g} to {wider:.2g}, to "
        "agree with the score test. The method 'qmle' is more precise."
    )
    notes += [note] * (note not in notes)
    return with_standard_error(covariance, wider), error


def _sandwich(problem: Problem, point: Point, improved: bool, seed: int) -> tuple[Array, float]:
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
