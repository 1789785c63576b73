"""Fit SARAR by generalised spatial two-stage least squares (Kelejian and Prucha, 1998).

2SLS gives disturbances u. With e = u - lam Mu, least squares on the three moments

    e'e = n sigma2,        (Me)'(Me) = tr(M'M) sigma2,        e'Me = 0

gives lam. Then 2SLS is done again, on the data times I - lam M.
"""

from functools import partial

import numpy as np
from numpy.polynomial import Polynomial

from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.estimation.sandwich import Standardised
from bayesar.estimation.search import highest
from bayesar.linalg import Array
from bayesar.linalg.qr import least_squares
from bayesar.variants.gaussian.qmle import edge_warnings
from bayesar.variants.gaussian.root_initial import first_step
from bayesar.variants.gaussian.two_stage import Instruments, skew_warnings


def fit_gs2sls(problem: Problem, seed: int = 0) -> Fit:
    instruments = Instruments.of(problem)
    first, network = instruments.estimate(), problem.engines["lam"].network
    u = problem.disturbances(first.rho, first.beta) / first.sigma
    V = np.column_stack([u, network.W @ u])
    MV = network.W @ V
    forms = np.array([V.T @ V, MV.T @ MV, V.T @ MV])
    moments = np.column_stack([forms[:, 0, 0], -forms[:, 0, 1] - forms[:, 1, 0], forms[:, 1, 1]])
    objective = Polynomial(
        np.sum([np.convolve(row, row) for row in _without_variance(problem) @ moments], axis=0)
    )
    point = instruments.estimate(float(highest(-objective, problem.engines["lam"].domain)))
    edges = edge_warnings(problem, point, only="lam")
    slopes = np.delete(Standardised(problem, point).slopes, 1, axis=1)
    skew = skew_warnings(
        instruments, point, float(np.linalg.norm(instruments.influence(slopes)[0]))
    )
    covariance = partial(_covariance, instruments, point, seed)
    return Fit(point, covariance, instruments.notes, instruments.warnings + edges + skew)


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
    count = vectors.shape[1]
    slopes = _without_variance(problem) @ (2 * np.array(images(at.e)) @ at.slopes)
    moment_influence = np.hstack(
        [_without_variance(problem), -np.delete(slopes, 1, axis=1) @ two_stage]
    )
    lam = np.pad(least_squares(slopes[:, 1:2], moment_influence)[0], (0, count + 1))
    others = np.pad(
        instruments.influence(np.delete(at.slopes, 1, axis=1)), ((0, 0), (3 + count, 1))
    )
    influence = at.with_variance(np.insert(others, 1, lam, axis=0))
    both = np.hstack([vectors, instruments.basis])
    return at.covariance(images, both, lambda _: influence, "iid", seed)
