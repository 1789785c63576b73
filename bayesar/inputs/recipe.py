"""A fitted formula, which builds the same columns for other rows."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd
from formulaic.errors import DataMismatchWarning
from pandas.api.types import is_bool_dtype, is_numeric_dtype, is_string_dtype

from bayesar.errors import InputError
from bayesar.inputs.formula_text import column_of


@dataclass(frozen=True)
class Recipe:
    """The factors' levels and the transforms' numbers, such as a mean, as they were in the fit.

    It has the members of a parsed formula that `formula.build` uses, and is passed in its place.
    """

    #: formulaic's specifications of the outcome and of the covariates.
    left: Any
    right: Any
    dtypes: dict[str, Any]

    @property
    def lhs(self) -> Any:
        return self.left.formula

    @property
    def rhs(self) -> Any:
        return self.right.formula

    def evaluate(self, side: Any, frame: pd.DataFrame, context: dict) -> Any:
        """Return the model matrix of `left` or of `right`."""
        types = {name: own for name, own in self.dtypes.items() if name in frame}
        frame = frame.assign(**{k: _with_type(frame[k], own) for k, own in types.items()})
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            try:
                return side.get_model_matrix(frame, context)
            except DataMismatchWarning as mismatch:
                levels = re.search(r"{.*}", str(mismatch))
                raise InputError(
                    f"A factor has levels that the fit never saw: {levels[0] if levels else ''}. "
                    "They have no coefficient, so recode those rows or leave them out."
                ) from None


def _with_type(column: pd.Series, dtype: Any) -> pd.Series:
    """The column with the type that it had in the fit.

    If a factor came as numbers, formulaic would copy those into each of its levels' columns.
    """
    if isinstance(dtype, pd.CategoricalDtype):
        if is_bool_dtype(column) == is_bool_dtype(dtype.categories):
            column = column.astype("category")
            # A saved file keeps levels that are intervals or dates as their text.
            as_text = is_string_dtype(dtype.categories) and not is_numeric_dtype(
                column.cat.categories
            )
            return column.cat.rename_categories(str) if as_text else column
    elif not is_numeric_dtype(dtype):
        return column
    elif is_numeric_dtype(column) and not is_bool_dtype(dtype):
        return column.astype(int) if is_bool_dtype(column) else column
    elif is_numeric_dtype(column) and column.isin([0, 1, False, True]).all():
        return column.astype(bool)
    raise InputError(
        f"The column {column_of(str(column.name))!r} was of type {dtype} in the fit, and is "
        f"{column.dtype} here. Convert it."
    )
