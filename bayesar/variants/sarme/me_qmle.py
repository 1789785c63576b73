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
from functools import cached_property, partial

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
from bayesar.variants.sarme.small_sample import ENOUGH_FREEDOM, Pivot, effective_freedom

#: The correction is unstable if the reliability is within this many standard errors of zero.
_LEAST_RELIABILITY_SES = 3.0
_MOST_ROUNDS = 30
#: Under homophily, rho's intervals fall short if the corrected sum of squares is, at some rho, less
#: than this share of the plain one.
_LEAST_UNEXPLAINED = 0.3
LARGE_POSITION_ERRORS = (
    "The positions matter so much, or are so poorly known, that their errors can account for most "
    "of the residual variance. rho is then unreliable, and its interval may be too short."
)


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
    ends = np.array([*limits, np.clip(lowest, *limits)])
    if (unexplained := np.min(squares(ends) / least_sum_of_squares(R, ends))) <= 0:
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
    if with_lag is not None and unexplained < _LEAST_UNEXPLAINED:
        warnings.append(LARGE_POSITION_ERRORS)
    curve = likelihood.logdets["rho"]
    assert isinstance(curve, LogDetCurve)
    sandwich, sample = _Sandwich(problem, point, curve, seed), problem.measurement.sample
    freedom = effective_freedom(sample).min() if sample else np.inf
    if few := freedom < ENOUGH_FREEDOM:
        notes.append(
            f"The errors' variance has {freedom:.0f} effective degrees of freedom, so the "
            "intervals allow for its skew. The z and p-values do not: read the intervals."
        )
    return Fit(
        point,
        sandwich.covariance,
        notes,
        warnings + edge_warnings(lag, point),
        accuracy,
        {"reliability": float(reliability)},
        log_likelihood=partial(_corrected_log_likelihood, problem, point),
        pivotal_deviations=sandwich.pivotal_deviations if few else None,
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


@dataclass(frozen=True)
class _Sandwich:
    """Theorem 2's covariance, with Lemma 3's term if Delta is estimated.

    The scores' variance is the sum of the units' outer products, as in the paper, plus a term that
    the paper omits from rho's entry: the covariance between units, tr(GG) - sum G_ii^2. Parameters
    are standardised as in `estimation.sandwich`.
    """

    problem: LatentProblem
    point: Point
    curve: LogDetCurve
    seed: int

    @cached_property
    def _standardised(self) -> tuple[Array, Array, Array]:
        """The residuals, the regressors [Wy, Q], and U's inverse, where X = Q U."""
        lag, sigma = self.problem.lag, self.point.sigma
        Q, U = np.linalg.qr(lag.X)
        return (
            lag.errors(self.point) / sigma,
            np.column_stack([lag.Wy / sigma, Q]),
            np.linalg.inv(U),
        )

    @property
    def _loading(self) -> Array:
        return self._standardised[2][self.problem.columns]

    @property
    def _slopes(self) -> Array:
        return self.point.beta[self.problem.columns] / self.point.sigma

    @property
    def _correction(self) -> Array:
        """An error covariance times the slopes, times this, is what it adds to the scores."""
        return np.column_stack([np.zeros(len(self._slopes)), self._loading, -self._slopes / 2])

    @cached_property
    def _scores(self) -> Array:
        """The scores by unit, leaving out the term -G_ii in rho's."""
        r, regressors, _ = self._standardised
        scores = np.column_stack([regressors * r[:, None], (r**2 - 1) / 2])
        scores += self.problem.covariances @ self._slopes @ self._correction
        if (with_lag := self.problem.measurement.with_lag) is not None:
            scores[:, 0] += with_lag @ self._slopes / self.point.sigma
        return scores

    @cached_property
    def _shift_scores(self) -> Array:
        """What each validation unit adds to the scores through the shift, or one row of zeros."""
        (r, regressors, _), measurement = self._standardised, self.problem.measurement
        if measurement.sample is None or (shifts := measurement.sample.shifts) is None:
            return np.zeros((1, regressors.shape[1] + 1))
        proxied = np.broadcast_to(measurement.scales, (len(r), measurement.d))
        effect = (proxied * self._slopes).T @ np.column_stack([regressors, r])
        effect[:, 1:-1] -= (r @ proxied)[:, None] * self._loading
        return (shifts - shifts.mean(axis=0)) / (len(shifts) - 1) @ effect

    @cached_property
    def _influence(self) -> Array:
        """The inverse Hessian, which takes the scores to the parameters in their own units."""
        (_, regressors, inverse), loading = self._standardised, self._loading
        lag, point = self.problem.lag, self.point
        trace, square = -float(self.curve(point.rho, 1)), -float(self.curve(point.rho, 2))
        hessian = np.zeros((lag.p + 2,) * 2)
        hessian[:-1, :-1] = regressors.T @ regressors
        hessian[1:-1, 1:-1] -= loading.T @ self.problem.total @ loading
        hessian[0, 0] += square
        hessian[0, -1], hessian[-1, 0], hessian[-1, -1] = trace, trace, lag.n / 2
        if (with_lag := self.problem.measurement.with_lag) is not None:
            hessian[0, 1:-1] -= with_lag.sum(axis=0) @ loading / point.sigma
        units = np.diag([1.0, *[0.0] * lag.p, point.sigma2])
        units[1:-1, 1:-1] = point.sigma * inverse
        return units @ np.linalg.inv(hessian)

    def _from_scores(self, scores: Array, others: Array) -> tuple[Array, float]:
        """`scores` are by unit, and `others` are independent of those and of each other."""
        lag, influence = self.problem.lag, self._influence
        unit_variance, sample_variance = scores.T @ scores, others.T @ others
        square, inflation = -float(self.curve(self.point.rho, 2)), lag.n / (lag.n - lag.p - 1)

        def combine(traces: Traces) -> Array:
            variance = unit_variance.copy()
            variance[0] -= traces.crossed[0]
            variance[:, 0] -= traces.crossed[0]
            variance[0, 0] += square
            return influence @ (variance * inflation + sample_variance) @ influence.T

        multipliers = ScoreMatrices(lag, self.point)
        return covariance_from_traces(
            lambda Z: [multipliers.times("rho", Z)], scores, combine, self.seed, 0.004
        )

    def covariance(self) -> tuple[Array, float]:
        problem, sample = self.problem, self.problem.measurement.sample
        totals = problem.influence * problem.lag.n * problem.measurement.multipliers.mean(axis=0)
        others = totals @ self._slopes @ self._correction + self._shift_scores
        # A unit's sample variance and mean are independent only under normality.
        if sample and sample.by_unit:
            return self._from_scores(self._scores + others, others[:0])
        return self._from_scores(self._scores, others)

    def pivotal_deviations(self) -> Array | None:
        problem, point, influence = self.problem, self.point, self._influence
        assert problem.measurement.sample
        shifts = self._shift_scores @ influence.T
        pivot = Pivot(
            problem.measurement.sample,
            problem.measurement.multipliers.mean(axis=0),
            np.array([point.rho, *point.beta, point.sigma2]),
            np.array(problem.columns) + 1,
            influence @ self._correction.T * problem.lag.n / point.sigma,
            self._from_scores(self._scores, self._scores[:0])[0],
            # The pivot allows for the sample's size itself, so the sandwich's inflation is undone.
            shifts.T @ shifts * (1 - 1 / len(shifts)),
        )
        return pivot.deviations(np.random.default_rng(self.seed))
