"""Tests of a spatial model at its maximum likelihood estimate."""

from dataclasses import replace

import numpy as np

from bayesar.estimation.multipliers import ScoreMatrices
from bayesar.estimation.regression import MaximumLikelihood, NormalRegression
from bayesar.estimation.sandwich import Standardised
from bayesar.linalg.qr import independent_columns, r_factor
from bayesar.variants.gaussian.qmle import likelihood_covariance
from bayesar.variants.specification.statistic import Statistic


def likelihood_ratio(regression: NormalRegression, fitted: MaximumLikelihood) -> Statistic:
    """Test that rho and lam are zero, with the same columns of X."""
    plain = regression.maximise(regression.problem.with_spatial())
    gain = fitted.log_likelihood - plain.log_likelihood
    return Statistic.chi_squared(2 * gain, len(regression.problem.engines))


def common_factor(regression: NormalRegression, columns: int) -> Statistic | None:
    """Test the error model on the first `columns` of X against their spatial Durbin model.

    The first is the second with gamma = -rho beta (Burridge, 1981). That needs the lag of every
    column, so the intercept's is included where the rows of W have different sums.
    """
    problem = regression.problem
    X = problem.X[:, :columns]
    wide = np.hstack([X, problem.engine.network.W @ X])
    wide = wide[:, independent_columns(r_factor([wide]))]
    if not 0 < wide.shape[1] - columns < problem.n - columns - 2:
        return None
    durbin = regression.maximise(replace(problem, X=wide))
    error = regression.maximise(replace(problem, X=X).with_spatial("lam"))
    gain = durbin.log_likelihood - error.log_likelihood
    return Statistic.chi_squared(2 * gain, wide.shape[1] - columns)


def hausman(fitted: MaximumLikelihood) -> Statistic | None:
    """Compare the error model's coefficients with least squares (Pace and LeSage, 2008).

    With B = I - lam W and X = Q U, the difference times U is C'e, where C is what B X leaves of
    B^-T Q. So the statistic is the squared length of the projection of e / sigma on C.
    """
    problem, point = fitted.problem.rescaled, fitted.point
    at = Standardised(problem, point)
    C = ScoreMatrices(problem, point).unshift("lam", np.linalg.qr(problem.X)[0], transpose=True)
    C -= at.Q @ (at.Q.T @ C)
    R = r_factor([C, at.e])
    directions, sizes, _ = np.linalg.svd(R[:-1, :-1])
    # Where the two estimators of a coefficient are the same, as an intercept's can be, C lacks
    # rank.
    if not (kept := sizes > 1e-5).any():
        return None
    return Statistic.chi_squared(np.sum((R[:-1, -1] @ directions[:, kept]) ** 2), int(kept.sum()))


def remaining_dependence(
    regression: NormalRegression, fitted: MaximumLikelihood
) -> tuple[Statistic, float] | None:
    """Test that lam is zero in a lag model, by its score (Anselin, 1988).

    Also return the relative error that estimated traces leave in the statistic.
    """
    both, point = fitted.problem.with_spatial("rho", "lam").rescaled, fitted.point
    e = both.errors(point) / point.sigma
    try:
        covariance, error = likelihood_covariance(
            both, point, "normal", 0, regression.variance_terms
        )
    except np.linalg.LinAlgError:
        return None
    if not 0 < covariance[1, 1] * both.engine.network.radius**2 < 1e6:
        return None
    score = e @ (both.engine.network.W @ e)
    return Statistic.chi_squared(score**2 * covariance[1, 1], 1), 2 * error
