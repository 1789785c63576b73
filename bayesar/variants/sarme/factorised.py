"""The exact likelihood for a spatial exposure with errors by unit, by sparse factorisation.

The notation is that of `true_covariates`. Let v be the innovations and the outcome's errors that
(h, r) would imply if w were zero, standardised, and P the precision of w, whose mean is P^-1 b.
With w integrated out, the log-likelihood is, less the log-determinants of I - rho W and of S,

    -(v'v - b'P^-1 b + log|P| + n log|Psi| + n log sigma2 + n (d + 1) log 2 pi) / 2.

P links the units that are within two steps of each other, whatever the parameters are.
"""

import numpy as np
import qdldl
from scipy import sparse

from bayesar.draws import by_label, in_blocks
from bayesar.linalg import Array
from bayesar.linalg.fill import FactorCost
from bayesar.linalg.network import Network
from bayesar.sampling.density import LOG_2PI
from bayesar.variants.sarme.density import SharedTerms
from bayesar.variants.sarme.exposure import Exposure
from bayesar.variants.sarme.true_covariates import TrueCovariates

_MOST_PATHS = 2e8
#: The nominal seconds of the work around a factorisation, for each call and each entry of P.
_PER_CALL, _PER_ENTRY = 2e-4, 3e-8


def _within_two_steps(A: Network) -> sparse.csr_array:
    links = abs(A.W) + sparse.eye_array(A.n)
    return (links @ links).tocsr()


def factor_cost(exposure: Exposure) -> FactorCost:
    """Predict the cost of the likelihood at one point."""
    A, d = exposure.A, exposure.measurement.d
    if "cost of two steps" not in A.memo:
        paths = np.sum(np.diff(A.W.indptr).astype(float) ** 2)
        cost, pairs = FactorCost(np.inf, np.inf), np.inf
        if min(paths, A.n**2) < _MOST_PATHS:
            links = sparse.triu(_within_two_steps(A), 1).astype(bool).astype(float)
            cost, pairs = Network((links + links.T).tocsr()).cost, links.nnz + A.n
        A.memo["cost of two steps"] = cost, pairs
    cost, pairs = A.memo["cost of two steps"]
    seconds = _PER_CALL + _PER_ENTRY * pairs * d**2 + cost.seconds * d**3
    return FactorCost(cost.entries * d**2, seconds)


class Factoriser:
    """Factorises P at one point after another, with one ordering. It holds the latest factor."""

    def __init__(self, exposure: Exposure) -> None:
        self.exposure, self.terms = exposure, SharedTerms(exposure)
        A, d = exposure.A.W, exposure.measurement.d
        i, j = self.pairs = sparse.triu(_within_two_steps(exposure.A)).coords
        self.powers = np.array([i == j, A[i, j], (A @ A)[i, j]], dtype=float)
        a, b = np.indices((d, d))[..., None]
        rows, columns = (i * d + a).ravel(), (j * d + b).ravel()
        upper = np.flatnonzero(rows <= columns)
        self.P = sparse.csc_matrix((upper + 1.0, (rows[upper], columns[upper])))
        self.P.sort_indices()
        #: Where each stored entry of P is among the blocks, and which are on its diagonal.
        self.places, self.diagonal = self.P.data.astype(np.intp) - 1, self.P.indptr[1:] - 1
        self.solver: qdldl.Solver | None = None

    def _factorise(self, state: TrueCovariates, draw: int) -> float:
        """Return log|P|."""
        roots = np.moveaxis(state.roots[..., draw], 0, -1)
        left, right = (roots.take(units, axis=-1) for units in self.pairs)
        blocks = state.precision_terms[..., draw] @ self.powers
        blocks = np.einsum("aip,ajp->ijp", left, np.einsum("abp,bjp->ajp", blocks, right))
        self.P.data = blocks.ravel()[self.places]
        self.P.data[self.diagonal] += 1
        if self.solver is None:
            self.solver = qdldl.Solver(self.P, upper=True)
        else:
            self.solver.update(self.P, upper=True)
        return float(np.log(self.solver.factors()[1]).sum())

    def _solve(self, b: Array) -> Array:
        assert self.solver is not None
        return self.solver.solve(b.ravel())

    def _constants(self, state: TrueCovariates) -> Array:
        """Return the terms that involve neither the residuals nor P."""
        n, d = self.exposure.measurement.observed.shape
        logs = np.log(np.diagonal(state.whitener)).sum(axis=1) - np.log(state.values["sigma"])
        return n * (logs - (d + 1) * LOG_2PI / 2)

    def at(self, parameters: Array) -> Array:
        """Return the log-likelihood at each row, with the density of any sample of errors."""
        exposure, terms, values = self.exposure, self.terms, []
        draws, size = by_label(exposure.all_labels, parameters), exposure.known_roots.size
        for block in in_blocks(draws, max(size, exposure.measurement.observed.size), "Likelihood"):
            state = TrueCovariates(exposure, block)
            v, b = state.normal_equations(*state.residuals(exposure.data))
            for k, rest in enumerate(self._constants(state) - np.sum(v**2, axis=0) / 2):
                logdet, own = self._factorise(state, k), b[..., k].ravel()
                values.append(rest + (own @ self._solve(own) - logdet) / 2)
        if terms.sample:
            return np.add(values, [terms.error_sample(x, terms.Delta(x))[0] for x in parameters])
        return np.array(values)

    def quadratic(self, parameters: Array, weights: Array) -> tuple[float, Array]:
        """Return a and G such that the log-likelihood is a - c'Gc / 2, less any sample's density.

        Here (h, r) comes from the sum of c_j weights_j, each as `Exposure.weights` gives them. Of
        the parameters, only those of the covariance are used.
        """
        state = TrueCovariates(self.exposure, by_label(self.exposure.all_labels, parameters[None]))
        both = np.tensordot(self.exposure.data, weights.T, 1)
        v, b = state.normal_equations(both[:, :-1], both[:, -1])
        logdet, b = self._factorise(state, 0), b.reshape(-1, len(weights))
        solved = np.array([self._solve(column) for column in b.T])
        return self._constants(state)[0] - logdet / 2, v.T @ v - solved @ b
