"""The approximate MLE: log|I - rho W| is replaced by -sum_{k <= order} rho^k tr(W^k) / k.

Fang, Lan, Pu and Zhang, "Spatial autoregressive models with generalized spatial disturbances",
section 2.5. They choose the order by BIC = -2 l + order log(n). For positive rho every term of the
series lowers l, so BIC alone takes the shortest series, which on a map is biased least squares.
Their Theorem 3 needs the neglected terms to be small, so BIC here chooses among the orders at which
they are.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial import Polynomial

from bayesar.errors import whole_number
from bayesar.estimators.likelihood import Likelihood, Maximum
from bayesar.estimators.problem import Fit, Problem
from bayesar.estimators.qmle import edge_warnings, errors_for, fit_qmle, likelihood_covariance
from bayesar.linalg import EXACT_UP_TO, Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.factor import spectrum
from bayesar.linalg.logdet import TOLERANCE, Engine
from bayesar.linalg.series import trace_series

_HIGHEST_ORDER = 200


def fit_amle(
    problem: Problem, order: int | None = None, cov: str = "information", seed: int = 0
) -> Fit:
    errors, tolerance = errors_for(cov), TOLERANCE["trace"]
    if order is not None:
        order = whole_number("order", order, 1, _HIGHEST_ORDER)
    network = problem.engines["rho"].network
    # The whole series is the yardstick for its truncations. It too needs no factorisation.
    engine = Engine(network, "eigen" if network.n <= EXACT_UP_TO else "trace")
    whole = fit_qmle(replace(problem, engines={"rho": engine}))
    assert whole.accuracy is not None
    u = max(abs(whole.point.rho) * network.radius, 0.1)
    ample = int(np.clip(np.log(1e-4 * (1 - u) / np.sqrt(problem.n)) / np.log(u), 8, _HIGHEST_ORDER))
    traces = _power_traces(engine, max(ample, order or 0), whole.accuracy.probes)

    def truncated(order: int) -> Likelihood:
        series = Polynomial(np.append(0, -traces[:order] / np.arange(1, order + 1)))
        return Likelihood(problem, {"rho": lambda rho: series(rho * network.radius)})

    sd = truncated(len(traces)).spread(Maximum(whole.point.rho, 0.0, 0.0))[0]
    fits = {m: truncated(m).maxima()[0] for m in ([order] if order else range(1, ample + 1))}
    shifts = {
        m: abs(fit.rho - whole.point.rho) / sd + whole.accuracy.shift for m, fit in fits.items()
    }
    admissible = [m for m in fits if shifts[m] <= tolerance] or [max(fits)]
    chosen = min(admissible, key=lambda m: -2 * fits[m].height + m * np.log(problem.n))

    point = problem.point(fits[chosen].rho)
    warnings = edge_warnings(problem, point)
    if shifts[chosen] > tolerance:
        warnings.append(
            f"Cutting the series at order {chosen} moves rho by up to {shifts[chosen]:.2g} "
            "standard errors. Raise order=, or use the method 'qmle'."
        )
    return Fit(
        point,
        partial(likelihood_covariance, problem, point, errors, seed),
        [f"Series of order {chosen}" + ("." if order else ", chosen by BIC.")],
        warnings,
        Accuracy("truncated trace", shifts[chosen], tolerance=np.inf),  # It was judged above.
        {"order": chosen},
    )


def _power_traces(engine: Engine, order: int, probes: int) -> Array:
    """tr(A^k) for k = 1, ..., order, with A = W / radius."""
    network = engine.network
    if engine.method == "eigen":
        powers = (spectrum(network)[:, None] / network.radius) ** np.arange(1, order + 1)
        return powers.sum(axis=0).real
    return trace_series(network, order + order % 2, probes).power_traces().mean(axis=0)
