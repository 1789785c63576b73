"""Evaluate and maximise SARg's concentrated log-likelihood.

See Fang, Lan, Pu and Zhang, "Spatial autoregressive models with generalized spatial disturbances",
section 2.3. With A = (W + W') / 2, cov(e) = p(A) and e = y - rho W y - X beta,

    l = log|I - rho W| - (n log(2 pi) + tr log p(A) + e' p(A)^-1 e) / 2.

Both terms in A are sums over nodes (see `linalg.spectral`), and beta is concentrated out by GLS.
The polynomial p has coefficients c in the basis of `sarg.polynomial`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from bayesar.estimation.problem import Problem
from bayesar.estimation.search import searched
from bayesar.linalg import Array
from bayesar.linalg.domain import Domain
from bayesar.linalg.spectral import Integrand, Spectral
from bayesar.variants.sarg.polynomial import FLOOR, Basis

#: The values of rho, as fractions of its bound, at which the profile likelihood gives starts.
_GRID = np.tanh([-2, -1.2, -0.7, -0.35, 0, 0.25, 0.5, 0.75, 1, 1.3, 1.7, 2.3])
#: The spurious log-likelihood gained when p falls to its floor at one eigenvalue whose residual the
#: fit has removed.
_FLOOR_GAIN = -np.log(FLOOR) / 2
_MOST_STEPS = 200


@dataclass(frozen=True)
class PolynomialProblem:
    lag: Problem
    spectral: Spectral
    basis: Basis


@dataclass(frozen=True)
class ProfilePoint:
    """A value of (rho, c), with the best beta and the concentrated likelihood's derivatives."""

    rho: float
    c: Array
    beta: Array
    height: float
    gradient: Array
    #: The observed information, and the expected information without its terms between rho and c.
    observed: Array
    expected: Array

    @property
    def root(self) -> Array:
        return _inverse_root(self.observed, self.expected)

    @property
    def rho_sd(self) -> float:
        return float(np.linalg.norm(self.root[0]))


