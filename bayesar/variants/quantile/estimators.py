"""Fit quantile SAR, y = rho W y + X beta + e, where the tau-quantile of e is zero.

The methods follow chapter 3 of Luan (cited in `estimation.descent`):

    1sqr   regresses y on X and Wy. Wy depends on e, so it is biased.
    2sqr   regresses Wy on the instruments H, and y on X and that fit (Kim and Muller, 2004).
    ivqr   finds the rho at which an instrument explains nothing of y - rho W y (Chernozhukov and
           Hansen, 2006). Its one instrument is the least-squares fit of Wy on H.

The second stage of 2sqr fits a quantile of e plus rho times the first stage's error, so its
intercept is not the model's. Here a third regression, of y - rho W y on X, gives beta.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy import optimize

from bayesar.errors import InputError
from bayesar.estimation.descent import Descent, pilot_first
from bayesar.estimation.equations import ScoreTerms, between_neighbours, widened
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.estimation.working import WorkingCoordinates
from bayesar.linalg import Array
from bayesar.variants.gaussian.sgd import bootstrap_fit, check_bootstrap_options
from bayesar.variants.gaussian.two_stage import Instruments
from bayesar.variants.quantile.regression import quantile_fit

_BIASED = "This method takes Wy as exogenous, so it is biased. Use '2sqr' or 'ivqr'."
_TIED = (
    "The fit passes through a mass of tied values of the outcome or its lag, so {}. For counts or "
    "rounded values, add uniform noise one step wide."
)
_MOST_TIED = 0.03  # The share of the units that may lie on the fit.
_LEAST_IN_TAIL = 2  # The units needed beyond the quantile, per coefficient.
Units = Array | slice


@dataclass(frozen=True)
class QuantileProblem:
    lag: Problem
    tau: float

    @cached_property
    def working(self) -> WorkingCoordinates:
        return WorkingCoordinates.of(self.lag.Z)

    @cached_property
    def Z(self) -> Array:
        return self.lag.Z @ self.working.transform

    @cached_property
    def instruments(self) -> Instruments:
        return Instruments.of(self.lag)

    @cached_property
    def H(self) -> Array:
        return self.instruments.basis * np.sqrt(self.lag.n)

    @cached_property
    def fitted_lag(self) -> Array:
        return self.H @ (self.Z[:, -2] @ self.H) / self.lag.n


@dataclass(frozen=True)
class Method:
    """An estimator's solver and equations. theta starts with the working coefficients and rho."""

    solve: Callable[[QuantileProblem, Units], Array]
    terms: Callable[[QuantileProblem, Units, Array], ScoreTerms]
    instrumented: bool = True
    #: Whether each score is a function of its own unit's error alone.
    independent: bool = False


def _one_stage(problem: QuantileProblem, units: Units) -> Array:
    return quantile_fit(problem.Z[units, :-1], problem.Z[units, -1], problem.tau)


def _one_stage_terms(problem: QuantileProblem, units: Units, _: Array) -> ScoreTerms:
    Z = problem.Z[units, None]
    return ScoreTerms(Z[..., :-1], Z * np.append(-np.ones(problem.lag.p + 1), 1), problem.tau)


def _two_stages(problem: QuantileProblem, units: Units) -> Array:
    """Fit 2sqr. theta ends with the second stage's coefficients, and then the first stage's."""
    Z, H, tau = problem.Z[units], problem.H[units], problem.tau
    first = quantile_fit(H, Z[:, -2], tau)
    regressors = np.column_stack([Z[:, :-2], H @ first])
    if np.linalg.norm(first[problem.lag.p :]) < 1e-9:
        raise InputError("At this quantile the instruments explain nothing of Wy. Use 'ivqr'.")
    *second, rho = quantile_fit(regressors, Z[:, -1], tau)
    beta = quantile_fit(Z[:, :-2], Z[:, -1] - rho * Z[:, -2], tau)
    return np.concatenate([beta, [rho], second, first])


def _two_stage_terms(problem: QuantileProblem, units: Units, anchor: Array) -> ScoreTerms:
    Z, H, p = problem.Z[units], problem.H[units], problem.lag.p
    second, first = slice(p + 1, 2 * p + 1), slice(2 * p + 1, len(anchor))
    X, rho, fitted = Z[:, :-2], anchor[p], H @ anchor[first]
    directions, rows = np.zeros((len(Z), 3, len(anchor))), np.zeros((len(Z), 3, len(anchor) + 1))
    directions[:, 0, :p], directions[:, 1, second], directions[:, 2, first] = X, X, H
    directions[:, 1, p] = fitted
    rows[..., :-1] = -directions
    rows[:, 0, p], rows[:, 1, first] = -Z[:, -2], -rho * H
    rows[..., -1] = np.column_stack([Z[:, -1], Z[:, -1] + rho * fitted, Z[:, -2]])
    return ScoreTerms(directions, rows, problem.tau)


