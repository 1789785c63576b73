"""The codes that data sets use for a missing value, in text and among numbers."""

import re

import numpy as np
import pandas as pd

from bayesar.errors import listing, warn

#: What programs write for a missing value: R, Stata and SAS, databases, pandas and spreadsheets.
#: In a file these are missing in any column.
WRITTEN_BY_PROGRAMS = frozenset(
    {"", "NA", ".", "NULL", "null", r"\N", "NaN", "nan", "<NA>", "#N/A", "#NV"}
    | {"#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NULL!", "#NAME?"}
)
#: In a file these are missing among numbers, whatever their case. In text they can be levels.
AMONG_NUMBERS = frozenset({code.lower() for code in WRITTEN_BY_PROGRAMS} | {"n/a", "none"})

_MAYBE_MISSING = re.compile(
    r"[.\-\u2013\u2014\u2026?:*]*|n[./]a\.?|n\.d\.|-9{2,}(\.0+)?|\((x|d|na)\)", re.IGNORECASE
)
#: Runs of one digit, like -9, 999, 9998, 999.9 and -666666666, and the ends of integer types.
_NUMERIC_CODE = re.compile(
    r"-[1789]|-?(9+[6-9]|8{2,}|7{2,})(\.9+)?|-([1-6])\3{2,}|-999\.25|-?3276[78]|65535|-?214748364[78]"
)
_HUGE = 1e20  # Raster formats fill gaps with numbers like -3.4e38.


def looks_missing(text: str) -> bool:
    """Whether a cell's text is a common code for a missing value."""
    text = text.strip()
    return text in WRITTEN_BY_PROGRAMS or bool(_MAYBE_MISSING.fullmatch(text))


def warn_of_numeric_codes(values: np.ndarray, name: object, units: pd.Index) -> None:
    """Warn of a value like -999 that stands far from the column's other values.

    Distance alone is no sign, since honest columns can have long tails. The value must be a
    customary code too.
    """
    present = values[np.isfinite(values)]
    if not present.size or not (_is_code(present.min()) or _is_code(present.max())):
        return
    distinct = np.unique(present)
    first, last = 0, len(distinct) - 1
    while first <= last and _is_code(distinct[first]):
        first += 1
    while first <= last and _is_code(distinct[last]):
        last -= 1
    rest = distinct[first : last + 1]
    ends = [*distinct[:first], *distinct[last + 1 :]]
    if len(rest) > 1 and (codes := [code for code in ends if _stands_apart(code, rest)]):
        found = np.isin(values, codes)
        others, shown = present[~np.isin(present, codes)], [f"{code:.10g}" for code in codes]
        warn(
            f"The column {name!r} has {' and '.join(shown[:5])} in rows {listing(units[found])}, "
            f"and its other values run from {others.min():.6g} to {others.max():.6g}. That was "
            f"taken as a real value. If {shown[0]} stands for a missing value, replace it with "
            "NaN."
        )


def _is_code(value: float) -> bool:
    # A code like 999.9 may have been stored in single precision.
    text = f"{value:.0f}" if value % 1 == 0 else f"{value:.7g}"
    exact = abs(float(text) - value) <= 6e-8 * abs(value)
    return abs(value) >= _HUGE or (exact and bool(_NUMERIC_CODE.fullmatch(text)))


def _stands_apart(code: float, rest: np.ndarray) -> bool:
    """`rest` are the other distinct values, in order. A short code arises by chance more often,
    so it must stand further away."""
    gap, spread = max(rest[0] - code, code - rest[-1]), rest[-1] - rest[0]
    if abs(code) >= _HUGE:
        return bool(gap > 1e6 * spread)
    if code <= -99 and rest[0] >= 0:
        return True
    if code == -1:
        return bool(rest[0] > 0 and len(rest) >= 10 and gap > spread)
    if code < 0 <= rest[0]:
        return bool(gap > spread / 2)
    if abs(code) < 100:
        return bool(gap > 3 * spread and abs(code) > 10)
    return bool(gap > spread)
