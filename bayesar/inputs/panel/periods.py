"""The order of a panel's periods, and whether they follow each other without a gap."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing

#: Months differ in length, so dates count as evenly spaced within this ratio.
_UNEVEN_DATES = 1.25
#: How many of each there are in a year: halves, semesters, quarters and months.
_IN_A_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "": 12}
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})(?=\D)[-/_ ]?(?P<kind>[hsqm]?)(?P<part>\d\d?)")
_YEAR_LAST = re.compile(r"(?P<kind>[hsqm]?)(?P<part>\d\d?)[-/_ ](?P<year>\d{4})")
#: A hyphen before the number may be a minus sign, which would reverse the order.
_NUMBERED = re.compile(r"(\D*)(?<![-\u2212\d])(\d+)(\D*)")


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
    if not _is_text(distinct):
        return distinct.sort_values()
    if (places := _places_of_text(distinct)) is not None:
        return distinct[np.argsort(places)]
    return pd.Index(sorted(distinct, key=_parts), name=column.name)


def order_is_known(periods: pd.Index) -> bool:
    return not _is_text(periods) or _places_of_text(periods) is not None


def _is_text(periods: pd.Index) -> bool:
    return periods.dtype.kind not in "biufMm"


def _parts(period: Any) -> list[Any]:
    """Split text into what is between its numbers, at the even places, and the numbers."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(period)))]


def require_consecutive(
    periods: pd.Index, column: pd.Series, subject: str, by_first_step: bool = False
) -> None:
    """Refuse periods whose order is in doubt, or whose steps are not all the least or the first."""
    places: np.ndarray | None
    if isinstance(column.dtype, pd.CategoricalDtype):
        places = column.cat.categories.get_indexer(periods).astype(float)
    elif _is_text(periods):
        places = _places_of_text(periods)
    else:
        places = periods.to_numpy().astype(float)
    if places is None:
        raise InputError(
            f"{subject} needs the order and the spacing of the periods, and the text in "
            f"{periods.name!r} does not show them ({listing(periods)}). Make that column numbers, "
            "dates or an ordered categorical."
        )
    steps = np.diff(places)
    ratios = steps / (steps[0] if by_first_step else steps.min())
    most = _UNEVEN_DATES if periods.dtype.kind == "M" else 1.001
    if (uneven := (ratios > most) | (ratios < 1 / most)).any():
        pairs = [f"{periods[k]} to {periods[k + 1]}" for k in np.flatnonzero(uneven)]
        fault = "a gap" if ratios[uneven].min() > 1 else "a step of another length"
        way_out = (
            "Give the periods that follow the fit's last, one after another."
            if by_first_step
            else "Use the periods on one side of it. If they do follow each other, number them 1, "
            "2, 3 and so on."
        )
        raise InputError(
            f"{subject} needs evenly spaced periods, and {periods.name!r} has {fault} from "
            f"{listing(pairs)}. {way_out}"
        )


def _places_of_text(periods: pd.Index) -> np.ndarray | None:
    """Return the places in time of text like "wave 3", "2020Q4" or "2020-12", if it shows them."""
    texts, places = [str(period).lower() for period in periods], []
    dated = [
        m for text in texts if (m := _YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text))
    ]
    numbered = [m for text in texts if (m := _NUMBERED.fullmatch(text))]
    if len({m["kind"] for m in dated}) == 1:
        count = _IN_A_YEAR[dated[0]["kind"]]
        places = [int(m["year"]) * count + k for m in dated if 1 <= (k := int(m["part"])) <= count]
    elif len({(m[1], m[3]) for m in numbered}) == 1:
        places = [int(m[2]) for m in numbered]
    return np.array(places, float) if len(set(places)) == len(texts) else None
