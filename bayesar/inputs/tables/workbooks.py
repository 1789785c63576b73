"""The table in an Excel workbook, which may share it with sheets of notes."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import listing, unknown, warn
from bayesar.inputs.tables.delimited import headed, header_row, is_number, loose, trimmed
from bayesar.inputs.tables.numerals import EXACT

_TOP_ROWS = 200


def cells_of_sheet(file: Path, name: str | None, sought: Collection[str]) -> pd.DataFrame:
    """The table under its header, as text. With no `name`, the sheet is the first that has a
    table with the most of the `sought` columns."""
    sheets = pd.read_excel(file, None, header=None, dtype=object, na_filter=False)
    if name is None:
        merits = {key: _merit(_as_text(cells[:_TOP_ROWS]), sought) for key, cells in sheets.items()}
        name = best_of(merits, "sheet", file)
    elif name not in sheets:
        raise unknown("sheet", name, sheets)
    cells = _as_text(sheets[name])
    at = header_row(cells[:_TOP_ROWS].to_numpy().tolist(), file.name, sought)
    return headed(cells[at + 1 :].reset_index(drop=True), list(cells.iloc[at]), file.name)


def best_of(merits: dict[str, Any], kind: str, file: Path) -> str:
    """The first sheet or layer of the highest merit, with a warning if others are as good."""
    best = [
        name
        for name, adjusted_log_likelihood in merits.items()
        if adjusted_log_likelihood == max(merits.values())
    ]
    if len(best) > 1:
        warn(
            f"{file.name} has the {kind}s {listing(best)}. The first of them was read. To choose, "
            f"use --{kind}."
        )
    return best[0]


def _merit(cells: pd.DataFrame, sought: Collection[str]) -> tuple[int, bool, bool]:
    """How many sought names one row has above a table of numbers, whether there is such a table,
    and whether there is anything."""
    rows, names = cells.to_numpy().tolist(), set(map(loose, sought))
    numeric = [any(map(is_number, row)) and sum(map(bool, row)) > 1 for row in rows]
    hits = [
        len(names & set(map(loose, row))) for k, row in enumerate(rows) if sum(numeric[k + 1 :]) > 2
    ]
    return max(hits, default=0), bool(hits), bool(rows)


def _as_text(cells: pd.DataFrame) -> pd.DataFrame:
    def written(cell: Any) -> Any:
        if not isinstance(cell, float) or not np.isfinite(cell):
            return cell
        return np.format_float_positional(cell) + EXACT

    if not cells.size:
        return cells
    return trimmed(cells.apply(lambda column: pd.Series(list(map(written, column)), dtype=object)))