def _ivqr(problem: QuantileProblem, _: Units) -> Array:
    Z, radius = problem.Z, problem.lag.engines["rho"].network.radius
    regressors = np.column_stack([Z[:, :-2], problem.fitted_lag])

    @cache
    def fit(rho: float) -> Array:
        return quantile_fit(regressors, Z[:, -1] - rho * Z[:, -2], problem.tau)

    # Bracket the root. The instrument's coefficient is about the distance to it, so overshoot.
    low = high = problem.instruments.estimate().rho
    step = 1.3 * fit(low)[-1]
    while fit(low)[-1] * fit(high)[-1] > 0:
        low, high, step = high, high + step, 2 * step
        if abs(high) * radius > 20:
            raise InputError(
                "ivqr finds no rho at which the instrument explains nothing: the instruments are "
                "too weak at this quantile. Try one nearer the median, or sample()."
            )
    rho = (
        optimize.brentq(lambda rho: fit(rho)[-1], low, high, xtol=1e-3 / np.sqrt(len(Z)) / radius)
        if step
        else low
    )
    return np.append(quantile_fit(Z[:, :-2], Z[:, -1] - rho * Z[:, -2], problem.tau), rho)


def _ivqr_terms(problem: QuantileProblem, units: Units, anchor: Array) -> ScoreTerms:
    directions = np.column_stack([problem.Z[:, :-2], problem.fitted_lag])[units, None]
    return replace(_one_stage_terms(problem, units, anchor), directions=directions)


_ONE_STAGE = Method(_one_stage, _one_stage_terms, instrumented=False)
_TWO_STAGE = Method(_two_stages, _two_stage_terms)
_IVQR = Method(_ivqr, _ivqr_terms, independent=True)


def _exact(method: Method) -> Callable[..., Fit]:
    def fit(problem: QuantileProblem, intervals: str = "dependent") -> Fit:
        check_bootstrap_options(200, intervals)
        theta = _solve_unless_tied(problem, method, slice(None))
        covariance = partial(_covariance, problem, method, intervals, theta)
        return _with_notes(
            problem, method, theta, Fit(_point(problem, theta), covariance, cov_type="robust")
        )

    return fit


def _covariance(
    problem: QuantileProblem, method: Method, intervals: str, theta: Array
) -> tuple[Array, float]:
    influence = _influence(problem, method, theta)
    return _dependence_correction(problem, method, intervals, influence)(
        influence.T @ influence
    ), 0.0


def _by_sgd(method: Method) -> Callable[..., Fit]:
    def fit(
        problem: QuantileProblem, replicates: int = 200, intervals: str = "dependent", seed: int = 0
    ) -> Fit:
        replicates, rng, p = (
            check_bootstrap_options(replicates, intervals),
            np.random.default_rng(seed),
            problem.lag.p,
        )
        # The start needs enough units beyond the quantile, and strong instruments.
        needed = int((3 * p + 1) / min(problem.tau, 1 - problem.tau))
        pilot, rest = pilot_first(problem.Z[:, :p], needed, rng)
        theta = _solve_unless_tied(problem, method, pilot)
        descent = Descent.start(method.terms(problem, pilot, theta), theta, replicates, rng)
        descent.take(lambda units, anchor: method.terms(problem, units, anchor), rest)
        theta = descent.averages[:, 0]
        widen = _dependence_correction(
            problem, method, intervals, _influence(problem, method, theta)
        )
        result = bootstrap_fit(_point(problem, theta), descent, _to_reported(problem, theta), widen)
        return _with_notes(problem, method, theta, result)

    return fit


def _to_reported(problem: QuantileProblem, theta: Array) -> Array:
    """Return the matrix that maps changes in theta to changes in (rho, beta)."""
    return problem.working.to_original()[0] @ np.eye(problem.lag.p + 1, len(theta))


def _point(problem: QuantileProblem, theta: Array) -> Point:
    rho, *beta = _to_reported(problem, theta) @ theta + problem.working.to_original()[1]
    return problem.lag.point(rho, 0.0, np.array(beta))


def _influence(problem: QuantileProblem, method: Method, theta: Array) -> Array:
    """Return each unit's contribution to the estimation error in (rho, beta)."""
    terms = method.terms(problem, slice(None), theta)
    curvature = terms.curvature(terms.shrunken_densities(theta))
    return terms.scores(theta, fitted=True) @ np.linalg.solve(
        curvature.T, _to_reported(problem, theta).T
    )


