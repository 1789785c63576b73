"""Estimate the latent positions U of a random dot product graph.

The model is E[A] = U U' for a symmetric 0/1 adjacency matrix A. See Paul and Nath, "Spatial
autoregressive model with measurement error in covariates", section 4.2.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as spla

from bayesar.linalg import Array, lanczos
from bayesar.linalg.spectrum import row_of_each_link

_HELD_OUT, _SPLITS = 0.1, 3
#: An eigenvalue of A says little of E[A]'s as s2 / lambda^2 nears 1/4, the edge of the noise.
_MOST_NOISE = 0.22


def _leading_eigenpairs(A: sparse.csr_array, count: int, tolerance: float) -> tuple[Array, Array]:
    """Return the largest eigenvalues, in decreasing order, and their eigenvectors."""
    n = A.shape[0]
    # E[A] = U U' has a positive diagonal. Leaving it at zero would shrink every eigenvalue.
    A = A + sparse.diags_array(A.sum(axis=1) / (n - 1))
    start = np.random.default_rng(0).uniform(0.5, 1.5, n)
    values, vectors = spla.eigsh(
        A, count, which="LA", v0=start, tol=tolerance, ncv=min(n, 40 + 2 * count)
    )
    return values[::-1], vectors[:, ::-1]


def positions(A: sparse.csr_array, dimension: int) -> Array:
    """Return the adjacency spectral embedding, signed so that each column's cubes sum above 0."""
    values, vectors = _leading_eigenpairs(A, dimension, 1e-9)
    return vectors * np.sqrt(values.clip(0)) * np.where(np.sum(vectors**3, axis=0) < 0, -1, 1)


def _link_variances(U: Array) -> Array:
    """Return sum_j p_ij (1 - p_ij) U_j U_j' for each node, from the moments of U."""
    n, d = U.shape
    pairs = (U[:, :, None] * U[:, None]).reshape(n, -1)
    return (U @ (U.T @ pairs) - pairs @ (pairs.T @ pairs)).reshape(n, d, d)


def expected_eigenvalues(U: Array) -> Array:
    """Estimate the eigenvalues theta of E[A], given the embedding U.

    Noise raises an eigenvalue of A to lambda = theta + s2 / theta, where s2 is the variance of
    (A - E[A]) v summed over the nodes, for the unit eigenvector v. This solves that for theta.
    """
    seen = np.sum(U**2, axis=0)
    noise = np.diag(_link_variances(U).sum(axis=0)) / seen**3
    return seen * (1 + np.sqrt(1 - 4 * noise.clip(0, _MOST_NOISE))) / 2


def lag_covariances(W: sparse.csr_array, U: Array, y: Array) -> Array:
    """Return, for each node, the covariance between its position's error and (Wy)_i.

    Both are sums over the same random links, which gives T^-1 sum_j w_ij (1 - p_ij) y_j U_j, with
    the `expected_eigenvalues` on T's diagonal. With standardised rows a link takes weight from the
    others, so y_j is centred on (Wy)_i.
    """
    rows = row_of_each_link(W)
    centre = W @ y if np.allclose(W.sum(axis=1)[rows], 1) else np.zeros_like(y)
    absent = 1 - np.sum(U[rows] * U[W.indices], axis=1).clip(0, 1)
    terms = W.data * absent * (y[W.indices] - centre[rows])
    return sparse.csr_array((terms, W.indices, W.indptr), W.shape) @ U / expected_eigenvalues(U)


def is_disassortative(A: sparse.csr_array, least_kept: float) -> bool:
    """Return whether a negative eigenvalue exceeds in size both `least_kept` and the noise."""
    lowest = lanczos.ends(A)[0]
    return bool(-lowest > max(least_kept, 3 * np.sqrt(A.nnz / A.shape[0])))


def position_covariances(U: Array) -> Array:
    """Return the covariance of each node's estimated position.

    It is T^-1 [sum_j p_ij (1 - p_ij) U_j U_j'] T^-1 with p_ij = U_i'U_j, which is section 4.2 of
    Paul and Nath divided by n^2. Their T is U'U. Here it has the `expected_eigenvalues`, since U'U
    is too large in a finite network, and so understates the errors.
    """
    theta = expected_eigenvalues(U)
    # An estimated p_ij can be outside [0, 1].
    values, vectors = np.linalg.eigh(_link_variances(U) / np.outer(theta, theta))
    return (vectors * values.clip(0)[:, None]) @ vectors.mT


def held_out_losses(A: sparse.csr_array, most: int) -> Array:
    """Score dimensions 1 to `most` by the edge cross-validation of Li, Levina and Zhu (2020).

    The loss is the squared error on held-out pairs, minus that of predicting no links.

    Holding out an absent link changes nothing in A, so only links are drawn, and the other pairs
    enter by their expected share. No n x n matrix is formed.
    """
    n, rng, losses = A.shape[0], np.random.default_rng(0), np.zeros(most)
    links = np.array(sparse.triu(A, 1).nonzero())
    for _ in range(_SPLITS):
        held = rng.random(len(links[0])) < _HELD_OUT
        rest = sparse.csr_array(
            (np.full(np.count_nonzero(~held), 1 / (1 - _HELD_OUT)), links[:, ~held]), (n, n)
        )
        values, vectors = _leading_eigenpairs(rest + rest.T, most, 1e-4)
        U = vectors * np.sqrt(values.clip(0))
        on_links = np.cumsum(U[links[0]] * U[links[1]], axis=1)
        squares = np.cumsum(values.clip(0) ** 2) - np.sum(np.cumsum(U**2, axis=1) ** 2, axis=0)
        losses += _HELD_OUT * (squares / 2 - np.sum(on_links**2, axis=0))
        losses += np.sum(on_links[held] * (on_links[held] - 2), axis=0)
    return losses / _SPLITS
