"""Changes of variables, from the unconstrained vector that NUTS moves in to the parameters.

A change of variables leaves the posterior exact. It is chosen to keep the parameters within their
bounds, and to make the posterior close to a standard normal, on which NUTS is quickest.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from bayesar.linalg import Array
from bayesar.priors.interval import REAL, Interval
from bayesar.priors.joint import JointPrior

#: Takes the gradient of a log-density in the output of a transform to the gradient in its input,
#: and adds the gradient of the log-Jacobian. It may change its argument.
Pullback = Callable[[Array], Array]


class Transform(Protocol):
    def __call__(self, x: Array) -> tuple[Array, float, Pullback]:
        """Return a new vector, the log-Jacobian less any constant, and the pullback at x."""


@dataclass(frozen=True)
class Affine:
    """The map from x to offset + matrix @ x. Any further coordinates are left as they are."""

    offset: Array
    matrix: Array

    def __call__(self, x: Array) -> tuple[Array, float, Pullback]:
        if len(x) == (size := len(self.offset)):
            return self.matrix.dot(x) + self.offset, 0.0, self.matrix.T.dot

        def pullback(gradient: Array) -> Array:
            gradient[:size] = gradient[:size].dot(self.matrix)
            return gradient

        return np.concatenate([self.matrix.dot(x[:size]) + self.offset, x[size:]]), 0.0, pullback

    def inverse(self, y: Array) -> Array:
        """Invert the map for each row of y."""
        return np.linalg.solve(self.matrix, (y - self.offset).T).T


@dataclass(frozen=True)
class Bounds:
    """Takes each coordinate into its own interval, as `Interval.constrain` does."""

    intervals: Sequence[Interval]

    @cached_property
    def _bounded(self) -> list[tuple[int, float, float]]:
        return [(j, *own) for j, own in enumerate(self.intervals) if own.is_bounded]

    def __call__(self, x: Array) -> tuple[Array, float, Pullback]:
        y, log_jacobian, slopes = x.copy(), 0.0, []
        for j, low, high in self._bounded:  # They are few, and Python's floats are quick.
            u = x.item(j)
            if high - low < math.inf:
                tail = math.exp(-abs(u))
                share = tail / (1 + tail)  # Of the width, that lies beyond the value.
                gap = (high - low) * share
                y[j] = high - gap if u > 0 else low + gap
                log_jacobian -= abs(u) + 2 * math.log1p(tail)
                slopes.append((j, gap * (1 - share), math.copysign(1 - 2 * share, -u)))
            else:
                gap = math.exp(min(u, 700.0)) * (1 if low > -math.inf else -1)
                y[j] = (low if low > -math.inf else high) + gap
                log_jacobian += u
                slopes.append((j, gap, 1.0))

        def pullback(gradient: Array) -> Array:
            for j, slope, jacobian_slope in slopes:
                gradient[j] = gradient.item(j) * slope + jacobian_slope
            return gradient

        return y, log_jacobian, pullback

    def inverse(self, y: Array) -> Array:
        """Invert the map for each row of y."""
        pairs = zip(self.intervals, y.T, strict=True)
        return np.array([interval.unconstrain(column) for interval, column in pairs]).T


def usual_transforms(prior: JointPrior) -> tuple[Bounds, Affine]:
    """Return the maps that bound each independent parameter, and then undo the centring."""
    intervals = [parameter.interval for parameter in prior.independent]
    intervals += [REAL] * (len(prior.labels) - len(intervals))
    matrix, offset = prior.uncentring
    return Bounds(intervals), Affine(offset, matrix)
