"""Weights held in a table: an edge list with one row for each link, or a square matrix."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from bayesar.errors import InputError, listing, warn
from bayesar.inputs.weights.contents import Links, Matrix, id_column_named
from bayesar.inputs.weights.ids import canonical, require_unique, rows_of

#: The names that programs give to the two ends of a link. The first gives weight to the second.
_ENDS = [
    ("focal", "neighbor"),
    ("from", "to"),
    ("source", "target"),
    ("origin", "destination"),
    ("origin", "dest"),
    ("src", "dst"),
    ("id", "neighbor"),
    ("id1", "id2"),
    ("node1", "node2"),
    ("row", "col"),
    ("row", "column"),
    ("i", "j"),
]
_WEIGHTS = ("weight", "weights", "w", "wij")
#: Columns of numbers that are plainly not weights.
_NOT_WEIGHTS = r".*dist.*|length|index|unnamed\d*|field1|o?id|fid|objectid|"


def plain_name(column: Any) -> str:
    """A column's name without its case and punctuation, or an ending such as that of from_id."""
    name = re.sub(r"[\W_]+", "", str(column)).lower().replace("neighbour", "neighbor")
    stem = name.removesuffix("id")
    return stem if len(stem) > 1 and any(stem in pair for pair in _ENDS) else name


def ends_among(columns: Iterable[Any]) -> tuple[str, str] | None:
    """The plain names of the focal and the neighbour columns, if these are an edge list's."""
    names = list(map(plain_name, columns))
    for pair in _ENDS:
        if set(pair) <= set(names):
            return pair
    if "nid" in names[1:] and "weight" in names:  # ArcGIS puts the id field just before NID.
        return names[names.index("nid") - 1], "nid"
    return None


def is_weight(column: Any) -> bool:
    return plain_name(column) in _WEIGHTS


def weights_in_frame(table: pd.DataFrame, source: str) -> Links | Matrix:
    rows, columns = table.shape
    if rows == columns > 0 and table.columns.is_unique and table.index.nlevels == 1:
        order = rows_of(table.index, table.columns.to_flat_index())
        if order.min() >= 0:
            return Matrix(table.iloc[:, order].to_numpy(), table.index)
    if ends_among(table.index.names):
        table = table.reset_index(allow_duplicates=True)
    # A matrix of units called a, b, c and so on has columns named i and j too.
    if ends_among(table.columns) and not (columns > 8 and columns - rows in (0, 1)):
        return links_in_frame(table, source)
    if rows > 3 and columns == rows + 1:
        return labelled_matrix(table.iloc[:, 1:], pd.Index(table.iloc[:, 0]), source)
    if rows > 3 and columns == rows:
        numbered = table.index.equals(pd.RangeIndex(rows))
        return labelled_matrix(table, None if numbered else table.index, source)
    raise neither_form(source, rows, table.columns)


def neither_form(source: str, rows: int, columns: Iterable[Any]) -> InputError:
    return InputError(
        f"{source} is neither an edge list nor a square matrix: it has {rows:,} rows under "
        f"{listing(columns)}. An edge list has the columns focal and neighbor (or from and to), "
        "and optionally weight. Name them so."
    )


