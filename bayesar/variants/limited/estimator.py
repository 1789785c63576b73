"""The estimator "ep": the maximum of the likelihood that expectation propagation approximates."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesar.errors import InputError
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import LogDetEngine
from bayesar.priors.centring import Centring
from bayesar.variants.limited.equation import Equation, Observations
from bayesar.variants.limited.expectation_propagation import Approximation
from bayesar.variants.limited.search import (
    Maximum,
    Penalty,
    first_approximation,
    has_no_sigma,
    maximise,
    room_for_rho,
    score_with,
)

_MOST_STEPS = 200
#: Where the standard error of rho is over this share of its interval, there may be other maxima.
_WIDE = 0.075
#: In standard errors: the step at which the search ends with exact variances, and with probes.
_TOLERANCE, _TOLERANCE_WITH_PROBES = 1e-4, 0.01
#: In standard errors: the probes' effect that calls for more of them, and that gets a warning.
_PROBE_TARGET, _PROBE_LIMIT = 0.02, 0.1
_MOST_PROBE_ENTRIES = 20_000_000

_Search = tuple[Maximum, LogDetCurve, Accuracy]


@dataclass(frozen=True)
class LimitedData:
    problem: Problem
    labels: list[str]
    observations: Observations
    #: A sentence that says how the covariates separate the outcomes, if they do.
    separation: str | None


def fit_ep(data: LimitedData) -> Fit:
    problem, engine, observations = data.problem, data.problem.engine, data.observations
    if data.separation:
        raise InputError(
            f"{data.separation} So the likelihood has no maximum. Remove or merge those terms, or "
            "use sample(), whose default priors keep the coefficients finite."
        )
    T = Centring.of(problem, data.labels, [], False).T
    low, high = engine.domain.bounds
    unbounded = np.full(problem.p, np.inf)
    bounds = Penalty(np.append(-unbounded, [low, 0]), np.append(unbounded, [high, np.inf]))
    start = first_approximation(engine, Equation.of(problem, T), observations, bounds)
    is_exact = start.gaussian.is_dense
    tolerance, probe_error = _TOLERANCE if is_exact else _TOLERANCE_WITH_PROBES, 0.0
    while True:
        found, curve, accuracy = maximise(engine, start, bounds, tolerance, _MOST_STEPS)
        if is_exact and found.covariance[-2, -2] > (_WIDE * (high - low)) ** 2:
            found, curve, accuracy = _highest(engine, start, bounds, (found, curve, accuracy))
        _require_interior(found, bounds, next(iter(problem.engines)))
        start = replace(found.approximation, colours=4 * start.colours)
        if is_exact or (probe_error := _probe_error(found)) < _PROBE_TARGET:
            break
        if start.colours * problem.n > _MOST_PROBE_ENTRIES:
            break

    notes = ["The likelihood is approximated by expectation propagation."]
    probes = f"Probes for the latent variances leave about {probe_error:.1g} SE of error."
    notes += [probes] * (0 < probe_error <= _PROBE_LIMIT)
    (rho, sigma), has_sigma = found.theta[-2:], observations.family.has_sigma
    # This takes theta to the reported order and scale: rho, then beta, then sigma2.
    p, spatial = problem.p, {"rho": 0.0, "lam": 0.0} | dict.fromkeys(problem.engines, float(rho))
    jacobian = np.zeros((p + 2, p + 2))
    jacobian[0, p], jacobian[-1, -1] = 1, 2 * sigma
    jacobian[1:-1, : p + 1] = T[:p, : p + 1] * np.append(np.ones(p), "rho" in problem.engines)
    beta = jacobian[1:-1] @ found.theta - T[:p, -1]
    return Fit(
        Point(beta=beta, sigma2=float(sigma**2), **spatial),
        partial(_covariance, found, curve, jacobian[: p + 1 + has_sigma], tolerance),
        notes,
        [f"{probes} Use sample(), which needs none."] * (probe_error > _PROBE_LIMIT),
        accuracy,
        others=None if has_sigma else {},
        log_likelihood=partial(_log_likelihood, found.approximation, engine),
        cov_type="observed information",
    )


def _highest(
    engine: LogDetEngine, start: Approximation, bounds: Penalty, first: _Search
) -> _Search:
    """Search again from each side of rho's interval, and return the search that ends highest."""
    best, level = first, _log_likelihood(first[0].approximation, engine)[0] + 0.01
    for rho in engine.domain.inner(0.6):
        theta = np.append(start.theta[:-2], [rho, start.theta[-1]])
        other = maximise(engine, replace(start, theta=theta), bounds, _TOLERANCE, _MOST_STEPS)
        if (height := _log_likelihood(other[0].approximation.converged(1e-3), engine)[0]) > level:
            best, level = other, height
    return best


def _require_interior(found: Maximum, bounds: Penalty, name: str) -> None:
    best, family = found.approximation, found.approximation.observations.family
    if not family.has_sigma and best.given_outcomes(*best.cavity).log_probability.sum() > -0.5:
        reason = "The covariates, with their spillovers, separate the outcomes perfectly."
    elif found.has_converged:
        return
    elif has_no_sigma(found.approximation):
        reason = (
            "The likelihood is highest at sigma = 0: the counts vary no more than Poisson counts "
            "with these covariates would."
        )
    elif room_for_rho(found.approximation, bounds) < 0.005:
        reason = f"The likelihood rises as {name} nears the edge of its interval."
    else:
        reason = "The search for a maximum did not converge, as when the data say too little."
    raise InputError(f"{reason} So there is no 'ep' estimate. Use sample(), which allows for that.")


def _probe_error(found: Maximum) -> float:
    """Return how many standard errors the estimate moves when the probes' signs change."""
    own, other = found.approximation, replace(found.approximation, seed=1)
    change = other.updated.score - own.updated.score
    return float(np.sqrt(abs(change @ found.covariance @ change) / 2))


def _covariance(
    found: Maximum, curve: LogDetCurve, jacobian: Array, tolerance: float
) -> tuple[Array, float]:
    """Invert the curvature, which is measured by differences of the score for rho and sigma.

    The differences are along the ridge of the likelihood, so that beta follows rho and sigma.
    """
    best, p = found.approximation, len(found.theta) - 2
    size = p + 1 + best.observations.family.has_sigma
    ridge = found.covariance[:, p:size] / np.sqrt(np.diag(found.covariance)[p:size])
    room = np.array([curve.domain.room(found.theta[-2]), found.theta[-1]])
    share = 0.1 if best.gaussian.is_dense else 1.0
    ridge *= 1 / np.maximum(1 / share, np.max(10 * np.abs(ridge[-2:]) / room[:, None], axis=0))

    def score_at(theta: Array) -> Array:
        moved = replace(best, theta=theta).updated
        return score_with(moved.converged(max(moved.mismatch, tolerance / 10) / 30), curve)

    basis = np.column_stack([np.eye(p + 2)[:, :p], ridge])
    curvature = basis.T @ best.information @ basis
    changes = [score_at(found.theta - step) - score_at(found.theta + step) for step in ridge.T]
    curvature[p:] = np.array(changes) @ basis / 2
    curvature[:p, p:] = curvature[p:, :p].T
    curvature = (curvature + curvature.T) / 2
    np.linalg.cholesky(curvature)  # It raises an error unless this is a maximum.
    return jacobian @ basis @ np.linalg.solve(curvature, basis.T @ jacobian.T), 0.0


def _log_likelihood(best: Approximation, engine: LogDetEngine) -> tuple[float, float]:
    (logdet,), (error,) = engine.at(best.theta[-2:-1])
    return best.log_likelihood() + float(logdet), float(error)
