"""Numbers in text, written with a decimal point or with a decimal comma."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayesar.errors import InputError

_MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", ".", "<na>"]
_SAMPLE = 1000
_WHOLE, _EXPONENT = r"(?:\d+|[1-9]\d{0,2}(?:[%s ']\d{3})+)", r"(?:[eE][-+]?\d+)?"
_PATTERNS = {
    mark: rf"[-+]?(?:(?:{_WHOLE % groups}(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}|[iI]nf)"
    for mark, groups in ((".", ","), (",", "."))
}


def typed(
    cells: pd.DataFrame, source: str, wanted: Collection[str], decimal: str | None = None
) -> pd.DataFrame:
    """The `wanted` columns as numbers, where every cell is one or is missing; the rest as text.

    A column like 1,234 could have either decimal mark. It takes that of the file's other columns.
    """
    columns = [_plain(own if name in wanted else own[:_SAMPLE]) for name, own in cells.items()]
    fits = [_marks_that_fit(column.dropna()) for column in columns]
    shown = {decimal} if decimal else {own[0] for own in fits if len(own) == 1}
    result = []
    for (name, raw), column, own in zip(cells.items(), columns, fits, strict=True):
        if name not in wanted:
            result.append(raw.mask(raw == ""))
        elif not own or (not decimal and _has_a_slip(column, own)):
            result.append(raw.mask(raw.isin(["", "NA"])))
        else:
            result.append(_numbers(column, _mark(column, own, shown, bool(decimal), source)))
    return pd.concat(result, axis=1)


def _plain(column: pd.Series) -> pd.Series:
    column = column.str.replace("\u2212", "-").str.replace("[\u00a0\u202f]", " ", regex=True)
    return column.mask(column.str.lower().isin(_MISSING))


def _marks_that_fit(cells: pd.Series) -> list[str]:
    distinct = cells.drop_duplicates()
    return [
        mark
        for mark, pattern in _PATTERNS.items()
        if all(part.str.fullmatch(pattern).all() for part in (distinct[:100], distinct))
    ]


def _has_a_slip(column: pd.Series, own: list[str]) -> bool:
    """Whether just one cell seems to group thousands, and so may have the wrong decimal mark."""
    grouped = column.dropna().str.contains("," if own == ["."] else ".", regex=False)
    return len(own) == 1 and grouped.sum() == 1


def _mark(column: pd.Series, own: list[str], shown: set[str], stated: bool, source: str) -> str:
    points, commas = (column.dropna().str.contains(mark, regex=False) for mark in ".,")
    if len(own) == 1 or not (points.any() or commas.any()):
        return own[0]
    if stated or (shown == {","} and not points.any()):
        return next(iter(shown))
    if shown == {"."} or not (shown or commas.any()):
        return "."
    raise InputError(
        f"In {source}, the column {column.name!r} has numbers like "
        f"{column.dropna()[points | commas].iloc[0]!r}, whose mark may be decimal or may group "
        "thousands. Say which with --decimal, or save the file with plain numbers."
    )


def _numbers(column: pd.Series, mark: str) -> pd.Series:
    bare = column.str.replace(f"[{'.' if mark == ',' else ','} ']", "", regex=True).str.replace(
        ",", "."
    )
    values = bare.astype(object).fillna(np.nan).astype(float)
    if (values.dropna() % 1 == 0).all() and values.abs().max() < 2**53:
        return values.astype("Int64" if values.hasnans else "int64")
    return values