@dataclass(frozen=True)
class PolynomialLikelihood:
    problem: PolynomialProblem
    #: Returns log|I - rho W|, or its derivative of the order given by a second argument.
    logdet: Callable[..., Array]

    @cached_property
    def _bases(self) -> tuple[Array, Array]:
        basis, spectral = self.problem.basis, self.problem.spectral
        return basis.at(spectral.rule[0]), basis.at(spectral.forms[0])

    @property
    def _domain(self) -> Domain:
        return self.problem.lag.engines["rho"].domain

    def at(self, rho: float, c: Array, logdet: Sequence[float] | None = None) -> ProfilePoint:
        """Evaluate at (rho, c). Pass the log-determinant and its two derivatives if known."""
        value, slope, second_derivative = logdet or self._logdets(rho)
        weights, rows = self.problem.spectral.rule[1], self.problem.spectral.forms[1]
        p, row_p = (basis @ c for basis in self._bases)
        ratios, row_ratios = self._bases[0] / p[:, None], self._bases[1] / row_p[:, None]
        Q, R = np.linalg.qr(rows / np.sqrt(row_p)[:, None])
        beta = np.linalg.solve(R[:-2, :-2], R[:-2, -1] - rho * R[:-2, -2])
        # Wy and the errors, whitened and with X projected out.
        lag, e = Q[:, -2] * R[-2, -2], Q[:, -2:] @ (R[-2:, -1] - rho * R[-2:, -2])
        height = value - (weights @ np.log(2 * np.pi * p) + e @ e) / 2
        gradient = np.append(slope + lag @ e, (e**2 @ row_ratios - weights @ ratios) / 2)

        expected = np.zeros((len(c) + 1,) * 2)
        expected[0, 0] = lag @ lag + abs(second_derivative)
        expected[1:, 1:] = (ratios.T * np.abs(weights)) @ ratios / 2
        jacobian = np.column_stack([lag, e[:, None] * row_ratios])
        absorbed = Q[:, :-2].T @ jacobian
        observed = jacobian.T @ jacobian - absorbed.T @ absorbed
        observed[0, 0] -= second_derivative
        observed[1:, 1:] -= (ratios.T * weights) @ ratios / 2
        return ProfilePoint(float(rho), c, beta, float(height), gradient, observed, expected)

    def _logdets(self, rho: float) -> list[float]:
        return [float(self.logdet(rho, derivative)) for derivative in range(3)]

    def given(self, rho: float, tolerance: float = 0.05) -> ProfilePoint:
        """Maximise over the polynomial at this rho, starting from a constant."""
        rows, logdet = self.problem.spectral.forms[1], self._logdets(rho)
        c = np.eye(len(self.problem.basis.powers))[0]
        errors = rows @ np.append(-self.at(rho, c, logdet).beta, [-rho, 1])
        start = self.at(rho, c * (errors @ errors) / self.problem.lag.n, logdet)
        return self.maximise_from(start, tolerance, logdet)

    def maximise_from(
        self, place: ProfilePoint, tolerance: float = 1e-10, fixed: Sequence[float] | None = None
    ) -> ProfilePoint:
        """Maximise by Newton's method, subject to rho's bounds and the positivity constraints.

        To hold rho fixed, pass its log-determinant and two derivatives as `fixed`.
        """
        constraints = linalg.block_diag([[1], [-1]], self.problem.basis.constraints)
        for count in range(_MOST_STEPS):
            if fixed:  # Fisher scoring starts well, but converges slowly under a poor model.
                curvature = place.expected if count < 2 else place.observed
                root = _inverse_root(curvature[1:, 1:], place.expected[1:, 1:])
                root = np.vstack([np.zeros(len(root)), root])
            else:
                root = place.root
            slack = constraints @ np.append(place.rho, place.c)
            slack[:2] += np.multiply(searched(self._domain), [-1, 1])
            step = root @ _project(root.T @ place.gradient, constraints @ root, slack)
            for length in 0.4 ** np.arange(25):
                if (predicted_gain := length * place.gradient @ step) < tolerance:
                    return place
                c = place.c + length * step[1:]
                if (self.problem.basis.constraints @ c).min() > -FLOOR * c[0] / 2:
                    trial = self.at(place.rho + length * step[0], c, fixed)
                    if trial.height > place.height + predicted_gain / 10:
                        break
            else:
                return place
            place = trial
        return place

    def profile(self) -> list[ProfilePoint]:
        """Return the profile likelihood on a grid of rho."""
        return [self.given(rho) for rho in self._domain.from_unit(_GRID)]

    def adjusted_log_likelihood(self, place: ProfilePoint) -> float:
        """Return the log-likelihood, minus the possible spurious gain if p is on its floor."""
        return place.height - _FLOOR_GAIN * self.problem.basis.on_floor(place.c)

    def maxima(self, profile: Sequence[ProfilePoint]) -> list[ProfilePoint]:
        """Return the distinct local maxima that a profile leads to, with the highest first."""
        basis, found = self.problem.basis, []
        for k, start in enumerate(profile):
            ahead = k + (1 if start.gradient[0] > 0 else -1)
            other = profile[ahead] if 0 <= ahead < len(profile) else None
            if other is None or other.height <= start.height:
                found.append(self.maximise_from(start))
                if basis.on_floor(found[-1].c):
                    # A flatter start can find an interior maximum that Fisher scoring overshot.
                    flatter = found[-1].c * np.append(1, np.full(len(start.c) - 1, 0.8))
                    found.append(self.maximise_from(self.at(found[-1].rho, flatter)))
        found.sort(key=self.adjusted_log_likelihood, reverse=True)
        distinct: list[ProfilePoint] = []
        for place in found:
            if all(abs(place.rho - kept.rho) > 0.5 * kept.rho_sd for kept in distinct):
                distinct.append(place)
        return distinct

    def around(self, place: ProfilePoint, spread: float = 1e-3) -> Integrand:
        """Return the integrand so near a maximum that p stays positive, even from its floor."""
        root = place.root * spread * np.sqrt(len(place.gradient))
        rho, *c = np.append(place.rho, place.c)[:, None] + np.hstack([root, -root])
        beta = np.repeat(place.beta[:, None], len(rho), axis=1)
        return integrand(self.problem.basis, rho, beta, np.array(c), spread)


def integrand(basis: Basis, rho: Array, beta: Array, c: Array, spread: float = 1.0) -> Integrand:
    """Return the likelihood's spectral terms. `beta` and `c` have a column per parameter point."""
    weights = np.vstack([-beta, -rho, np.ones_like(rho)])
    return Integrand(
        lambda x: -np.log(np.abs(basis.at(x) @ c)) / 2,
        lambda x, rows: -np.sum((rows @ weights) ** 2 / (basis.at(x) @ c), axis=0) / 2,
        spread,
    )


def _inverse_root(curvature: Array, metric: Array) -> Array:
    """Return B with B B' the inverse of the curvature, made positive definite if it is not."""
    values, vectors = linalg.eigh(curvature, metric, check_finite=False)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1e-3))


def _project(target: Array, constraints: Array, room: Array) -> Array:
    """Return the u nearest to `target` that satisfies constraints @ u + room >= 0.

    This uses Lawson and Hanson's reduction to non-negative least squares.
    """
    lengths = np.maximum(np.linalg.norm(constraints, axis=1), 1e-150)
    constraints, room = constraints / lengths[:, None], room / lengths
    excess = -(constraints @ target + np.maximum(room, 0))
    if (worst := excess.max()) <= 0:
        return target
    near = excess > -np.linalg.norm(target)  # The solution is no further from target than zero is.
    system, last = (
        np.vstack([constraints[near].T, excess[near] / worst]),
        np.eye(len(target) + 1)[-1],
    )
    residual = system @ optimize.nnls(system, last, maxiter=50 * len(constraints))[0] - last
    return target - worst * residual[:-1] / residual[-1]
