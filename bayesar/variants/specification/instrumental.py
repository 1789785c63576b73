"""Tests after two-stage least squares. With `robust`, they allow unequal variances."""

import numpy as np
from scipy import linalg, special

from bayesar.estimation.problem import Point
from bayesar.estimation.sandwich import Standardised
from bayesar.variants.gaussian.robust_gs2sls import QuadraticMoments
from bayesar.variants.gaussian.two_stage import Instruments
from bayesar.variants.specification.statistic import Statistic


def first_stage_f(instruments: Instruments) -> Statistic | None:
    """Return the least F among the endogenous covariates, or that of Wy if there are none."""
    if not (strengths := instruments.strengths):
        return None
    F = min(strengths[label].plain for label in instruments.problem.endogenous or strengths)
    count, freedom = (
        instruments.excluded.shape[1],
        len(instruments.basis) - instruments.basis.shape[1],
    )
    return Statistic(F, count, float(special.fdtrc(count, freedom, F)))


def conditional_f(instruments: Instruments) -> Statistic | None:
    """With several endogenous regressors, Wy among them, return the least F given the others."""
    if len(strengths := instruments.strengths) < 2:
        return None
    F, (n, used) = min(own.conditional for own in strengths.values()), instruments.basis.shape
    count = instruments.excluded.shape[1] - len(strengths) + 1
    return Statistic(F, count, float(special.fdtrc(count, n - used, F)))


def overidentification(instruments: Instruments, point: Point, robust: bool) -> Statistic | None:
    """Test that the errors are uncorrelated with the instruments that the fit did not use up.

    It is Sargan's (1958) test, or with `robust` its score form (Wooldridge, 1995).
    """
    at, basis = Standardised(instruments.problem, point), instruments.basis
    used = np.linalg.qr(basis.T @ at.regressors)[0]
    if not (spare := basis @ linalg.null_space(used.T)).size:
        return None
    moments = spare.T @ at.e
    covariance = spare.T @ (spare * at.e[:, None] ** 2) if robust else np.eye(len(moments))
    return Statistic.chi_squared(moments @ np.linalg.lstsq(covariance, moments)[0], len(moments))


def dependence_after_2sls(instruments: Instruments, point: Point, robust: bool) -> Statistic:
    """Test e'We, allowing for the error in the fit (Anselin and Kelejian, 1997)."""
    network = instruments.problem.engine.network
    moment = QuadraticMoments(instruments, point, [(network.W + network.transpose) / 2], robust)
    value = moment.gradients[0] @ moment.at.e / 2
    return Statistic.chi_squared(value**2 / moment.covariance[0, 0], 1)
