"""The order of a panel's periods, and whether they follow each other without a gap."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing

#: Months differ in length, so dates count as evenly spaced within this ratio.
_UNEVEN_DATES = 1.25


def as_periods(column: pd.Series) -> pd.Series:
    """Convert any kind of date to a plain one, so that a saved file can keep it."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_localize(None)
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
        column = pd.Series(np.asarray(column), column.index, name=column.name)
    kind = pd.api.types.infer_dtype(column)
    is_date = kind in ("date", "datetime")
    if kind == "string" and all(re.fullmatch(r"\d{4}-\d\d-\d\d", own) for own in column.unique()):
        is_date = pd.to_datetime(column.unique(), format="%Y-%m-%d", errors="coerce").notna().all()
    return pd.to_datetime(column) if is_date else column.infer_objects()


def in_order(column: pd.Series) -> pd.Index:
    """Return the distinct periods in order. In text, numbers are compared as numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Index(
            list(column.cat.remove_unused_categories().cat.categories), name=column.name
        )
    distinct = pd.Index(column.unique(), name=column.name)
    if _is_text(distinct):
        return pd.Index(sorted(distinct, key=_parts), name=column.name)
    return distinct.sort_values()


def _is_text(periods: pd.Index) -> bool:
    return periods.dtype.kind not in "biufMm"


def _parts(period: Any) -> list[Any]:
    """Split text into what is between its numbers, at the even places, and the numbers."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(period)))]


def require_consecutive(periods: pd.Index, column: pd.Series) -> None:
    """Refuse periods that have a gap, or whose order is in doubt."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        places = column.cat.categories.get_indexer(periods).astype(float)
    elif _is_text(periods):
        places = _counted(periods)
    else:
        places = periods.to_numpy().astype(float)
    steps = np.diff(places)
    if (
        gaps := steps > steps.min() * (_UNEVEN_DATES if periods.dtype.kind == "M" else 1.001)
    ).any():
        pairs = [f"{periods[k]} to {periods[k + 1]}" for k in np.flatnonzero(gaps)]
        raise InputError(
            f"A dynamic panel needs evenly spaced periods, and {periods.name!r} has a gap from "
            f"{listing(pairs)}. Use the periods on one side of it. If they do follow each other, "
            "number them 1, 2, 3 and so on."
        )


def _counted(periods: pd.Index) -> np.ndarray:
    """Return the place in time of text like "wave 3", "2020Q4" or "2020-12"."""
    parts = list(map(_parts, periods))
    if len({tuple(own[::2]) for own in parts}) == 1:
        numbers = np.array([own[1::2] for own in parts], dtype=float)
        if numbers.shape[1] == 1:
            return numbers[:, 0]
        if numbers.shape[1] == 2 and numbers[:, 0].min() > 999:
            within = np.unique(numbers[:, 1], return_inverse=True)[1]
            steps = np.diff(np.unique(numbers[:, 1]))
            if not steps.size or np.ptp(steps) == 0:
                return numbers[:, 0] * (within.max() + 1) + within
    raise InputError(
        f"A dynamic panel needs the order and the spacing of its periods, and the text in "
        f"{periods.name!r} does not show them ({listing(periods)}). Make that column numbers, "
        "dates or an ordered categorical."
    )
