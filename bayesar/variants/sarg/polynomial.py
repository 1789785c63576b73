"""Express SARg's covariance polynomial p(x) = sum_k theta_k x^k in an orthonormal basis.

The basis is orthonormal over the eigenvalues and starts with 1. So in p = sum_k c_k phi_k, c_0 is
the errors' mean variance, and c_k / c_0 is the relative variation that the k-th power adds.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.qr import r_factor
from bayesar.linalg.spectral import Spectral

#: p must stay above this fraction of the mean variance, or the likelihood would be unbounded.
FLOOR = 1e-4
HIGHEST_POWER = 16
_PANELS = 48


@dataclass(frozen=True)
class Basis:
    powers: tuple[int, ...]
    #: theta = to_theta @ c.
    to_theta: Array
    #: If constraints @ c >= 0, then p is above the floor on the whole spectral interval.
    constraints: Array

    @staticmethod
    def of(spectral: Spectral, powers: tuple[int, ...]) -> "Basis":
        if powers == (0,):
            return Basis(powers, np.ones((1, 1)), np.ones((1, 1)))
        if spectral.network.W.nnz == 0:
            raise _unidentified(powers, 1)
        nodes, weights = spectral.rule
        monomials = nodes[:, None] ** np.array(powers)
        R = r_factor([np.sqrt(np.abs(weights) / np.abs(weights).sum())[:, None] * monomials])
        if (lost := np.abs(np.diag(R)) <= 1e-10 * np.linalg.norm(R, axis=0)).any():
            raise _unidentified(powers, int(lost.argmax()))
        to_theta = linalg.solve_triangular(R, np.diag(np.sign(np.diag(R))))
        scale = np.sqrt(weights @ nodes**2 / weights.sum())
        rows = _bernstein(spectral.interval, scale, powers) @ to_theta
        rows[:, 0] -= FLOOR
        return Basis(powers, to_theta, rows)

    @property
    def labels(self) -> list[str]:
        return [f"theta[{power}]" for power in self.powers]

    def at(self, x: Array) -> Array:
        """Evaluate the basis polynomials, with a row for each x."""
        return x[:, None] ** np.array(self.powers) @ self.to_theta

    def from_theta(self, theta: Array) -> Array:
        return linalg.solve_triangular(self.to_theta, theta)

    def from_draws(self, values: Mapping[str, Array]) -> Array:
        """Convert values of theta, keyed by label, to the coefficients c."""
        return self.from_theta(np.array([values[label] for label in self.labels]))

    def on_floor(self, c: Array) -> bool:
        return bool((self.constraints @ c).min() < 0.01 * FLOOR * c[0])


def _bernstein(interval: tuple[float, float], scale: float, powers: tuple[int, ...]) -> Array:
    """Return the Bernstein coefficients of each power on short subintervals (panels).

    On a panel, a polynomial is a weighted average of these, so the least is a tight lower bound.
    """
    degree = powers[-1]
    # Hubs put a few eigenvalues far outside the rest, so the panels widen outwards.
    low, high = np.arcsinh(np.array(interval) / scale)
    edges = scale * np.sinh(np.linspace(low, high, _PANELS + 1))
    t = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
    values = (edges[:-1, None] + np.diff(edges)[:, None] * t)[..., None] ** np.array(powers)
    mixing = stats.binom.pmf(np.arange(degree + 1), degree, t[:, None])
    coefficients = np.linalg.solve(mixing, values)
    return np.vstack([coefficients[0, :1], *coefficients[:, 1:]])


def _unidentified(powers: tuple[int, ...], first: int) -> InputError:
    way_out = (
        f"The largest possible is degree={first - 1}."
        if powers[first] == first
        else f"Use powers={list(powers[:first])}."
    )
    return InputError(
        f"This network cannot identify theta[{powers[first]}]: (W + W')/2 has too few distinct "
        f"eigenvalues to tell that power from the lower ones. {way_out}"
    )
