"""Compute the consistent initial estimate from which the root estimator starts.

See section 2 of Jin and Lee (cited in `root`). 2SLS gives rho, beta and the disturbances u. For P
with a zero diagonal, (u - lam Mu)'P(u - lam Mu) has mean zero and is quadratic in lam (2.2). Of its
two roots, the consistent one is the root that two different matrices P share.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np

from bayesar.estimation.multipliers import ScoreMatrices
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.estimation.sandwich import Errors, Standardised
from bayesar.linalg import Array
from bayesar.linalg.network import Network
from bayesar.variants.gaussian.quadratic import diagonal, power_diagonals, roots
from bayesar.variants.gaussian.two_stage import Instruments, skew_warnings

_KAPPAS = (0.2, 0.6)


@dataclass(frozen=True)
class MomentMatrix:
    """P = M + kappa M^2 + kappa^2 M^3 less its diagonal, with M scaled to a radius of one."""

    network: Network
    kappa: float

    def _polynomial(self, V: Array, transpose: bool = False) -> Array:
        M = self.network.transpose if transpose else self.network.W
        step = self.kappa / self.network.radius
        return M @ (V + step * (M @ (V + step * (M @ V))))

    @cached_property
    def _diagonal(self) -> Array:
        leading = (self.kappa / self.network.radius) ** np.arange(3)
        if len(known := power_diagonals(self.network)) >= 3:
            return leading @ known[:3]
        weights = np.zeros(self.network.n)
        return diagonal(self._polynomial, self.network, leading, weights, 64, seed=0).values

    def times(self, V: Array, transpose: bool = False) -> Array:
        return self._polynomial(V, transpose) - self._diagonal[:, None] * V

    def symmetric(self, V: Array) -> Array:
        return (self.times(V) + self.times(V, transpose=True)) / 2


def initial_point(instruments: Instruments) -> tuple[Point, MomentMatrix | None]:
    """Return the estimate and the P whose root was used. For SAR, that is 2SLS and None."""
    problem, first = instruments.problem, instruments.estimate()
    if problem.M is None:
        return first, None
    network, domain = problem.engines["lam"].network, problem.engines["lam"].domain
    u = problem.disturbances(first.rho, first.beta) / first.sigma
    V = np.column_stack([u, problem.M @ u])
    matrices = [MomentMatrix(network, kappa) for kappa in _KAPPAS]
    forms = [V.T @ P.times(V) for P in matrices]
    pairs = np.array(list(product(*(roots(F[1, 1], -F[0, 1] - F[1, 0], F[0, 0]) for F in forms))))
    # In a small sample the two spurious roots, beyond 1, can agree better than the true ones.
    stable = domain.contains(pairs).any(axis=1)
    pairs = pairs[stable] if stable.any() else pairs
    pair = pairs[np.nanargmin(np.abs(pairs[:, 0] - pairs[:, 1]))]
    # The paper allows either of the pair. P is nearest to the efficient matrix at kappa = lam.
    k = int(np.argmin(np.abs(np.array(_KAPPAS) - pair.mean() * network.radius)))
    k = k if domain.contains(pair[k]) else int(np.abs(pair).argmin())
    return problem.point(first.rho, pair[k], first.beta), matrices[k]


def fit_root_initial(problem: Problem, robust: bool = False, seed: int = 0) -> Fit:
    instruments = Instruments.of(problem)
    point, P = initial_point(instruments)
    assert P is not None
    covariance = partial(_covariance, instruments, point, P, robust, seed)
    # At a root the moment is zero, and at a vertex it is not.
    at = Standardised(problem, point)
    e = at.e[:, None]
    vertex = abs(np.sum(e * P.times(e))) > 1e-8 * problem.n * P.network.radius
    warnings = instruments.warnings + [vertex_warning("lam")] * int(vertex)
    weights = instruments.basis @ _unfiltered_influence(instruments, at)[0]
    weights = ScoreMatrices(problem, point).unshift("lam", weights, transpose=True)
    warnings += skew_warnings(instruments, point, float(np.linalg.norm(weights)))
    cov_type = "robust" if robust else "sandwich"
    return Fit(point, covariance, instruments.notes, warnings, cov_type=cov_type)


def vertex_warning(name: str) -> str:
    return (
        f"The moment equation for {name} has no real root, so its vertex was taken, and the "
        "standard errors may not hold. Compare with the method 'qmle'."
    )


def first_step(instruments: Instruments, at: Standardised) -> tuple[Array, Array]:
    """Return vectors b, and the influence of b'e on the unfiltered 2SLS estimate of (rho, beta)."""
    vectors = ScoreMatrices(at.problem, at.point).unshift("lam", instruments.basis, transpose=True)
    return vectors, _unfiltered_influence(instruments, at)


def _unfiltered_influence(instruments: Instruments, at: Standardised) -> Array:
    lag = [at.problem.Wy / at.point.sigma] * ("rho" in at.problem.engines)
    return instruments.influence(np.column_stack([*lag, at.unfiltered_Q]))


def _covariance(
    instruments: Instruments, point: Point, P: MomentMatrix, robust: bool, seed: int
) -> tuple[Array, float]:
    at = Standardised(instruments.problem, point)
    vectors, two_stage = first_step(instruments, at)
    # The columns are the quadratic moment, the linear ones and the sum of squares.
    influence = np.pad(two_stage, ((0, 0), (1, 1)))
    slope = 2 * P.symmetric(at.e[:, None])[:, 0] @ at.slopes
    lam = -np.delete(slope, 1) @ influence
    lam[0] += 1
    whole = at.with_variance(np.insert(influence, 1, lam / slope[1], axis=0))
    errors: Errors = "heteroskedastic" if robust else "iid"
    return at.covariance(lambda Z: [P.symmetric(Z)], vectors, lambda _: whole, errors, seed)
