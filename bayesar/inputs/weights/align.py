"""Weights put in the order of the data, reduced to the rows that are kept, and standardised."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, listing, warn
from bayesar.inputs.tables.delimited import loose
from bayesar.inputs.weights.ids import require_unique, rows_of
from bayesar.inputs.weights.reading import (
    Weights,
    canonical_matrix,
    read_weights,
    row_standardised,
    rows_sum_to_one,
)
from bayesar.inputs.weights.rules import by_rule, is_rule


def aligned_weights(
    source: Any,
    name: str,
    units: pd.Index,
    id_column: str | None,
    keep: np.ndarray,
    standardize: bool | str,
    geometry: Any,
) -> tuple[sparse.csr_array, list[str]]:
    """The matrix to use, and what was done to it, in words."""
    weights = read_weights(by_rule(source, geometry, units) if is_rule(source) else source, name)
    W, notes = _in_order(weights, name, units, id_column), list(weights.notes)
    if is_rule(source):
        notes.append(f"{name} was built from the geometry, as {source!r}.")
    elif weights.ids is not None and id_column is not None:
        notes.append(f"{name} was matched to the data by the column {id_column!r}.")
    elif weights.file and units.equals(pd.RangeIndex(len(units))):
        notes.append(f"The ids in {weights.file} were taken as the rows' numbers, from 0.")
    binary, summed_to_one = bool(np.all(W.data == 1)), rows_sum_to_one(W)
    rescale = binary if standardize == "auto" else bool(standardize)
    how = "row-standardised" if rescale else "used as given"
    if not rescale and summed_to_one:
        how += " (its rows sum to one)"

    if not keep.all():
        linked = np.diff(W.indptr)[keep] > 0
        W = canonical_matrix(W[keep][:, keep])
        units = units[keep]
        if W.nnz == 0:
            raise InputError(f"No links of {name} are left once incomplete rows are dropped.")
        if summed_to_one and not rescale:
            rescale, how = True, "row-standardised again after rows were dropped"
        if (stranded := units[linked & (np.diff(W.indptr) == 0)]).size:
            notes.append(f"Dropping rows made new islands in {name}: {listing(stranded)}.")
            warn(notes[-1])

    counts = np.diff(W.indptr)
    if rescale:
        if (bad := units[(counts > 0) & (W.sum(axis=1) <= 0)]).size:
            raise InputError(
                f"{name} cannot be row-standardised: the weights of units {listing(bad)} do not "
                "have a positive sum. Use standardize=False."
            )
        W = row_standardised(W)
    if W.nnz == len(units) * (len(units) - 1) and np.allclose(W.data, W.data[0], 1e-9, 0):
        raise InputError(
            f"{name} links every unit to every other with equal weights, so the spatial "
            "parameter is not identified. Use weights that tell near from far."
        )
    islands = units[counts == 0]
    about = f"{len(islands):,} island{'s' * (len(islands) != 1)}"
    about += f" ({listing(islands)})" if len(islands) else ""
    return W, [f"{name}: {W.nnz:,} links, {how}; {about}.", *notes]


def heeding_header(source: Any, name: str, frame: pd.DataFrame, id_column: str | None) -> Any:
    """The weights, read. With no `ids=` they go by the index, so a file's header must not name a
    column that would match them otherwise."""
    if is_rule(source):
        return source
    weights = read_weights(source, name)
    if id_column is not None or not weights.id_column or weights.ids is None:
        return weights
    by_index = rows_of(weights.ids, frame.index) if frame.index.is_unique else None
    named = [own for key, own in frame.items() if loose(key) == loose(weights.id_column)]
    for column in (column for column in named if column.is_unique):
        rows = rows_of(weights.ids, pd.Index(column))
        if rows.min() >= 0 and not np.array_equal(rows, np.asarray(by_index)):
            raise InputError(
                f"The header of {weights.file} says that its ids are in the column "
                f"{column.name!r}, which does not match the data's index. Pass "
                f"ids={column.name!r}."
            )
    numbered = frame.index.equals(pd.RangeIndex(len(frame))) and np.asarray(by_index).min() >= 0
    if numbered and not named and weights.id_column != "Unknown":  # So libpysal writes none.
        warn(
            f"The header of {weights.file} names the id column {weights.id_column!r}, which the "
            "data lacks. Its ids were taken as the rows' numbers, so check the rows' order."
        )
    return weights


def _in_order(
    weights: Weights, name: str, units: pd.Index, id_column: str | None
) -> sparse.csr_array:
    W, n = weights.matrix, len(units)
    size = W.shape[0] if weights.ids is None else weights.declared
    if size not in (None, n):
        raise InputError(
            f"{name} is for {size:,} units ({size:,} x {size:,}), but the data has {n:,} rows. It "
            "needs one row and one column for each row of the data, in the same order."
        )
    if weights.ids is None:
        return W

    where = "the data's index" if id_column is None else f"the column {id_column!r}"
    require_unique(units, where)
    require_unique(weights.ids, name)
    rows = rows_of(weights.ids, units)
    named = np.zeros(n, dtype=bool)
    named[rows[rows >= 0]] = True
    faults = []
    if (rows < 0).any():
        faults.append(f"{name} has ids that the data lacks ({listing(weights.ids[rows < 0])})")
    if weights.names_every_unit and not named.all():
        faults.append(f"the data has ids that {name} lacks ({listing(units[~named])})")
    if faults:
        raise InputError(
            f"The {W.shape[0]:,} ids of {name} do not match the {n:,} in {where}: "
            f"{', and '.join(faults)}. Name the column that holds the ids with ids=, or add "
            "one, and give both the same units."
        )
    if not named.all():
        warn(f"{name} never names these units, so they are islands: {listing(units[~named])}.")
    links = W.tocoo()
    return canonical_matrix(
        sparse.coo_array((links.data, (rows[links.row], rows[links.col])), (n, n))
    )
