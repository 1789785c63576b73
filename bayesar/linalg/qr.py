"""Tall, thin matrices: their R factors and their independent columns."""

from collections.abc import Sequence

import numpy as np

from bayesar.linalg import Array

#: A column is collinear when the others leave less than this share of its length unexplained.
COLLINEAR = 1e-9


def triangle(A: Array) -> Array:
    """The R of the QR decomposition of a matrix, or of each of a stack of them."""
    return np.asarray(np.linalg.qr(A, mode="r"))


def r_factor(blocks: Sequence[Array]) -> Array:
    """The square R of the QR decomposition of the blocks side by side, a few rows at a time."""
    n = len(blocks[0])
    starts = range(0, n, 4096)
    parts = [triangle(np.column_stack([b[k : k + 4096] for b in blocks])) for k in starts]
    R = parts[0] if len(parts) == 1 else triangle(np.vstack(parts))
    return np.pad(R, ((0, R.shape[1] - R.shape[0]), (0, 0)))


def independent_columns(R: Array) -> list[int]:
    """The columns that are not combinations of those before them."""
    basis = np.zeros((len(R), 0))
    kept = []
    for j, column in enumerate(R.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > COLLINEAR * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / length])
            kept.append(j)
    return kept


def least_squares(A: Array, B: Array) -> Array:
    """By QR, which unlike an SVD does not care how the columns are scaled."""
    Q, R = np.linalg.qr(A)
    return np.linalg.solve(R, Q.T @ B)
