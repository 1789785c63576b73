"""Fit SARg by quasi-maximum likelihood (QMLE) or by approximate maximum likelihood (AMLE).

See sections 2.3 and 2.5 of Fang, Lan, Pu and Zhang (cited in `sarg.concentrated`).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from bayesar.estimation.concentrated import Maximum
from bayesar.estimation.problem import Fit, Point
from bayesar.estimation.sandwich import Errors
from bayesar.estimation.search import searched
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy, refine
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.factor import sparse_lu
from bayesar.linalg.logdet import LogDetEngine, WeightedPoints
from bayesar.linalg.spectral import Lanczos
from bayesar.variants.gaussian.amle import Truncated, cut_series, without_factorising
from bayesar.variants.gaussian.qmle import (
    CLOSE_MAXIMUM_GAP,
    edge_warnings,
    errors_for,
    report_other_maxima,
)
from bayesar.variants.sarg.concentrated import (
    PolynomialLikelihood,
    PolynomialProblem,
    ProfilePoint,
    integrand,
)
from bayesar.variants.sarg.polynomial import FLOOR
from bayesar.variants.sarg.sandwich import polynomial_covariance, whitened


@dataclass(frozen=True)
class Search:
    """The local maxima, best first, with the log-determinant and quadrature refined around them."""

    likelihood: PolynomialLikelihood
    profile: list[ProfilePoint]
    maxima: list[ProfilePoint]
    logdet_accuracy: Accuracy

    @staticmethod
    def of(problem: PolynomialProblem, also: tuple[WeightedPoints, ...] = ()) -> "Search":
        """Find the maxima. `also` gives other rhos where the log-determinant must be accurate."""
        engine = problem.lag.engines["rho"]

        def search_on(curves: list[LogDetCurve]) -> tuple[tuple, list[WeightedPoints]]:
            nonlocal problem
            while True:
                likelihood = PolynomialLikelihood(problem, curves[0])
                maxima, better = (
                    likelihood.maxima(profile := likelihood.profile()),
                    problem.spectral,
                )
                for place in maxima:
                    if (
                        likelihood.adjusted_log_likelihood(place)
                        > likelihood.adjusted_log_likelihood(maxima[0]) - CLOSE_MAXIMUM_GAP
                    ):
                        better = better.improved(likelihood.around(place))
                if better is problem.spectral:
                    break
                problem = replace(problem, spectral=better)
            limits, best = searched(engine.domain), maxima[0]
            masses = [WeightedPoints.around(place.rho, place.rho_sd, limits) for place in maxima]
            logdet_errors = [
                np.ptp(curves[0].cumulative_error(np.array([best.rho, m.rho]))) for m in maxima
            ]
            gaps = np.array([place.height for place in maxima]) + logdet_errors - best.height
            shares = [*np.exp(np.minimum(gaps, 0)), *[1e-6] * len(also)]
            return (likelihood, profile, maxima), [WeightedPoints.mixture([*masses, *also], shares)]

        (likelihood, profile, maxima), _, accuracy = refine([engine], search_on)
        return Search(likelihood, profile, maxima, accuracy)

    @property
    def problem(self) -> PolynomialProblem:
        return self.likelihood.problem

    @property
    def spectral_accuracy(self) -> Accuracy | None:
        return self.problem.spectral.accuracy(self.likelihood.around(self.maxima[0]))


def fit_sarg_qmle(problem: PolynomialProblem, cov: str = "information", seed: int = 0) -> Fit:
    errors, search = errors_for(cov), Search.of(problem)
    fit = _fit(search.problem, search.maxima[0], errors, seed)
    notes, warnings = report_other_maxima(
        problem.lag, [Maximum(m.rho, 0.0, m.height) for m in search.maxima]
    )
    return replace(
        fit,
        notes=notes,
        warnings=warnings + fit.warnings,
        accuracy=search.logdet_accuracy.plus(search.spectral_accuracy),
        details=fit.details | {"maxima": [{"rho": place.rho} for place in search.maxima]},
    )


def fit_sarg_amle(
    problem: PolynomialProblem, order: int | None = None, cov: str = "information", seed: int = 0
) -> Fit:
    errors, lag = errors_for(cov), without_factorising(problem.lag)
    search = Search.of(replace(problem, lag=lag))
    whole, problem = search.maxima[0], replace(search.problem, lag=problem.lag)

    def peak_with(series: Truncated) -> ProfilePoint:
        likelihood = PolynomialLikelihood(problem, series)
        return likelihood.maximise_from(likelihood.at(whole.rho, whole.c))

    reference = whole.rho, whole.rho_sd, search.logdet_accuracy
    peak, cut = cut_series(lag.engines["rho"], order, reference, peak_with)
    return cut.noted(_fit(problem, peak, errors, seed), search.spectral_accuracy)


def _fit(problem: PolynomialProblem, place: ProfilePoint, errors: Errors, seed: int) -> Fit:
    basis, point = problem.basis, Point(float(place.rho), 0.0, place.beta, float(place.c[0]))
    warnings = edge_warnings(problem.lag, point)
    if on_floor := basis.on_floor(place.c):
        warnings.append(
            f"The estimate is on the positivity floor: the covariance polynomial falls to {FLOOR} "
            "of its mean, so the standard errors do not hold. Lower the degree, or use sample()."
        )
    return Fit(
        point,
        partial(polynomial_covariance, problem, point, place.c, errors, seed),
        warnings=warnings,
        details={"on_floor": on_floor},
        others=dict(zip(basis.labels, (basis.to_theta @ place.c).tolist(), strict=True)),
        log_likelihood=partial(_log_likelihood, problem, point, place.c),
        cov_type="information" if errors == "normal" else "sandwich",
    )


def _log_likelihood(problem: PolynomialProblem, point: Point, c: Array) -> tuple[float, float]:
    lag, spectral, basis = problem.lag, problem.spectral, problem.basis
    (logdet,), (error,) = lag.engines["rho"].at(np.array([point.rho]))
    z, (nodes, weights) = whitened(problem, c, lag.errors(point)), spectral.rule
    covariance_logdet = weights @ np.log(basis.at(nodes) @ c)
    if isinstance(spectral, Lanczos) and len(c) > 1:
        seconds = {"trace": 0, "auto": 10}.get(lag.engines["rho"].method, 1000) / basis.powers[-1]
        if seconds and LogDetEngine(spectral.network).factorises(within=seconds):
            covariance_logdet = _exact_covariance_logdet(
                spectral.network.W, basis.powers, basis.to_theta @ c
            )
        else:
            at = integrand(basis, np.array([point.rho]), point.beta[:, None], c[:, None])
            truncation, noise = spectral.errors(at)
            error += abs(truncation[0, 0]) + np.sqrt(np.mean(noise**2))
    return float(logdet - (lag.n * np.log(2 * np.pi) + covariance_logdet + z @ z) / 2), float(error)


def _exact_covariance_logdet(A: sparse.csr_array, powers: tuple[int, ...], theta: Array) -> float:
    """Return log|p(A)|, as n log p(0) plus the sum over p's roots r of log|I - A / r|."""
    coefficients = np.zeros(powers[-1] + 1)
    coefficients[list(powers)] = theta
    total = A.shape[0] * np.log(theta[0])
    for inverse in polynomial.polyroots(coefficients[::-1]):
        if inverse.imag >= 0:  # Its conjugate adds the same again.
            pivots = sparse_lu((sparse.eye_array(A.shape[0]) - inverse * A).tocsc()).U.diagonal()
            total += (1 + (inverse.imag > 0)) * np.log(np.abs(pivots)).sum()
    return float(total)
