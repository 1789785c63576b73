"""Tabulate log|I - rho W| as piecewise Chebyshev series, cheap to evaluate and differentiate.

With u the unit coordinate of `domain` and t = atanh(u), the log-determinant is analytic in a strip
around the real line and is asymptotically linear at both ends. The t axis is split into intervals,
called panels, and a few nodes per panel give it almost to rounding error. It is extrapolated
linearly beyond the last panel, where rho is within 4e-9 of its bound.
"""

import math
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from bayesar.linalg import Array
from bayesar.linalg.domain import Domain

_POSITIVE_EDGES = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 10])
EDGES = np.concatenate([-_POSITIVE_EDGES[::-1], [0], _POSITIVE_EDGES])
PANELS = len(EDGES) - 1
DEGREE = 16
_CENTRES, _HALF_WIDTHS = (EDGES[1:] + EDGES[:-1]) / 2, np.diff(EDGES) / 2
_LOBATTO = np.sin(np.pi * (np.arange(DEGREE + 1) / DEGREE - 0.5))

#: The nodes in t, a row per panel. Adjacent panels share an end; alternate nodes give degree 8.
NODES = _CENTRES[:, None] + _HALF_WIDTHS[:, None] * _LOBATTO


@cache
def _interpolation(degree: int) -> Array:
    return np.linalg.inv(chebyshev.chebvander(_LOBATTO[:: DEGREE // degree], degree)).T


def interpolate(values: Array) -> Array:
    """Convert values at a panel's nodes to Chebyshev coefficients, padded to the full degree."""
    degree = values.shape[-1] - 1
    coefficients = np.zeros((*values.shape[:-1], DEGREE + 1))
    coefficients[..., : degree + 1] = values @ _interpolation(degree)
    return coefficients


def interpolation_slope_error(coefficients: Array, degree: int, panel: int) -> float:
    """Estimate the slope's error, taking the omitted terms to be as large as the last ones kept."""
    last = np.abs(coefficients[degree - 1 : degree + 1])
    return float(2 * degree * max(last[1], last[0] / 4) / _HALF_WIDTHS[panel])


def evaluate(table: Any, rho: Any, derivative: int = 0, xp: ModuleType = np) -> Any:
    """Return the value (-inf outside the interval) or a derivative (0 there) at each rho.

    Here rho is measured from the centre of its interval. A row of `table` holds the interval's
    scale, the panel's two ends, and its coefficients. `xp` is NumPy or JAX's NumPy. `evaluate_one`
    and the Op's C kernel do the same for one rho.
    """
    scale = table[0, 0]
    inside = xp.abs(rho * scale) < 1
    u = xp.where(inside, rho * scale, 0.0)
    t = xp.arctanh(u)
    panel = xp.searchsorted(table[:-1, 2], t, side="right")
    half_width = (table[panel, 2] - table[panel, 1]) / 2
    position = (t - table[panel, 1]) / half_width - 1
    x = xp.clip(position, -1, 1)

    # Clenshaw's recurrence for the series (f), and for its first (g) and second (h) derivatives.
    coefficients = table[:, 3:].T[:, panel]
    f1 = f2 = g1 = g2 = h1 = h2 = 0.0
    for k in range(DEGREE, -1, -1):
        twice = 2 if k else 1
        if derivative == 2:
            h1, h2 = twice * (2 * g1 + x * h1) - h2, h1
        g1, g2 = twice * (f1 + x * g1) - g2, g1
        f1, f2 = coefficients[k] + twice * x * f1 - f2, f1
    if derivative == 0:
        return xp.where(inside, f1 + g1 * (position - x), -xp.inf)
    dt_drho = scale / ((1 - u) * (1 + u))
    if derivative == 1:
        return xp.where(inside, g1 / half_width * dt_drho, 0.0)
    curvature = xp.where(position == x, h1, 0.0) / half_width**2
    return xp.where(inside, (curvature + 2 * u * g1 / half_width) * dt_drho**2, 0.0)


def evaluate_one(table: Any, rho: float, with_curvature: bool) -> tuple[float, float, float]:
    """Return the value, the slope and, if it is wanted, the curvature at one rho.

    This uses only scalars. It is quick on Python lists, and Numba compiles it for the Op.
    """
    scale = table[0][0]
    u = rho * scale
    if not abs(u) < 1:
        return -math.inf, 0.0, 0.0
    t, panel = math.atanh(u), 0
    while panel < PANELS - 1 and t >= table[panel][2]:
        panel += 1
    row = table[panel]
    half_width = (row[2] - row[1]) / 2
    position = (t - row[1]) / half_width - 1
    x = min(max(position, -1.0), 1.0)
    twice = 2 * x
    f1 = f2 = g1 = g2 = h1 = h2 = 0.0
    for coefficient in row[:3:-1]:
        if with_curvature:
            h1, h2 = 4 * g1 + twice * h1 - h2, h1
        g1, g2 = 2 * f1 + twice * g1 - g2, g1
        f1, f2 = coefficient + twice * f1 - f2, f1
    value, slope, curvature = row[3] + x * f1 - f2, f1 + x * g1 - g2, 2 * g1 + x * h1 - h2
    dt_drho = scale / ((1 - u) * (1 + u))
    curvature = (curvature / half_width if position == x else 0.0) + 2 * u * slope
    per_rho = dt_drho / half_width
    return value + slope * (position - x), slope * per_rho, curvature * per_rho * dt_drho


def nodes_around(points: Array) -> Array:
    """Return the nodes and more near these values of t, where an error may change quickly."""
    steps = np.geomspace(1e-6, 0.3, 40)
    return np.union1d(NODES, points[:, None] + np.concatenate([-steps, steps]))


def accumulate(t: Array, slope: Array, domain: Domain, rho: Array) -> Array:
    """Integrate an error in the slope, given at increasing t, from the centre to each rho."""
    t, slope = t.ravel(), slope.ravel()
    total = np.concatenate([[0], np.cumsum(np.diff(t) * (slope[1:] + slope[:-1]) / 2)])
    at = np.arctanh(np.clip(domain.to_unit(rho), -np.tanh(EDGES[-1]), np.tanh(EDGES[-1])))
    return np.interp(at, t, total) - np.interp(0, t, total)


@dataclass(frozen=True)
class LogDetCurve:
    """A tabulated log-determinant, its method, and bounds on its slope's error at some nodes."""

    table: Array
    domain: Domain
    method: str
    slope_error: Array
    error_nodes: Array

    @staticmethod
    def of(
        coefficients: Array, domain: Domain, method: str, slope_error: Array, nodes: Array = NODES
    ) -> "LogDetCurve":
        scale = np.full(PANELS, domain.scale)
        table = np.column_stack([scale, EDGES[:-1], EDGES[1:], coefficients])
        return LogDetCurve(table, domain, method, slope_error, nodes)

    def __call__(self, rho: Any, derivative: int = 0) -> Array:
        return evaluate(self.table, np.asarray(rho, dtype=float) - self.domain.centre, derivative)

    def cumulative_error(self, rho: Array) -> Array:
        """Return a cumulative bound: its rise between two points bounds the error's change."""
        return accumulate(self.error_nodes, self.slope_error, self.domain, rho)
