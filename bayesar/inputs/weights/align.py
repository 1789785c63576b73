"""Weights put in the order of the data, reduced to the rows that are kept, and standardised."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, listing, warn
from bayesar.inputs.weights.ids import renumbered, rows_of
from bayesar.inputs.weights.matching import counts_from_one, matched_rows
from bayesar.inputs.weights.numbering import Evidence, checked_numbering, doubt_of_stated_ids
from bayesar.inputs.weights.places import Places
from bayesar.inputs.weights.reading import (
    Weights,
    canonical_matrix,
    read_weights,
    row_standardised,
    rows_sum_to_one,
)
from bayesar.inputs.weights.rules import by_rule, is_rule

DROPPING_BIASES = (
    "Dropping units fits another network, so rho and lam are biased and their intervals may miss. "
    "Where only outcomes are missing, SAR, SEM and SARAR can use missing='integrate'."
)


def aligned_weights(
    source: Any,
    name: str,
    units: pd.Index,
    id_column: str | None,
    keep: np.ndarray,
    standardize: bool | str,
    evidence: Evidence | None,
    missing: str | None = None,
) -> tuple[sparse.csr_array, list[str]]:
    """The matrix to use, and notes that say what was done to it.

    `units` are the ids of all the table's rows, and `keep` marks those that stay in the model.
    `evidence` holds the places that a rule needs, and settles ids that may be row numbers.
    """
    if is_rule(source):
        W, notes = by_rule(source, name, evidence.places if evidence else Places(), units, keep)
    else:
        W, notes = _in_order(read_weights(source, name), name, units, id_column, evidence, missing)
    W = canonical_matrix(W)
    binary, summed_to_one = is_rule(source) or bool(np.all(W.data == 1)), rows_sum_to_one(W)
    rescale = binary if standardize == "auto" else bool(standardize)
    how = "row-standardised" if rescale else "used as given"
    if not rescale and summed_to_one:
        how += " (its rows sum to one)"

    if keep.sum() < W.shape[0]:
        rows, units = np.flatnonzero(keep), units[keep]
        linked = np.diff(W.indptr)[rows] > 0
        W = canonical_matrix(W[rows][:, rows])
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


def _in_order(
    weights: Weights,
    name: str,
    units: pd.Index,
    id_column: str | None,
    evidence: Evidence | None,
    missing: str | None,
) -> tuple[sparse.csr_array, list[str]]:
    """The matrix with the data's rows first, and then any units that are outside the sample."""
    n, notes = len(units), list(weights.notes)
    if weights.default_labels and weights.ids is not None:
        found = rows_of(weights.ids, units.unique()) >= 0
        if not (found.all() if id_column is None else found.any()):
            weights = replace(weights, ids=None)
    rows = matched_rows(weights, name, units, id_column, missing)
    outside = rows < 0
    about: list[str] = []
    if evidence and not outside.any():
        if id_column is None and not weights.index_confirmed:
            rows, about = checked_numbering(weights, name, units, rows, evidence)
        elif weights.ids is not None:
            notes += doubt_of_stated_ids(weights, name, units, rows, evidence.places)
    if weights.ids is None:
        by_position = [f"{weights.file} has no ids, so it was matched to the rows by position."]
        return weights.matrix, notes + (by_position if weights.file else []) + about

    if id_column is not None:
        about = [f"{name} was matched to the data by the column {id_column!r}."]
    elif weights.file and not about and units.equals(pd.RangeIndex(n)):
        about = [f"The ids in {weights.file} were taken as the rows' numbers, from 0."]
    if outside.any():
        about.append(
            f"{name} has {outside.sum():,} units that the data lacks "
            f"({listing(weights.ids[outside])}). They were dropped from it, so their influence on "
            f"their neighbours is ignored. {DROPPING_BIASES} It needs a row for every unit."
        )
        warn(about[-1])
        rows = np.where(outside, n + np.cumsum(outside) - 1, rows)
    if (unnamed := units[~np.isin(np.arange(n), rows)]).size:
        message = f"{name} never names these units, so they are islands: {listing(unnamed)}."
        if id_column is not None and counts_from_one(weights.ids, units):
            message += f" Check that {name} counts from zero, as the column {id_column!r} does."
        warn(message)
    return renumbered(weights.matrix, rows, n + outside.sum()), notes + about
