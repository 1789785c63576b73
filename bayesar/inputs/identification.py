"""Whether the data can tell a model's coefficients apart."""

import numpy as np
from scipy import sparse

from bayesar.errors import InputError, listing
from bayesar.inputs.formula import Design
from bayesar.linalg import Array
from bayesar.linalg.qr import independent_columns, least_squares, r_factor


def require_identified(
    X: Array, W: sparse.csr_array | None, design: Design, names: list[str]
) -> None:
    """`W` is None for a model with no spatial parameter."""
    y, observed = design.y, ~np.isnan(design.y)
    if observed.all():
        return require_full_rank(X, y, None if W is None else W @ y, design, names)
    # A missing neighbour's outcome varies too, so a constant cannot stand in for it here.
    y = np.where(observed, y, np.random.default_rng(0).normal(np.nanmean(y), np.nanstd(y), len(y)))
    Wy = None if W is None else (W @ y)[observed]
    try:
        require_full_rank(X[observed], y[observed], Wy, design, names)
    except InputError as error:
        raise InputError(f"{error} Only the units that have an outcome count for this.") from None


def require_full_rank(
    X: Array, y: Array, Wy: Array | None, design: Design, names: list[str]
) -> None:
    p = X.shape[1]
    if np.ptp(y) == 0:
        raise InputError(f"The outcome {design.outcome!r} is constant: there is nothing to fit.")
    R = r_factor([X, y] if Wy is None else [X, Wy, y])
    kept = independent_columns(R)
    j = next((j for j in range(len(R)) if j not in kept), None)
    if j is None:
        return
    if j == p and p + 1 in kept:
        raise InputError(
            f"The spatial lag of {design.outcome!r} is a combination of the covariates, so the "
            "spatial parameter is not identified. Remove the covariate that repeats it."
        )
    if j >= p:
        raise InputError(
            f"The outcome {design.outcome!r} is fitted exactly by the covariates"
            f"{'' if Wy is None else ' and its own lag'}, so the error variance is zero. Remove "
            "any covariate that is computed from it."
        )
    if np.ptp(X[:, j]) == 0:
        raise InputError(
            f"The column {names[j]!r} is constant, so it adds nothing to an intercept and its "
            "coefficient is not identified. Remove it from the formula."
        )
    shares = np.abs(least_squares(R[:, :j], R[:, j])) * np.linalg.norm(R[:, :j], axis=0)
    partners = [names[k] for k in np.flatnonzero(shares > 1e-7 * np.linalg.norm(R[:, j]))]
    if j >= len(design.columns) and partners == [names[j].removeprefix("the lag of ")]:
        raise InputError(
            f"{partners[0]!r} is collinear with its own lag, as happens when it is constant within "
            "each connected part of the network. So its Durbin term is not identified: give "
            "durbin= a list of the other terms."
        )
    way_out = "from the formula" if j < len(design.columns) else "from durbin="
    raise InputError(
        f"The column {names[j]!r} is collinear with {listing(partners)}, so their coefficients "
        f"are not identified. Remove it {way_out}."
    )
