"""Numbers in text, written with a decimal point or with a decimal comma."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayesar.errors import InputError

_MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", ".", "<na>"]
_SAMPLE = 1000
_PATTERNS = {
    mark: rf"[-+]?(?:(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][-+]?\d+)?|[iI]nf"
    rf"|[1-9]\d{{0,2}}(?:[{groups} ']\d{{3}})+(?:[{mark}]\d*)?)"
    for mark, groups in ((".", ","), (",", "."))
}
#: Ends the text of a number that a workbook held as a number, so that its mark is in no doubt.
EXACT = "e+000"


def typed(
    cells: pd.DataFrame, source: str, wanted: Collection[str], decimal: str | None = None
) -> pd.DataFrame:
    """The `wanted` columns as numbers, where every cell is one or is missing; the rest as text.

    A column like 1,234 could have either decimal mark. It takes that of the file's other columns.
    If they show none, a file that commas or spaces separate has decimal points.
    """
    columns = [_plain(own if name in wanted else own[:_SAMPLE]) for name, own in cells.items()]
    fits = [_marks_that_fit(column.dropna()) for column in columns]
    shown = {
        own[0]
        for column, own in zip(columns, fits, strict=True)
        if len(own) == 1 and not column.dropna().str.contains("[eE]").any()
    }
    usual = cells.attrs.get("separator") in (",", " ")
    result = []
    for (name, raw), column, own in zip(cells.items(), columns, fits, strict=True):
        if name in wanted and own and (decimal or not _has_a_slip(column.dropna(), own)):
            result.append(
                _numbers(column, _mark(column.dropna(), own, shown, decimal, usual, source))
            )
            continue
        absent = raw == ""
        if name in wanted:
            numbers = column.dropna().str.match(r"[-+.]?\d").mean() > 0.5
            absent = column.isna() if numbers else absent | (raw == "NA")
        result.append(raw.str.removesuffix(EXACT).mask(absent))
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


def _has_a_slip(cells: pd.Series, own: list[str]) -> bool:
    """Whether cells that seem to group thousands may have the wrong decimal mark instead: there is
    only one, or they alone have no decimals."""
    if len(own) > 1:
        return False
    grouped, decimals = (
        cells.str.contains(m, regex=False) for m in (",." if own == ["."] else ".,")
    )
    return grouped.sum() == 1 or (grouped.any() and decimals.any() and not decimals[grouped].any())


def _mark(
    cells: pd.Series, own: list[str], shown: set[str], stated: str | None, usual: bool, source: str
) -> str:
    points, commas = (cells.str.contains(mark, regex=False) for mark in ".,")
    if len(own) == 1 or not (points.any() or commas.any()):
        return own[0]
    if stated:
        return stated
    if shown == {","} and not points.any():
        return ","
    if shown == {"."} or (usual and not shown and not commas.any()):
        return "."
    raise InputError(
        f"In {source}, the column {cells.name!r} has numbers like "
        f"{cells[points | commas].iloc[0]!r}, whose mark may be decimal or may group "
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
