"""Fit the heteroskedasticity-robust method of moments estimator of Liu and Yang (2015).

It solves h = 0 in section 3 of Jin and Lee (cited in `root`). These are the likelihood's scores,
with each trace replaced by a diagonal weighted by the squared errors. The robust root estimator is
one step towards this one.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from bayesar.errors import InputError
from bayesar.estimation.problem import Fit, Problem
from bayesar.linalg import Array
from bayesar.variants.gaussian.moments import Moments
from bayesar.variants.gaussian.qmle import fit_qmle

_TOLERANCE = 1e-4  # The largest moment allowed, in units of sqrt(n), the order of its SD.


def fit_mme(problem: Problem, seed: int = 0) -> Fit:
    names = list(problem.engines)
    centre, scale = np.transpose(
        [(e.domain.centre, e.domain.scale) for e in problem.engines.values()]
    )
    qmle = fit_qmle(problem)
    rough = Moments(problem, qmle.point, None, True, seed)

    def moments_at(moments: Moments, t: Array) -> Moments:
        values = centre + np.tanh(np.clip(t, -6, 6)) / scale
        return replace(moments, point=problem.point(**dict(zip(names, values, strict=True))))

    def equations(moments: Moments) -> Array:
        e = moments.at.e
        centres = [moments.diagonals[name].values @ e**2 for name in names]
        return (e @ moments.at.slopes[:, : len(names)] - centres) / np.sqrt(problem.n)

    def jacobian(t: Array) -> Array:
        step = 1e-3  # It must be far above the iterative solvers' tolerance.
        here, *there = (
            equations(moments_at(rough, t + step * v)) for v in np.eye(len(t) + 1, len(t), -1)
        )
        return (np.array(there) - here).T / step

    # Solve with few probes first, because an accurate number of them is far slower.
    t = np.arctanh(np.clip((rough.point.spatial(names) - centre) * scale, -0.99, 0.99))
    t = optimize.root(lambda t: equations(moments_at(rough, t)), t, jac=jacobian, tol=1e-7).x
    moments, inverse = moments_at(rough, t).accurate(), np.linalg.pinv(jacobian(t))
    notes, warnings = moments.remarks()
    warnings += [f"At the QMLE, where the MME starts: {text}" for text in qmle.warnings]
    for _ in range(20):
        if np.abs(residual := equations(moments)).max() < _TOLERANCE:
            covariance = moments.for_covariance(moments.point).covariance
            return Fit(moments.point, covariance, notes, warnings, cov_type="robust")
        t = t - inverse @ residual
        moments = moments_at(moments, t)
    raise InputError(
        "The MME's equations have no solution near the QMLE and inside the stable interval. "
        "Try the method 'root' with robust=True."
    )
