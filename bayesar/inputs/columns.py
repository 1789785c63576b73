"""Checks on each column that a formula uses, and on each factor's levels."""

import html
import re
import unicodedata
from collections.abc import Collection
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing, warn
from bayesar.inputs.missing_codes import looks_missing, warn_of_numeric_codes
from bayesar.inputs.numbers_as_text import refuse_numbers_as_text
from bayesar.linalg import Array

#: How a formula uses a column x: alone, in C(x), in arithmetic like np.log(x), or in other code
#: that may mean to work on text, like I(x.str[:2] == "12").
Use = Literal["term", "factor", "arithmetic", "code"]
#: HTML tags, a terminal's colour codes, and characters of no width.
_MARKUP = re.compile(r"</?(?:[abipu]|br|em|strong|span)\b[^>]*>|\x1b\[[\d;]*m|[\u200b\ufeff\xad]")


def checked_column(column: pd.Series, uses: Collection[Use], units: pd.Index) -> pd.Series:
    """The column with the type that the formula needs, once it is known to be fit for its uses."""
    computed = "arithmetic" in uses or "code" in uses
    if pd.api.types.infer_dtype(column) == "decimal":
        column = column.astype(float)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if pd.api.types.is_numeric_dtype(column):
        column = _widened(column, computed)
        values = column.to_numpy(dtype=float)
        require_finite(values[:, None], [column.name], units)
        if computed or "term" in uses:
            warn_of_numeric_codes(values, column.name, units)
        return column
    if "term" in uses:
        if column.dtype.kind in "mM":
            raise InputError(f"The column {column.name!r} holds times. Convert it to a number.")
        refuse_numbers_as_text(column, units, needs_numbers=True)
        return column.astype(str).astype("category")
    if computed and column.dtype.kind not in "mM":
        refuse_numbers_as_text(column, units, needs_numbers="arithmetic" in uses)
    return column


def warn_of_doubtful_levels(factor: str, levels: list[str]) -> None:
    """Warn of a level that is a code for a missing value, and of two spellings of one level."""
    # Beside + a minus is a grade, and beside EU or ZA the code NA is a place.
    honest = {"-", "--"} if "+" in levels else set()
    honest |= {"NA"} if all(re.fullmatch("[A-Z]{2}", level) for level in levels) else set()
    for level in levels:
        if looks_missing(level) and level not in honest:
            warn(
                f"The factor {factor!r} has the level {level!r}, which was fitted like any other. "
                f"If {level.strip() or 'a blank'} stands for a missing value, replace it with NaN. "
                "If it is a real level, give it another name."
            )
            break
    seen: dict[str, str] = {}
    for level in levels:
        bare = _bare_spelling(level)
        if seen.setdefault(bare, level) != level:
            warn(
                f"The factor {factor!r} has the levels {seen[bare]!r} and {level!r}, which look "
                "alike but are fitted apart. If they are one, spell them the same."
            )
            return


def _bare_spelling(level: str) -> str:
    """A level's first line, without its case, its spacing and any markup that was pasted in."""
    text = html.unescape(_MARKUP.sub("", level)).strip()
    text = re.sub(r"^(\*\*|__|`)(.+)\1$", r"\2", re.split(r"[\n\t]", text)[0])
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def require_finite(values: Array, names: Any, units: pd.Index) -> None:
    if not np.isfinite(values).all():
        j = np.flatnonzero(~np.isfinite(values).all(axis=0))[0]
        rows = np.flatnonzero(~np.isfinite(values[:, j]))
        kind = "NaN" if np.isnan(values[rows[0], j]) else "infinite"
        raise InputError(
            f"{names[j]!r} is {kind} in rows {listing(units[rows])}. Every value must be finite: "
            "mend those rows, or the transform that gives them."
        )


def _widened(column: pd.Series, computed: bool) -> pd.Series:
    """Convert to a type that is safe in arithmetic, where integers overflow and True + True is
    True. A column that is not computed on stays whole, so that a level reads 3 and not 3.0."""
    if column.dtype.kind == "c":
        raise InputError(f"The column {column.name!r} holds complex numbers. Use real ones.")
    if pd.api.types.is_bool_dtype(column):
        return column.astype(np.int64 if computed else bool)
    # An interaction is arithmetic too, but it overflows only for large values.
    whole = pd.api.types.is_integer_dtype(column) and not computed and column.abs().max() < 2**20
    return column.astype(np.int64 if whole else float)
