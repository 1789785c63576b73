"""Whether leaving the row sums of W out of X misleads, as `inputs.row_sums` explains that it can.

The normal QMLE is fitted with and without them. There is a warning if a likelihood ratio test calls
for them, and they also move a parameter by more than its standard error. That test has little power
where a variable is far from zero, since leaving them out then holds its lag's coefficient at zero.
So there is also a warning if such a coefficient is near zero with a far smaller standard error.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesar.estimation.concentrated import ConcentratedLikelihood
from bayesar.estimation.observed import ObservedConcentrated
from bayesar.estimation.problem import Problem
from bayesar.inputs.row_sums import lacks_row_sums, rows_have_one_sum
from bayesar.linalg import Array
from bayesar.linalg.logdet import WeightedPoints
from bayesar.variants.gaussian.observed_mle import ObservedMaximum
from bayesar.variants.gaussian.qmle import maximise

#: The upper 0.5% point of chi-squared with one degree of freedom.
_CRITICAL_VALUE = 7.88
_LEAST_SHIFT = 1.0
_SE_RATIO = 3.0
_MOST_SHOWN = 3


@dataclass(frozen=True)
class _Maximum:
    #: The coefficients and then the spatial parameters, with rough standard errors.
    values: Array
    errors: Array
    height: float


def row_sum_warnings(problem: Problem, labels: list[str]) -> list[str]:
    W, names = next(iter(problem.engines.values())).network.W, [*labels, *problem.engines]
    lags = np.array([name == "rho" or name.startswith("gamma[") for name in names])
    room = problem.n_observed > len(names) + 2
    if not (
        lags.any() and room and lacks_row_sums(problem.X, W, problem.intercept, problem.observed)
    ):
        return []
    wider = replace(problem, X=np.column_stack([problem.X, W.sum(axis=1)]))
    # A first look needs no factorisation, and on most data it is the only one.
    for is_rough, share in ((True, 0.5), (False, 1.0)):
        own, other = _maximum(problem, is_rough), _maximum(wider, is_rough)
        values, errors = (np.delete(part, problem.p) for part in (other.values, other.errors))
        shifts, ratio = np.abs(values - own.values) / own.errors, 2 * (other.height - own.height)
        shifts[[] if problem.intercept is None else problem.intercept] = 0
        held = lags & (errors > share * _SE_RATIO * own.errors) & (share * abs(own.values) < errors)
        is_called_for = ratio > share * _CRITICAL_VALUE and shifts.max() > share * _LEAST_SHIFT
        if not (is_called_for or held.any()):
            return []

    shown = held | (shifts > _LEAST_SHIFT) & (lags | (shifts == shifts.max()))
    figures = [
        f"{names[j]} from {own.values[j]:.3g} to {values[j]:.3g} (its standard error from "
        f"{own.errors[j]:.2g} to {errors[j]:.2g})"
        for j in np.flatnonzero(shown)[::-1][:_MOST_SHOWN]
    ]
    cause = "The rows of W have different sums, as with islands or unstandardised weights"
    way_out = "Add them with row_sums=True."
    if rows_have_one_sum(W):
        cause, way_out = "The model has no intercept", "Add one, as row_sums=True would."
    return [
        f"{cause}, so the results depend on the origin of the variables. As a covariate, the row "
        f"sums of W move the QMLE of {', and '.join(figures)}, with a likelihood ratio of "
        f"{ratio:.1f}. {way_out}"
    ]


def _maximum(problem: Problem, is_rough: bool) -> _Maximum:
    likelihood: ConcentratedLikelihood
    if problem.missing is not None:
        found = ObservedMaximum.of(problem)
        likelihood = ObservedConcentrated(problem, found.curves, table=found.table)
        best, point = found.maxima[0], found.point
        R = found.table(best.rho, best.lam)[0]
    else:
        curves = {name: own.curve(own.first_plan()) for name, own in problem.engines.items()}
        likelihood = ConcentratedLikelihood(problem, curves) if is_rough else maximise(problem)[1]
        best = likelihood.maxima()[0]
        point, R = problem.point(best.rho, best.lam), problem.compressed.filtered(best.lam)
    spatial, inverse = likelihood.spread(best), np.linalg.inv(R[:-2, :-2])
    through_rho = inverse @ R[:-2, -2] * spatial[0]
    errors = np.hypot(point.sigma * np.linalg.norm(inverse, axis=1), through_rho)
    height, logdets = best.height, dict[str, Any](likelihood.logdets)
    if not is_rough or problem.missing is not None:  # Curves that were refined differ in level.
        for name, engine in problem.engines.items():
            height += engine.level(logdets[name], WeightedPoints.of(point.spatial([name])))[0]
    values = np.append(point.beta, point.spatial(problem.engines))
    return _Maximum(values, np.append(errors, spatial), height)
