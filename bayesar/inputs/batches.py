"""One batch of a stream, checked: its own units, a halo of their neighbours, and their links."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, listing, unknown
from bayesar.inputs.align import aligned_weights
from bayesar.inputs.formula import Design, as_frame, build, parse
from bayesar.inputs.prepare import units_of
from bayesar.linalg import Array


@dataclass(frozen=True)
class Piece:
    design: Design
    W: sparse.csr_array
    #: Which rows are the batch's own.
    own: Array


def read_batch(
    formula: str, data: Any, W: Any, halo: Any, ids: str | None, standardize: bool | str
) -> Piece:
    frame = as_frame(data)
    (parsed, used), units = parse(formula, frame), units_of(frame, ids)
    if (absent := frame[used].isna().any(axis=1).to_numpy()).any():
        raise InputError(
            f"The batch has missing values (NaN) in rows {listing(units[absent])}. Fill them in, "
            "or remove those units from every batch and its weights."
        )
    design = build(parsed, frame[used], units, frame.columns)
    if design.learnt:
        raise InputError(
            f"{listing(design.learnt)} would be computed from each batch's own values, and so "
            "differ between batches. Write it with fixed numbers, like I((x - 10) / 2)."
        )
    own = ~_halo(frame, halo)
    if not own.any():
        raise InputError("The batch has no units of its own: every row is in its halo.")
    every = np.ones(len(frame), dtype=bool)
    return Piece(design, aligned_weights(W, "W", units, ids, every, standardize)[0], own)


def _halo(frame: pd.DataFrame, halo: Any) -> Array:
    if halo is None:
        return np.zeros(len(frame), dtype=bool)
    if isinstance(halo, str) and halo not in frame.columns:
        raise unknown("halo column", halo, frame.columns)
    marks = np.asarray(frame[halo] if isinstance(halo, str) else halo)
    if marks.shape != (len(frame),) or not np.isin(marks, (0, 1)).all():
        raise InputError("halo must be True or False for each row, or the name of such a column.")
    return marks.astype(bool)
