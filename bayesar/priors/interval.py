"""The interval in which a parameter lies, and a smooth map onto it from the real line."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesar.linalg import Array


class Interval(NamedTuple):
    low: float = -np.inf
    high: float = np.inf

    @property
    def is_bounded(self) -> bool:
        """Whether at least one end is finite."""
        return self.low > -np.inf or self.high < np.inf

    @property
    def is_finite(self) -> bool:
        return self.low > -np.inf and self.high < np.inf

    def constrain(self, x: Array) -> tuple[Array, Array]:
        """Map real numbers into the interval, and also return the log of the map's derivative.

        The map is logistic between two finite ends, and exponential from one.
        """
        if self.is_finite:
            width = self.high - self.low
            log_slope = np.log(width) - np.logaddexp(0, x) - np.logaddexp(0, -x)
            return self.low + width * special.expit(x), log_slope
        if self.is_bounded:
            return (self.low + np.exp(x) if self.low > -np.inf else self.high - np.exp(x)), x
        return x, np.zeros_like(x)

    def unconstrain(self, value: Any) -> Array:
        """Invert `constrain`. The result is not finite for a value outside the interval."""
        with np.errstate(invalid="ignore", divide="ignore"):
            above, below = np.log(value - self.low), np.log(self.high - value)
            if self.is_finite:
                return above - below
        return above if self.low > -np.inf else below if self.high < np.inf else value


REAL, POSITIVE = Interval(), Interval(0.0, np.inf)
