"""The first stage's priors, and rough values of its parameters to search from.

With s the SD of an endogenous covariate, the defaults are those of the outcome's own regression:

    phi                    uniform on the stable interval
    spillover              Normal(0, 2.5 s / (t r)), t the residual SD of y, r the radius of W
    pi                     Normal(0, 2.5 s / r), r the SD that the other regressors leave in its own
    tau                    HalfNormal(2.5 s)
    corr, partial_corr     uniform on (-1, 1)
"""

from collections.abc import Mapping

import numpy as np

from bayesar.estimation.problem import Point, Problem
from bayesar.linalg import Array
from bayesar.linalg.domain import Domain
from bayesar.linalg.qr import r_factor
from bayesar.priors.defaults import WIDTH, partial_sds
from bayesar.priors.families import FLAT, NamedPrior, Prior
from bayesar.priors.interval import POSITIVE, REAL, Interval
from bayesar.priors.joint import JointPrior, Parameter
from bayesar.variants.endogenous.first_stage import FirstStage
from bayesar.variants.gaussian.qmle import maximum_likelihood


def with_first_stage(
    usual: JointPrior, problem: Problem, first: FirstStage, given: Mapping[str, Prior]
) -> JointPrior:
    weights = np.ones(problem.n) if problem.weights is None else problem.weights
    scales = WIDTH * np.sqrt(weights @ first.x**2 / problem.n)
    sds = np.outer(scales, 1 / _partial_sds(problem, first)).ravel()
    count, stable = len(first.names), Interval(*Domain.of(problem.engine.network).bounds)
    R = problem.compressed.plain
    left = R[:, -1] - R[:, :-2] @ np.linalg.lstsq(R[:, :-2], R[:, -1])[0]
    lag_size = (
        max(float(np.linalg.norm(left)), 1e-150) / problem.n**0.5 * problem.engine.network.radius
    )
    defaults: dict[str, tuple[list[Prior], Interval]] = {
        "phi": ([FLAT] * count, stable),
        "spillover": ([NamedPrior("Normal", (0.0, scale / lag_size)) for scale in scales], REAL),
        "pi": ([NamedPrior("Normal", (0.0, sd)) for sd in sds], REAL),
        "tau": ([NamedPrior("HalfNormal", (scale,)) for scale in scales], POSITIVE),
        "corr": ([FLAT] * count, Interval(-1.0, 1.0)),
        "partial_corr": ([FLAT] * count**2, Interval(-1.0, 1.0)),
    }
    parameters = [
        Parameter.within(label, given.get(label, given.get(part, default)), allowed)
        for part, (priors, allowed) in defaults.items()
        for label, default in zip(first.parts[part], priors, strict=False)
    ]
    return usual.with_others(*parameters, *usual.others)


def _partial_sds(problem: Problem, first: FirstStage) -> Array:
    H = first.H if problem.weights is None else first.H * np.sqrt(problem.weights)[:, None]
    return partial_sds(r_factor([H]), problem.n)


def first_stage_guess(
    problem: Problem, first: FirstStage, point: Point
) -> dict[str, tuple[float, float]]:
    """Return a value and a rough SD for each parameter, from a fit of each covariate alone."""
    engines = {} if first.Wx is None else {"rho": problem.engine}
    fits = [
        maximum_likelihood(Problem(first.H, x, engines, 0, weights=problem.weights))
        for x in first.x.T
    ]
    small, e = problem.n**-0.5, problem.scaled_errors(point)
    errors = [fit.problem.scaled_errors(fit.point) for fit in fits]
    spreads, radius = small / _partial_sds(problem, first), problem.engine.network.radius
    guesses = {
        "phi": [(fit.point.rho, small / radius) for fit in fits],
        "spillover": [(0.0, small * fit.point.sigma / point.sigma / radius) for fit in fits],
        "pi": [
            pair
            for fit in fits
            for pair in zip(fit.point.beta, fit.point.sigma * spreads, strict=True)
        ],
        "tau": [(fit.point.sigma, fit.point.sigma * small) for fit in fits],
        "corr": [(np.corrcoef(e, v)[0, 1], small) for v in errors],
        "partial_corr": [(0.0, small)] * len(fits) ** 2,
    }
    return {
        label: guess
        for part, labels in first.parts.items()
        for label, guess in zip(labels, guesses[part], strict=False)
    }
