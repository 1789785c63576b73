"""Compute log|I - rho W| exactly, by Cholesky or LU factorisation or from the eigenvalues."""

import threading
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import qdldl
from scipy import linalg, sparse
from scipy.sparse import linalg as spla

from bayesar.linalg import DENSE_LIMIT, Array
from bayesar.linalg.fill import has_room
from bayesar.linalg.network import Network
from bayesar.linalg.parallel import cores, run_all
from bayesar.linalg.spectrum import cyclic_part, eigenvalues

LogDetAt = Callable[[float], float]

#: A fit makes one or two panels exact, with eight new factorisations for each.
_USUAL_COUNT = 12
#: Dense weights say less about rho, so its posterior spreads over three panels or more.
_COUNT_IF_DENSE = 25
_ALWAYS_DENSE = 100  # Units.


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


def _shifts(A: sparse.sparray) -> Callable[[float], sparse.csc_matrix]:
    """Return a function from rho to I - rho A. Each call overwrites the same matrix's values."""
    S = sparse.csc_matrix(sparse.eye_array(A.shape[0]) - A)
    S.sort_indices()
    at_one, diagonal = S.data, S.indices == np.repeat(np.arange(A.shape[0]), np.diff(S.indptr))

    def shifted(rho: float) -> sparse.csc_matrix:
        S.data = np.where(diagonal, 1.0, rho * at_one)
        return S

    return shifted


def _qdldl(network: Network) -> LogDetAt:
    shifted = _shifts(sparse.triu(network.banded))
    solver = None

    def logdet(rho: float) -> float:
        nonlocal solver
        if solver is None:
            solver = qdldl.Solver(shifted(rho), upper=True)
        else:
            solver.update(shifted(rho), upper=True)  # Keeps the ordering and the symbolic factor.
        return float(np.log(solver.factors()[1]).sum())

    return logdet


def _cholmod(network: Network) -> LogDetAt:
    from cvxopt import cholmod, matrix, spmatrix

    shifted = _shifts(sparse.tril(network.banded))
    pattern = shifted(0.5).tocoo()
    rows, columns = (matrix(index.astype(np.int64)) for index in (pattern.row, pattern.col))
    lower = spmatrix(matrix(pattern.data), rows, columns, pattern.shape)
    factor = cholmod.symbolic(lower)

    def logdet(rho: float) -> float:
        lower.V = matrix(shifted(rho).data)
        cholmod.numeric(lower, factor)
        return 2 * float(np.log(np.asarray(cholmod.diag(factor))).sum())

    return logdet


def sparse_lu(S: sparse.csc_array) -> spla.SuperLU:
    """Factorise S with diagonal pivots, which are safe in the stable interval and limit fill-in."""
    # Networks give small supernodes, for which narrow panels are faster than SuperLU's default.
    options = {"SymmetricMode": True}
    return spla.splu(S, "MMD_AT_PLUS_A", 1e-3, relax=1, panel_size=4, options=options)


def fills_in(network: Network) -> bool:
    """Return whether a factor is so small or full that dense LAPACK is faster, and has room."""
    if network.n <= _ALWAYS_DENSE:
        return True
    if network.is_dense:
        return has_room(16 * network.n**2)
    return network.n <= DENSE_LIMIT and network.cost.entries > 0.6 * network.n**2


def dense_lu_seconds(network: Network) -> float:
    """Return the nominal time of a dense LU factorisation, in the units of `fill.FactorCost`."""
    return 3e-11 * network.n**3 + 3e-8 * network.W.nnz


def eigenvalue_seconds(network: Network) -> float:
    """Return the nominal time to find all the eigenvalues."""
    return (1e-10 if network.similar else 4e-10) * network.n**3


def eigenvalues_are_cheaper(network: Network) -> bool:
    """Return whether all the eigenvalues take less time than the factorisations of a usual fit."""
    if network.n > DENSE_LIMIT and not network.is_dense:
        return False
    is_dense_lu = not network.similar and fills_in(network)
    each = dense_lu_seconds(network) if is_dense_lu else network.cost.seconds
    count = _COUNT_IF_DENSE if network.is_dense else _USUAL_COUNT
    return eigenvalue_seconds(network) < count * each


def dense_shift(W: sparse.csr_array, rho: float) -> Array:
    """Return I - rho W as an array, for a W with a zero diagonal."""
    S = W.toarray()
    S *= -rho
    np.fill_diagonal(S, 1.0)
    return S


def _lu(network: Network) -> LogDetAt:
    W = cyclic_part(network.W if network.similar else network.banded)
    if fills_in(network):

        def dense(rho: float) -> float:
            # LAPACK factorises the transpose in place, and that has the same determinant.
            lu = linalg.lapack.dgetrf(dense_shift(W, rho).T, overwrite_a=True)[0]
            return float(np.log(np.abs(lu.diagonal())).sum())

        return dense
    shifted = _shifts(W)
    return lambda rho: float(np.log(np.abs(sparse_lu(shifted(rho)).U.diagonal())).sum())
