"""What each column that a formula uses must be, and the slips that it may hide."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing, warn
from bayesar.linalg import Array

#: A number as people write one: with any marks, and a currency, a percent sign or a unit.
_NUMERAL = (
    "\\s*[-+\u2212(]?[$€£]?\\s?[.,]?\\d[\\d.,' \u00a0]*(?:[eE][-+]?\\d+)?"
    "(?:[%$€£)]| [A-Za-z²]{1,3})?\\s*"
)


def refuse_numbers_as_text(column: pd.Series, units: pd.Index, is_term: bool) -> None:
    """A stray word makes a column of numbers text, which would become a factor of many levels.
    Within a transform, text that is all digits may be meant."""
    if column.iloc[:1000].astype(str).str.fullmatch(_NUMERAL).mean() < 0.25:
        return
    values = column.to_numpy(dtype=object)
    text = np.array([isinstance(value, str) for value in values])
    written = pd.Series(values).astype(str).str.fullmatch(_NUMERAL).to_numpy(dtype=bool)
    many = len(set(map(str, values[written]))) > min(10, len(column) // 2)
    plain = pd.to_numeric(pd.Series(values), errors="coerce").notna().to_numpy()
    suspects = ~written, ~plain & (plain.mean() > 0.5), text & (text.mean() < 0.5)
    odd = next((cells for cells in suspects if cells.any()), suspects[0])
    if written.mean() > (0.5 if many else 0.9) and (odd.any() or (many and is_term)):
        at = odd.argmax()
        raise InputError(
            f"The column {column.name!r} holds numbers stored as text: row {units[at]} has "
            f"{values[at]!r}. Convert it with pandas.to_numeric, or write C({column.name}) if it "
            "is a factor."
        )


def warn_of_twins(factor: str, levels: list[str]) -> None:
    seen: dict[str, str] = {}
    for level in levels:
        bare = " ".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        if seen.setdefault(bare, level) != level:
            warn(
                f"The factor {factor!r} has the levels {seen[bare]!r} and {level!r}, which look "
                "alike but are fitted apart. If they are one, spell them the same."
            )
            return


def require_finite(values: Array, names: Any, units: pd.Index) -> None:
    if not np.isfinite(values).all():
        j = np.flatnonzero(~np.isfinite(values).all(axis=0))[0]
        rows = np.flatnonzero(~np.isfinite(values[:, j]))
        kind = "NaN" if np.isnan(values[rows[0], j]) else "infinite"
        raise InputError(
            f"{names[j]!r} is {kind} in rows {listing(units[rows])}. Every value must be finite: "
            "mend those rows, or the transform that gives them."
        )


def widened(column: pd.Series, computed: bool) -> pd.Series:
    """In arithmetic, integers overflow and True + True is True. A factor keeps its levels' form."""
    if column.dtype.kind == "c":
        raise InputError(f"The column {column.name!r} holds complex numbers. Use real ones.")
    if pd.api.types.is_bool_dtype(column):
        return column.astype(np.int64 if computed else bool)
    # An interaction is arithmetic too, but it overflows only for large values.
    whole = pd.api.types.is_integer_dtype(column) and not computed and column.abs().max() < 2**20
    return column.astype(np.int64 if whole else float)
