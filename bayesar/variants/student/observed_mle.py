"""Maximise the t likelihood of the observed outcomes, by simulating the missing ones.

Stochastic EM comes near the maximum, and Newton's method finishes. The score is the mean of the
joint likelihood's score over Gibbs draws of the missing outcomes. The observed information is the
mean of the joint one, less the variance of that score (Louis, 1982).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
from scipy import linalg, optimize

from bayesar.analysis.evidence import bridge
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.estimation.search import searched
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy, refine
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import WeightedPoints
from bayesar.variants.gaussian.observed_mle import (
    ObservedMaximum,
    observed_information,
    require_information,
)
from bayesar.variants.gaussian.qmle import edge_warnings, report_other_maxima
from bayesar.variants.student.augmented import (
    AugmentedLikelihood,
    AveragedLikelihood,
    gibbs,
    linear_errors,
)
from bayesar.variants.student.mle import LEAST_NU, MOST_NU, remarks_on_nu

#: The numbers of draws for a step of EM, for a step of Newton's method, and for the last step.
_FEW, _SOME, _MANY = 10, 200, 1000
_WARM_UP, _BATCHES, _MOST_STEPS = 10, 10, 25
#: Monte Carlo error must not make the observed information less than this share of the joint one.
_LEAST_SHARE = 0.02
_ERROR_WORTH_A_WARNING = 0.15


@dataclass(frozen=True)
class Simulation:
    """Draws of the missing outcomes at one estimate, and the likelihood near it.

    Its coordinates u are zero at the estimate, and are roughly in standard errors. They are linear
    in (beta, rho, lam), in 1 / nu and in log sigma.
    """

    normal: ObservedMaximum
    curves: Mapping[str, LogDetCurve]
    averaged: AveragedLikelihood

    @staticmethod
    def at(
        normal: ObservedMaximum,
        curves: Mapping[str, LogDetCurve],
        x: Array,
        start: Array,
        count: int,
        rng: np.random.Generator,
    ) -> "Simulation":
        outcomes, errors = normal.table.outcomes, linear_errors(normal.table.outcomes)
        chain = islice(gibbs(outcomes, errors(x)[0], x, start, rng), _WARM_UP, _WARM_UP + count)
        changes, means = zip(*chain, strict=True)
        joint = AugmentedLikelihood(
            normal.problem.engines, outcomes, errors, x, np.mean(means, axis=0)
        )
        latents = [joint.latents_for(x, change) for change in changes]
        return Simulation(normal, curves, AveragedLikelihood(joint.engines, joint, latents))

    def moved(self, u: Array, count: int, rng: np.random.Generator) -> "Simulation":
        x, start = self.parameters(u)[0], self.averaged.joint.offset
        return Simulation.at(self.normal, self.curves, x, start, count, rng)

    @property
    def x(self) -> Array:
        return self.averaged.joint.estimate

    @property
    def root(self) -> Array:
        normal, p = self.normal, self.normal.problem.p
        root, small = normal.rough_covariance_root[:-1, :-1].copy(), normal.problem.n_observed**-0.5
        root[:p, :p] *= self.x[-1] / normal.point.sigma
        return linalg.block_diag(root, small, small)

    def parameters(self, u: Array) -> tuple[Array, Array]:
        """Return the parameters at u, and their derivatives in it."""
        step, (nu, sigma) = self.root @ u, self.x[-2:]
        x = np.append(self.x[:-2] + step[:-2], [1 / (1 / nu + step[-2]), sigma * np.exp(step[-1])])
        return x, self.root * np.append(np.ones(len(u) - 2), [-(x[-2] ** 2), x[-1]])[:, None]

    @property
    def limits(self) -> Array:
        """A row for each coordinate, with its least and its greatest value."""
        p, limits = self.normal.problem.p, np.outer(np.ones(len(self.x)), [-np.inf, np.inf])
        ends = [
            *(searched(curve.domain) for curve in self.curves.values()),
            (1 / MOST_NU, 1 / LEAST_NU),
        ]
        now = np.append(self.x[p:-2], 1 / self.x[-2])
        limits[p:] = np.vstack([ends - now[:, None], [-3, 3]]) / np.diag(self.root)[p:, None]
        return limits

    def scores(self, u: Array, count: int | None = None) -> tuple[float, Array]:
        """Return the mean joint log-likelihood, and its gradient at each of some of the draws."""
        (x, jacobian), latents = self.parameters(u), self.averaged.latents
        some = latents[:: len(latents) // (count or len(latents))]
        values, gradients = replace(self.averaged, latents=some).each(x)
        for j, curve in enumerate(self.curves.values(), self.normal.problem.p):
            values += curve(x[j])
            gradients[:, j] += curve(x[j], 1)
        return float(values.mean()), gradients @ jacobian

    def em_step(self) -> Array:
        def objective(u: Array) -> tuple[float, Array]:
            value, scores = self.scores(u)
            return -value, -scores.mean(axis=0)

        zero, options = np.zeros(len(self.x)), {"gtol": 0.05, "ftol": 1e-14, "maxiter": 50}
        return optimize.minimize(objective, zero, jac=True, bounds=self.limits, options=options).x

    def newton_step(self) -> "NewtonStep":
        zero, (low, high) = np.zeros(len(self.x)), self.limits.T
        scores = self.scores(zero)[1]
        joint = observed_information(
            lambda u: self.scores(u, 20)[1].mean(axis=0), zero, np.eye(len(zero))
        )
        held = np.where(scores.mean(axis=0) < 0, low, -high) > -1e-6
        held[:-2] = False  # Only nu is held at an end of its range.
        free = np.ix_(~held, ~held)
        sizes, vectors = np.linalg.eigh(joint[free])
        root = vectors / np.sqrt(np.abs(sizes))

        def solved(rows: Array) -> tuple[Array, Array, bool]:
            shares, axes = np.linalg.eigh(np.cov((rows[:, ~held] @ root).T))
            covariance, axes = np.zeros_like(joint), root @ axes
            covariance[free] = axes / np.maximum(1 - shares, _LEAST_SHARE) @ axes.T
            is_sound = bool(sizes.min() > 0 and shares.max() < 1 - _LEAST_SHARE)
            return covariance @ rows.mean(axis=0), covariance, is_sound

        (step, covariance, is_sound), batches = (
            solved(scores),
            np.array_split(np.arange(len(scores)), _BATCHES),
        )
        sds = np.sqrt(np.diag(covariance))[~held]
        others = [solved(np.delete(scores, batch, axis=0)) for batch in batches]  # The jackknife.
        errors = [
            np.max(np.std(values, axis=0)[~held] / sds) * np.sqrt(_BATCHES - 1)
            for values in ([own[0] for own in others], [np.diag(own[1]) ** 0.5 for own in others])
        ]
        length = float(np.max(np.abs(step[~held]) / sds))
        step = np.clip(step * min(1, 2 / length), low, high)
        return NewtonStep(step, length, covariance, is_sound, *errors)

    def point(self, x: Array) -> Point:
        p = self.normal.problem.p
        spatial = dict(zip(self.curves, x[p:-2].tolist(), strict=True))
        return Point(spatial.get("rho", 0.0), spatial.get("lam", 0.0), x[:p], float(x[-1] ** 2))


@dataclass(frozen=True)
class NewtonStep:
    step: Array
    #: The most standard errors by which it would move any coordinate, before it was shortened.
    length: float
    covariance: Array
    is_sound: bool
    #: The largest Monte Carlo errors: of the estimate, in SEs, and of an SE, as a share of it.
    estimate_error: float
    se_error: float


def near_maximum(problem: Problem) -> tuple[Simulation, Accuracy]:
    """Run stochastic EM from the normal estimate. Its result is kept, for fits under any priors."""
    if "t simulation" in problem.memo:
        return problem.memo["t simulation"]
    normal, rng = ObservedMaximum.of(problem), np.random.default_rng(0)
    point, change = normal.point, (normal.completed().y - problem.y)[normal.table.outcomes.units]
    x = np.concatenate([point.beta, point.spatial(problem.engines), [8, 0.85 * point.sigma]])
    simulation = Simulation.at(normal, normal.curves, x, change, _FEW, rng)

    def search(listed: list[LogDetCurve]) -> tuple[Simulation, list[WeightedPoints]]:
        nonlocal simulation
        simulation = replace(simulation, curves=dict(zip(problem.engines, listed, strict=True)))
        for _ in range(_MOST_STEPS):
            simulation = simulation.moved(step := simulation.em_step(), _FEW, rng)
            if np.abs(step).max() < 1:
                break
        at, sds = simulation.x[problem.p : -2], np.diag(simulation.root)[problem.p : -2]
        limits = [searched(curve.domain) for curve in listed]
        return simulation, list(map(WeightedPoints.around, at, 1.5 * sds, limits))

    found, _, accuracy = refine(list(problem.engines.values()), search, whole_if_cheap=True)
    return problem.memo.setdefault("t simulation", (found, accuracy))


def fit_observed_student(problem: Problem, cov: str = "information", seed: int = 0) -> Fit:
    require_information(cov)
    (simulation, accuracy), rng = near_maximum(problem), np.random.default_rng(seed)
    step = np.zeros(len(simulation.x))
    # The information is taken before the last step, so that step must be short.
    for count, most_steps, short in ((_SOME, 8, 0.5), (_MANY, 3, 0.15)):
        for _ in range(most_steps):
            simulation = simulation.moved(step, count, rng)
            step = (newton := simulation.newton_step()).step
            if newton.length < short:
                break
    x, jacobian = simulation.parameters(newton.step)
    point, p, nu = simulation.point(x), problem.p, float(x[-2])
    rows = np.vstack([jacobian[p:-2], jacobian[:p], jacobian[-2], 2 * x[-1] * jacobian[-1]])
    covariance = rows @ newton.covariance @ rows.T
    notes, warnings = remarks_on_nu(nu)
    covariance[-2, -2] += np.inf if notes or warnings or not covariance[-2, -2] else 0

    about = (
        f"Simulating the missing outcomes leaves up to {newton.estimate_error:.2f} SE of error in "
        f"the estimates, and {newton.se_error:.0%} in the standard errors."
    )
    if max(newton.estimate_error, newton.se_error) > _ERROR_WORTH_A_WARNING:
        warnings.append(f"{about} Use sample() for the intervals.")
    elif not newton.is_sound or newton.length > 1:
        warnings.append("The simulation did not settle at a maximum, so use sample() instead.")
    else:
        notes.append(about)
    return Fit(
        point,
        partial(_known, covariance),
        notes,
        warnings + other_mode_warnings(problem) + edge_warnings(problem, point),
        accuracy,
        {"maxima": [{name: getattr(point, name) for name in problem.engines}]},
        {"nu": nu, "sigma2": point.sigma2},
        partial(_log_likelihood, simulation, newton),
        cov_type="observed information",
        completed=partial(
            simulation.normal.table.outcomes.completed, simulation.averaged.joint.offset
        ),
    )


def other_mode_warnings(problem: Problem) -> list[str]:
    """The search starts only from the highest normal maximum, so warn if there is a rival."""
    return [
        "Under normal errors the likelihood has a second maximum that is nearly as high. With t "
        "errors and missing outcomes, only the first is explored."
    ] * bool(report_other_maxima(problem, ObservedMaximum.of(problem).maxima)[1])


def _known(covariance: Array) -> tuple[Array, float]:
    return covariance, 0.0


def _log_likelihood(simulation: Simulation, newton: NewtonStep) -> tuple[float, float]:
    """Bridge from the draws to their proposal, and add what the last step gained."""
    joint, x, latents = simulation.averaged.joint, simulation.x, simulation.averaged.latents
    own = np.array([[joint.log_weight(x, z) for z in latents]])
    value, error = bridge(own, joint.at(np.tile(x, (len(latents), 1))))
    for name, engine in joint.engines.items():
        logdet, bound = engine.at(simulation.point(x).spatial([name]))
        value, error = value + logdet[0], error + bound[0]
    gain = newton.step @ np.linalg.pinv(newton.covariance) @ newton.step / 2
    return float(value + gain), float(error)
