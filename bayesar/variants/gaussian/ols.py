"""Fit OLS and SLX by least squares, weighted if there are case weights."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from bayesar.estimation.concentrated import log_likelihood
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.estimation.sandwich import Standardised
from bayesar.linalg import Array

#: With a greater leverage, HC0 misses more than this share of a unit's variance.
_HIGH_LEVERAGE = 0.5


def fit_ols(problem: Problem, robust: bool = False) -> Fit:
    point = problem.point()
    fit = Fit(
        point,
        partial(_covariance, problem, point, robust),
        log_likelihood=partial(log_likelihood, problem, point),
    )
    if not robust:
        return replace(fit, cov_type="classical", freedom=problem.n - problem.p)
    leverage = np.sum(Standardised(problem, point).Q ** 2, axis=1)
    note = (
        f"A unit has a leverage of {leverage.max():.2f}, so its residual is far smaller than its "
        "error, and HC0 understates the standard errors that depend on it."
    )
    return replace(fit, notes=[note] * bool(leverage.max() > _HIGH_LEVERAGE), cov_type="robust")


def _covariance(problem: Problem, point: Point, robust: bool) -> tuple[Array, float]:
    """Return HC0, or the usual covariance, whose estimate of the variance divides by n - p."""
    at, n, p = Standardised(problem, point), problem.n, problem.p
    influence = linalg.block_diag(np.eye(p) * (1 if robust else np.sqrt(n / (n - p))), 1 / n)
    return at.covariance(None, at.Q, lambda _: influence, "heteroskedastic" if robust else "iid", 0)
