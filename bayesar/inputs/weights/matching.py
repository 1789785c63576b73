"""Which row of the data each unit of the weights stands for."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing, warn
from bayesar.inputs.tables.delimited import loose
from bayesar.inputs.weights.ids import require_unique, rows_of
from bayesar.inputs.weights.reading import Weights, read_weights
from bayesar.inputs.weights.rules import is_rule
from bayesar.linalg import Array

#: A list of links that leaves out more than this share of a sample is not for the sample's map.
_MOST_UNNAMED = 0.2


def read_for_table(source: Any, name: str, frame: pd.DataFrame, id_column: str | None) -> Any:
    """The weights, read and checked against the column of ids that a file's header names.

    With no `ids=` the weights are matched to the index, so that column must agree with the index.
    A rule such as "queen" is returned as it is.
    """
    if is_rule(source):
        return source
    weights = read_weights(source, name)
    if id_column is not None or not weights.id_column or weights.ids is None:
        return weights
    by_index = rows_of(weights.ids, frame.index) if frame.index.is_unique else np.array([-1])
    named = [own for key, own in frame.items() if loose(key) == loose(weights.id_column)]
    confirmed = loose(frame.index.name) == loose(weights.id_column)
    for column in (column for column in named if column.is_unique):
        rows = rows_of(weights.ids, pd.Index(column))
        if np.array_equal(rows, by_index):
            confirmed = True
        elif (rows >= 0).sum() == min(len(rows), len(frame)):
            raise InputError(
                f"The header of {weights.file} says that its ids are in the column "
                f"{column.name!r}, which does not match the data's index. Pass "
                f"ids={column.name!r}."
            )
    numbered = frame.index.equals(pd.RangeIndex(len(frame))) and by_index.min() >= 0
    if numbered and not named and not confirmed:
        warn(
            f"The header of {weights.file} names the id column {weights.id_column!r}, which the "
            "data lacks. Its ids were taken as the rows' numbers, so check the rows' order."
        )
    return replace(weights, index_confirmed=confirmed)


def matched_rows(
    weights: Weights, name: str, units: pd.Index, id_column: str | None, missing: str | None
) -> Array:
    """The row of the data for each unit of the weights, or -1 for a unit outside the sample.

    Only `missing="drop"` allows units outside the sample. None is for a caller with no such option.
    """
    n, size = len(units), weights.matrix.shape[0]
    if weights.ids is None:
        if size != n:
            raise _wrong_size(name, size, n)
        return np.arange(n)

    where = "the data's index" if id_column is None else f"the column {id_column!r}"
    require_unique(units, where)
    require_unique(weights.ids, name)
    rows = rows_of(weights.ids, units)
    outside, unnamed = weights.ids[rows < 0], units[~np.isin(np.arange(n), rows)]
    shifted = counts_from_one(weights.ids, units)
    most_unnamed = 0 if weights.names_every_unit else _MOST_UNNAMED * n
    larger = len(outside) > 0 or (weights.declared or 0) > n
    is_part = larger and len(unnamed) <= most_unnamed and not (shifted and len(unnamed))
    is_stated = id_column is not None or weights.index_confirmed or _holds_ids(units, weights.ids)
    if is_part and is_stated and missing == "drop":
        return rows
    if weights.declared not in (None, n) and not (is_part and len(outside)):
        raise _wrong_size(name, weights.declared or 0, n)

    faults = [f"{name} has ids that the data lacks ({listing(outside)})"] if len(outside) else []
    if weights.names_every_unit and len(unnamed):
        faults.append(f"the data has ids that {name} lacks ({listing(unnamed)})")
    if not faults:
        return rows
    if is_part and missing is not None:
        column = "" if is_stated else "name the column that holds the ids with ids=, and "
        way_out = (
            f"If the data are a part of the map, {column}pass missing='drop' to leave the other "
            f"units out of {name}. That biases rho. It is better to add their rows, with the "
            "outcome missing, and to pass missing='integrate'."
        )
    elif shifted:
        way_out = (
            f"{name} seems to count from one, and {where} from zero. Name a column of ids that "
            f"count from one with ids=. If {name} is in the order of the rows, that column is "
            f"range(1, {n + 1})."
        )
    elif id_column is not None:
        way_out = "Give both the same units, and check that ids= names the right column."
    else:
        way_out = "Name the column that holds the ids with ids=, or add one."
        if size == n and rows_of(weights.ids, pd.RangeIndex(n)).min() >= 0:
            way_out += " If they are the positions of the rows, pass data.reset_index(drop=True)."
    raise InputError(
        f"The {size:,} ids of {name} do not match the {n:,} in {where}: {', and '.join(faults)}. "
        f"{way_out}"
    )


def _wrong_size(name: str, size: int, n: int) -> InputError:
    return InputError(
        f"{name} is for {size:,} units ({size:,} x {size:,}), but the data has {n:,} rows. It "
        "needs one row and one column for each row of the data, in the same order."
    )


def counts_from_one(ids: pd.Index, units: pd.Index) -> bool:
    """Whether the ids are among 1 to n, while the data's are 0 to n - 1."""
    n = len(units)
    if len(ids) > n or rows_of(units[:20], pd.RangeIndex(n)).min() < 0:
        return False
    return (
        min(rows_of(ids, pd.RangeIndex(1, n + 1)).min(), rows_of(units, pd.RangeIndex(n)).min())
        >= 0
    )


def _holds_ids(index: pd.Index, ids: pd.Index) -> bool:
    """Whether the index of a part of the map can be trusted to hold the ids of the whole.

    An unnamed index of integers holds row numbers from zero. It is no use if it has been reset, or
    if the weights number their units in another way.
    """
    if index.name is not None or index.dtype.kind not in "iu":
        return True
    return index.max() >= len(index) and rows_of(pd.RangeIndex(1), ids)[0] >= 0
