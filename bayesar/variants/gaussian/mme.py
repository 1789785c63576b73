"""The method of moments estimator that allows unequal error variances (Liu and Yang, 2015).

It solves h = 0 of Jin and Lee, section 3: the likelihood's scores, with each trace replaced by a
diagonal weighted by the squared errors. The robust root estimator is one step towards it.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from bayesar.errors import InputError
from bayesar.estimation.problem import Fit, Problem
from bayesar.linalg import Array
from bayesar.variants.gaussian.moments import Moments
from bayesar.variants.gaussian.qmle import fit_qmle

_SOLVED = 1e-4  # The largest moment, in units of sqrt(n), which is the order of its SD.


def fit_mme(problem: Problem, seed: int = 0) -> Fit:
    names = list(problem.engines)
    radius = np.array([engine.network.radius for engine in problem.engines.values()])
    qmle = fit_qmle(problem)
    rough = Moments(problem, qmle.point, None, True, seed)

    def moved(moments: Moments, t: Array) -> Moments:
        values = np.tanh(np.clip(t, -6, 6)) / radius
        return replace(moments, point=problem.point(**dict(zip(names, values, strict=True))))

    def equations(moments: Moments) -> Array:
        e = moments.at.e
        centres = [moments.diagonals[name].values @ e**2 for name in names]
        return (e @ moments.at.slopes[:, : len(names)] - centres) / np.sqrt(problem.n)

    def jacobian(t: Array) -> Array:
        step = 1e-3  # It must dwarf the iterative solves' tolerance.
        here, *there = (
            equations(moved(rough, t + step * v)) for v in np.eye(len(t) + 1, len(t), -1)
        )
        return (np.array(there) - here).T / step

    # Solve with few probes; then polish with as many as accuracy takes, which is far dearer.
    t = np.arctanh(np.clip(rough.point.spatial(names) * radius, -0.99, 0.99))
    t = optimize.root(lambda t: equations(moved(rough, t)), t, jac=jacobian, tol=1e-7).x
    moments, inverse = moved(rough, t).accurate(), np.linalg.pinv(jacobian(t))
    notes, warnings = moments.remarks()
    warnings += [f"At the QMLE, where the MME starts: {text}" for text in qmle.warnings]
    for _ in range(20):
        if np.abs(misfit := equations(moments)).max() < _SOLVED:
            return Fit(
                moments.point, moments.for_covariance(moments.point).covariance, notes, warnings
            )
        t = t - inverse @ misfit
        moments = moved(moments, t)
    raise InputError(
        "The MME's equations have no solution near the QMLE and inside the stable interval. "
        "Try the method 'root' with robust=True."
    )
