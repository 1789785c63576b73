"""The adjustment that removes the bias of unit effects from a dynamic panel.

Demeaning a unit's past correlates it with the demeaned errors, so the scores of psi, eta and rho
have means of the order of n (Nickell, 1981). Those means depend on these parameters alone (Yang,
2018), and they are minus the gradient of

    sum over the eigenvalues w of W of f(a),        a = (psi + eta w) / (1 - rho w),
    f(a) = sum_(k = 1)^(T - 1) (T - k) a^k / (T k).

Adding that to the log-likelihood leaves unbiased scores at any T. With no W it is Lancaster's
(2002) posterior, under a flat prior on effects that are orthogonal to the other parameters. The
true value is only a local maximum, since f grows without bound (Dhaene and Jochmans, 2016). So the
likelihood is cut off where |a| passes `furthest`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from bayesar.errors import InputError
from bayesar.linalg import DENSE_LIMIT, Array
from bayesar.linalg.domain import Domain
from bayesar.linalg.factor import spectrum
from bayesar.linalg.logdet import LogDetEngine
from bayesar.linalg.series import trace_series
from bayesar.variants.panel.jacobian import rule_for_the_mean
from bayesar.variants.panel.problem import PanelProblem

_MOST_ORDER, _MOST_PROBES = 512, 256


def _has_eigenvalues(engine: LogDetEngine) -> bool:
    return engine.method == "eigen" or (
        engine.network.n <= DENSE_LIMIT and engine.method != "trace"
    )


def multipliers(nodes: Array, rho: Array, psi: Array, eta: Array) -> Array:
    """Return a, with a last axis for the nodes."""
    rho, psi, eta = (np.asarray(value)[..., None] for value in (rho, psi, eta))
    return (psi + eta * nodes) / (1 - rho * nodes)


def spectral_radii(engine: LogDetEngine, rho: Array, psi: Array, eta: Array) -> Array:
    """Return the long-run factor on a shock in each period. Under one, the process is stable.

    With many units it is taken over the real eigenvalues, where it is greatest at an end.
    """
    if _has_eigenvalues(engine):
        nodes = spectrum(engine.network)
    else:
        radius = engine.network.radius
        nodes = np.array([-radius, radius])
        ends = np.abs(multipliers(nodes, rho, psi, eta))
        if np.any(ends[..., 0] > np.maximum(ends[..., 1], 1)):  # Only then is it worth finding.
            nodes[0] = 1 / Domain.of(engine.network, "invertible").bounds[0]
    return np.abs(multipliers(nodes, rho, psi, eta)).max(axis=-1)


@dataclass(frozen=True)
class Adjustment:
    problem: PanelProblem
    furthest: float = np.inf
    #: Where the eigenvalues are too costly, a quadrature comes from a trace series of this size.
    order: int = 32
    probes: int = 8

    @cached_property
    def _by_probe(self) -> tuple[Array, Array]:
        """Nodes, and a row of weights for each probe, that sum a function over the eigenvalues."""
        engine, network, count = self.problem.engine, self.problem.engine.network, self.order
        if _has_eigenvalues(engine):
            nodes, weights = spectrum(network), np.ones((1, network.n))
        elif not engine.is_stable:
            raise InputError(
                "A dynamic panel this large cannot be combined with interval='invertible'. Leave "
                "that out, or pass logdet='eigen'."
            )
        else:
            series = trace_series(network, count, self.probes)
            moments = np.column_stack(
                [np.full(len(series.traces), network.n), series.traces[:, :-1]]
            )
            angles = np.pi * (np.arange(count) + 0.5) / count
            if series.real:
                points, moments = np.cos(angles), moments * np.append(1, np.full(count - 1, 2))
                weights = moments @ chebyshev.chebvander(points, count - 1).T / count
            else:  # Cauchy's integral on the circle that holds the eigenvalues.
                points = np.exp(2j * angles)
                weights = moments @ points ** -np.arange(count)[:, None] / count
            nodes = points * network.radius
        if self.problem.layout.fixes_periods:
            more, less = rule_for_the_mean(network)
            nodes, weights = (
                np.append(nodes, more),
                np.hstack([weights, -np.tile(less, (len(weights), 1))]),
            )
        return nodes, weights

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        nodes, weights = self._by_probe
        return nodes, weights.mean(axis=0)

    @cached_property
    def ends(self) -> Array:
        """The least and the greatest real part of the nodes, at which |a| is held to `furthest`."""
        return np.array([self.rule[0].real.min(), self.rule[0].real.max()])

    @cached_property
    def coefficients(self) -> Array:
        """Those of a, a^2 and so on in f."""
        T = len(self.problem.layout.periods)
        return (T - np.arange(1, T)) / (T * np.arange(1, T))

    def _powers(self, a: Array) -> Array:
        """Return 1, a, a^2 and so on along a last axis, as far as f' has them."""
        powers = np.repeat(a[..., None], len(self.coefficients), axis=-1)
        powers[..., 0] = 1
        return np.cumprod(powers, axis=-1)

    def _terms(self, points: Array) -> Array:
        """Return f at each node, for each row of (rho, psi, eta)."""
        size = max(1, 200_000 // (len(self.rule[0]) * len(self.coefficients)))
        blocks = [
            multipliers(self.rule[0], *own.T)
            for own in np.split(points, range(size, len(points), size))
        ]
        return np.vstack([a * (self._powers(a) @ self.coefficients) for a in blocks])

    def reach(self, points: Array) -> Array:
        return np.abs(multipliers(self.ends, *points.T)).max(axis=-1)

    def at(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = (self._terms(points) @ self.rule[1]).real
        return np.where(self.reach(points) <= self.furthest, values, -np.inf)

    def _slopes(self, rho: float, psi: float, eta: float) -> tuple[Array, Array]:
        """Return a, and its derivatives in rho, psi and eta."""
        nodes = self.rule[0]
        inverse = 1 / (1 - rho * nodes)
        a, lagged = (psi + eta * nodes) * inverse, nodes * inverse
        return a, np.array([a * lagged, inverse, lagged])

    @cached_property
    def _with_derivative(self) -> Array:
        return self.coefficients[:, None] * np.column_stack(
            [np.ones(len(self.coefficients)), np.arange(1, len(self.coefficients) + 1)]
        )

    def __call__(self, rho: float, psi: float, eta: float) -> tuple[float, Array]:
        """Return the value and its gradient."""
        if max(abs((psi + eta * w) / (1 - rho * w)) for w in self.ends.tolist()) > self.furthest:
            return -np.inf, np.zeros(3)
        (a, slopes), weights = self._slopes(rho, psi, eta), self.rule[1]
        over_a, derivative = self._powers(a).dot(self._with_derivative).T
        return float((a * over_a).dot(weights).real), slopes.dot(derivative * weights).real

    def excess_variance(self, rho: float, psi: float, eta: float) -> Array:
        """Return what the scores' covariance has beyond the information, under normal errors.

        It is the sum over the eigenvalues of f'^2 - f'' times the outer product of a's gradient.
        """
        (a, slopes), first = self._slopes(rho, psi, eta), self._with_derivative[:, 1]
        powers = self._powers(a)
        second = powers[:, :-1] @ (first[1:] * np.arange(1, len(first)))
        return (slopes * (((powers @ first) ** 2 - second) * self.rule[1]) @ slopes.T).real

    def shifts(self, points: Array) -> tuple[float, float]:
        """Return how many SDs the series' order, and its probes, can move these draws."""
        weights = self._by_probe[1]
        if len(weights) == 1:
            return 0.0, 0.0
        terms, rough = (
            self._terms(points),
            replace(self, furthest=np.inf, order=self.order * 3 // 4),
        )
        truncation = np.std((terms @ self.rule[1]).real - rough.at(points))
        noise = (terms @ (weights - self.rule[1]).T).real.var(axis=0).sum()
        return float(truncation), float(3 * np.sqrt(noise / (len(weights) * (len(weights) - 1))))

    def refined(self, points: Array, tolerance: float) -> "Adjustment":
        truncation, noise = self.shifts(points)
        if truncation > tolerance / 5 and self.order < _MOST_ORDER:
            return replace(self, order=2 * self.order).refined(points, tolerance)
        if noise > 0.7 * tolerance and self.probes < _MOST_PROBES:
            return replace(self, probes=2 * self.probes).refined(points, tolerance)
        return self
