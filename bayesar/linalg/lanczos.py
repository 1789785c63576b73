"""Approximate functions of a symmetric matrix A by Lanczos (Gauss) quadrature.

After m Lanczos steps from z, the eigenvalues x_j of the tridiagonal matrix and the squares w_j of
its eigenvectors' first entries give z'f(A)z = z'z sum_j w_j f(x_j), exactly for polynomials of
degree under 2m (Golub and Meurant, "Matrices, Moments and Quadrature"). The rule survives the loss
of orthogonality, so only two earlier vectors are kept.
"""

import numpy as np
from scipy import linalg, sparse

from bayesar.linalg import Array

#: A new vector this short, relative to A's norm, is rounding error: the Krylov space is exhausted.
_EXHAUSTED = 1e-9
_STEPS_TO_THE_ENDS = 400


def _norm(A: sparse.csr_array) -> float:
    return float(abs(A).sum(axis=1).max())


def recurrences(A: sparse.csr_array, Z: Array, steps: int) -> Array:
    """Run Lanczos from each column of Z. Return the two bands, with shape (2, column, step)."""
    bands, threshold = np.zeros((2, Z.shape[1], steps)), _EXHAUSTED * _norm(A)
    previous, current, length = (
        np.zeros_like(Z),
        Z / np.linalg.norm(Z, axis=0),
        np.zeros(Z.shape[1]),
    )
    for k in range(steps):
        following = A @ current
        following -= np.multiply(previous, length, out=previous)
        centre = np.einsum("ij,ij->j", current, following)
        following -= np.multiply(current, centre, out=previous)
        length = np.sqrt(np.einsum("ij,ij->j", following, following))
        length[length <= threshold] = 0
        following *= (length > 0) / np.where(length > 0, length, 1)
        bands[:, :, k] = centre, length
        previous, current = current, following
    return bands


def gauss_rules(bands: Array) -> tuple[Array, Array]:
    """Convert the result of `recurrences` to quadrature nodes, and weights that sum to one."""
    pairs = [linalg.eigh_tridiagonal(a, b[:-1]) for a, b in zip(*bands, strict=True)]
    return np.array([x for x, _ in pairs]), np.array([vectors[0] ** 2 for _, vectors in pairs])


def condensed(nodes: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """Reduce a discrete measure with many nodes to a Gauss rule with at most `size` nodes."""
    bands = recurrences(sparse.diags_array(nodes).tocsr(), np.sqrt(weights)[:, None], size)
    (fewer,), (shares,) = gauss_rules(bands)
    return fewer[shares > 1e-20], shares[shares > 1e-20] * weights.sum()


def ends(A: sparse.csr_array) -> tuple[float, float]:
    """Return an interval that contains the spectrum and overshoots by at most 0.1% of its width."""
    start = np.random.default_rng(0).normal(size=(A.shape[0], 1))
    centres, lengths = recurrences(A, start, _STEPS_TO_THE_ENDS)[:, 0]
    x, vectors = linalg.eigh_tridiagonal(centres, lengths[:-1])
    # An eigenvalue lies within the residual of each estimate. Where eigenvalues cluster that bound
    # is loose, so cap it by that of Kuczynski and Wozniakowski (1992) for a random start.
    margin = np.minimum(lengths[-1] * np.abs(vectors[-1, [0, -1]]), 1e-3 * np.ptp(x))
    return max(float(x[0] - margin[0]), -_norm(A)), min(float(x[-1] + margin[1]), _norm(A))


def block_rules(A: sparse.csr_array, Z: Array, lengths: list[int]) -> list[tuple[Array, Array]]:
    """Return nodes x_j and rows r_j with Z'f(A)Z = sum_j f(x_j) r_j r_j', for each step count."""
    current, R = np.linalg.qr(Z)
    previous, threshold = current[:, :0], _EXHAUSTED * _norm(A)
    T = np.zeros((len(R) * (max(lengths) + 1),) * 2)
    edges = [0, current.shape[1]]
    while len(edges) <= max(lengths) + 1 and current.size:
        block = slice(*edges[-2:])
        following = A @ current
        for _ in range(2):  # Orthogonalise twice, since the columns can nearly cancel.
            following -= previous @ (previous.T @ following)
            overlap = current.T @ following
            following -= current @ overlap
            T[block, block] += overlap
        Q, triangle = np.linalg.qr(following)
        rotation, singular_values, _ = np.linalg.svd(triangle)
        rotation = rotation[:, singular_values > threshold]
        edges.append(edges[-1] + rotation.shape[1])
        T[slice(*edges[-2:]), block] = rotation.T @ triangle
        previous, current = current, Q @ rotation
    rules = []
    for steps in lengths:
        size = edges[min(steps, len(edges) - 1)]
        nodes, vectors = np.linalg.eigh(T[:size, :size])
        rules.append((nodes, vectors[: len(R)].T @ R))
    return rules
