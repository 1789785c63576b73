"""QR decompositions of tall, thin matrices, for least squares and for finding collinearity."""

from collections.abc import Sequence

import numpy as np

from bayesar.linalg import Array

#: A column is collinear when the others leave less than this share of its length unexplained.
COLLINEAR = 1e-9


def triangle(A: Array) -> Array:
    """Return the R of the QR decomposition of a matrix, or of each matrix in a stack."""
    return np.asarray(np.linalg.qr(A, mode="r"))


def r_factor(blocks: Sequence[Array]) -> Array:
    """Return the square R factor of the blocks placed side by side, working in chunks of rows."""
    n = len(blocks[0])
    starts = range(0, n, 4096)
    parts = [triangle(np.column_stack([b[k : k + 4096] for b in blocks])) for k in starts]
    R = parts[0] if len(parts) == 1 else triangle(np.vstack(parts))
    return R if len(R) == R.shape[1] else np.pad(R, ((0, R.shape[1] - R.shape[0]), (0, 0)))


def independent_columns(R: Array) -> list[int]:
    """Return the indices of the columns that are not linear combinations of earlier ones."""
    basis = np.zeros((len(R), 0))
    kept = []
    for j, column in enumerate(R.T):
        residual = column - basis @ (basis.T @ column)
        residual -= basis @ (basis.T @ residual)
        if (length := np.linalg.norm(residual)) > COLLINEAR * np.linalg.norm(column):
            basis = np.column_stack([basis, residual / length])
            kept.append(j)
    return kept


def least_squares(A: Array, B: Array) -> Array:
    """Solve least squares by QR, which unlike an SVD is unaffected by the columns' scales."""
    Q, R = np.linalg.qr(A)
    return np.linalg.solve(R, Q.T @ B)


def combination_for(target: Array, X: Array, tolerance: float = COLLINEAR) -> Array | None:
    """Return c with X c = target, or None if there is none. Negligible parts of c are zero."""
    R = r_factor([X, target])
    lengths, size = np.linalg.norm(R[:, :-1], axis=0), np.linalg.norm(R[:, -1])
    lengths[lengths == 0] = 1
    shares = np.linalg.lstsq(R[:, :-1] / lengths, R[:, -1])[0]
    if np.linalg.norm(R[:, -1] - R[:, :-1] @ (shares / lengths)) > tolerance * size:
        return None
    return np.where(np.abs(shares) > max(tolerance, 1e-7) * size, shares / lengths, 0.0)
