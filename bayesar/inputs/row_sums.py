"""The row sums of the weights, W 1, as a covariate.

Adding c to y adds -rho c W 1 to the model's equation, and adding c to x does the like through its
Durbin term. So results depend on the variables' origins unless W 1 is in the span of X.
"""

import numpy as np
from scipy import sparse

from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.qr import combination_for

NAME = "row_sum"
LABEL = f"beta[{NAME}]"

#: Weights in single precision have sums that differ by rounding alone, and by less than this.
_ROUNDING = 1e-6


def rows_have_one_sum(W: sparse.csr_array) -> bool:
    sums = W.sum(axis=1)
    return bool(np.ptp(sums) <= _ROUNDING * np.abs(sums).max())


def row_sums_in(X: Array, W: sparse.csr_array) -> Array | None:
    """Return the combination of the columns of X that makes W 1, or None if there is none."""
    return combination_for(W.sum(axis=1), X, _ROUNDING)


def lacks_row_sums(X: Array, W: sparse.csr_array, intercept: int | None, rows: Array) -> bool:
    """Whether W 1 is outside the span of X, among the units that `rows` marks."""
    if intercept is not None and rows_have_one_sum(W):
        return False
    return (row_sums_in(X, W) if rows.all() else row_sums_in(X[rows], W[rows])) is None


def with_row_sums(X: Array, labels: list[str], W: sparse.csr_array) -> tuple[Array, list[str]]:
    """Return X and its labels, with W 1 after the other covariates and before any Durbin terms."""
    if LABEL in labels:
        raise InputError(f"With row_sums=True the name {NAME!r} is taken. Rename that column.")
    at = sum(label.startswith("beta[") for label in labels)
    return np.insert(X, at, W.sum(axis=1), axis=1), [*labels[:at], LABEL, *labels[at:]]
