"""Quantile SAR's posterior: an asymmetric Laplace working likelihood, and its adjustment.

The errors are not asymmetric Laplace, so that posterior has the right centre and the wrong spread.
With S its covariance, H the likelihood's curvature and V the variance of its score, the draws are
stretched to the covariance S + S (V - H) S. Under flat priors that is the sandwich S V S of Yang,
Wang and He (2016); a strong prior keeps its own width. V includes the covariance between
neighbours' scores, as in `estimators.online`.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bayesar.bayes.blocks import Ranges
from bayesar.bayes.error_laws import error_program
from bayesar.bayes.general import Values
from bayesar.bayes.program import Program
from bayesar.bayes.target import Target
from bayesar.errors import InputError
from bayesar.estimation.equations import return_shares
from bayesar.estimation.problem import Point
from bayesar.linalg import Array
from bayesar.linalg.curve import Curve
from bayesar.variants.gaussian.qmle import fit_qmle
from bayesar.variants.quantile.estimators import QUANTILE_METHODS, QuantileProblem
from bayesar.variants.quantile.regression import quantile_fit

_DRAWS_FOR_CURVATURE = 1000
_NARROWEST = 0.05  # Of the raw variance, in any direction.


@dataclass(frozen=True)
class QuantileVariant:
    problem: QuantileProblem
    target: Target
    start: Point
    method: str

    @staticmethod
    def of(problem: QuantileProblem, target: Target) -> "QuantileVariant":
        lag, tau, method, point = problem.lag, problem.tau, "2sqr", None
        with suppress(InputError):  # There may be no instruments.
            point = QUANTILE_METHODS["2sqr"](problem).point
        if point is None or lag.outside(point):
            method, rho = "qmle", fit_qmle(lag).point.rho
            point = lag.point(rho, 0.0, quantile_fit(lag.X, lag.y - rho * lag.Wy, tau))
        e = lag.errors(point)
        point = replace(point, sigma2=float(np.mean(e * (tau - (e < 0)))) ** 2)
        return QuantileVariant(problem, target, point, method)

    def programs(self, curves: Mapping[str, Curve]) -> list[tuple[Program, Array]]:
        return [error_program(self.target, curves, self.start, self.problem.tau)]

    def improved(self, values: Values) -> "QuantileVariant":
        return self

    def accuracy(self, values: Values) -> None:
        return None


def sandwiched(problem: QuantileProblem, program: Program, curve: Curve, x: Array) -> Array:
    """Draws of x, stretched about their mean. On the real line they keep to their ranges."""
    data, tau, n = program.data, problem.tau, problem.lag.n
    network, draws = problem.lag.engines["rho"].network, x.reshape(-1, x.shape[-1])
    if len(draws) < 10 * draws.shape[1]:
        raise InputError(f"Adjusting this posterior needs {10 * draws.shape[1]} draws. Take more.")
    centre, root = draws.mean(axis=0), np.linalg.cholesky(np.cov(draws.T))
    stretch = Ranges.constrain(data, centre)[1]

    def parts(x: Array) -> tuple[Array, Array, Array]:
        v = Ranges.constrain(data, x)[0]
        e = data["outcome"] - data["regressors"] @ v[:-1]
        return v, (tau - (e < 0)) / v[-1], e

    def score(x: Array) -> Array:
        v, pull, e = parts(x)
        total = np.append(pull @ data["regressors"], (pull @ e - n) / v[-1])
        total[-2] += curve(v[-2], 1)
        return total * stretch @ root

    # In coordinates where S is the identity.
    some = draws[:: max(1, len(draws) // _DRAWS_FOR_CURVATURE)]
    places = np.column_stack([np.linalg.solve(root, (some - centre).T).T, np.ones(len(some))])
    curvature = -np.linalg.lstsq(places, np.array([score(x) for x in some]))[0][:-1]

    (v, pull, e), shares = parts(centre), return_shares(network)
    diagonal = -curve(v[-2], 1) / n * shares
    scores = np.column_stack([data["regressors"] * pull[:, None], (pull * e - 1) / v[-1]])
    scores[:, -2] -= diagonal
    variance = n * np.cov(scores.T)
    variance[-2, -2] += -curve(v[-2], 2) - diagonal @ diagonal
    variance = (root.T * stretch) @ variance @ (stretch[:, None] * root)

    sizes, turn = np.linalg.eigh(np.eye(len(root)) + variance - (curvature + curvature.T) / 2)
    widen = root @ (turn * np.sqrt(sizes.clip(_NARROWEST))) @ turn.T @ np.linalg.inv(root)
    return centre + (x - centre) @ widen.T
