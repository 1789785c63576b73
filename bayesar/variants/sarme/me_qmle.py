"""The QMLE corrected for measurement error (Paul and Nath, Algorithm 1).

With X seen with error, r = y - rho W y - X beta, and Omega the sum of the units' error covariances,

    l = log|I - rho W| - n/2 log(2 pi sigma2) - (r'r - beta'Omega beta) / (2 sigma2)

has, given the outcome, the expectation of the likelihood with the true X.

That needs the errors to be uncorrelated with Wy. Positions estimated from the links are not: with c
the sum of those covariances, rho's score is short by c'beta / sigma2, which is added back here.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import Polynomial

from bayesar.errors import InputError, listing
from bayesar.estimation.concentrated import ConcentratedLikelihood, Maximum, log_likelihood
from bayesar.estimation.multipliers import Multipliers
from bayesar.estimation.problem import Fit, Point, Problem, least_sum_of_squares
from bayesar.estimation.search import SCAN
from bayesar.inputs.measurement import Measurement
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.curve import Curve
from bayesar.linalg.probes import Traces, covariance_from_traces
from bayesar.variants.gaussian.qmle import edge_warnings, fit_qmle, maximise, rivals

#: Under this many of its own standard errors above zero, a reliability makes the correction wild.
_FIRM = 3.0
_MOST_ROUNDS = 30


@dataclass(frozen=True)
class LatentProblem:
    #: With the covariates as they are seen.
    lag: Problem
    measurement: Measurement
    #: Where the latent covariates stand in X.
    columns: list[int]
    #: The estimate of the measurement's Delta, and independent terms of its error (term, d, d).
    Delta: Array
    influence: Array

    @property
    def covariances(self) -> Array:
        """Of each unit's errors; or one that serves them all."""
        return self.measurement.known + self.measurement.multipliers * self.Delta

    @property
    def total(self) -> Array:
        """Omega's block for the latent covariates."""
        return self.lag.n * self.covariances.mean(axis=0)


def fit_uncorrected(problem: LatentProblem, cov: str = "information", seed: int = 0) -> Fit:
    fit = fit_qmle(problem.lag, cov, seed)
    fit.notes.extend(["This estimate ignores the measurement error."] * bool(problem.columns))
    return fit


def fit_me_qmle(problem: LatentProblem, seed: int = 0) -> Fit:
    lag, n = problem.lag, problem.lag.n
    if not problem.columns:
        return fit_qmle(lag, "sandwich", seed)
    # With X = Q U, the share of each direction of Q that is error.
    R = lag.compressed.filtered(0.0)
    inverse = np.linalg.inv(R[:-2, :-2])
    noise = inverse[problem.columns].T @ problem.total @ inverse[problem.columns]
    reliability = 1 - np.linalg.eigvalsh(noise)[-1]
    if reliability <= 1e-9:
        raise _too_large(problem, reliability, "than the variance that the other covariates leave")
    corrected = np.linalg.solve(np.eye(lag.p) - noise, R[:-2, -2:])  # For Wy and for y.
    gained = R[:-2, -2:].T @ (corrected - R[:-2, -2:])
    correction = Polynomial([gained[1, 1], -2 * gained[0, 1], gained[0, 0]])

    def squares(rho: Array | float) -> Array:
        return least_sum_of_squares(R, rho) - correction(rho)

    limit = SCAN[-1] / lag.engines["rho"].network.radius
    lowest = (R[-2, -1] * R[-2, -2] - gained[0, 1]) / (R[-2, -2] ** 2 - gained[0, 0])
    if squares(np.array([-limit, limit, np.clip(lowest, -limit, limit)])).min() <= 0:
        raise _too_large(
            problem, reliability, "than the outcome allows, for sigma2 is not positive"
        )
    if (with_lag := problem.measurement.with_lag) is None:
        maxima, likelihood, accuracy = maximise(lag, correction)
    else:
        for_lag, for_y = with_lag.sum(axis=0) @ (inverse @ corrected)[problem.columns]
        maxima, likelihood, accuracy = _with_term(lag, correction, Polynomial([for_y, -for_lag]))
    rho = maxima[0].rho
    point = Point(rho, 0.0, inverse @ corrected @ [-rho, 1], float(squares(rho)) / n)

    notes, warnings = rivals(lag, maxima)
    notes.append(f"Reliability, given the other covariates: {reliability:.3g}.")
    if reliability < _FIRM * np.sqrt(2 / n):
        warnings.append(
            f"The implied reliability, {reliability:.2g}, is hardly above zero for {n:,} units, so "
            "the correction is unstable and its standard errors are unsure. Use sample()."
        )
    curve = likelihood.logdets["rho"]
    assert isinstance(curve, Curve)
    return Fit(
        point,
        partial(_sandwich, problem, point, curve, seed),
        notes,
        warnings + edge_warnings(lag, point),
        accuracy,
        {"reliability": float(reliability)},
        log_likelihood=partial(_corrected_log_likelihood, problem, point),
    )


