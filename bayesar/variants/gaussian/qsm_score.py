"""Widen the standard errors of quasi-score matching to agree with its score test.

The objective flattens as rho nears the edge of its interval. So the estimate can overshoot towards
the edge by several standard errors, and the sandwich at the estimate shrinks just when it does. The
score test of a value of rho uses the slope and its variance at that value, and has neither fault.

With beta and sigma2 concentrated out, S = I - rho W, G = W S^-1 and errors e of unit variance, the
score is, to first order,

    e'S (S'G + W' + c S') e + (S m)'e,        c = 2 rho tr(W'W) / tr(S'S),

where m is the part of S'G X beta / sigma that S'X does not explain.
"""

from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy import optimize, special

from bayesar.estimation.multipliers import ScoreMatrices
from bayesar.estimation.problem import Compressed, Point, Problem, least_sum_of_squares
from bayesar.estimation.sandwich import Standardised
from bayesar.estimation.search import searched
from bayesar.linalg import Array

_CRITICAL = float(special.ndtri(0.975))
#: The sandwich is kept unless the score test's interval reaches this many times as far.
_LEAST_WIDENING = 1.1
#: Within this share of the distance to the edge, the score is nearly linear and is not tried.
_LINEAR_WITHIN = 0.02


@dataclass(frozen=True)
class Objective:
    """QSM's objective as a function of rho alone."""

    problem: Problem

    @cached_property
    def _compressed(self) -> Compressed:
        return Compressed.of(self.problem.Z, self.problem.engines["rho"].network.transpose)

    @cached_property
    def squares(self) -> float:
        """tr(W'W)."""
        return float(np.square(self.problem.engines["rho"].network.W.data).sum())

    def _trace(self, rho: Array) -> Array:
        return self.problem.n + rho**2 * self.squares

    def _sigma2(self, rho: Array) -> Array:
        return least_sum_of_squares(self._compressed.filtered(rho), rho) / self._trace(rho)

    def height(self, rho: Array) -> Array:
        """Return -2 D, which the estimate maximises."""
        return self._trace(rho) / self._sigma2(rho)

    def point(self, rho: float) -> Point:
        beta = self._compressed.coefficients(rho, rho)
        return Point(rho, 0.0, beta, float(self._sigma2(np.array(rho))))

    def score_statistic(self, rho: float, seed: int) -> float:
        """Return the score over its standard deviation, both taken with rho as the true value."""
        problem, point = self.problem, self.point(rho)
        at, ops = Standardised(problem, point), ScoreMatrices(problem, point)
        S, ST = partial(ops.shift, "rho"), partial(ops.shift, "rho", transpose=True)
        WT = partial(ops.lag, "rho", transpose=True)
        score = ST(at.e) @ (ST(problem.Wy) / point.sigma + WT(at.e)) + 2 * rho * self.squares
        c = 2 * rho * self.squares / self._trace(np.array(rho))

        def images(Z: Array) -> list[Array]:
            STZ = ST(Z)
            forward = S(ST(ops.times("rho", Z)) + WT(Z))
            backward = ops.times("rho", S(STZ), transpose=True) + ops.lag("rho", STZ)
            return [(forward + backward) / 2 + c * S(STZ)]

        basis, mean = np.linalg.qr(ST(at.Q))[0], ST(ops.mean_lag)
        vector = S(mean - basis @ (basis.T @ mean))[:, None]
        # Every row is the score. Only the first is read, which the data's units do not rescale.
        rows = np.tile([1.0, 1.0, 0.0], (problem.p + 2, 1))
        covariance, _ = at.covariance(images, vector, lambda _: rows, "iid", seed, target=0.01)
        return float(score / np.sqrt(covariance[0, 0]))


def score_standard_error(objective: Objective, rho: float, se: float, seed: int) -> float:
    """Return the standard error whose 95% interval reaches as far inwards as the score test's.

    Return `se` itself where that is nearly enough.
    """
    domain = objective.problem.engines["rho"].domain
    if not se > _LINEAR_WITHIN * domain.room(rho):
        return se
    low, high = searched(domain)
    inwards, furthest = (-1, rho - low) if domain.nearer_end(rho) > rho else (1, high - rho)

    @cache
    def excess(distance: float) -> float:
        return -inwards * objective.score_statistic(rho + inwards * distance, seed) - _CRITICAL

    near = _LEAST_WIDENING * _CRITICAL * se
    if near >= furthest or excess(near) >= 0:
        return se
    # At the edge the sandwich can be nearly zero, so it gives no scale for the first step.
    step = max(near / 2, furthest / 16)
    while excess(far := min(near + step, furthest)) < 0:
        if far == furthest:
            return furthest / _CRITICAL
        near, step = far, 2 * step
    return optimize.brentq(excess, near, far, xtol=1e-3 * near, rtol=0.01) / _CRITICAL


def with_standard_error(covariance: Array, se: float) -> Array:
    """Give rho this standard error. The other parameters keep their regression on rho."""
    slopes = covariance[0] / covariance[0, 0]
    return covariance + (se**2 - covariance[0, 0]) * np.outer(slopes, slopes)