def links_in_frame(table: pd.DataFrame, source: str) -> Links:
    names, ends = list(map(plain_name, table.columns)), ends_among(table.columns)
    if ends is None:
        raise neither_form(source, len(table), table.columns)
    weighted = [k for k, name in enumerate(names) if name in _WEIGHTS and name not in ends]
    for same in (weighted, *([k for k, own in enumerate(names) if own == end] for end in ends)):
        if len(same) > 1:
            raise InputError(
                f"{source} has the columns {listing(table.columns[same])}, which mean the same. "
                "Keep one."
            )
    used = [*map(names.index, ends), *weighted]
    links = table.iloc[:, used]
    weight = _numbers(links.iloc[:, 2]) if weighted else np.ones(len(links))
    bad = np.flatnonzero(links.isna().any(axis=1).to_numpy() | np.isnan(weight))
    if bad.size:
        raise InputError(
            f"Link {bad[0] + 1} of {source} ({listing(links.iloc[bad[0]])}) has a missing value "
            "or a weight that is not a number. Mend or remove it."
        )

    others = [k for k in range(len(names)) if k not in used]
    notes = [f"In {source}, {listing(table.columns[others])} went unused."] if others else []
    for k in () if weighted else others:
        numbers = _numbers(table.iloc[:, k].astype(str).str.replace(",", "."))
        varies = np.isfinite(numbers).all() and len(np.unique(numbers)) > 1
        if varies and not re.fullmatch(_NOT_WEIGHTS, names[k]) and (np.diff(numbers) != 1).any():
            warn(
                f"{source} was read as 0/1 links, without its column {table.columns[k]!r}. If that "
                "holds the weights, name it 'weight'. If not, leave it out."
            )
    id_column = id_column_named(str(links.columns[0])) if ends[1] == "nid" else None
    focal, neighbor = (links.iloc[:, k].to_numpy() for k in (0, 1))
    if any(ids.dtype == object and not all(map(is_hashable, ids)) for ids in (focal, neighbor)):
        raise InputError(
            f"{source} has lists in place of ids. Give each link a row of its own, as pandas' "
            "explode does."
        )
    return Links(focal, neighbor, weight, notes=notes, id_column=id_column)


def labelled_matrix(cells: pd.DataFrame, row_ids: pd.Index | None, source: str) -> Matrix:
    """A square table of weights. The names of its columns are ids, or only number the columns."""
    n, names = len(cells), pd.Index(list(map(str, cells.columns)), dtype=object)
    values = numbers_in_cells(cells.to_numpy(), source)
    counted = [[f"{k + first}" for k in range(n)] for first in (0, 1)]
    stems, endings = (names.str.extract(r"(?s)^(.*?)(\d*)$")[k] for k in (0, 1))
    # R and Stata make names such as V1, V2, ... for columns that have none.
    made_up = stems.nunique() == 1 and endings.tolist() in counted
    if row_ids is None:
        if made_up and stems[0]:
            return Matrix(values)
        require_unique(names, f"the header of {source}")
        return Matrix(values, names)

    require_unique(row_ids, f"the first column of {source}")
    numbered = made_up and bool(stems[0]) and canonical(row_ids).tolist() == counted[1]
    # R puts an X before a name that starts with a digit. Other programs have prefixes of their own.
    labels = pd.Index(endings) if stems.nunique() == 1 else names
    for candidate in (names, labels):
        if candidate.is_unique and (order := rows_of(row_ids, candidate)).min() >= 0:
            # Columns V1, V2, ... follow the rows, unless the diagonal shows that they cannot.
            follows_rows = made_up and candidate is not names and not values.diagonal().any()
            return Matrix(values if follows_rows else values[:, order], row_ids, None, numbered)
    if not made_up:
        raise InputError(
            f"The rows of the matrix in {source} have the ids {listing(row_ids, 3)}, but its "
            f"columns have {listing(names, 3)}. Give both the same ids."
        )
    return Matrix(values, row_ids, default_labels=numbered)


def numbers_in_cells(cells: np.ndarray, source: str) -> np.ndarray:
    """The cells of a square matrix as numbers. Only the diagonal may be left empty."""
    try:
        values = cells.astype(float)
    except (TypeError, ValueError):
        text = pd.Series(cells.ravel()).astype(str).str.replace(",", ".")
        values = _numbers(text).reshape(cells.shape).copy()
    np.fill_diagonal(values, np.where(np.isnan(values.diagonal()), 0, values.diagonal()))
    if (bad := np.argwhere(np.isnan(values))).size:
        row, column = bad[0]
        raise InputError(
            f"The matrix in {source} has {str(cells[row, column])!r} in row {row + 1}, column "
            f"{column + 1} of its weights. Every weight must be a number: use 0 for no link."
        )
    return values


def _numbers(column: pd.Series) -> np.ndarray:
    """The column as real numbers, with NaN for anything else."""
    if column.dtype.kind in "cmM":
        return np.full(len(column), np.nan)
    return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
