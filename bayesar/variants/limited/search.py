"""Maximise the approximate likelihood by Fisher scoring, with one update of the sites a step."""

from dataclasses import dataclass, replace

import numpy as np

from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy, refine
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import LogDetEngine, WeightedPoints
from bayesar.linalg.parallel import with_progress
from bayesar.linalg.qr import least_squares
from bayesar.variants.limited.equation import Equation, Observations
from bayesar.variants.limited.expectation_propagation import Approximation
from bayesar.variants.limited.families import Poisson

#: The spread of rho is taken to be this much wider when the log-determinant is made accurate.
_WIDER = 1.5


@dataclass(frozen=True)
class Penalty:
    """Bounds on theta, and optionally a normal penalty that stands in for a prior."""

    lower: Array
    upper: Array
    means: Array | None = None
    precisions: Array | None = None

    def at(self, theta: Array) -> tuple[Array, Array]:
        """Return its gradient and its curvature.

        With a prior, it has the log of the distance to each bound too. That is the Jacobian of the
        usual map onto the real line, and it keeps the maximum away from the bounds.
        """
        if self.means is None or self.precisions is None:
            return 0 * theta, 0 * theta
        below, above = 1 / (theta - self.lower), 1 / (self.upper - theta)
        gradient = self.precisions * (self.means - theta) + below - above
        return gradient, self.precisions + below**2 + above**2


@dataclass(frozen=True)
class Maximum:
    approximation: Approximation
    #: The inverse of the average information and the penalty's curvature. A fixed sigma has none.
    covariance: Array
    has_converged: bool

    @property
    def theta(self) -> Array:
        return self.approximation.theta


def first_approximation(
    engine: LogDetEngine, equation: Equation, observations: Observations, penalty: Penalty
) -> Approximation:
    """Start from least squares on the working outcome, with no spatial dependence."""
    seen, z = observations.seen, observations.working_outcome + equation.shift
    beta = least_squares(equation.X[seen], z[seen]) if equation.X.size else np.zeros(0)
    sigma = 1.0
    if observations.family.has_sigma:
        sigma = float(np.std((z - equation.X @ beta)[seen])) or 1.0
    theta, lower, upper = np.append(beta, [0.0, sigma]), penalty.lower, penalty.upper
    sizes = np.append(sigma / np.linalg.norm(equation.X, axis=0), [0.1, sigma / 10])
    margins = np.minimum(sizes, (upper - lower) / 4)
    theta = theta.clip(lower + margins, upper - margins)
    return Approximation.first(engine.network, equation, observations, theta)


def maximise(
    engine: LogDetEngine, start: Approximation, penalty: Penalty, tolerance: float, most_steps: int
) -> tuple[Maximum, LogDetCurve, Accuracy]:
    """Search until a step is under `tolerance` standard errors, refining the log-determinant."""

    def fit(curves: list[LogDetCurve]) -> tuple[Maximum, list[WeightedPoints]]:
        nonlocal start
        found = _climb(start, curves[0], penalty, tolerance, most_steps)
        start, sd = found.approximation, _WIDER * np.sqrt(found.covariance[-2, -2])
        return found, [WeightedPoints.around(found.theta[-2], sd, engine.domain.bounds)]

    found, (curve,), accuracy = refine([engine], fit, whole_if_cheap=True)
    return found, curve, accuracy


def score_with(approximation: Approximation, curve: LogDetCurve) -> Array:
    score = approximation.score
    score[-2] += curve(approximation.theta[-2], 1)
    return score


def _climb(
    current: Approximation, curve: LogDetCurve, penalty: Penalty, tolerance: float, most_steps: int
) -> Maximum:
    size = len(current.theta) - (not current.observations.family.has_sigma)
    length, last = 1.0, np.zeros(size)
    for _ in with_progress(range(most_steps), "Expectation propagation"):
        theta, (gradient, curvature) = current.theta, penalty.at(current.theta)
        gradient = (gradient + score_with(current, curve))[:size]
        information = (current.information + np.diag(curvature))[:size, :size]
        covariance = np.pad(_inverse(information), (0, len(theta) - size))
        distance = np.sqrt(abs(gradient @ covariance[:size, :size] @ gradient))
        found = Maximum(
            current, covariance, distance < tolerance and current.mismatch < tolerance / 10
        )
        if found.has_converged:
            break
        # A step goes at most half of the way to a bound, and at most doubles sigma.
        low, high = (penalty.lower - theta) / 2, (penalty.upper - theta) / 2
        high[-1] = min(high[-1], theta[-1])
        if _is_at_a_bound(current, penalty):
            break
        step = _limited_step(information, gradient, low[:size], high[:size])
        # A step that undoes most of the last one shows that the information understates the
        # curvature.
        reverses = step @ information @ last < -0.5 * last @ information @ last
        length, last = length / 2 if reverses else min(1.0, 1.2 * length), step
        current = replace(
            current.updated, theta=theta + np.pad(length * step, (0, len(theta) - size))
        )
    return found


def _is_at_a_bound(current: Approximation, penalty: Penalty) -> bool:
    return penalty.means is None and (
        has_no_sigma(current) or room_for_rho(current, penalty) < 1e-4
    )


def has_no_sigma(current: Approximation) -> bool:
    """Whether sigma is so small that counts cannot tell it from zero."""
    if not isinstance(current.observations.family, Poisson):
        return False
    variances = current.cavity[1]
    return bool(np.sum((variances * current.precisions) ** 2) < 1e-3)


def room_for_rho(current: Approximation, penalty: Penalty) -> float:
    """Return the distance from rho to its nearer bound, as a share of its interval."""
    rho, low, high = current.theta[-2], penalty.lower[-2], penalty.upper[-2]
    return float(min(rho - low, high - rho) / (high - low))


def _inverse(information: Array) -> Array:
    """Invert it, with a very large variance in any direction that has no information."""
    scales = np.sqrt(np.diag(information).clip(1e-300))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    return (vectors / values.clip(1e-12)) @ vectors.T / np.outer(scales, scales)


def _limited_step(information: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Return Newton's step. A part beyond its limits is cut, and the rest is found again."""
    step, free = np.zeros(len(gradient)), np.ones(len(gradient), bool)
    while free.any():
        rest = gradient[free] - information[free][:, ~free] @ step[~free]
        step[free] = _inverse(information[free][:, free]) @ rest
        excess = np.maximum(step / high, step / low) * free
        if excess.max() <= 1:
            break
        free[worst := excess.argmax()] = False
        step[worst] /= excess[worst]
    return step
