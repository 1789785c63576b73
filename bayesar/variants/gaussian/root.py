"""Fit SAR, SEM and SARAR by the closed-form, asymptotically efficient root estimator.

Jin and Lee, "Asymptotically efficient root estimators for spatial autoregressive models with
spatial autoregressive disturbances", section 3. The errors are linear in each spatial parameter
alone, so each of the `Moments` is quadratic in it.

The paper holds beta at its initial estimate while rho moves. Here least squares refits beta,
which is the same estimator in orthogonal coordinates. The limit distribution is the same, but the
paper's quadratic term grows with the square of the mean of y, and then its roots can be complex
even with thousands of units. In these coordinates a shift of y changes nothing.
"""

from bayesar.errors import whole_number
from bayesar.estimation.problem import Fit, Problem
from bayesar.variants.gaussian.moments import Moments
from bayesar.variants.gaussian.quadratic import roots
from bayesar.variants.gaussian.root_initial import initial_point, vertex_warning
from bayesar.variants.gaussian.two_stage import Instruments


def fit_root(
    problem: Problem, order: int | None = None, robust: bool = False, seed: int = 0
) -> Fit:
    order = None if order is None else whole_number("order", order, 0, 1000)
    instruments = Instruments.of(problem)
    start = initial_point(instruments)[0]
    moments = Moments(problem, start, order, robust, seed).accurate()
    notes, warnings = moments.remarks()
    spatial = {}
    for k, name in enumerate(problem.engines):
        step, real = _step(moments, k)
        spatial[name] = getattr(start, name) + step
        if not real:
            warnings.append(vertex_warning(name))
        engine = problem.engines[name]
        if 0 < engine.domain.room(spatial[name]) * engine.network.radius < 0.2 / problem.n**0.5:
            warnings.append(
                f"The estimate of {name} is so near the edge of its {engine.interval} interval "
                "that the standard errors do not hold. Compare with the method 'qmle'."
            )
    point = problem.point(**spatial)  # Equation (3.5).

    covariance = moments.for_covariance(point).covariance
    notes, warnings = instruments.notes + notes, instruments.warnings + warnings
    return Fit(point, covariance, notes, warnings, cov_type="robust" if robust else "sandwich")


def _step(moments: Moments, k: int) -> tuple[float, bool]:
    """Return the step from the initial estimate to the root, and whether the roots are real.

    The equation is the C(alpha) moment, (3.9) or (3.11): the combination of the moments that is
    insensitive to the other parameters.

    The paper's d is minus that moment's slope at the initial estimate, so the root that its rules
    (3.10) and (3.12) choose by the sign of d is the one on the same branch: the nearer.
    """
    weights = moments.inverse_slopes[k]  # In proportion to (1, -C).
    a, b, c = (
        weights @ moments.curvature(k),
        -weights @ moments.slopes[:, k],
        weights @ moments.values,
    )
    return roots(a, b, c)[0], b * b >= 4 * a * c
