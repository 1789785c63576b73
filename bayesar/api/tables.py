"""A DataFrame that shows notes beneath it."""

from collections.abc import Sequence
from html import escape
from numbers import Real

import pandas as pd
from scipy import special

from bayesar.errors import InputError


class NotedFrame(pd.DataFrame):
    """Its notes are in `attrs["notes"]`. Whatever is derived from it is a plain DataFrame."""

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), "", *self.attrs.get("notes", [])])

    def _repr_html_(self) -> str | None:
        table, notes = super()._repr_html_(), map(escape, self.attrs.get("notes", []))
        return table and f"{table}<p><small>{'<br>'.join(notes)}</small></p>"


def noted(frame: pd.DataFrame, notes: Sequence[str]) -> NotedFrame:
    result = NotedFrame(frame)
    result.attrs["notes"] = list(notes)
    return result


def tail(alpha: float) -> float:
    """The probability beyond each end of an interval."""
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise InputError(f"alpha must be between 0 and 1, like 0.05 for 95%, not {alpha!r}.")
    return alpha / 2


def critical_value(alpha: float) -> float:
    return -float(special.ndtri(tail(alpha)))
