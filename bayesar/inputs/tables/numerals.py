"""Numbers in text: with a decimal point or comma, a currency or percent sign, or in brackets."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from bayesar.errors import InputError, warn
from bayesar.inputs.missing_codes import AMONG_NUMBERS, WRITTEN_BY_PROGRAMS

_SAMPLE = 1000
_PATTERNS = {
    mark: rf"[-+]?(?:(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][-+]?\d+)?|[iI]nf"
    rf"|[1-9]\d{{0,2}}(?:[{groups} ']\d{{3}})+(?:[{mark}]\d*)?)"
    for mark, groups in ((".", ","), (",", "."))
}
_SIGNS = "%$€£¥"
#: Ends the text of a number that a workbook held as a number, so that its mark is in no doubt.
EXACT = "e+000"


def typed(
    cells: pd.DataFrame, source: str, wanted: Collection[str], decimal: str | None = None
) -> pd.DataFrame:
    """The `wanted` columns as numbers, where every cell is one or is missing; the rest as text.

    A column like 1,234 could have either decimal mark. It takes that of the file's other columns.
    If they show none, a file that commas or spaces separate has decimal points.
    """
    bare = [_bare(_plain(own if name in wanted else own[:_SAMPLE])) for name, own in cells.items()]
    columns = [column for column, _ in bare]
    fits = [_marks_that_fit(column.dropna()) for column in columns]
    shown = {
        own[0]
        for column, own in zip(columns, fits, strict=True)
        if len(own) == 1 and not column.dropna().str.contains("[eE]").any()
    }
    usual = cells.attrs.get("separator") in (",", " ")
    result = []
    for (name, raw), (column, remark), own in zip(cells.items(), bare, fits, strict=True):
        if name in wanted and own and (decimal or not _may_have_a_wrong_mark(column.dropna(), own)):
            # After a dollar, pound or yen sign, a comma and three digits are thousands.
            money = raw.str.match(r"[-+(]?[$£¥] ?\d+,\d{3}\b").any()
            known = shown or ({"."} if money else set())
            mark = _decimal_mark(column.dropna(), own, known, decimal, usual, source)
            result.append(_numbers(column, mark))
            if remark:
                warn(f"In {source}, the column {name!r} {remark}.")
            continue
        absent = raw == ""
        if name in wanted:
            numbers = column.dropna().str.match(rf"[-+.({_SIGNS}]*\d").mean() > 0.5
            absent = column.isna() if numbers else raw.isin(WRITTEN_BY_PROGRAMS)
        result.append(raw.str.removesuffix(EXACT).mask(absent))
    return pd.concat(result, axis=1)


def _plain(column: pd.Series) -> pd.Series:
    """The column with plain minus signs, spaces and apostrophes, and NaN where it is missing."""
    column = column.str.replace("\u2212", "-").str.replace("[\u00a0\u202f]", " ", regex=True)
    if column.str.contains("[\uff05-\uff19]").any():  # Full-width digits, from Asian keyboards.
        column = column.str.translate({code: code - 0xFEE0 for code in range(0xFF05, 0xFF1A)})
    return column.str.replace("\u2019", "'").mask(column.str.lower().isin(AMONG_NUMBERS))


def _bare(column: pd.Series) -> tuple[pd.Series, str]:
    """Remove a currency or percent sign that every cell has, and read (5.5) as -5.5.

    The second value tells the user what was assumed, if anything.
    """
    cells, remarks = column.dropna(), []
    if cells.empty or not re.fullmatch(
        rf"[-+(){_SIGNS}\d.,' ]+", cells.iloc[0].removesuffix(EXACT)
    ):
        return column, ""
    for sign in (sign for sign in _SIGNS if sign in cells.iloc[0]):
        mark = re.escape(sign)
        before, after = rf"^([-+(]?){mark} *", rf" *{mark}(\)?)$"
        for pattern in [after] if sign == "%" else [before, after]:
            if cells.str.count(pattern).eq(1).all():
                cells = cells.str.replace(pattern, r"\1", regex=True)
                column = column.str.replace(pattern, r"\1", regex=True)
                remarks += ["was read in percent, so that 50% is 50 and not 0.5"] * (sign == "%")
                break
    # Accounts put losses in brackets. Beside minus signs, or in every cell, they mean otherwise.
    bracketed = cells.str.fullmatch(r"\([\d.,' ]+\)")
    if bracketed.any() and not bracketed.all() and not cells.str.startswith("-").any():
        column = column.str.replace(r"^\(([\d.,' ]+)\)$", r"-\1", regex=True)
        remarks.append(f"has values like {cells[bracketed].iloc[0]}, which were read as negative")
    return column, ", and ".join(remarks)


def _marks_that_fit(cells: pd.Series) -> list[str]:
    distinct = cells.drop_duplicates()
    return [
        mark
        for mark, pattern in _PATTERNS.items()
        if all(part.str.fullmatch(pattern).all() for part in (distinct[:100], distinct))
    ]


def _may_have_a_wrong_mark(cells: pd.Series, own: list[str]) -> bool:
    """Whether cells that seem to group thousands may have the wrong decimal mark instead: there is
    only one, or they alone have no decimals."""
    if len(own) > 1:
        return False
    grouped, decimals = (
        cells.str.contains(m, regex=False) for m in (",." if own == ["."] else ".,")
    )
    return grouped.sum() == 1 or (grouped.any() and decimals.any() and not decimals[grouped].any())


def _decimal_mark(
    cells: pd.Series, own: list[str], shown: set[str], stated: str | None, usual: bool, source: str
) -> str:
    """`own` are the marks that fit these cells, and `shown` those that other columns must have.
    `usual` is whether the file's separator goes with decimal points."""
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
