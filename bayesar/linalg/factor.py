"""Compute log|I - rho W| exactly, by Cholesky or LU factorisation or from the eigenvalues."""

import threading
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse import linalg as spla

from bayesar.linalg import DENSE_LIMIT, Array
from bayesar.linalg.fill import available_memory
from bayesar.linalg.network import Network
from bayesar.linalg.parallel import cores, run_all
from bayesar.linalg.spectrum import cyclic_part, eigenvalues

LogDetAt = Callable[[float], float]

#: A fit makes one or two panels exact, with eight new factorisations for each.
_USUAL_COUNT = 12


def spectrum(network: Network) -> np.ndarray:
    if "eigenvalues" not in network.memo:
        symmetric = network.spectral_form if network.similar else None
        network.memo["eigenvalues"] = eigenvalues(network.W, symmetric)
    return network.memo["eigenvalues"]


def exact_logdets(network: Network, method: str, rhos: Array) -> Array:
    """Return the log-determinants at `rhos`, all where I - rho W is invertible, and cache them."""
    if method == "eigen":
        return np.log(np.abs(1 - np.outer(rhos, spectrum(network)))).sum(axis=1)
    known = network.memo.setdefault(method, {0.0: 0.0})
    wanted = sorted(set(rhos.tolist()) - known.keys())
    large = network.cost.seconds > 0.01  # Below this, CHOLMOD and threads save no time.
    make_solver = _lu if method == "lu" else _cholmod if large and has_cholmod() else _qdldl
    per_thread = threading.local()

    def factorise(rho: float) -> float:
        if not hasattr(per_thread, "logdet"):
            per_thread.logdet = make_solver(network)
        return per_thread.logdet(rho)

    # cvxopt holds the GIL, so a second thread would only double the memory.
    threads = large and make_solver is not _cholmod and network.cost.fits(cores())
    values = run_all(factorise, wanted, "Factorising I - rho W", threads)
    known.update(zip(wanted, values, strict=True))
    return np.array([known[rho] for rho in rhos.tolist()])


def has_cholmod() -> bool:
    return find_spec("cvxopt") is not None


def _shifts(A: sparse.sparray) -> Callable[[float], sparse.csc_array]:
    """Return a function from rho to I - rho A, whose sparsity pattern does not depend on rho."""
    template = (sparse.eye_array(A.shape[0]) - A).tocsc()
    template.sort_indices()
    diagonal = template.indices == np.repeat(np.arange(A.shape[0]), np.diff(template.indptr))
    return lambda rho: sparse.csc_array(
        (np.where(diagonal, 1.0, rho * template.data), template.indices, template.indptr), A.shape
    )


def _qdldl(network: Network) -> LogDetAt:
    shifted = _shifts(sparse.triu(network.spectral_form))
    solver = None

    def logdet(rho: float) -> float:
        nonlocal solver
        upper = sparse.csc_matrix(shifted(rho))
        if solver is None:
            solver = qdldl.Solver(upper, upper=True)
        else:
            solver.update(upper, upper=True)  # Keeps the ordering and the symbolic factor.
        return float(np.log(solver.factors()[1]).sum())

    return logdet


def _cholmod(network: Network) -> LogDetAt:
    from cvxopt import cholmod, matrix, spmatrix

    shifted = _shifts(sparse.tril(network.spectral_form))
    pattern = shifted(0.5).tocoo()
    rows, columns = (matrix(index.astype(np.int64)) for index in pattern.coords)
    lower = spmatrix(matrix(pattern.data), rows, columns, pattern.shape)
    factor = cholmod.symbolic(lower)

    def logdet(rho: float) -> float:
        lower.V = matrix(shifted(rho).data)
        cholmod.numeric(lower, factor)
        return 2 * float(np.log(np.asarray(cholmod.diag(factor))).sum())

    return logdet


def sparse_lu(S: sparse.csc_array) -> spla.SuperLU:
    """Factorise S with diagonal pivots, which are safe in the stable interval and limit fill-in."""
    options = {"SymmetricMode": True}
    return spla.splu(S, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options=options)


def fills_in(network: Network) -> bool:
    """Return whether a factor is so full that dense LAPACK is faster, and takes little memory."""
    if network.is_dense:
        return 16 * network.n**2 < 0.7 * available_memory()
    return network.n <= DENSE_LIMIT and network.cost.entries > 0.6 * network.n**2


def dense_lu_seconds(network: Network) -> float:
    """Return the nominal time of a dense LU factorisation, in the units of `fill.FactorCost`."""
    return 3e-11 * network.n**3 + 3e-8 * network.W.nnz


def eigenvalues_are_cheaper(network: Network) -> bool:
    """Return whether all the eigenvalues take less time than the factorisations of a usual fit."""
    if network.n > DENSE_LIMIT and not network.is_dense:
        return False
    if network.similar:
        return 1e-10 * network.n**3 < _USUAL_COUNT * network.cost.seconds
    each = dense_lu_seconds(network) if fills_in(network) else network.cost.seconds
    return 7e-10 * network.n**3 < _USUAL_COUNT * each


def _lu(network: Network) -> LogDetAt:
    shifted = _shifts(cyclic_part(network.W))
    if fills_in(network):
        return lambda rho: float(np.linalg.slogdet(shifted(rho).toarray())[1])
    return lambda rho: float(np.log(np.abs(sparse_lu(shifted(rho)).U.diagonal())).sum())
