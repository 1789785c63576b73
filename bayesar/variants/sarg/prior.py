"""The prior of SARg's polynomial, truncated to the polynomials that are positive.

By default sigma, the root of the errors' mean variance c_0, has SAR's prior, and the k-th relative
coefficient c_k / c_0 (see `polynomial`) is StudentT(3, 0, 2^(1 - k)). A prior that names a theta is
on that theta, in the data's units. The other thetas over c_0 are then independent Student variates,
with the scales that the default gave them. A prior on theta_0 puts it in the place of c_0.

Before its truncation, then, the prior is one of independent quantities. The first sets the *size*,
which is c_0 or theta_0. Each of the others is a theta, or a combination of thetas over the size.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.priors.families import FLAT, FlatPrior, NamedPrior, Prior
from bayesar.priors.interval import REAL
from bayesar.priors.joint import Parameter
from bayesar.variants.sarg.polynomial import Basis

_DEGREES_OF_FREEDOM = 3.0
_TRIALS = 200_000


@dataclass(frozen=True)
class PolynomialPrior:
    """A `Block` of the joint prior, whose parameters are the thetas."""

    basis: Basis
    #: The user's priors by label, and the prior that sigma has in SAR.
    given: Mapping[str, Prior]
    sigma: Parameter

    interval = REAL

    def __post_init__(self) -> None:
        if "sigma" in self.given and not self.by_sigma:
            raise InputError(
                "Priors on 'sigma' and on 'theta[0]' both set the errors' size. Give only one."
            )
        self.inside(np.eye(len(self.labels))[0] * max(1.0, self.sigma.interval.low**2))

    @property
    def labels(self) -> list[str]:
        return self.basis.labels

    @cached_property
    def _named(self) -> list[Prior | None]:
        """The prior that the user gave for each theta, if any."""
        (first, *rest), given = self.labels, self.given
        return [given.get(first), *(given.get(label, given.get("theta")) for label in rest)]

    @property
    def by_sigma(self) -> bool:
        """Whether the first quantity is sigma, and not theta_0."""
        return self._named[0] in (None, FLAT)

    @cached_property
    def is_ratio(self) -> Array:
        """Whether each quantity is taken over the size."""
        return np.array([False, *(prior in (None, FLAT) for prior in self._named[1:])])

    @cached_property
    def quantities(self) -> list[Parameter]:
        student = NamedPrior("StudentT", (_DEGREES_OF_FREEDOM, 0.0, 1.0))
        pairs = zip(self.labels, self._named, strict=True)
        first, *rest = (Parameter.within(label, prior or student) for label, prior in pairs)
        if self._named[0] == FLAT and "sigma" not in self.given:
            return [Parameter.within("sigma", FlatPrior(reciprocal=True)), *rest]
        return [self.sigma if self.by_sigma else first, *rest]

    @cached_property
    def _scales(self) -> Array:
        """The default scale of each c_k over the size; or of each theta, if any has a prior."""
        scales = np.append(0, 0.5 ** np.arange(len(self.labels) - 1))
        by_theta = np.linalg.norm(self.basis.to_theta * scales, axis=1)
        return by_theta if any(self._named[1:]) else scales

    @cached_property
    def matrix(self) -> Array:
        """It takes the thetas to the size, and to the other quantities before any division."""
        eye = np.eye(len(self.labels))
        to_c = self.basis.from_theta(eye)
        rows = (eye if any(self._named[1:]) else to_c).copy()
        for k in (k for k, prior in enumerate(self._named) if k and prior is None):
            rows[k] /= self._scales[k]
        rows[0] = to_c[0] if self.by_sigma else eye[0]
        return rows

    @cached_property
    def log_jacobian_terms(self) -> tuple[float, float]:
        """The log-Jacobian from the thetas to the quantities is a + b log(size). These are a, b."""
        constant = np.linalg.slogdet(self.matrix)[1] - self.by_sigma * np.log(2)
        return float(constant), float(-self.is_ratio.sum() - self.by_sigma / 2)

    def __call__(self, values: Array) -> tuple[float, Array]:
        size, *others = self.matrix.dot(values)
        first = np.sqrt(size) if self.by_sigma else size
        total, slope = self.quantities[0].prior.logpdf_and_slope(first)
        constant, power = self.log_jacobian_terms
        slopes = [(slope / (2 * first) if self.by_sigma else slope) + power / size]
        for quantity, x, is_ratio in zip(
            self.quantities[1:], others, self.is_ratio[1:], strict=True
        ):
            own, slope = quantity.prior.logpdf_and_slope(x / size if is_ratio else x)
            total += own
            slopes.append(slope / size if is_ratio else slope)
            slopes[0] -= slope * x / size**2 if is_ratio else 0
        return total + constant + power * np.log(size), np.dot(slopes, self.matrix)

    def log_jacobian(self, values: Array) -> Array:
        return self.log_jacobian_terms[0] + self.log_jacobian_terms[1] * np.log(
            values @ self.matrix[0]
        )

    def contains(self, values: Array) -> Array:
        A, b = self.constraints
        return np.asarray(np.all(A @ self.basis.from_theta(values.T) > b[:, None], axis=0))

    @property
    def improper(self) -> list[str]:
        return [quantity.label for quantity in self.quantities if not quantity.is_proper]

    def _accepted(self, trials: int, rng: np.random.Generator) -> Array:
        """Draw thetas from the prior before its truncation, and keep those that it allows."""
        parts = np.array([own.prior.draw(trials, own.interval, rng) for own in self.quantities])
        parts[0] **= 1 + self.by_sigma
        parts[self.is_ratio] *= parts[0]
        blocks = np.array_split(np.linalg.solve(self.matrix, parts).T, 1 + trials // 10_000)
        return np.vstack([block[self.contains(block)] for block in blocks])

    @cached_property
    def _share(self) -> float:
        """The share of the prior that its truncation keeps."""
        if (kept := len(self._accepted(_TRIALS, np.random.default_rng(0)))) < 20:
            raise InputError(
                "Almost none of the prior on theta gives a positive polynomial, so it cannot be "
                "drawn from or normalised. Use narrower priors, or fewer powers."
            )
        return kept / _TRIALS

    def log_mass(self) -> tuple[float, float]:
        whole = sum(own.prior.log_mass(own.interval) for own in self.quantities)
        return whole + np.log(self._share), np.sqrt((1 - self._share) / self._share / _TRIALS)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        kept, trials = np.zeros((0, len(self.labels))), int(min(2 * count / self._share, _TRIALS))
        while len(kept) < count:
            kept = np.vstack([kept, self._accepted(trials, rng)])
        return kept[:count]

    @cached_property
    def constraints(self) -> tuple[Array, Array]:
        """A and b, with A c > b where the polynomial is positive and the priors have support."""
        rows = np.vstack([self.basis.to_theta, np.eye(len(self.labels))[0]])
        supports = [(prior or FLAT).support for prior in self._named]
        ends = np.array([*supports, np.square(self.sigma.interval)])
        A = np.vstack([self.basis.constraints, rows, -rows])
        b = np.concatenate([np.zeros(len(self.basis.constraints)), ends[:, 0], -ends[:, 1]])
        return A[np.isfinite(b)], b[np.isfinite(b)]

    def inside(self, c: Array) -> Array:
        """Return c if it strictly meets the constraints, or else a point near it that does."""
        A, b = self.constraints
        if (A @ c > b).all():
            return c
        lengths, size = np.linalg.norm(A, axis=1), len(c)
        unit = min(c[0], *np.abs(b / lengths)[b != 0]) if b.any() else c[0]
        A, b = A / lengths[:, None], b / lengths / unit
        free = [(None, None)] * size
        # Find the widest margin that there is, and then the nearest point with half of it.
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
        text, size = {}, "sigma^2" if self.by_sigma else "theta[0]"
        for k, (label, prior) in enumerate(zip(self.labels, self._named, strict=True)):
            if prior not in (None, FLAT):
                text[label] = str(prior)
            elif k == 0:
                text[label] = "what sigma and the other thetas leave"
            elif prior is not None:
                text[label] = f"flat, over {size}"
            else:
                student = f"StudentT({_DEGREES_OF_FREEDOM:g}, 0, {self._scales[k]:.4g})"
                part = "" if any(self._named[1:]) else ", on its orthonormal coefficient"
                text[label] = f"{student}{part}, over {size}"
        sigma = str(self.quantities[0].prior) if self.by_sigma else "what the thetas give"
        return text | {"sigma": sigma}
