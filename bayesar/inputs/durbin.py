"""Which columns of the design get a Durbin term, their spatial lag WX."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, unknown
from bayesar.inputs.formula import Design
from bayesar.linalg import Array
from bayesar.linalg.qr import combination_for


def durbin_columns(design: Design, durbin: bool | Sequence[str]) -> list[int]:
    """The columns of the design that `durbin=` asks to lag."""
    if durbin is None or isinstance(durbin, bool | np.bool_):
        return [j for columns in design.terms.values() for j in columns] if durbin else []
    if not pd.api.types.is_list_like(durbin) and not isinstance(durbin, str):
        raise InputError(f"durbin must be True, False or a list of terms, not {durbin!r}.")
    choices = {name: [j] for j, name in enumerate(design.columns) if j != design.intercept}
    choices |= design.terms
    compact = {name.replace(" ", ""): columns for name, columns in choices.items()}
    chosen: set[int] = set()
    for term in [durbin] if isinstance(durbin, str) else durbin:
        if (key := str(term).replace(" ", "")) not in compact:
            raise unknown("Durbin term", term, choices)
        chosen.update(compact[key])
    return sorted(chosen)


def without_aliased_lag(
    design: Design, lagged: list[int], W: sparse.csr_array
) -> tuple[list[int], list[str]]:
    """The columns to lag, and a note if one was left out.

    In `0 + C(g)` the dummies sum to one, so their lags sum to the row sums of W. Where those are
    already in the span of X, the first lag is left out, as it is when there is an intercept.
    """
    if design.intercept is not None or not lagged:
        return lagged, []
    ones = np.ones(len(design.y))
    parts = _columns_making(ones, design.X[:, lagged])
    if not parts or not _columns_making(W @ ones, design.X):
        return lagged, []
    first = lagged[parts[0]]
    note = f"The lag of {design.columns[first]!r} is left out, since it is aliased: "
    if len(parts) == 1:
        note += "that column is constant."
    else:
        note += (
            "that column and others add up to a constant. Their Durbin terms are measured "
            "against it."
        )
    return [j for j in lagged if j != first], [note]


def _columns_making(target: Array, X: Array) -> list[int]:
    """The columns of X that `target` is an exact combination of, or none if it is not one."""
    found = combination_for(target, X)
    return [] if found is None else np.flatnonzero(found).tolist()
