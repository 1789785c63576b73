"""Generalised spatial two-stage least squares for errors with unequal variances.

See Kelejian and Prucha (2010), "Specification and estimation of spatial autoregressive models with
autoregressive and heteroskedastic disturbances", in the steps of Arraiz, Drukker, Kelejian and
Prucha (2010) without their step 1c. Whatever the variances are, e'Ae has mean zero for

    A = M'M less its diagonal,        A = (M + M') / 2.

2SLS and these two moments, equally weighted, give a first lam. 2SLS on the filtered data then gives
rho and beta, and the moments give lam again, weighted by the inverse of their covariance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse

from bayesar.errors import InputError
from bayesar.estimation.problem import Point
from bayesar.estimation.sandwich import Standardised
from bayesar.estimation.search import highest
from bayesar.linalg import Array
from bayesar.linalg.domain import Domain
from bayesar.linalg.fill import require_memory
from bayesar.linalg.probes import Traces
from bayesar.variants.gaussian.two_stage import Instruments

_FEWEST_PAIRS = 20


def polynomials_in_lam(forms: Array) -> Array:
    """Return the coefficients of each (u - lam Mu)'A(u - lam Mu), given [u, Mu]'A[u, Mu]."""
    return np.column_stack([forms[:, 0, 0], -forms[:, 0, 1] - forms[:, 1, 0], forms[:, 1, 1]])


def least_squares_lam(moments: Array, domain: Domain) -> float:
    """Return the lam at which these polynomials have the least sum of squares."""
    objective = Polynomial(np.sum([np.convolve(row, row) for row in moments], axis=0))
    return float(highest(-objective, domain))


@dataclass(frozen=True)
class QuadraticMoments:
    """The moments e'Ae of the residuals of a 2SLS fit, for symmetric A with zero diagonals."""

    instruments: Instruments
    point: Point
    matrices: Sequence[sparse.csr_array]
    #: Whether each error has its own variance.
    robust: bool = True

    @cached_property
    def at(self) -> Standardised:
        return Standardised(self.instruments.problem, self.point)

    @cached_property
    def gradients(self) -> Array:
        """The moments' derivatives in the errors, a row each."""
        return np.array([2 * (A @ self.at.e) for A in self.matrices])

    @cached_property
    def two_stage(self) -> tuple[Array, Array]:
        """The instruments' basis H, and the influence of H'e on rho and the coefficients."""
        instruments = self.instruments.for_filtered(self.point.lam)
        return instruments.basis, instruments.influence(self.at.regressors)

    @cached_property
    def through_the_fit(self) -> Array:
        """The multiples of H'e that the error in the fit adds to each moment.

        They tend to zero if all the regressors are exogenous, and are then left out.
        """
        multiples = -self.gradients @ self.at.regressors @ self.two_stage[1]
        return multiples * bool(self.instruments.endogenous)

    @cached_property
    def variances(self) -> Array:
        return self.at.e**2 if self.robust else np.ones(len(self.at.e))

    @cached_property
    def products(self) -> Array:
        """tr(A_j S A_k S), where S is the diagonal matrix of `variances`."""
        s, matrices = self.variances, self.matrices
        return np.array([[s @ (A.multiply(B) @ s) for B in matrices] for A in matrices])

    @cached_property
    def covariance(self) -> Array:
        linear = self.two_stage[0] @ self.through_the_fit.T
        return 2 * self.products + linear.T @ (linear * self.variances[:, None])

    @property
    def effective_pairs(self) -> float:
        """The last moment's variance has a term for each pair. This is their effective number."""
        squares, s = self.matrices[-1].power(2), self.variances
        return float((s @ (squares @ s)) ** 2 / (2 * s**2 @ (squares.power(2) @ s**2)))


def robust_gs2sls(
    instruments: Instruments,
) -> tuple[Point, Callable[[], tuple[Array, float]], list[str]]:
    """Return the estimate, a function that gives its covariance, and notes."""
    problem = instruments.problem
    M, domain = problem.engines["lam"].network.W, problem.engines["lam"].domain
    links = float(np.sum(np.diff(M.indptr) ** 2.0))
    way_out = "Use the method 'root' with robust=True."
    require_memory(48 * min(links, problem.n**2), "M'M, which robust gs2sls needs,", way_out)
    square = (M.T @ M).tocsr()
    matrices = [square - sparse.diags_array(square.diagonal()), ((M + M.T) / 2).tocsr()]
    matrices = [
        A for A in matrices if A.count_nonzero()
    ]  # Where units are in pairs, M'M is diagonal.

    def moments_after(point: Point) -> Array:
        u = problem.disturbances(point.rho, point.beta) / point.sigma
        V = np.column_stack([u, M @ u])
        return polynomials_in_lam(np.array([V.T @ (A @ V) for A in matrices]))

    if not matrices:
        raise InputError(f"These weights give robust gs2sls no moment for lam. {way_out}")
    second = instruments.estimate(least_squares_lam(moments_after(instruments.estimate()), domain))
    weights = _inverse_root(QuadraticMoments(instruments, second, matrices).covariance)
    lam = least_squares_lam(weights @ moments_after(second), domain)
    point = problem.point(second.rho, lam, second.beta)
    moments = QuadraticMoments(instruments, point, matrices)
    note = (
        f"The standard error of lam rests on the residuals of about {moments.effective_pairs:.0f} "
        "pairs of neighbours, so its interval may be too short. case_weights= or variance= would "
        "do better."
    )
    return point, _Covariance(moments), [note] * (moments.effective_pairs < _FEWEST_PAIRS)


def _inverse_root(covariance: Array) -> Array:
    """Return rows that whiten the moments. In equal groups the two are one, which is kept once."""
    sds = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    kept = values > 1e-10
    return (vectors[:, kept] / np.sqrt(values[kept])).T / sds


@dataclass(frozen=True)
class _Covariance:
    moments: QuadraticMoments

    def __call__(self) -> tuple[Array, float]:
        moments, at = self.moments, self.moments.at
        (basis, two_stage), count = moments.two_stage, len(moments.matrices)
        k, weights = len(at.problem.engines) - 1, _inverse_root(moments.covariance)
        slopes = weights @ moments.gradients @ at.slopes[:, k]
        # The columns are the quadratic moments, H'e and the sum of squares.
        on_moments = np.column_stack([np.eye(count), moments.through_the_fit, np.zeros(count)])
        lam = slopes @ weights @ on_moments / (slopes @ slopes)
        influence = at.with_variance(np.insert(np.pad(two_stage, ((0, 0), (count, 1))), k, lam, 0))
        zeros = np.zeros((count, count)), np.zeros((count, basis.shape[1]))
        traces = Traces(np.zeros(count), moments.products, *zeros)
        return at.covariance(traces, basis, lambda _: influence, "heteroskedastic", seed=0)
