"""Compute the mean row sum of W (I - rho W)^-1 at many values of rho, for total impacts."""

import numpy as np
from numpy.polynomial import Chebyshev, polynomial

from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.domain import Domain
from bayesar.linalg.network import Network
from bayesar.linalg.solve import Resolvent

_TOLERANCE = 1e-9
_SERIES_UP_TO, _MOST_TERMS = 0.97, 2000


def mean_row_sums(network: Network, domain: Domain, rho: Array) -> Array:
    W, u = network.W, rho * network.radius
    sums = W @ np.ones(network.n)
    term = W @ sums / network.radius
    if not sums.any():
        return np.zeros_like(rho)
    ratio = term @ sums / (sums @ sums)
    if np.abs(term - ratio * sums).max() <= 1e-13 * np.abs(sums).max():  # As when rows sum to one.
        return sums.mean() / (1 - ratio * u)

    moments, largest = [sums.mean()], np.abs(u).max()
    for power in range(1, _MOST_TERMS if largest <= _SERIES_UP_TO else 0):
        moments.append(term.mean())
        if largest**power * np.linalg.norm(term) <= _TOLERANCE * (1 - largest) * np.linalg.norm(
            sums
        ):
            return polynomial.polyval(u, moments)
        term = W @ term / network.radius
    return _by_solves(network, domain, sums, domain.to_unit(rho))


def _by_solves(network: Network, domain: Domain, sums: Array, u: Array) -> Array:
    """Solve at each u if they are few. Otherwise interpolate in atanh(u), with the pole removed."""

    def solved(t: Array) -> Array:
        means = [Resolvent(network, domain.from_unit(v)).solve(sums).mean() for v in np.tanh(t)]
        return np.array(means) * (1 - np.tanh(t))

    t = np.arctanh(u)
    distinct, places = np.unique(t, return_inverse=True)
    for degree in (8, 16, 32, 64, 128, 256):
        if len(distinct) <= degree:
            return solved(distinct)[places] / (1 - u)
        series = Chebyshev.interpolate(solved, degree, [t.min(), t.max()])
        if np.abs(series.coef[-2:]).max() < 100 * _TOLERANCE * np.abs(series.coef).max():
            return series(t) / (1 - u)
    raise InputError(
        "rho is so near the edge of its interval that total impacts have no useful size. "
        "Use a prior that keeps it away."
    )
