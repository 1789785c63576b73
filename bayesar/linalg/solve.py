"""Multiply by (I - rho W)^-1 or its transpose without forming the inverse."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import linalg as spla

from bayesar.errors import InputError
from bayesar.linalg import EXACT_UP_TO, Array
from bayesar.linalg.factor import dense_lu_seconds, dense_shift, fills_in, sparse_lu
from bayesar.linalg.fill import has_room
from bayesar.linalg.network import Network


class Resolvent:
    """Applies (I - rho W)^-1 by a factorisation or by a series, whichever is cheaper."""

    def __init__(self, network: Network, rho: float) -> None:
        self.network, self.rho = network, rho
        self._u = rho * network.radius
        self._direct = abs(self._u) >= 1 or self._factorising_is_cheaper()

    def __reduce__(self) -> tuple:
        """Copy it without its factorisation, which SciPy cannot pickle."""
        return Resolvent, (self.network, self.rho)

    def _rate(self) -> float:
        """Return the ratio of successive terms of the series."""
        u = self._u
        return u / (1 + np.sqrt(1 - u**2)) if self.network.similar else u

    def _term_count(self, tolerance: float) -> int:
        return int(np.ceil(np.log(tolerance) / np.log(max(abs(self._rate()), 1e-8)))) + 1

    def _factorising_is_cheaper(self) -> bool:
        network = self.network
        if network.n <= EXACT_UP_TO:
            return True
        series = 1e-9 * self._term_count(1e-6) * (network.W.nnz + 3 * network.n)
        solves = 16 + 1e6 / network.n  # About what a set of standard errors takes.
        if solves * series < 3e-7 * network.W.nnz:
            return False
        if fills_in(network):
            return dense_lu_seconds(network) + solves * 2e-10 * network.n**2 < solves * series
        direct = 3 * network.cost.seconds + solves * 2e-9 * network.cost.entries
        return direct < solves * series and network.cost.fits(2)

    @cached_property
    def _matrix(self) -> sparse.csc_array:
        return (sparse.eye_array(self.network.n) - self.rho * self.network.W).tocsc()

    @cached_property
    def _factor(self) -> spla.SuperLU | tuple[Array, Array]:
        if fills_in(self.network):
            return linalg.lu_factor(dense_shift(self.network.W, self.rho), overwrite_a=True)
        if not self.network.cost.fits(2):
            raise self._too_close()
        return sparse_lu(self._matrix)

    @cached_property
    def symmetric_multiplier(self) -> Array | None:
        """The symmetric part of W (I - rho W)^-1, if W is dense and there is room for it."""
        network = self.network
        if not (network.is_dense and self._direct and has_room(40 * network.n**2)):
            return None
        G = self.solve(network.W.toarray())
        return (G + G.T) / 2

    def solve(self, B: Array, transpose: bool = False, tolerance: float = 1e-12) -> Array:
        if self._direct:
            if isinstance(self._factor, tuple):
                return linalg.lu_solve(self._factor, B, trans=int(transpose))
            return np.ascontiguousarray(self._factor.solve(B, "T" if transpose else "N"))
        if self.network.similar:
            scale = self.network.similar[1] ** (-1 if transpose else 1)
            scale = scale.reshape(-1, *[1] * (B.ndim - 1))
            return self._chebyshev(B * scale, tolerance) / scale
        if abs(self._u) <= 0.9:
            return self._neumann(B, transpose, tolerance)
        return np.apply_along_axis(self._krylov, 0, B, transpose, tolerance)

    def _chebyshev(self, B: Array, tolerance: float) -> Array:
        """Sum (1 - u x)^-1 = (1 + 2 sum_k q^k T_k(x)) / sqrt(1 - u^2), with terms q^k T_k(A) B."""
        q = self._rate()
        step = self.network.spectral_form * (2 * q / self.network.radius)
        previous, current = B, step @ B / 2
        total = B / 2 + current
        for _ in range(self._term_count(tolerance) - 2):
            following = step @ current
            following -= q**2 * previous
            previous, current = current, following
            total += current
        return total * (2 / np.sqrt(1 - self._u**2))

    def _neumann(self, B: Array, transpose: bool, tolerance: float) -> Array:
        step = self.rho * (self.network.transpose if transpose else self.network.W)
        term, total = B, B.copy()
        small = tolerance**2 * (1 - abs(self._u)) ** 2 * np.einsum("i...,i...", B, B)
        while np.any(np.einsum("i...,i...", term, term) > small):
            term = step @ term
            total += term
        return total

    def _krylov(self, b: Array, transpose: bool, tolerance: float) -> Array:
        S = self._matrix.T if transpose else self._matrix
        scale = np.abs(b).max() or 1.0  # These solvers test for breakdown in absolute terms.
        for method in (spla.bicgstab, spla.lgmres):
            x, status = method(S, b / scale, rtol=max(tolerance, 1e-10), maxiter=2000)
            if status == 0:
                return x * scale
        raise self._too_close()

    def _too_close(self) -> InputError:
        return InputError(
            f"I - {self.rho:.6g} W cannot be solved: the value is at or beyond the edge of the "
            "stable interval, and W is too large to factorise. Use the QMLE, which stays inside."
        )
