"""Chebyshev interpolation of a smooth, costly function of rho, of lam, or of both.

Each axis has the coordinate t = atanh(squeeze * u), with u the unit coordinate of its `Domain`. A
squeeze of one stretches the interval's ends to infinity, which suits a function that is singular
there. A smaller one lets a finite box cover the whole interval.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from bayesar.linalg import Array
from bayesar.linalg.domain import Domain
from bayesar.linalg.parallel import with_progress

#: Takes a value of each spatial parameter, and returns a vector.
Function = Callable[[tuple[float, ...]], Array]

#: Each degree's nodes include those of the degree before.
DEGREES = (3, 6, 12, 24, 48)
_SQUEEZE = 0.5
_ENTRIES_AT_ONCE = 2_000_000


@cache
def _nodes(degree: int) -> Array:
    return np.sin(np.pi * (np.arange(degree + 1) / degree - 0.5))


@cache
def _from_values(degree: int) -> Array:
    return np.linalg.inv(chebyshev.chebvander(_nodes(degree), degree))


@cache
def _derivative(degree: int) -> Array:
    """The matrix that takes the polynomials' values to their slopes."""
    return np.pad(chebyshev.chebder(np.eye(degree + 1)), ((0, 1), (0, 0)))


@dataclass(frozen=True)
class Box:
    """A product of intervals in t. A point has the spatial parameters along its last axis."""

    domains: Sequence[Domain]
    low: Array
    high: Array
    squeeze: float = 1.0

    @staticmethod
    def whole(domains: Sequence[Domain]) -> "Box":
        """Cover the intervals but for their very ends, where the function may be infinite."""
        ends = np.full(len(domains), np.arctanh(_SQUEEZE * (1 - 1e-4)))
        return Box(domains, -ends, ends, _SQUEEZE)

    @staticmethod
    def around(domains: Sequence[Domain], points: Array) -> "Box":
        t = np.arctanh([own.to_unit(x) for own, x in zip(domains, points.T, strict=True)])
        return Box(domains, t.min(axis=1) - 1e-6, t.max(axis=1) + 1e-6)

    @property
    def centres_and_scales(self) -> Array:
        return np.array([(own.centre, own.scale * self.squeeze) for own in self.domains]).T

    def position(self, points: Array) -> Array:
        """Return coordinates that run from -1 to 1 within the box."""
        centre, scale = self.centres_and_scales
        t = np.arctanh(np.clip((points - centre) * scale, 1e-16 - 1, 1 - 1e-16))
        return (2 * t - self.low - self.high) / (self.high - self.low)

    def contains(self, points: Array) -> Array:
        return np.all(np.abs(self.position(points)) <= 1, axis=-1)

    def nodes(self, degree: int) -> Iterator[tuple[float, ...]]:
        centre, scale = self.centres_and_scales
        t = (self.low + self.high + np.outer(_nodes(degree), self.high - self.low)) / 2
        return product(*(centre + np.tanh(t) / scale).T.tolist())


@dataclass(frozen=True)
class Interpolant:
    box: Box
    degree: int
    #: A row for each product of polynomials, with the last axis's degree changing fastest.
    coefficients: Array

    @staticmethod
    def of(function: Function, box: Box, degree: int, task: str) -> "Interpolant":
        nodes, count = list(box.nodes(degree)), len(box.domains)
        values = np.array([function(node) for node in with_progress(nodes, task)])
        values = values.reshape(*[degree + 1] * count, -1)
        for axis in range(count):
            values = np.moveaxis(np.tensordot(_from_values(degree), values, (1, axis)), 0, axis)
        return Interpolant(box, degree, values.reshape(len(nodes), -1))

    @staticmethod
    def converged(function: Function, box: Box, tolerance: float, task: str) -> "Interpolant":
        """Raise the degree until `error` is within the tolerance, or as far as it goes."""
        function = cache(function)
        for degree in DEGREES:
            if (found := Interpolant.of(function, box, degree, task)).error <= tolerance:
                break
        return found

    @property
    def last_rows(self) -> list[Array]:
        """For each axis, the rows of `coefficients` with its last degree and the one before."""
        degrees = np.indices([self.degree + 1] * len(self.box.domains))
        return [np.flatnonzero(own == self.degree - back) for own in degrees for back in (0, 1)]

    @property
    def error(self) -> float:
        """Estimate the largest error, taking the omitted terms to be like the last ones kept."""
        sizes = [np.abs(self.coefficients[rows]).sum(axis=0).max() for rows in self.last_rows]
        return float(max(*sizes[::2], max(sizes[1::2]) / 100))

    def _polynomials(self, points: Array) -> Array:
        return chebyshev.chebvander(np.clip(self.box.position(points), -1, 1).T, self.degree)

    def basis(self, points: Array) -> Array:
        """Return a row of the polynomials' products for each row of points."""
        return reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), a.shape[1] * b.shape[1]),
            self._polynomials(points),
        )

    def __call__(self, points: Array) -> Array:
        size = max(1, _ENTRIES_AT_ONCE // len(self.coefficients))
        blocks = np.split(points, range(size, len(points), size))
        return np.concatenate([self._values(block) for block in blocks])

    def _values(self, points: Array) -> Array:
        count, outputs = self.degree + 1, self.coefficients.shape[1]
        if points.shape[1] == 1 or outputs > count:
            return self.basis(points) @ self.coefficients
        # With few outputs, it is quicker to sum over one axis at a time.
        first, second = self._polynomials(points)
        partial = (first @ self.coefficients.reshape(count, -1)).reshape(-1, count, outputs)
        return np.einsum("kj,kjv->kv", second, partial)

    def with_slopes(self, point: Sequence[float]) -> tuple[Array, bool]:
        """Return the values and then a row of slopes for each axis, and whether it is in the box.

        Outside the box they are those of its nearest point, with a slope of zero. A sampler calls
        this at every step, so it works on Python's floats where it can.
        """
        box, orders, factors, inside = self.box, np.arange(self.degree + 1), [], True
        ends = zip(box.low.tolist(), box.high.tolist(), strict=True)
        for value, own, (low, high) in zip(point, box.domains, ends, strict=True):
            u = own.to_unit(value) * box.squeeze
            t = math.atanh(u) if abs(u) < 1 else math.copysign(math.inf, u)
            x = (2 * t - low - high) / (high - low)
            stretch = 2 * own.scale * box.squeeze / (1 - u * u) / (high - low) if abs(x) < 1 else 0
            values, inside = np.cos(orders * math.acos(max(min(x, 1), -1))), inside and abs(x) <= 1
            factors.append(np.array((values, values.dot(_derivative(self.degree)) * stretch)))
        if len(factors) == 1:
            return factors[0].dot(self.coefficients), inside
        first = factors[0].dot(self.coefficients.reshape(len(orders), -1))
        both = factors[1] @ first.reshape(2, len(orders), -1)
        return both[[0, 1, 0], [0, 0, 1]], inside
