"""What a user says of the errors' variances: case weights, or terms that the variance follows."""

from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing
from bayesar.inputs.columns import checked_column
from bayesar.inputs.terms import Terms
from bayesar.linalg import Array
from bayesar.linalg.qr import independent_columns, r_factor

#: Weights further apart than this leave the lightest units within rounding error of zero.
_WIDEST_RATIO = 1e12


def weights_column(given: Any, frame: pd.DataFrame) -> pd.Series:
    """Return the case weights for every row, from a column's name or from a value for each row."""
    if pd.api.types.is_scalar(given):
        if frame[given].ndim > 1:
            raise InputError(f"The data has more than one column named {given!r}. Rename one.")
        return frame[given]
    if np.shape(given) != (len(frame),):
        raise InputError(
            f"case_weights must name a column, or have one number for each of the {len(frame):,} "
            "rows of the data."
        )
    if isinstance(given, pd.Series) and not given.index.equals(frame.index):
        raise InputError(
            "case_weights has another index than the data. Make it a column, and pass its name."
        )
    return pd.Series(np.asarray(given), frame.index, name="case_weights")


def checked_weights(column: pd.Series, units: pd.Index) -> Array:
    column = checked_column(column.infer_objects().reset_index(drop=True), ["arithmetic"], units)
    if not pd.api.types.is_numeric_dtype(column):
        raise InputError(f"The case weights in {column.name!r} must be numbers. Convert them.")
    weights = column.to_numpy(dtype=float)
    if (weights <= 0).any():
        raise InputError(
            f"The case weights in {column.name!r} are zero or negative in rows "
            f"{listing(units[weights <= 0])}. A unit's variance is sigma2 over its weight, so each "
            "must be positive. Mend those rows, or set them to NaN and pass missing='drop'."
        )
    if weights.max() > _WIDEST_RATIO * weights.min():
        raise InputError(
            f"The case weights in {column.name!r} run from {weights.min():.3g} in row "
            f"{units[weights.argmin()]} to {weights.max():.3g} in row {units[weights.argmax()]}, "
            "which is too wide a range to compute with. Check those rows."
        )
    return weights


def checked_variance_terms(terms: Terms) -> Terms:
    """Refuse terms whose coefficients cannot be told from each other's, or from sigma."""
    kept = independent_columns(r_factor([np.ones(len(terms.values)), terms.values]))
    if aliased := [name for j, name in enumerate(terms.names, 1) if j not in kept]:
        raise InputError(
            f"In variance=, {listing(aliased)} is constant or collinear with the other terms, so "
            "its coefficient is not identified. Remove it, and any '0 +'."
        )
    return terms
