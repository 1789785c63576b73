"""Whether the covariates separate the outcomes, so that the likelihood has no maximum.

They do if some combination of them is at least zero wherever a higher z always fits better, at most
zero wherever a lower one does, zero elsewhere, and not zero everywhere (Albert and Anderson, 1984).
A linear program finds one. It starts with a few rows, and adds those that its answer violates.
"""

import numpy as np
from scipy import optimize

from bayesar.linalg import Array
from bayesar.linalg.qr import r_factor

_ROWS_AT_ONCE = 500
_ZERO = 1e-7


def separating_combination(X: Array, sides: Array) -> Array | None:
    """Return the combination's weights, or None. `sides` is from `Family.sides`."""
    if not X.size or not sides.any():
        return None
    # Orthonormal columns keep the tolerances meaningful, whatever the covariates' units.
    to_basis = np.linalg.pinv(r_factor([X / (scales := np.linalg.norm(X, axis=0) + 1e-300)]))
    basis = X / scales @ to_basis * np.sqrt(len(X))
    rows = np.vstack([basis * np.where(sides < 0, -1, 1)[:, None], -basis[sides == 0]])
    gain = sides @ basis
    used = np.arange(0, len(rows), max(len(rows) // _ROWS_AT_ONCE, 1))
    while True:
        found = optimize.linprog(-gain, -rows[used], np.zeros(len(used)), bounds=(-1, 1))
        if found.status != 0 or -found.fun < 1e-4:
            return None
        margins = rows @ found.x
        margins[used] = 0
        if margins.min() > -_ZERO:
            return to_basis @ found.x / scales
        worst = np.argsort(margins)[:_ROWS_AT_ONCE]
        used = np.append(used, worst[margins[worst] < 0])


def separating_columns(X: Array, sides: Array) -> list[int]:
    """Return a set of columns that separates the outcomes, with none to spare. It may be empty."""
    if (weights := separating_combination(X, sides)) is None:
        return []
    sizes = np.abs(weights) * np.linalg.norm(X, axis=0)
    columns = [j for j in np.argsort(sizes).tolist() if sizes[j] > 1e-9 * sizes.max()]
    for j in columns.copy():
        others = [k for k in columns if k != j]
        if separating_combination(X[:, others], sides) is not None:
            columns = others
    return sorted(columns)
