"""The columns that tests and checks of equal variances set the squared errors against."""

import numpy as np

from bayesar.estimation.problem import Problem
from bayesar.linalg import Array

CURES = (
    "With normal errors, give the variances by case_weights= or model them by variance= (which "
    "takes no instruments); or use an estimate with robust=True."
)


def variance_columns(problem: Problem) -> dict[str, Array]:
    """Return the columns by what they measure. None is the constant.

    Unequal variances bias rho where they are correlated with the diagonal of W (I - rho W)^-1. Its
    first term is the diagonal of W W, so that is among the measures of a unit's links.
    """
    left_out = {problem.intercept, *problem.endogenous.values()}
    covariates = problem.X[:, [j for j in range(problem.p) if j not in left_out]]
    if problem.outside_instruments is not None:
        covariates = np.hstack([covariates, problem.outside_instruments])
    network = problem.engine.network
    links = [np.log1p(np.diff(network.W.indptr)), network.W.multiply(network.transpose).sum(axis=1)]
    by_row = np.repeat(np.column_stack(links), problem.n // network.n, axis=0)
    return {"covariates": covariates, "number of neighbours": by_row}
