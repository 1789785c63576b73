"""Priors for SARg's polynomial, all truncated to the polynomials that are positive.

By default sigma, the root of the errors' mean variance c_0, has SAR's prior, and the k-th relative
coefficient c_k / c_0 (see `estimators.polynomial`) is StudentT(3, 0, 2^(1 - k)). A prior that names
a theta is on that theta in the data's units. The other thetas over c_0 are then independent Student
variates, with the scales that the default gave them. A prior on theta_0 puts it in c_0's place.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from bayesar.bayes.families import Flat, Prior
from bayesar.bayes.priors import Priors
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.variants.sarg.polynomial import Basis

DEGREES_OF_FREEDOM = 3


@dataclass(frozen=True)
class PolynomialPrior:
    basis: Basis
    priors: Priors

    def __post_init__(self) -> None:
        if "sigma" in self.priors.given and self.thetas[0] != Flat():
            raise InputError(
                "Priors on 'sigma' and on 'theta[0]' both set the errors' size. Give only one."
            )
        self.inside(np.eye(len(self.thetas))[0] * max(1.0, self.priors.ranges["sigma"][0] ** 2))

    @cached_property
    def _given(self) -> list[Prior | None]:
        first, *rest = self.basis.labels
        given = self.priors.given
        return [given.get(first), *(given.get(label, given.get("theta")) for label in rest)]

    @property
    def thetas(self) -> list[Prior]:
        """The priors on the thetas themselves; flat for those that have none."""
        return [prior or Flat() for prior in self._given]

    @property
    def sigma(self) -> Prior:
        if self._given[0] is None or "sigma" in self.priors.given:
            return self.priors.scalars["sigma"]
        return Flat(reciprocal=self._given[0] == Flat())

    @property
    def size(self) -> Array:
        """The row that takes c to what the ratios are taken over: c_0, or theta_0."""
        return np.eye(len(self.thetas))[0] if self.thetas[0] == Flat() else self.basis.to_theta[0]

    @property
    def _scales(self) -> Array:
        return np.append(0, 0.5 ** np.arange(len(self._given) - 1))

    @property
    def _theta_scales(self) -> Array:
        return np.linalg.norm(self.basis.to_theta * self._scales, axis=1)

    @property
    def shrunk(self) -> Array:
        """The rows that take c / size to standard Student variates; zero for a named theta."""
        rows = np.zeros_like(self.basis.to_theta)
        for k in (k for k, prior in enumerate(self._given) if k and prior is None):
            if any(self._given[1:]):
                rows[k] = self.basis.to_theta[k] / self._theta_scales[k]
            else:
                rows[k, k] = 1 / self._scales[k]
        return rows

    @property
    def volume(self) -> float:
        """The power of the size that turns densities of sigma and of ratios into a density of c."""
        flat = [prior == Flat() for prior in self.thetas]
        return -(flat[0] / 2 + sum(flat[1:]))

    @cached_property
    def walls(self) -> tuple[Array, Array]:
        """(A, b), with A c > b for positivity and for the priors' supports."""
        rows = np.vstack([self.basis.to_theta, np.eye(len(self.thetas))[0]])
        ends = np.array([*(p.support for p in self.thetas), np.square(self.priors.ranges["sigma"])])
        A = np.vstack([self.basis.walls, rows, -rows])
        b = np.concatenate([np.zeros(len(self.basis.walls)), ends[:, 0], -ends[:, 1]])
        return A[np.isfinite(b)], b[np.isfinite(b)]

    def inside(self, c: Array) -> Array:
        """c if it is strictly within the walls; otherwise a point near it that is."""
        A, b = self.walls
        if (A @ c > b).all():
            return c
        lengths, size = np.linalg.norm(A, axis=1), len(c)
        unit = min(c[0], *np.abs(b / lengths)[b != 0]) if b.any() else c[0]
        A, b = A / lengths[:, None], b / lengths / unit
        free = [(None, None)] * size
        # The widest margin that there is; then the nearest point with half of it.
        widest = optimize.linprog(
            -np.eye(size + 1)[-1],
            np.column_stack([-A, np.ones(len(A))]),
            -b,
            bounds=[*free, (0, 0.1 * c[0] / unit)],
        )
        if not widest.success or widest.x[-1] < 1e-9:
            raise InputError(
                "The priors on theta and sigma allow no polynomial that is positive on the whole "
                "spectrum, so there is no covariance. Widen their supports."
            )
        eye, ones = np.eye(size), np.ones((size, 1))
        nearest = optimize.linprog(
            np.eye(size + 1)[-1],
            np.block([[-A, np.zeros((len(A), 1))], [eye, -ones], [-eye, -ones]]),
            np.concatenate([-b - widest.x[-1] / 2, c / unit, -c / unit]),
            bounds=[*free, (0, None)],
        )
        return unit * (nearest if nearest.success else widest).x[:-1]

    def describe(self) -> dict[str, str]:
        text, size = {}, "sigma^2" if self.thetas[0] == Flat() else "theta[0]"
        for k, (label, prior) in enumerate(zip(self.basis.labels, self._given, strict=True)):
            if prior not in (None, Flat()):
                text[label] = str(prior)
            elif k == 0:
                text[label] = "what sigma and the other thetas leave"
            elif prior is not None:
                text[label] = f"flat, over {size}"
            elif any(self._given[1:]):
                scale = self._theta_scales[k]
                text[label] = f"StudentT({DEGREES_OF_FREEDOM}, 0, {scale:.4g}), over {size}"
            else:
                scale = self._scales[k]
                text[label] = (
                    f"StudentT({DEGREES_OF_FREEDOM}, 0, {scale:.4g}), on what it adds, over {size}"
                )
        return text | {"sigma": "what the thetas give" if self.sigma == Flat() else str(self.sigma)}
