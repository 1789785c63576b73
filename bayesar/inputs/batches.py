"""One batch of a stream, checked: its own units, a halo of their neighbours, and their links."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, listing, unknown, warn
from bayesar.inputs.formula import Design, as_frame, build, parse
from bayesar.inputs.prepare import units_of
from bayesar.inputs.row_sums import lacks_row_sums, rows_have_one_sum
from bayesar.inputs.weights.align import aligned_weights
from bayesar.inputs.weights.matching import read_for_table
from bayesar.inputs.weights.numbering import Evidence
from bayesar.inputs.weights.places import places_of
from bayesar.inputs.weights.rules import is_open_band
from bayesar.linalg import Array
from bayesar.linalg.qr import r_factor


@dataclass(frozen=True)
class Piece:
    design: Design
    W: sparse.csr_array
    #: Which rows are the batch's own.
    own: Array
    #: What was done to the weights.
    note: str


def read_batch(
    formula: str,
    data: Any,
    W: Any,
    halo: Any,
    ids: str | None,
    standardize: bool | str,
    first: bool,
    coords: Any = None,
    lonlat: Any = None,
) -> Piece:
    """Check one batch. `first` is True for a stream's first batch, whose formula is checked too."""
    if is_open_band(W):
        raise InputError(
            "The distance that 'band' finds would differ between batches. State one, like "
            "'band:2000'."
        )
    frame = as_frame(data)
    (parsed, used), units = parse(formula, frame), units_of(frame, ids)
    if (absent := frame[used].isna().any(axis=1).to_numpy()).any():
        raise InputError(
            f"The batch has missing values (NaN) in rows {listing(units[absent])}. Fill them in, "
            "or remove those units from every batch and its weights."
        )
    design = build(parsed, frame[used], units, frame.columns)
    if learnt := design.learnt or (_not_by_row(parsed, frame[used], design) if first else []):
        raise InputError(
            f"{listing(learnt)} would be computed from each batch's own values, and so "
            "differ between batches. Write it with fixed numbers, like I((x - 10) / 2)."
        )
    own = ~_halo(frame, halo)
    if not own.any():
        raise InputError("The batch has no units of its own: every row is in its halo.")
    every = np.ones(len(frame), dtype=bool)
    evidence = Evidence(places_of(frame, coords, lonlat), design.y, design.X, every)
    W = read_for_table(W, "W", frame, ids)
    matrix, notes = aligned_weights(W, "W", units, ids, every, standardize, evidence)
    sums = matrix.sum(axis=1)[own]
    if (short := (sums > 0) & (sums < 1 - 1e-6)).any() and np.isclose(sums, 1).mean() > 0.3:
        warn(
            f"The weights of units {listing(units[own][short])} sum to less than one, unlike the "
            "others'. If the batch was cut from a larger network, add their neighbours as a halo."
        )
    return Piece(design, matrix, own, notes[0])


def _not_by_row(parsed: Any, frame: pd.DataFrame, design: Design) -> list[str]:
    """The columns, such as x - x.mean(), whose values change if half of the rows are removed."""
    size = min(len(frame) // 2, 1000)
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        half = build(parsed, frame[:size], frame.index[:size], frame.columns)
        if half.levels == design.levels and half.columns == design.columns:
            before, after = (np.column_stack([d.y, d.X])[:size] for d in (design, half))
            changed = ~np.isclose(before, after, 1e-12, 0).all(axis=0)
            return np.array([design.outcome, *design.columns])[changed].tolist()
    return []


def _halo(frame: pd.DataFrame, halo: Any) -> Array:
    if halo is None:
        return np.zeros(len(frame), dtype=bool)
    if isinstance(halo, str) and halo not in frame.columns:
        raise unknown("halo column", halo, frame.columns)
    marks = np.asarray(frame[halo] if isinstance(halo, str) else halo)
    if marks.shape != (len(frame),) or not np.isin(marks, (0, 1)).all():
        raise InputError("halo must be True or False for each row, or the name of such a column.")
    return marks.astype(bool)


def warn_if_row_sums_dominate(piece: Piece) -> None:
    """Warn if most of what the data say of rho comes from the row sums of W, given X."""
    X, y, W, own = piece.design.X, piece.design.y, piece.W, piece.own
    if rows_have_one_sum(W[own]) or not lacks_row_sums(X, W, piece.design.intercept, own):
        return
    R = r_factor([X[own], W.sum(axis=1)[own], (W @ y)[own]])
    if abs(R[-2, -1]) > abs(R[-1, -1]):
        warn(
            "The row sums of W explain most of Wy, so rho depends on the origin of the outcome. "
            "Add them to every batch as a column, and name it in the formula."
        )
