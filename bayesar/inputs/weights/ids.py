"""Comparing the ids that weights carry with the ids of the data."""

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, listing


def canonical(ids: pd.Index) -> pd.Index:
    """Ids as text in which 1001, 1001.0, "1001" and "01001" are the same."""
    text = pd.Index([str(value).strip() for value in ids], dtype=object)
    return text.str.replace(r"^0*(\d+?)(\.0*)?$", r"\1", regex=True)


def require_unique(ids: pd.Index, where: str, advice: str = "") -> None:
    if ids.has_duplicates:
        raise InputError(
            f"There are repeated ids in {where}: {listing(ids[ids.duplicated()].unique())}. "
            f"Give each unit one row and an id of its own.{advice}"
        )


def rows_of(ids: pd.Index, units: pd.Index) -> np.ndarray:
    """The position in `units` of each id, or -1 if it is absent.

    Different ways of writing an id count as the same, unless that would merge two units.
    """
    rows = units.get_indexer(ids)
    if (rows < 0).any() and not (ids.dtype.kind in "iu" and units.dtype.kind in "iu"):
        loose_ids, loose_units = canonical(ids), canonical(units)
        if loose_ids.is_unique and loose_units.is_unique:
            return loose_units.get_indexer(loose_ids)
        as_text = units.map(str)
        if as_text.is_unique:
            return as_text.get_indexer(ids.map(str))
    return rows


def renumbered(W: sparse.csr_array, rows: np.ndarray, size: int) -> sparse.csr_array:
    """A matrix of the given size, in which unit k of W has the row and the column `rows[k]`."""
    links = W.tocoo()
    return sparse.csr_array((links.data, (rows[links.row], rows[links.col])), shape=(size, size))
