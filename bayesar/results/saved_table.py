"""The columns that a formula uses, as arrays and JSON values for a posterior's file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesar.linalg import Array


def table_to_arrays(
    table: pd.DataFrame | None, prefix: str = "column"
) -> tuple[list[dict] | None, dict[str, Array]]:
    """Return a description of each column, and its values or codes. Odd types give no table."""
    if table is None:
        return None, {}
    columns, arrays = [], {}
    for k, (name, column) in enumerate(table.infer_objects().items()):
        about: dict[str, Any] = {"name": name}
        if pd.api.types.is_numeric_dtype(column):
            kind = float if column.hasnans else getattr(column.dtype, "numpy_dtype", column.dtype)
            values = column.astype(kind).to_numpy()
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "mM":
            about["type"], values = column.dtype.str, column.to_numpy().view(np.int64)
        else:
            factor = pd.Categorical(column)
            about["levels"], values = factor.categories.tolist(), factor.codes
            if isinstance(column.dtype, pd.CategoricalDtype):
                about["ordered"] = bool(factor.ordered)
            if not all(isinstance(level, str | int | float) for level in about["levels"]):
                if "ordered" not in about:
                    return None, {}
                about["levels"] = list(
                    map(str, about["levels"])
                )  # Such as the intervals of pd.cut.
        columns.append(about)
        arrays[f"{prefix}{k}"] = values
    return columns, arrays


def table_from_arrays(
    columns: list[dict] | None, arrays: Mapping[str, Array], prefix: str = "column"
) -> Any:
    if columns is None:
        return None
    table = {}
    for k, about in enumerate(columns):
        values: Any = arrays[f"{prefix}{k}"]
        if "type" in about:
            values = values.view(about["type"])
        elif "levels" in about:
            values = pd.Categorical.from_codes(values, about["levels"], about.get("ordered", False))
            values = values if "ordered" in about else np.asarray(values, dtype=object)
        table[about["name"]] = values
    return pd.DataFrame(table)
