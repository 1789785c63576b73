"""Which row of a long table is each unit's in each period."""

from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing, unknown
from bayesar.inputs.formula import as_frame
from bayesar.linalg import Array


def long_frame(data: Any, ids: Any, time: Any) -> pd.DataFrame:
    """Return the table with its units and its periods as columns, which have no missing values."""
    if ids is None or not pd.api.types.is_scalar(ids) or ids == time:
        raise InputError(
            "A panel needs ids=, the name of the column that says which unit a row is."
        )
    frame = as_frame(data)
    if levels := [name for name in (ids, time) if name in frame.index.names and name not in frame]:
        frame = frame.reset_index(levels)
    for kind, name in (("id column", ids), ("column of periods", time)):
        if name not in frame.columns:
            raise unknown(kind, name, frame.columns)
        if frame[name].ndim > 1:
            raise InputError(f"The data has more than one column named {name!r}. Rename one.")
        if (absent := frame[name].isna().to_numpy()).any():
            raise InputError(
                f"The {kind} {name!r} is missing in rows {listing(frame.index[absent])}. Fill it "
                "in, or remove those rows."
            )
    return frame


def rows_by_place(unit: Array, period: Array, units: pd.Index, periods: pd.Index) -> Array:
    """Return the rows as an array (unit, period), given each row's positions among those."""

    def named(places: Array) -> str:
        rows, columns = np.divmod(places[:5], len(periods))
        pairs = "; ".join(f"{units[i]} in {periods[t]}" for i, t in zip(rows, columns, strict=True))
        return pairs + f"; and {len(places) - 5:,} more" * (len(places) > 5)

    size = len(units) * len(periods)
    if size > 100 * len(unit):
        raise InputError(
            f"The {len(unit):,} rows have {len(units):,} units in {units.name!r} and "
            f"{len(periods):,} periods in {periods.name!r}, so nearly every unit lacks nearly "
            "every period. Check that those are the right columns."
        )
    counts = np.bincount(place := unit * len(periods) + period, minlength=size)
    if counts.max() > 1:
        raise InputError(
            f"Some units have more than one row in a period: {named(np.flatnonzero(counts > 1))}. "
            "Keep one row for each, or take their mean."
        )
    if counts.min() == 0:
        raise InputError(
            f"Some units have no row in a period: {named(np.flatnonzero(counts == 0))}. Their "
            "neighbours depend on them. Add those rows with their covariates and a missing "
            "outcome, and pass missing='integrate'; or remove those units."
        )
    return np.argsort(place).reshape(len(units), len(periods))