def _solve_unless_tied(problem: QuantileProblem, method: Method, units: Units) -> Array:
    theta = method.solve(problem, units)
    if _passes_through_ties(method.terms(problem, units, theta), theta):
        raise InputError(_TIED.format("it has no standard errors"))
    return theta


def _passes_through_ties(terms: ScoreTerms, theta: Array) -> bool:
    # The residuals are in units of a least-squares SD, which one outlier can make far too large.
    sizes = np.abs(terms.residuals(theta))
    on_fit = sizes < np.clip(1e-3 * np.quantile(sizes, 0.9, axis=0), 1e-8, 1e-3)
    return bool(on_fit.sum(axis=0).max() > 2 * len(theta) + _MOST_TIED * len(on_fit))


def ties_warning(problem: QuantileProblem) -> list[str]:
    """Warn if the fit that minimises the posterior's loss passes through many tied outcomes."""
    if np.unique(problem.lag.y, return_counts=True)[1].max() <= _MOST_TIED * problem.lag.n:
        return []
    theta = _one_stage(problem, slice(None))
    tied = _passes_through_ties(_one_stage_terms(problem, slice(None), theta), theta)
    return [_TIED.format("the slopes are held near zero and the intervals do not hold")] * tied


def _hausman_warning(problem: QuantileProblem, theta: Array) -> list[str]:
    """Warn if Hausman's test rejects 2sqr against ivqr, which makes weaker assumptions.

    One Newton step from the 2sqr estimate approximates ivqr.
    """
    start = theta[: problem.lag.p + 1]
    ivqr_influence = _influence(problem, _IVQR, start)[:, 0]
    gap, se = (
        ivqr_influence.sum(),
        np.linalg.norm(ivqr_influence - _influence(problem, _TWO_STAGE, theta)[:, 0]),
    )
    message = (
        f"ivqr would move rho by about {gap:+.2g}, which is more than chance. 2sqr is biased when "
        "rho or a slope changes with tau, so use 'ivqr'."
    )
    return [message] if abs(gap) > 3 * se and abs(gap) > np.linalg.norm(ivqr_influence) else []


def _dependence_correction(
    problem: QuantileProblem, method: Method, intervals: str, influence: Array
) -> Callable[[Array], Array]:
    """Return a function that widens a covariance for dependence between neighbours' scores."""
    if method.independent or intervals == "independent":
        return lambda covariance: covariance
    more = between_neighbours(problem.lag.engines["rho"].network, influence)
    return lambda covariance: widened(covariance, more)


def _with_notes(problem: QuantileProblem, method: Method, theta: Array, fit: Fit) -> Fit:
    if method is _TWO_STAGE:
        fit.warnings.extend(_hausman_warning(problem, theta))
    if method.instrumented:
        for messages, inherited in (
            (fit.notes, problem.instruments.notes),
            (fit.warnings, problem.instruments.warnings),
        ):
            messages.extend(
                text.replace("The method 'qmle'", "The posterior") for text in inherited
            )
    else:
        fit.notes.append(_BIASED)
    fit.warnings.extend(few_in_tail_warning(problem) + censoring_warning(problem))
    return replace(fit, others={}, log_likelihood=_no_likelihood)


def few_in_tail_warning(problem: QuantileProblem) -> list[str]:
    beyond = problem.lag.n * min(problem.tau, 1 - problem.tau)
    message = (
        f"Only about {beyond:.0f} units lie beyond this quantile, too few for the intervals to "
        "hold. Take one nearer the median."
    )
    return [message] if beyond < _LEAST_IN_TAIL * (problem.lag.p + 1) else []


def censoring_warning(problem: QuantileProblem) -> list[str]:
    """Warn if many outcomes share a least or greatest value that is not far beyond the quantile."""
    y, tau = problem.lag.y, problem.tau
    return [
        f"{share:.0%} of the outcomes are at their {end} value. If they are censored there, this "
        "quantile is not linear in the covariates, and the slopes are pulled towards zero. Take a "
        "quantile further from that end, or use SAR with family='tobit'."
        for end, share, beyond in (
            ("least", np.mean(y == y.min()), tau),
            ("greatest", np.mean(y == y.max()), 1 - tau),
        )
        if share > max(beyond / 2, _MOST_TIED, 2 / len(y))
    ]


def _no_likelihood() -> tuple[float, float]:
    raise InputError("A quantile estimate has no likelihood, and so no llf or aic.")


QUANTILE_METHODS = {
    "2sqr": _exact(_TWO_STAGE),
    "ivqr": _exact(_IVQR),
    "1sqr": _exact(_ONE_STAGE),
    "2sqr_sgd": _by_sgd(_TWO_STAGE),
    "1sqr_sgd": _by_sgd(_ONE_STAGE),
}
