"""Fit SAR by approximate maximum likelihood (AMLE), with a truncated log-determinant series.

    log|I - rho W| is replaced by -sum_{k <= order} rho^k tr(W^k) / k.

See Fang, Lan, Pu and Zhang, "Spatial autoregressive models with generalized spatial disturbances",
section 2.5. They choose the order by BIC = -2 l + order log(n). For positive rho every term lowers
l, so BIC alone takes the shortest series, which on a map is biased least squares. Their Theorem 3
needs the omitted terms to be small, so BIC here chooses among the orders at which they are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.polynomial import Polynomial

from bayesar.errors import whole_number
from bayesar.estimation.concentrated import ConcentratedLikelihood
from bayesar.estimation.problem import Fit, Problem
from bayesar.linalg import EXACT_UP_TO, Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.factor import spectrum
from bayesar.linalg.logdet import TOLERANCE, LogDetEngine
from bayesar.linalg.series import trace_series
from bayesar.variants.gaussian.qmle import (
    edge_warnings,
    errors_for,
    likelihood_covariance,
    maximise,
)

_HIGHEST_ORDER = 200


class _Peak(Protocol):
    @property
    def rho(self) -> float: ...

    @property
    def height(self) -> float: ...


Peak = TypeVar("Peak", bound=_Peak)


@dataclass(frozen=True)
class Truncated:
    """The truncated series for the log-determinant, which can be called like a `LogDetCurve`."""

    traces: Array
    radius: float

    def __call__(self, rho: Any, derivative: int = 0) -> Array:
        series = Polynomial(np.append(0, -self.traces / np.arange(1, len(self.traces) + 1)))
        return np.asarray(series.deriv(derivative)(rho * self.radius)) * self.radius**derivative


@dataclass(frozen=True)
class Truncation:
    """The order at which the series was truncated, and how many SEs truncation moves rho."""

    order: int
    shift: float
    by_bic: bool

    def noted(self, fit: Fit, other: Accuracy | None = None) -> Fit:
        """Add notes and warnings on truncation to the fit. `other` is any further approximation."""
        warnings = list(fit.warnings)
        if self.shift > TOLERANCE["trace"]:
            warnings.append(
                f"Cutting the series at order {self.order} moves rho by up to {self.shift:.2g} "
                "standard errors. Raise order=, or use the method 'qmle'."
            )
        note = f"Series of order {self.order}" + (", chosen by BIC." if self.by_bic else ".")
        return replace(
            fit,
            notes=[*fit.notes, note],
            warnings=warnings,
            accuracy=Accuracy("truncated trace", self.shift, np.inf).plus(other),  # See warning.
            details=fit.details | {"order": self.order},
        )


def without_factorising(problem: Problem) -> Problem:
    """Return the problem with an untruncated log-determinant, to compare truncations against."""
    problem.require_stable("amle")
    network = problem.engines["rho"].network
    engine = LogDetEngine(network, "eigen" if network.n <= EXACT_UP_TO else "trace")
    return replace(problem, engines={"rho": engine})


def cut_series(
    engine: LogDetEngine,
    order: int | None,
    whole: tuple[float, float, Accuracy],
    peak_with: Callable[[Truncated], Peak],
) -> tuple[Peak, Truncation]:
    """Choose the order, unless it is given, and return the maximum at that order.

    `whole` holds rho, its standard error and their accuracy under the untruncated series.
    """
    if order is not None:
        order = whole_number("order", order, 1, _HIGHEST_ORDER)
    (rho, sd, accuracy), n, radius = whole, engine.network.n, engine.network.radius
    u = max(abs(rho) * radius, 0.1)
    max_order = int(np.clip(np.log(1e-4 * (1 - u) / np.sqrt(n)) / np.log(u), 8, _HIGHEST_ORDER))
    traces = _power_traces(engine, max(max_order, order or 0), accuracy.probes)
    orders = [order] if order else range(1, max_order + 1)
    peaks = {m: peak_with(Truncated(traces[:m], radius)) for m in orders}
    shifts = {m: abs(peak.rho - rho) / sd + accuracy.shift for m, peak in peaks.items()}
    admissible = [m for m in peaks if shifts[m] <= TOLERANCE["trace"]] or [max(peaks)]
    chosen = min(admissible, key=lambda m: -2 * peaks[m].height + m * np.log(n))
    return peaks[chosen], Truncation(chosen, shifts[chosen], order is None)


def fit_amle(
    problem: Problem, order: int | None = None, cov: str = "information", seed: int = 0
) -> Fit:
    errors, lag = errors_for(cov), without_factorising(problem)
    (whole, *_), likelihood, accuracy = maximise(lag)
    peak, cut = cut_series(
        lag.engines["rho"],
        order,
        (whole.rho, likelihood.spread(whole)[0], accuracy),
        lambda series: ConcentratedLikelihood(problem, {"rho": series}).maxima()[0],
    )
    point = problem.point(peak.rho)
    covariance = partial(likelihood_covariance, problem, point, errors, seed)
    return cut.noted(Fit(point, covariance, warnings=edge_warnings(problem, point), cov_type=cov))


def _power_traces(engine: LogDetEngine, order: int, probes: int) -> Array:
    """Return tr(A^k) for k = 1, ..., order, with A = W / radius."""
    network = engine.network
    if engine.method == "eigen":
        powers = (spectrum(network)[:, None] / network.radius) ** np.arange(1, order + 1)
        return powers.sum(axis=0).real
    return trace_series(network, order + order % 2, probes).power_traces().mean(axis=0)