def _with_term(
    lag: Problem, correction: Polynomial, term: Polynomial
) -> tuple[list[Maximum], ConcentratedLikelihood, Accuracy]:
    """A root of rho's score plus term / sigma2. It is the peak of a likelihood whose correction
    gains twice the term's integral from that root."""
    rho = 0.0
    for _ in range(_MOST_ROUNDS):
        with np.errstate(invalid="ignore"):
            found = maximise(lag, correction + 2 * term.integ(lbnd=rho))
        if not found[0]:
            break
        before, rho = rho, found[0][0].rho
        if abs(rho - before) * lag.engines["rho"].network.radius < 1e-6:
            return found
    raise InputError(
        "me_qmle finds no rho: given the positions, Wy has too little variation of its own. Add a "
        "covariate that matters, or lower dim."
    )


def _too_large(problem: LatentProblem, reliability: float, than: str) -> InputError:
    return InputError(
        f"The error variance of {listing(problem.measurement.names)} is larger {than}. The implied "
        f"reliability, the least share of their own variance that is not error, is "
        f"{reliability:.3g}. {problem.measurement.advice}; remove a covariate that nearly repeats "
        "one of them; or use sample()."
    )


def _corrected_log_likelihood(problem: LatentProblem, point: Point) -> tuple[float, float]:
    (value, error), slopes = log_likelihood(problem.lag, point), point.beta[problem.columns]
    return value + float(slopes @ problem.total @ slopes) / (2 * point.sigma2), error


def _sandwich(problem: LatentProblem, point: Point, curve: Curve, seed: int) -> tuple[Array, float]:
    """Theorem 2, with Lemma 3's term where Delta is estimated, in the units of `sandwich`.

    The scores' variance is the sum of the units' own products, as in the paper, and what the paper
    leaves out: their covariance with each other, tr(GG) - sum G_ii^2, in rho's entry.
    """
    lag, sample, n = problem.lag, problem.measurement.sample, problem.lag.n
    Q, U = np.linalg.qr(lag.X)
    inverse = np.linalg.inv(U)
    loading, slopes = inverse[problem.columns], point.beta[problem.columns] / point.sigma
    r, regressors = lag.errors(point) / point.sigma, np.column_stack([lag.Wy / point.sigma, Q])

    def corrections(covariances: Array) -> Array:
        """What each error covariance adds to the scores for rho, the coefficients and sigma2."""
        pull = covariances @ slopes
        return np.column_stack([np.zeros(len(pull)), pull @ loading, -pull @ slopes / 2])

    # Each unit's, but for the -G_ii in rho's.
    scores = np.column_stack([regressors * r[:, None], (r**2 - 1) / 2])
    scores += corrections(problem.covariances)
    others = corrections(problem.influence * n * problem.measurement.multipliers.mean(axis=0))
    if sample and sample.shifts is not None:
        moved = (sample.shifts - sample.shifts.mean(axis=0)) / (len(sample.shifts) - 1)
        proxied = np.broadcast_to(problem.measurement.scales, (n, len(slopes)))
        effect = (proxied * slopes).T @ np.column_stack([regressors, r])
        effect[:, 1:-1] -= (r @ proxied)[:, None] * loading
        others += moved @ effect
    if sample and sample.by_unit:  # A unit's spread and its mean are independent only if normal.
        scores, others = scores + others, others[:0]

    trace, square = -float(curve(point.rho, 1)), -float(curve(point.rho, 2))
    hessian = np.zeros((lag.p + 2,) * 2)
    hessian[:-1, :-1] = regressors.T @ regressors
    hessian[1:-1, 1:-1] -= loading.T @ problem.total @ loading
    hessian[0, 0] += square
    hessian[0, -1], hessian[-1, 0], hessian[-1, -1] = trace, trace, n / 2
    if (with_lag := problem.measurement.with_lag) is not None:
        scores[:, 0] += with_lag @ slopes / point.sigma
        hessian[0, 1:-1] -= with_lag.sum(axis=0) @ loading / point.sigma
    units = np.diag([1.0, *[0.0] * lag.p, point.sigma2])
    units[1:-1, 1:-1] = point.sigma * inverse
    influence = units @ np.linalg.inv(hessian)
    own, outside = scores.T @ scores, others.T @ others

    def combine(traces: Traces) -> Array:
        variance = own.copy()
        variance[0] -= traces.crossed[0]
        variance[:, 0] -= traces.crossed[0]
        variance[0, 0] += square
        return influence @ (variance * n / (n - lag.p - 1) + outside) @ influence.T

    multipliers = Multipliers(lag, point)
    return covariance_from_traces(
        lambda Z: [multipliers.times("rho", Z)], scores, combine, seed, 0.004
    )
