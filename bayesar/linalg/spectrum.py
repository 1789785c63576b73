"""Find a weights matrix's eigenvalues, its spectral radius and a similar symmetric matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as spla

from bayesar.linalg import DENSE_LIMIT, Array


def row_of_each_link(W: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(W.shape[0], dtype=W.indices.dtype), np.diff(W.indptr))


def symmetrise(W: sparse.csr_array, WT: sparse.csr_array) -> tuple[sparse.csr_array, Array] | None:
    """Return a symmetric A and a positive s with W = diag(1/s) A diag(s), or None if none exist.

    They exist when d_i w_ij = d_j w_ji for some positive d, and then s = sqrt(d).
    """
    if not (np.array_equal(W.indptr, WT.indptr) and np.array_equal(W.indices, WT.indices)):
        return None
    ratio = WT.data / W.data  # d_i / d_j on the link from i to j
    if np.any(ratio <= 0):
        return None
    rows = row_of_each_link(W)

    def fits(d: Array) -> bool:
        return bool(np.all(np.abs(ratio * d[W.indices] / d[rows] - 1) < 1e-10))

    # Row-standardised 0/1 links are the usual case, and there d is the number of neighbours.
    d = np.maximum(np.diff(W.indptr), 1.0)
    if not fits(d):
        log_d = _potential(W, np.log(ratio))
        if np.abs(log_d).max() > 50 or not fits(d := np.exp(log_d)):
            return None
    A = sparse.csr_array((W.data * np.sqrt(ratio), W.indices, W.indptr), shape=W.shape)
    return A, np.sqrt(d)


def _potential(W: sparse.csr_array, step: Array) -> Array:
    """Solve v_i - v_j = step_ij along a spanning forest of the links, with v = 0 at its roots."""
    n = W.shape[0]
    links = sparse.csr_array((np.ones(W.nnz), W.indices, W.indptr), shape=W.shape)
    _, component = csgraph.connected_components(links, directed=False)
    roots = np.unique(component, return_index=True)[1]
    parent = csgraph.dijkstra(links, indices=roots, return_predecessors=True, min_only=True)[1]
    parent[roots] = roots
    rows = row_of_each_link(W)
    on_forest = parent[rows] == W.indices
    v = np.zeros(n)
    v[rows[on_forest]] = step[on_forest]
    # Each pass doubles the length of the path to the root that v has summed.
    while not np.array_equal(parent, above := parent[parent]):
        v, parent = v + v[parent], above
    return v


def cyclic_part(W: sparse.csr_array) -> sparse.csr_array:
    """Return W without the links that lie on no cycle.

    They change no eigenvalue, but they make W defective, so computed eigenvalues can be far off.
    """
    _, component = csgraph.connected_components(W, connection="strong")
    cyclic = W.copy()
    cyclic.data[component[row_of_each_link(W)] != component[W.indices]] = 0
    cyclic.eliminate_zeros()
    return cyclic


def eigenvalues(W: sparse.csr_array, symmetric: sparse.csr_array | None) -> np.ndarray:
    """Return all the eigenvalues. This forms a dense matrix, so the caller must limit n."""
    if symmetric is not None:
        return np.linalg.eigvalsh(symmetric.toarray())
    return np.linalg.eigvals(cyclic_part(W).toarray())


def spectral_radius(W: sparse.csr_array, symmetric: sparse.csr_array | None) -> float:
    """Return the largest modulus of an eigenvalue, never too low and at most 1e-4 too high.

    The largest row sum is used instead if the rows are standardised (it is then the radius, unless
    links lead to islands), if the radius is zero, or if the iteration does not converge.
    """
    sums = abs(W).sum(axis=1)
    norm = float(sums.max())
    if W.data.min() > 0 and sums[sums > 0].min() > norm * (1 - 1e-5):
        return 1.0 if abs(norm - 1) < 1e-12 else norm
    core = cyclic_part(W) if symmetric is None else symmetric
    n = W.shape[0]
    if core.nnz == 0:
        return norm
    if n > DENSE_LIMIT // 5:
        tolerance = 1e-11 if n <= 20_000 else 1e-4
        largest = spla.eigs if symmetric is None else spla.eigsh
        start = np.random.default_rng(0).uniform(0.5, 1.5, n)
        try:
            top = largest(core, k=1, v0=start, tol=tolerance, maxiter=500, ncv=30)[0][0]
            return min(norm, float(abs(top)) * (1 + tolerance))
        except spla.ArpackError:
            if n > DENSE_LIMIT:
                return norm
    radius = float(np.abs(eigenvalues(W, symmetric)).max())
    return radius if radius > 1e-8 * norm else norm


def real_extremes(W: sparse.csr_array, symmetric: sparse.csr_array | None) -> tuple[float, float]:
    """Return the least and the greatest real eigenvalue, or zero where there is none of that sign.

    At large n, each may be a little too far from zero. It is infinite if the iteration fails.
    """
    core, n = cyclic_part(W) if symmetric is None else symmetric, W.shape[0]
    if core.nnz == 0:
        return 0.0, 0.0
    if n <= DENSE_LIMIT:
        real = _real(eigenvalues(W, symmetric))
        return float(real.min(initial=0)), float(real.max(initial=0))

    def greatest(A: sparse.csr_array) -> float:
        tolerance = 1e-8 if n <= 20_000 else 1e-4
        options = {"v0": np.random.default_rng(0).uniform(0.5, 1.5, n), "tol": tolerance}
        options |= {"maxiter": 500, "ncv": 40, "return_eigenvectors": False}
        try:
            if symmetric is None:
                found = spla.eigs(A, k=4, which="LR", **options)
            else:
                found = spla.eigsh(A, k=1, which="LA", **options)
        except spla.ArpackError:
            return np.inf
        # If none of these is real, then any real eigenvalue lies behind them all.
        return float(_real(found).max(initial=found.real.min())) * (1 + tolerance)

    sums = W.sum(axis=1)
    is_standardised = W.data.min() > 0 and np.ptp(sums) < 1e-9 * sums.max()
    return -greatest(-core), float(sums.max()) if is_standardised else greatest(core)


def _real(values: np.ndarray) -> Array:
    """Return those that are real. Rounding can split a repeated one into a complex pair."""
    return values.real[np.abs(values.imag) <= 1e-6 * np.abs(values)]
