"""Refine a fit's log-determinants until their error is negligible, and report what remains.

To first order, an error e in the log-likelihood moves the posterior mean of any quantity by
cov(quantity, e), which is at most sd(e) of its posterior SDs. `Accuracy.shift` bounds sd(e).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from bayesar.errors import warn
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import TOLERANCE, LogDetEngine, WeightedPoints

Fit = TypeVar("Fit")

_MOST_ROUNDS = 30


@dataclass(frozen=True)
class Accuracy:
    """How a fit's log-determinant was computed, and how far its error can move the result.

    Attributes
    ----------
    method : str
        The method, such as "eigen", "cholesky", "lu" or "trace". It names any other approximation
        too, and is "none" if the model has no log-determinant.
    shift : float
        A bound on how far the error can move the parameters, in posterior standard deviations, or
        for an estimate in standard errors.
    tolerance : float
        The target for `shift`. A fit that exceeds it gives a warning.
    probes : int
        The number of random vectors in the trace series, or 0 if that was not used.
    """

    method: str
    shift: float
    tolerance: float
    probes: int = 0

    @staticmethod
    def of(curves: Sequence[LogDetCurve], masses: Sequence[WeightedPoints]) -> "Accuracy":
        if not curves:
            return Accuracy("none", 0.0, 0.0)
        methods = dict.fromkeys(curve.method for curve in curves)
        shift = sum(map(_shift, curves, masses))
        return Accuracy(" and ".join(methods), shift, max(map(TOLERANCE.__getitem__, methods)))

    def plus(self, other: "Accuracy | None") -> "Accuracy":
        """Return the combined accuracy of this approximation and another."""
        if other is None:
            return self
        if self.method == "none":
            return other
        method, tolerance = f"{self.method} and {other.method}", self.tolerance + other.tolerance
        return Accuracy(method, self.shift + other.shift, tolerance, self.probes)

    def __str__(self) -> str:
        if self.method == "none":
            return "This model has no log-determinant to approximate."
        subject = "Likelihood" if "interpolation" in self.method else "Log-determinant"
        return f"{subject}: {self.method}; it moves the result by at most {self.shift:.1g} SD."

    def warn_if_inaccurate(self) -> None:
        if self.shift > self.tolerance:
            way_out = "Check whether the estimate lies at the edge of the stable interval."
            if "lanczos" in self.method:
                way_out = "Try logdet='eigen' if memory allows, or a simpler covariance."
            elif "trace" in self.method:
                way_out = "Try logdet='cholesky' (two-way links) or logdet='lu' if memory allows."
            warn(
                f"The log-determinant ({self.method}) can move the parameters by up to "
                f"{self.shift:.2g} SD, above the target of {self.tolerance:.3g}. {way_out}"
            )


def _shift(curve: LogDetCurve, mass: WeightedPoints) -> float:
    return mass.sd(curve.cumulative_error(mass.points))


def refine(
    engines: Sequence[LogDetEngine],
    fit: Callable[[list[LogDetCurve]], tuple[Fit, Sequence[WeightedPoints]]],
    whole_if_cheap: bool = False,
) -> tuple[Fit, list[LogDetCurve], Accuracy]:
    """Call `fit` on increasingly accurate log-determinant curves until they meet the tolerance.

    `fit` returns its result and the distribution of each spatial parameter. Set `whole_if_cheap`
    when `fit` is slow: a small network then starts with exact values on the whole interval.
    """
    plans = [
        engine.whole_plan() if whole_if_cheap and engine.is_instant else engine.first_plan()
        for engine in engines
    ]
    # Later draws will differ a little from the distribution that is checked here, so leave a
    # margin.
    share = 0.9 / max(len(engines), 1)
    for _ in range(_MOST_ROUNDS):
        curves = [engine.curve(plan) for engine, plan in zip(engines, plans, strict=True)]
        result, masses = fit(curves)
        better = [
            engine.improve(plan, mass, _shift(curve, mass), share)
            for engine, plan, curve, mass in zip(engines, plans, curves, masses, strict=True)
        ]
        if better == plans:
            break
        plans = better
    probes = max((0 if plan.panels else plan.probes for plan in plans), default=0)
    return result, curves, replace(Accuracy.of(curves, masses), probes=probes)
