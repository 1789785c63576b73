"""The prior of theta as plain arrays, which compiled code can evaluate.

Normal, uniform and flat priors are exact. The log-density of any other is interpolated linearly
between several thousand knots, and the sampler reports the error of that.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesar.linalg import Array
from bayesar.priors.families import FLAT, NamedPrior
from bayesar.priors.interval import POSITIVE
from bayesar.priors.joint import JointPrior, Parameter
from bayesar.variants.limited.search import Penalty
from bayesar.variants.limited.sweep import inner

_NORMAL = ("Normal", "HalfNormal", "TruncatedNormal")
_KNOTS = 4001


class PriorArrays(NamedTuple):
    lower: Array
    upper: Array
    #: Of the normal priors. The precision of any other is zero.
    means: Array
    precisions: Array
    #: The knots and the log-densities of parameter j are from starts[j] up to starts[j + 1].
    starts: Array
    knots: Array
    values: Array

    @staticmethod
    def of(prior: JointPrior, centre: Array, sds: Array) -> "PriorArrays":
        """Most knots are within a few `sds` of the `centre`, or where the prior has mass."""
        parameters = _of_theta(prior)
        tables = [_table(*own) for own in zip(parameters, centre, sds, strict=True)]
        lower, upper = np.array([own.interval for own in parameters], float).T.copy()
        means, precisions = np.array(list(map(_normal_part, parameters))).T.copy()
        starts = np.cumsum([0, *(table.shape[1] for table in tables)])
        return PriorArrays(lower, upper, means, precisions, starts, *np.hstack(tables))

    @property
    def is_conjugate(self) -> Array:
        """Which parameters are coefficients with a normal or a flat prior, and no bounds."""
        unbounded = np.isinf(self.lower) & np.isinf(self.upper)
        return unbounded & (np.diff(self.starts) == 0)

    def error(self, prior: JointPrior, thetas: Array) -> float:
        """Return the SD of the interpolation's error in the log-density, over rows of theta."""
        errors = np.zeros(len(thetas))
        for j, own in enumerate(_of_theta(prior)):
            if len(self.knots[rows := slice(*self.starts[j : j + 2])]):
                interpolated = np.interp(thetas[:, j], self.knots[rows], self.values[rows])
                errors += interpolated - own.prior.logpdf(thetas[:, j])
        return float(errors.std())


def as_penalty(prior: JointPrior) -> Penalty:
    """Return normal distributions that have the middle and the spread of each proper prior."""
    rows = []
    for own in _of_theta(prior):
        mean, precision = _normal_part(own)
        if not precision and len(points := own.prior.quantiles()):
            low, mean, high = np.quantile(points, [0.16, 0.5, 0.84])
            precision = 4 / max(high - low, 1e-100) ** 2
        rows.append([*own.interval, mean, precision])
    return Penalty(*np.transpose(rows))


def _of_theta(prior: JointPrior) -> list[Parameter]:
    fixed = [] if prior.others else [Parameter("sigma", FLAT, POSITIVE)]
    return [*prior.independent, *fixed]


def _normal_part(own: Parameter) -> tuple[float, float]:
    if isinstance(own.prior, NamedPrior) and own.family in _NORMAL:
        return own.prior.parameters.get("mu", 0.0), own.prior.parameters["sigma"] ** -2
    return 0.0, 0.0


def _table(own: Parameter, centre: float, sd: float) -> Array:
    if own.prior == FLAT or own.family in (*_NORMAL, "Uniform"):
        return np.zeros((2, 0))
    (low, high), gaps = own.interval, sd * np.geomspace(1e-14, 10, _KNOTS // 4)
    near = centre + sd * np.sinh(np.linspace(-20, 20, _KNOTS))
    knots = np.unique(np.concatenate([near, own.prior.quantiles(), low + gaps, high - gaps]))
    knots = knots[(knots > low) & (knots < high)]
    values = own.prior.logpdf(knots)
    return np.array([knots, values])[:, np.isfinite(values)]


@inner
def log_prior(theta: Array, prior: PriorArrays, gradient: Array) -> float:
    """Return the log-density, less a constant, and fill in its gradient."""
    total = 0.0
    for j in range(len(theta)):
        x, first, last = theta[j], prior.starts[j], prior.starts[j + 1] - 1
        if not prior.lower[j] < x < prior.upper[j]:
            return -math.inf
        gradient[j] = prior.precisions[j] * (prior.means[j] - x)
        total += gradient[j] * (x - prior.means[j]) / 2
        if last > first:
            if not prior.knots[first] <= x <= prior.knots[last]:
                return -math.inf
            while last - first > 1:
                middle = (first + last) // 2
                first, last = (middle, last) if prior.knots[middle] <= x else (first, middle)
            rise = prior.values[last] - prior.values[first]
            gradient[j] = rise / (prior.knots[last] - prior.knots[first])
            total += prior.values[first] + gradient[j] * (x - prior.knots[first])
    return total
