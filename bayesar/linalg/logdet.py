"""Choose how to compute log|I - rho W|, and where to make it accurate.

A `Plan` says which panels of a `curve.LogDetCurve` interpolate exact values and which use the trace
series. A fit starts with a cheap plan, finds where rho lies, and improves the plan there (see
`accuracy.refine`). Where factorising is slow, the plan may instead anchor the series at a few
exact values. The series diverges beyond the stable interval, so on the invertible one a spline
through a few exact values takes its place.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from bayesar.errors import InputError, unknown
from bayesar.linalg import DENSE_LIMIT, Array
from bayesar.linalg.curve import (
    DEGREE,
    EDGES,
    NODES,
    PANELS,
    LogDetCurve,
    accumulate,
    interpolate,
    interpolation_slope_error,
    nodes_around,
)
from bayesar.linalg.domain import Domain, advice_at_edge, check_interval
from bayesar.linalg.factor import eigenvalue_seconds, eigenvalues_are_cheaper, exact_logdets
from bayesar.linalg.fill import available_memory
from bayesar.linalg.network import Network
from bayesar.linalg.series import FEWEST_PROBES, Series, trace_series

METHODS = ("auto", "eigen", "cholesky", "lu", "trace")

#: How far the approximation may move rho, in posterior SDs.
TOLERANCE = {"eigen": 0.005, "cholesky": 0.005, "lu": 0.005, "trace": 0.05}

_EIGEN_BY_DEFAULT = 200
_EIGEN_AT_MOST = 15_000
_CHEAP_FACTORISATION = 0.05  # Nominal seconds, like the three below.
_EIGENVALUES_AT_ONCE = 60.0
_LONGEST_FACTORISATION = 120.0
_LONGEST_SERIES = 120.0
_HIGHEST_ORDER = 4096
_MOST_PROBES = 8192
_FACTORISATIONS_IN_PANEL = DEGREE // 2 + 1


@dataclass(frozen=True)
class Plan:
    order: int = 16
    probes: int = FEWEST_PROBES
    #: The panels made from exact values, and the degree of their interpolation.
    panels: range = range(0)
    degree: int = DEGREE // 2
    #: The values of rho at which factorisations correct the series, if no panel is exact.
    anchors: tuple[float, ...] = ()


_ALL_EXACT = Plan(panels=range(PANELS), degree=DEGREE)


@dataclass(frozen=True)
class WeightedPoints:
    """A spatial parameter's distribution, as points with weights that sum to one."""

    points: Array
    weights: Array

    @property
    def mean(self) -> float:
        return float(self.weights @ self.points)

    def sd(self, values: Array) -> float:
        return float(np.sqrt(self.weights @ (values - self.weights @ values) ** 2))

    def quantiles(self, levels: Array) -> Array:
        order = np.argsort(self.points)
        places = np.searchsorted(np.cumsum(self.weights[order]), levels)
        return self.points[order][places.clip(max=len(order) - 1)]

    @staticmethod
    def around(centre: float, sd: float, limits: tuple[float, float]) -> "WeightedPoints":
        """Discretise a normal distribution, truncated to these limits."""
        z = np.linspace(-3, 3, 25)
        points = centre + sd * z
        weights = np.exp(-(z**2) / 2) * (((limits[0] < points) & (points < limits[1])) | (z == 0))
        return WeightedPoints(np.clip(points, *limits), weights / weights.sum())

    @staticmethod
    def mixture(parts: Sequence["WeightedPoints"], shares: Sequence[float]) -> "WeightedPoints":
        weights = np.concatenate([s * part.weights for s, part in zip(shares, parts, strict=True)])
        return WeightedPoints(
            np.concatenate([part.points for part in parts]), weights / weights.sum()
        )

    @staticmethod
    def of(draws: Array) -> "WeightedPoints":
        return WeightedPoints(draws.ravel(), np.full(draws.size, 1 / draws.size))


def _more_anchors(plan: Plan, mass: WeightedPoints) -> list[Plan]:
    """Return the plans that add anchors: a pair on the sides of the mass, and one in its middle."""
    anchors = tuple(mass.quantiles(np.array([0.16, 0.84, 0.5])).tolist())
    counts = range(max(len(plan.anchors) + 1, 2), len(anchors) + 1)
    return [replace(plan, anchors=plan.anchors + anchors[len(plan.anchors) : k]) for k in counts]


