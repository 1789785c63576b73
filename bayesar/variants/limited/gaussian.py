"""The normal distribution that approximates z given the parameters and the outcomes.

With S = I - rho W, its precision is S'S / sigma^2 plus a diagonal matrix, which stands for what
each unit's outcome says of its own z. Units whose z is known are held fixed. A few hundred units
have a dense factor. With more, conjugate gradients solve the systems and probes give the variances.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import qdldl
from scipy import linalg, sparse

from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.conjugate import conjugate_gradients
from bayesar.linalg.fill import predict_cost
from bayesar.linalg.network import Network

#: Up to this many unknown latents, their variances are exact.
DENSE_UP_TO = 800
_LONGEST_FACTORISATION = 120.0  # Nominal seconds.


@dataclass(frozen=True)
class LatentGaussian:
    network: Network
    #: Which units' z is unknown.
    free: Array
    #: Numbers, or for `solve` a vector with a value for each column.
    rho: Array | float
    sigma: Array | float
    #: The diagonal that the outcomes add to the precision.
    precisions: Array

    @property
    def is_dense(self) -> bool:
        return np.ndim(self.rho) == 0 and int(self.free.sum()) <= DENSE_UP_TO

    def filter(self, V: Array) -> Array:
        """Return S V."""
        return V - self.rho * (self.network.W @ V)

    def transposed(self, V: Array) -> Array:
        """Return S'V."""
        return V - self.rho * (self.network.transpose @ V)

    @property
    def prior_diagonal(self) -> Array:
        """The precision of each z given all the others, and before any outcome is seen."""
        memo = self.network.memo
        if "column squares" not in memo:
            memo["column squares"] = self.network.W.power(2).sum(axis=0)
        return (1 + np.multiply.outer(memo["column squares"], self.rho**2)) / self.sigma**2

    @cached_property
    def _free_columns(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The columns of S and of W for the unknown latents, as rows."""
        lag = self.network.transpose[self.free]
        return sparse.eye_array(self.network.n, format="csr")[self.free] - self.rho * lag, lag

    @property
    def _precision(self) -> sparse.csr_array:
        S = self._free_columns[0]
        return S @ S.T / self.sigma**2 + sparse.diags_array(self.precisions[self.free])

    @cached_property
    def _factor(self) -> Array:
        return linalg.cholesky(self._precision.toarray(), overwrite_a=True, check_finite=False)

    def solve(self, B: Array, tolerance: float = 1e-6) -> Array:
        """Multiply columns by the covariance. The rows of the units whose z is known are zero."""
        free, added = self.free[:, None], self.precisions[:, None]
        if self.is_dense:
            solution = np.zeros_like(B)
            solution[self.free] = linalg.cho_solve((self._factor, False), B[self.free])
            return solution

        def times(V: Array) -> Array:
            product = self.transposed(self.filter(V))
            product /= self.sigma**2
            product += added * V
            return product if free.all() else product * free

        diagonal = self.prior_diagonal.reshape(len(B), -1) + added
        if (found := conjugate_gradients(times, diagonal, B * free, tolerance)) is None:
            raise InputError(
                "The latent values cannot be solved for: rho or lam is at the edge of its "
                "interval. Give it a prior that keeps it further inside."
            )
        return found

    def variances(self, colours: int, seed: int) -> tuple[Array, float]:
        """Return the variance of each z, and the sum of the covariances of S z with W z."""
        variances, trace = np.zeros(self.network.n), 0.0
        if not self.is_dense:
            from bayesar.linalg.colouring import coloured_probes  # It imports Numba, which is slow.

            for probes in coloured_probes(self.network, colours, seed):
                images = self.solve(probes := probes * self.free[:, None], 1e-4)
                variances += np.einsum("ij,ij->i", probes, images)
                trace += np.vdot(self.filter(images), self.network.W @ probes)
        elif self.free.any():
            upper, (S, lag) = linalg.lapack.dpotri(self._factor)[0], self._free_columns
            variances[self.free], product = np.diag(upper), (S @ lag.T).tocoo()
            trace = product.data @ upper[*np.sort([product.row, product.col], axis=0)]
        return variances, float(trace)

    def log_determinant(self) -> float:
        """Return that of the precision."""
        if self.is_dense:
            return 2 * float(np.log(np.diag(self._factor)).sum())
        cost = predict_cost(abs(precision := self._precision), symmetric=True)
        if cost.seconds > _LONGEST_FACTORISATION or not cost.fits():
            raise InputError(
                "The log-likelihood of this model needs a factorisation that is too large for "
                "these weights. Compare posteriors by LOO."
            )
        solver = qdldl.Solver(sparse.csc_matrix(sparse.triu(precision)), upper=True)
        return float(np.log(solver.factors()[1]).sum())
