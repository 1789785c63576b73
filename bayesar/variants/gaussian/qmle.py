"""Fit SAR, SEM and SARAR by quasi-maximum likelihood (Lee, 2004).

In the notation of `estimation.sandwich` and `estimation.multipliers`, and with mu = R W S^-1 X
beta / sigma, the scores minus their means are

    rho:  e'Ge + mu'e        lam:  e'Te        beta:  Q'e        sigma2:  e'e / 2.

If log SD is a regression on centred terms z, the score of each coefficient is e' diag(z) e.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import linalg

from bayesar.errors import unknown
from bayesar.estimation.concentrated import ConcentratedLikelihood, Maximum, regions_near_maxima
from bayesar.estimation.multipliers import ScoreMatrices
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.estimation.regression import MaximumLikelihood
from bayesar.estimation.sandwich import Errors, Standardised
from bayesar.estimation.search import at_edge
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy, refine
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import WeightedPoints
from bayesar.linalg.probes import Traces

_COVARIANCES: dict[str, Errors] = {"information": "normal", "sandwich": "iid"}
CLOSE_MAXIMUM_GAP = 10.0  # Warn of a second local maximum within this much log-likelihood.


def maximise(
    problem: Problem, correction: Callable = np.zeros_like
) -> tuple[list[Maximum], ConcentratedLikelihood, Accuracy]:
    """Find the likelihood's local maxima, refining the log-determinants around them."""

    def search(
        curves: list[LogDetCurve],
    ) -> tuple[tuple[list[Maximum], ConcentratedLikelihood], list[WeightedPoints]]:
        likelihood = ConcentratedLikelihood(
            problem, dict(zip(problem.engines, curves, strict=True)), correction
        )
        maxima = likelihood.maxima()
        return (maxima, likelihood), regions_near_maxima(likelihood, maxima, curves)

    found, _, accuracy = refine(list(problem.engines.values()), search)
    return *found, accuracy


def fit_qmle(problem: Problem, cov: str = "information", seed: int = 0) -> Fit:
    errors = errors_for(cov)
    maxima, _, accuracy = maximise(problem)
    point = problem.point(maxima[0].rho, maxima[0].lam)
    notes, warnings = report_other_maxima(problem, maxima)
    return Fit(
        point,
        partial(likelihood_covariance, problem, point, errors, seed),
        notes,
        warnings + edge_warnings(problem, point),
        accuracy,
        {"maxima": [{name: getattr(m, name) for name in problem.engines} for m in maxima]},
        cov_type=cov,
    )


def maximum_likelihood(problem: Problem) -> MaximumLikelihood:
    best = maximise(problem)[0][0]
    return MaximumLikelihood(problem, problem.point(best.rho, best.lam), best.height)


def errors_for(cov: str) -> Errors:
    if not isinstance(cov, str) or cov not in _COVARIANCES:
        raise unknown("covariance", cov, _COVARIANCES)
    return _COVARIANCES[cov]


def edge_warnings(problem: Problem, point: Point, only: str | None = None) -> list[str]:
    return [
        f"The estimate of {name} is at the edge of its {engine.interval} interval, so its standard "
        f"errors do not hold. {engine.advice_at_edge(getattr(point, name))}"
        for name, engine in problem.engines.items()
        if only in (None, name) and at_edge(getattr(point, name), engine.domain)
    ]


def report_other_maxima(problem: Problem, maxima: Sequence[Maximum]) -> tuple[list[str], list[str]]:
    """Return notes on the other local maxima, and warnings for those nearly as high as the best."""
    notes: list[str] = []
    warnings: list[str] = []
    for other in maxima[1:]:
        place = ", ".join(f"{name} = {getattr(other, name):.3f}" for name in problem.engines)
        gap = maxima[0].height - other.height
        text = f"The likelihood has another local maximum at {place}, "
        text += f"{'lower' if gap > 0 else 'higher'} by about {abs(gap):.3g}."
        if gap < CLOSE_MAXIMUM_GAP:
            warnings.append(f"{text} Standard errors ignore that mode; sample() looks at both.")
        else:
            notes.append(text)
    return notes, warnings


def likelihood_covariance(
    problem: Problem, point: Point, errors: Errors, seed: int, variance_terms: Array | None = None
) -> tuple[Array, float]:
    """Return the inverse expected information, or for non-normal errors the sandwich covariance.

    The coefficients of any `variance_terms` come after those of X.
    """
    at, multipliers = Standardised(problem, point), ScoreMatrices(problem.rescaled, point)
    terms = np.zeros((0, problem.n)) if variance_terms is None else variance_terms.T
    # The scores that are quadratic forms come first here: those of rho, lam and the terms.
    spatial, p = len(problem.engines), problem.p
    k = spatial + len(terms)
    order = [*range(spatial), *range(k, k + p), *range(spatial, k), k + p]
    # When y has a large mean, the mean lag is nearly collinear with the intercept. So project X out
    # of it before inverting, and undo that afterwards.
    shear = np.eye(k + p + 1)
    shear[k:-1, 0] = -at.Q.T @ multipliers.mean_lag
    vectors = np.column_stack([multipliers.mean_lag + at.Q @ shear[k:-1, 0], at.Q])
    scores = linalg.block_diag(np.eye(k, k + 1), np.eye(p), 0.5)
    scores[0, k] = 1
    mean_part = scores[:, k:-1] @ (vectors.T @ vectors) @ scores[:, k:-1].T

    def influence(traces: Traces) -> Array:
        information = mean_part.copy()
        information[:k, :k] += 2 * traces.products
        information[:k, -1] = information[-1, :k] = traces.trace
        information[-1, -1] = problem.n / 2
        return (shear @ np.linalg.solve(information, scores))[order]

    def images(Z: Array) -> list[Array]:
        lags = [multipliers.symmetric(name, Z) for name in problem.engines]
        return lags + [z[:, None] * Z for z in terms]

    # These are the standard errors that people check against other packages, so take more care.
    return at.covariance(images, vectors, influence, errors, seed, target=0.002)
