"""Tests of equal variances: the squared errors are regressed on some columns (Koenker, 1981)."""

import numpy as np

from bayesar.analysis.variance_columns import CURES, variance_columns
from bayesar.estimation.problem import Point
from bayesar.estimation.regression import NormalRegression
from bayesar.linalg import Array
from bayesar.linalg.qr import independent_columns, r_factor
from bayesar.variants.specification.statistic import Statistic

#: A summary mentions unequal variances only on evidence as strong as this.
_STRONG = 0.001


def _koenker(errors: Array, allowed: Array, tested: Array) -> Statistic | None:
    """Return n times the share of the squares' variance that `tested` explains beyond `allowed`."""
    squares = errors**2 - np.mean(errors**2)
    R = r_factor([allowed, tested, squares])
    kept = independent_columns(R[:, :-1])
    count = sum(j >= allowed.shape[1] for j in kept)
    if not count or len(kept) >= len(errors):
        return None
    parts = r_factor([R[:, [*kept, -1]]])[-1 - count :, -1] ** 2
    return Statistic.chi_squared(len(errors) * parts[:-1].sum() / max(parts.sum(), 1e-300), count)


def _allowed(regression: NormalRegression, constant: Array | None = None) -> Array:
    ones = np.ones(regression.problem.n) if constant is None else constant
    return np.column_stack([ones, regression.variance_terms])


def breusch_pagan(regression: NormalRegression, point: Point) -> Statistic | None:
    """Test against the exogenous columns of (I - lam M) X, and any outside instruments."""
    problem = regression.problem
    columns, constant = variance_columns(problem)["covariates"], None
    if problem.intercept is not None:
        # The filtered intercept stands for the constant, as in spatialreg, if it is nearly one.
        filtered = problem.filter(point.lam, np.ones(problem.n))
        constant = filtered if filtered.var() < 0.05 * filtered.mean() ** 2 else None
    tested = problem.filter(point.lam, columns)
    return _koenker(problem.scaled_errors(point), _allowed(regression, constant), tested)


def signs_of_unequal_variances(regression: NormalRegression, errors: Array) -> list[str]:
    """Return a note if there are strong signs. `errors` are not yet scaled by the case weights."""
    problem = regression.problem
    scaled = errors if problem.weights is None else errors * np.sqrt(problem.weights)
    tests = {
        name: _koenker(scaled, _allowed(regression), columns)
        for name, columns in variance_columns(problem).items()
    }
    found = [
        f"the {name} (p = {test.p_value:.1g})" if test.p_value > 1e-99 else f"the {name}"
        for name, test in tests.items()
        if test and test.p_value < _STRONG
    ]
    harm = "can bias the spatial parameters and " * bool(problem.engines)
    note = (
        f"The errors' variance changes with {' and '.join(found)}. That {harm}can make intervals "
        f"too short. {CURES}"
    )
    return [note] * bool(found)