def _has_room_for_eigenvalues(n: int) -> bool:
    return n <= _EIGEN_AT_MOST and 24 * n**2 <= available_memory()


@dataclass(frozen=True)
class LogDetEngine:
    """Builds log-determinant curves for one network, by the method requested."""

    network: Network
    method: str = "auto"
    interval: str = "stable"

    def __post_init__(self) -> None:
        n = self.network.n
        if self.method not in METHODS:
            raise unknown("log-determinant method", self.method, METHODS)
        if self.method == "eigen" and not _has_room_for_eigenvalues(n):
            raise InputError(
                f"The 'eigen' method needs a dense {n:,} x {n:,} matrix. It serves up to "
                f"{_EIGEN_AT_MOST:,} units, memory permitting. Use 'auto'."
            )
        if self.method == "cholesky" and not self.network.similar:
            raise InputError(
                "The 'cholesky' method needs W to be similar to a symmetric matrix, as "
                "row-standardised two-way links are, and this W is not. Use 'lu' or 'auto'."
            )
        check_interval(self.interval)
        if not self.is_stable and (self.method == "trace" or not self.network.cost.fits()):
            raise InputError(
                "The trace series converges only on the stable interval, so interval='invertible' "
                "needs another logdet=, and a W that can be factorised in the memory that is free."
            )
        if self.method in ("cholesky", "lu") and not self.network.cost.fits():
            raise InputError(
                f"The {self.method!r} method would need about "
                f"{self.network.cost.bytes / 1e9:,.0f} GB for this W, more than is free. "
                "Use 'trace' or 'auto'."
            )

    @property
    def is_stable(self) -> bool:
        return self.interval == "stable"

    @property
    def domain(self) -> Domain:
        return Domain.of(self.network, self.interval)

    def advice_at_edge(self, rho: float) -> str:
        return advice_at_edge(self.network, self.domain, rho)

    @cached_property
    def exact_method(self) -> str:
        if self.method not in ("auto", "trace"):
            return self.method
        n = self.network.n
        if n <= _EIGEN_BY_DEFAULT or (
            eigenvalues_are_cheaper(self.network) and _has_room_for_eigenvalues(n)
        ):
            return "eigen"
        return "cholesky" if self.network.similar else "lu"

    def factorises(self, within: float) -> bool:
        """Return whether to use exact values: if requested, or under "auto" if quick enough.

        `within` is the most that one factorisation may take, in nominal seconds.
        """
        if self.method != "auto" or not self.is_stable:
            return self.method != "trace"
        if self.network.n <= DENSE_LIMIT:
            return True
        if self.exact_method == "eigen":
            return eigenvalue_seconds(self.network) <= _FACTORISATIONS_IN_PANEL * within
        # The prediction itself takes time, so rule out first what is plainly too large.
        if 3e-7 * self.network.W.nnz > within:
            return False
        return self.network.cost.seconds <= within and self.network.cost.fits()

    @property
    def is_cheap(self) -> bool:
        return self.factorises(within=_CHEAP_FACTORISATION)

    @property
    def is_instant(self) -> bool:
        return self.is_cheap and self.network.cost.seconds < _CHEAP_FACTORISATION / 25

    def at(self, rho: Array) -> tuple[Array, Array]:
        """Return log-determinants and error bounds. They are exact if factorising is affordable."""
        inside = self.domain.contains(rho)
        count = len(np.unique(rho[inside]))
        is_quick = self._has_quick_eigenvalues or self.factorises(within=60 / max(count, 1))
        if count <= PANELS * DEGREE // 2 and is_quick:
            values = np.full(rho.shape, -np.inf)
            values[inside] = exact_logdets(self.network, self.exact_method, rho[inside])
            return values, np.zeros(rho.shape)
        curve = self.curve(self.whole_plan())
        return curve(rho), np.where(inside, np.abs(curve.cumulative_error(rho)), 0.0)

    def level(self, curve: LogDetCurve, mass: WeightedPoints) -> tuple[float, float]:
        """Return the constant that corrects the curve's level at `mass`, and an error bound.

        Refinement controls only the curve's shape. The bound is on the mean error that remains.
        """
        middle = mass.points[[np.abs(mass.points - mass.mean).argmin()]]
        (value,), (bound,) = self.at(middle)
        cumulative_error = mass.weights @ np.abs(
            curve.cumulative_error(mass.points) - curve.cumulative_error(middle)
        )
        return float(value - curve(middle)[0]), float(bound + cumulative_error)

    @property
    def _has_quick_eigenvalues(self) -> bool:
        """Whether a fit should take all the eigenvalues, without trying a longer series first."""
        if self.method == "trace" or self.exact_method != "eigen":
            return False
        return self.method == "eigen" or eigenvalue_seconds(self.network) <= _EIGENVALUES_AT_ONCE

    def first_plan(self) -> Plan:
        at_once = self.method == "eigen" or self.network.n <= DENSE_LIMIT
        return _ALL_EXACT if at_once and self._has_quick_eigenvalues else Plan()

    def whole_plan(self) -> Plan:
        """Return a plan for the whole stable interval, for when rho could lie anywhere."""
        if self.factorises(within=0.5):
            cheap = self.exact_method == "eigen" or self.network.cost.seconds < 0.01
            return Plan(panels=range(PANELS), degree=DEGREE if cheap else DEGREE // 2)
        size = self.network.W.nnz
        probes = int(np.clip(2e7 / size, 16, 1024))
        return Plan(order=2 * int(np.clip(2e9 / (probes * size), 32, 256)), probes=probes)

    def curve(self, plan: Plan) -> LogDetCurve:
        domain = self.domain
        if plan.anchors:
            logdets = exact_logdets(self.network, self.exact_method, np.array(plan.anchors))
            series = self._series(plan, logdets)
            t = nodes_around(series.anchors)
            errors = series.noise(t) + series.truncation(t)
            coefficients = interpolate(series.values(NODES))
            return LogDetCurve.of(coefficients, domain, self.exact_method, errors, t)
        coefficients, slope_error = np.zeros_like(NODES), np.zeros_like(NODES)
        if len(plan.panels) < PANELS:
            rough, slope_error = self._rough(plan)
            coefficients = interpolate(rough(NODES))
        if not plan.panels:
            method = "trace" if self.is_stable else self.exact_method
            return LogDetCurve.of(coefficients, domain, method, slope_error)

        exact = slice(plan.panels.start, plan.panels.stop)
        rhos = domain.from_unit(np.tanh(NODES[exact, :: DEGREE // plan.degree]))
        values = exact_logdets(self.network, self.exact_method, rhos.ravel()).reshape(rhos.shape)
        if len(plan.panels) < PANELS:
            # Shift the series to meet the exact panels, so that the curve is continuous.
            left, right = rough(EDGES[[exact.start, exact.stop]])
            coefficients[: exact.start, 0] += values[0, 0] - left
            coefficients[exact.stop :, 0] += values[-1, -1] - right
        coefficients[exact] = interpolate(values)
        for panel in plan.panels:
            slope_error[panel] = interpolation_slope_error(coefficients[panel], plan.degree, panel)
        return LogDetCurve.of(coefficients, domain, self.exact_method, slope_error)

    def _series(self, plan: Plan, logdets: Array | None = None) -> Series:
        anchors = np.arctanh(self.domain.to_unit(np.array(plan.anchors)))
        return trace_series(self.network, plan.order, plan.probes).anchored(anchors, logdets)

    def _rough(self, plan: Plan) -> tuple[Callable[[Array], Array], Array]:
        """Return the function of t outside the exact panels, and its slope's error at the nodes."""
        if self.is_stable:
            series = trace_series(self.network, plan.order, plan.probes)
            return series.values, series.noise(NODES) + series.truncation(NODES)
        rhos = self.domain.from_unit(np.tanh(EDGES))
        values = exact_logdets(self.network, self.exact_method, rhos)
        spline, secants = CubicSpline(EDGES, values), np.diff(values) / np.diff(EDGES)
        gaps = np.abs(spline(NODES, 1) - secants[:, None]).max(axis=1, keepdims=True)
        return spline, gaps * np.ones_like(NODES)

    def improve(self, plan: Plan, mass: WeightedPoints, shift: float, share: float) -> Plan:
        """Return the next plan, given this one's error `shift` and its `share` of the tolerance.

        Return the same plan if it is accurate enough, or if nothing better is affordable.
        """
        if plan.panels:
            done = shift <= share * TOLERANCE[self.exact_method]
            return plan if done else self._more_exact(plan, mass)
        if self._has_quick_eigenvalues:
            return _ALL_EXACT
        if self.is_cheap:
            return self._more_exact(plan, mass)
        if shift <= share * self._tolerance(plan):
            return plan
        longer = self._longer_series(plan, mass, share)
        # Until the order is right, the mass may be in the wrong place for an anchor.
        may_anchor = longer.order == plan.order and self.exact_method != "eigen"
        if may_anchor and self.factorises(min(self._seconds(longer, plan), _LONGEST_FACTORISATION)):
            options = [self._longer_series(p, mass, share) for p in _more_anchors(plan, mass)]
            options = [option for option in [longer, *options] if option != plan] or [plan]
            longer = min(options, key=lambda option: self._seconds(option, plan))
        # A higher order is only a step: more orders, probes or anchors usually follow it.
        seconds = self._seconds(longer, plan) * (2.5 if longer.order > plan.order else 1)
        out_of_reach = self._seconds(longer) > _LONGEST_SERIES or longer == plan
        each = _LONGEST_FACTORISATION if out_of_reach else seconds / _FACTORISATIONS_IN_PANEL
        if self.factorises(within=each):
            return self._more_exact(replace(plan, anchors=()), mass)
        while longer != plan and self._seconds(longer) > _LONGEST_SERIES:
            longer = replace(
                longer,
                order=max(plan.order, longer.order // 4 * 2),
                probes=max(plan.probes, longer.probes // 2),
            )
        return longer

    def _tolerance(self, plan: Plan) -> float:
        """Return the shift to aim for. An anchored series is held to that of exact panels.

        Its error grows quickly in the tails, so later draws need a wider margin than usual.
        """
        return 0.7 * TOLERANCE[self.exact_method] if plan.anchors else TOLERANCE["trace"]

    def _seconds(self, plan: Plan, done: Plan | None = None) -> float:
        """Predict the time of the series' products, or of all that `plan` adds to `done`."""
        network = self.network
        probes = plan.probes - (done.probes if done and done.order == plan.order else 0)
        products = plan.order * probes / (2 if network.similar else 1)
        anchors = len(plan.anchors) - len(done.anchors) if done else 0
        factorising = anchors * network.cost.seconds if anchors else 0.0
        return 6e-10 * products * (network.W.nnz + 4 * network.n) + factorising

    def _longer_series(self, plan: Plan, mass: WeightedPoints, share: float) -> Plan:
        """Raise the order if truncation takes over its part of the tolerance, or add probes."""
        series, tolerance = self._series(plan), share * self._tolerance(plan)
        t = nodes_around(series.anchors)

        def shift(slope_error: Array) -> float:
            return mass.sd(accumulate(t, slope_error, self.domain, mass.points))

        order, noise = plan.order, shift(series.noise(t))
        allowed = max(tolerance / 5, 0.75 * tolerance - noise)
        highest = min(4 * plan.order, _HIGHEST_ORDER)
        while order < highest and shift(series.truncation(t, order)) > allowed:
            order = min(2 * int(0.75 * order), highest)
        if order > plan.order:
            return replace(plan, order=order)
        needed = plan.probes * (noise / (0.75 * tolerance)) ** 2
        return replace(plan, probes=int(np.clip(np.ceil(needed), plan.probes, _MOST_PROBES)))

    def _more_exact(self, plan: Plan, mass: WeightedPoints) -> Plan:
        """Make the panels with mass exact; failing that, raise the degree, then cover the tails."""
        edges = self.domain.from_unit(np.tanh(EDGES[1:-1]))
        panel_mass = np.bincount(np.searchsorted(edges, mass.points), mass.weights, PANELS)

        def covering(least: float) -> Plan:
            wanted = [*np.flatnonzero(panel_mass > least).tolist(), *plan.panels]
            return replace(plan, panels=range(min(wanted), max(wanted) + 1))

        options = (covering(1e-7), replace(plan, degree=DEGREE), covering(1e-14))
        return next((option for option in options if option != plan), plan)
