"""Fit SARAR and SEM by generalised spatial two-stage least squares (Kelejian and Prucha, 1998).

2SLS gives disturbances u. With e = u - lam Mu, least squares on the three moments

    e'e = n sigma2,        (Me)'(Me) = tr(M'M) sigma2,        e'Me = 0

gives lam. Then 2SLS is done again, on the data times I - lam M. In SEM with exogenous
covariates, the two steps are least squares and GLS (Kelejian and Prucha, 1999).
"""

from functools import partial

import numpy as np

from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.estimation.sandwich import Standardised
from bayesar.linalg import Array
from bayesar.linalg.qr import least_squares
from bayesar.variants.gaussian.qmle import edge_warnings
from bayesar.variants.gaussian.robust_gs2sls import (
    least_squares_lam,
    polynomials_in_lam,
    robust_gs2sls,
)
from bayesar.variants.gaussian.root_initial import first_step
from bayesar.variants.gaussian.two_stage import Instruments, skew_warnings


def fit_gs2sls(problem: Problem, seed: int = 0, robust: bool = False) -> Fit:
    instruments, notes = Instruments.of(problem), list[str]()
    if robust:
        point, covariance, notes = robust_gs2sls(instruments)
    else:
        point = instruments.estimate(_lam_from_three_moments(problem, instruments.estimate()))
        covariance = partial(_covariance, instruments, point, seed)
    influence = instruments.influence(Standardised(problem, point).regressors)
    warnings = instruments.warnings + edge_warnings(problem, point, only="lam")
    warnings += skew_warnings(instruments, point, float(np.linalg.norm(influence[:1])))
    cov_type = "robust" if robust else "sandwich"
    return Fit(point, covariance, instruments.notes + notes, warnings, cov_type=cov_type)


def _lam_from_three_moments(problem: Problem, first: Point) -> float:
    u, engine = problem.disturbances(first.rho, first.beta) / first.sigma, problem.engines["lam"]
    V = np.column_stack([u, engine.network.W @ u])
    MV = engine.network.W @ V
    moments = polynomials_in_lam(np.array([V.T @ V, MV.T @ MV, V.T @ MV]))
    return least_squares_lam(_without_variance(problem) @ moments, engine.domain)


def _without_variance(problem: Problem) -> Array:
    """Return the projection that eliminates sigma2 from the three moments."""
    M = problem.engines["lam"].network.W
    expected = np.array([problem.n, np.square(M.data).sum(), 0.0])
    return np.eye(3) - np.outer(expected, expected) / (expected @ expected)


def _covariance(instruments: Instruments, point: Point, seed: int) -> tuple[Array, float]:
    """Use the paper's covariance for rho and beta. For lam, add the first step's error."""
    problem = instruments.problem
    at, network = Standardised(problem, point), problem.engines["lam"].network

    def images(Z: Array) -> list[Array]:
        MZ = network.W @ Z
        return [Z, network.transpose @ MZ, (MZ + network.transpose @ Z) / 2]

    # The columns are the three quadratic moments, each step's linear ones, and the sum of squares.
    vectors, two_stage = first_step(instruments, at)
    count, k, second = (
        vectors.shape[1],
        len(problem.engines) - 1,
        instruments.for_filtered(point.lam),
    )
    slopes = _without_variance(problem) @ (2 * np.array(images(at.e)) @ at.slopes)
    moment_influence = np.hstack(
        [_without_variance(problem), -np.delete(slopes, k, axis=1) @ two_stage]
    )
    lam = np.pad(least_squares(slopes[:, [k]], moment_influence)[0], (0, count + 1))
    others = np.pad(second.influence(at.regressors), ((0, 0), (3 + count, 1)))
    influence = at.with_variance(np.insert(others, k, lam, axis=0))
    both = np.hstack([vectors, second.basis])
    return at.covariance(images, both, lambda _: influence, "iid", seed)
