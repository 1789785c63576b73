"""What the results' tables share: notes beneath them, intervals, and labels."""

from collections.abc import Sequence
from html import escape
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesar.errors import InputError, unknown
from bayesar.linalg import Array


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


def titled(title: str, table: NotedFrame) -> str:
    """For a notebook."""
    return f"<p><b>{escape(title)}</b></p>{table._repr_html_() or ''}"


def tail(alpha: float) -> float:
    """The probability beyond each end of an interval."""
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise InputError(f"alpha must be between 0 and 1, like 0.05 for 95%, not {alpha!r}.")
    return alpha / 2


def critical_value(alpha: float) -> float:
    return -float(special.ndtri(tail(alpha)))


def moments(draws: Array, index: Any) -> pd.DataFrame:
    return pd.DataFrame({"mean": draws.mean(axis=1), "sd": draws.std(axis=1, ddof=1)}, index)


def spread(draws: Array, index: Any, alpha: float) -> pd.DataFrame:
    """The mean, the SD and an equal-tailed interval of each row."""
    lower, upper = np.quantile(draws, [tail(alpha), 1 - tail(alpha)], axis=1)
    return moments(draws, index).assign(lower=lower, upper=upper)


def picked(labels: Any, known: list[str]) -> list[str]:
    """The user's one label or list of them, checked; all the known ones for None."""
    chosen = (
        known if labels is None else list(labels) if pd.api.types.is_list_like(labels) else [labels]
    )
    for label in (label for label in chosen if label not in known):
        raise unknown("label", label, known)
    if not chosen:
        raise InputError("There is nothing to show. Name at least one label.")
    return chosen
