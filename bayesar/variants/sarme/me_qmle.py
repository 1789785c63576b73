"""Fit SAR by the QMLE corrected for measurement error in the covariates.

See Paul and Nath, "Spatial autoregressive model with measurement error in covariates", Algorithm 1.
With X observed with error, r = y - rho W y - X beta, and Omega the sum of the units' error
covariances,

    l = log|I - rho W| - n/2 log(2 pi sigma2) - (r'r - beta'Omega beta) / (2 sigma2)

has, given the outcome, the expectation of the log-likelihood with the true X.

That needs the errors to be uncorrelated with Wy, which fails for positions estimated from the
links. With c the sum of those covariances, rho's score is too low by c'beta / sigma2, so that is
added.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import Polynomial

from bayesar.errors import InputError, listing
from bayesar.estimation.concentrated import ConcentratedLikelihood, Maximum, log_likelihood
from bayesar.estimation.multipliers import ScoreMatrices
from bayesar.estimation.problem import Fit, Point, Problem, least_sum_of_squares
from bayesar.estimation.search import searched
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.probes import Traces, covariance_from_traces
from bayesar.variants.gaussian.qmle import edge_warnings, fit_qmle, maximise, report_other_maxima
from bayesar.variants.sarme.measurement import Measurement

#: The correction is unstable if the reliability is within this many standard errors of zero.
_LEAST_RELIABILITY_SES = 3.0
_MOST_ROUNDS = 30


@dataclass(frozen=True)
class LatentProblem:
    #: The SAR problem with the covariates as observed.
    lag: Problem
    measurement: Measurement
    #: The indices in X of the covariates that are measured with error.
    columns: list[int]
    #: The estimate of `Measurement`'s Delta, and independent terms (term, d, d) of its error.
    Delta: Array
    influence: Array

    @property
    def covariances(self) -> Array:
        """The error covariance of each unit, or a single one if all units share it."""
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
    # With X = Q U, `noise` is the share of variance that is error, in the coordinates of Q.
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

    limits = searched(lag.engines["rho"].domain)
    lowest = (R[-2, -1] * R[-2, -2] - gained[0, 1]) / (R[-2, -2] ** 2 - gained[0, 0])
    if squares(np.array([*limits, np.clip(lowest, *limits)])).min() <= 0:
        raise _too_large(
            problem, reliability, "than the outcome allows, for sigma2 is not positive"
        )
    if (with_lag := problem.measurement.with_lag) is None:
        maxima, likelihood, accuracy = maximise(lag, correction)
    else:
        for_lag, for_y = with_lag.sum(axis=0) @ (inverse @ corrected)[problem.columns]
        maxima, likelihood, accuracy = _maximise_with_score_term(
            lag, correction, Polynomial([for_y, -for_lag])
        )
    rho = maxima[0].rho
    point = Point(rho, 0.0, inverse @ corrected @ [-rho, 1], float(squares(rho)) / n)

    notes, warnings = report_other_maxima(lag, maxima)
    notes.append(f"Reliability, given the other covariates: {reliability:.3g}.")
    if reliability < _LEAST_RELIABILITY_SES * np.sqrt(2 / n):
        warnings.append(
            f"The implied reliability, {reliability:.2g}, is hardly above zero for {n:,} units, so "
            "the correction is unstable and its standard errors are unsure. Use sample()."
        )
    curve = likelihood.logdets["rho"]
    assert isinstance(curve, LogDetCurve)
    return Fit(
        point,
        partial(_sandwich, problem, point, curve, seed),
        notes,
        warnings + edge_warnings(lag, point),
        accuracy,
        {"reliability": float(reliability)},
        log_likelihood=partial(_corrected_log_likelihood, problem, point),
    )


def _maximise_with_score_term(
    lag: Problem, correction: Polynomial, term: Polynomial
) -> tuple[list[Maximum], ConcentratedLikelihood, Accuracy]:
    """Solve score(rho) + term(rho) / sigma2 = 0 by fixed-point iteration.

    The root maximises a likelihood whose correction gains twice the term's integral from that root.
    """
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


def _sandwich(
    problem: LatentProblem, point: Point, curve: LogDetCurve, seed: int
) -> tuple[Array, float]:
    """Return Theorem 2's covariance, with Lemma 3's term if Delta is estimated.

    The scores' variance is the sum of the units' outer products, as in the paper, plus a term that
    the paper omits from rho's entry: the covariance between units, tr(GG) - sum G_ii^2. Parameters
    are standardised as in `estimation.sandwich`.
    """
    lag, sample, n = problem.lag, problem.measurement.sample, problem.lag.n
    Q, U = np.linalg.qr(lag.X)
    inverse = np.linalg.inv(U)
    loading, slopes = inverse[problem.columns], point.beta[problem.columns] / point.sigma
    r, regressors = lag.errors(point) / point.sigma, np.column_stack([lag.Wy / point.sigma, Q])

    def corrections(covariances: Array) -> Array:
        """Return what each error covariance adds to the scores for rho, beta and sigma2."""
        cov_slopes = covariances @ slopes
        return np.column_stack(
            [np.zeros(len(cov_slopes)), cov_slopes @ loading, -cov_slopes @ slopes / 2]
        )

    # The per-unit scores, leaving out the term -G_ii in rho's.
    scores = np.column_stack([regressors * r[:, None], (r**2 - 1) / 2])
    scores += corrections(problem.covariances)
    others = corrections(problem.influence * n * problem.measurement.multipliers.mean(axis=0))
    if sample and sample.shifts is not None:
        moved = (sample.shifts - sample.shifts.mean(axis=0)) / (len(sample.shifts) - 1)
        proxied = np.broadcast_to(problem.measurement.scales, (n, len(slopes)))
        effect = (proxied * slopes).T @ np.column_stack([regressors, r])
        effect[:, 1:-1] -= (r @ proxied)[:, None] * loading
        others += moved @ effect
    # A unit's sample variance and mean are independent only under normality.
    if sample and sample.by_unit:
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
    unit_variance, sample_variance = scores.T @ scores, others.T @ others

    def combine(traces: Traces) -> Array:
        variance = unit_variance.copy()
        variance[0] -= traces.crossed[0]
        variance[:, 0] -= traces.crossed[0]
        variance[0, 0] += square
        return influence @ (variance * n / (n - lag.p - 1) + sample_variance) @ influence.T

    multipliers = ScoreMatrices(lag, point)
    return covariance_from_traces(
        lambda Z: [multipliers.times("rho", Z)], scores, combine, seed, 0.004
    )
