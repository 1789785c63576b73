"""Whether leaving the row sums of W out of X misleads, as `inputs.row_sums` explains that it can.

The normal QMLE is fitted with and without them. There is a warning if a likelihood ratio test calls
for them, and they also move a parameter by more than its standard error.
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


@dataclass(frozen=True)
class _Maximum:
    #: The coefficients and then the spatial parameters, with rough standard errors.
    values: Array
    errors: Array
    height: float


def row_sum_warnings(problem: Problem, labels: list[str]) -> list[str]:
    W = next(iter(problem.engines.values())).network.W
    has_lags = "rho" in problem.engines or any(label.startswith("gamma[") for label in labels)
    room = problem.n_observed > problem.p + len(problem.engines) + 2
    if not (has_lags and room and lacks_row_sums(problem.X, W, problem.intercept)):
        return []
    wider = replace(problem, X=np.column_stack([problem.X, W.sum(axis=1)]))
    try:
        # A first look needs no factorisation, and on most data it is the only one.
        for is_rough, share in ((True, 0.5), (False, 1.0)):
            own, other = _maximum(problem, is_rough), _maximum(wider, is_rough)
            moved, ratio = np.delete(other.values, problem.p), 2 * (other.height - own.height)
            shifts = np.abs(moved - own.values) / own.errors
            shifts[[] if problem.intercept is None else problem.intercept] = 0
            if not (ratio > share * _CRITICAL_VALUE and shifts.max() > share * _LEAST_SHIFT):
                return []
    except np.linalg.LinAlgError:  # The observed units cannot tell the row sums from the rest.
        return []
    names = [*labels, *problem.engines]
    shown = {int(shifts.argmax()), *(j for j in range(problem.p, len(names)) if shifts[j] > 1)}
    figures = " and ".join(
        f"{names[j]} from {own.values[j]:.3g} to {moved[j]:.3g}"
        for j in sorted(shown, reverse=True)
    )
    cause = "The rows of W have different sums, as with islands or unstandardised weights"
    if rows_have_one_sum(W):
        cause = "The row sums of W are a constant, and the model has no intercept"
    return [
        f"{cause}, so the results depend on the origin of the variables. The data call for the row "
        f"sums as a covariate (likelihood ratio {ratio:.3g}), which moves the QMLE of {figures}: "
        f"up to {shifts.max():.2g} standard errors. Add it with row_sums=True."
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
