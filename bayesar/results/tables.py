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

_LEAST_WIDTH = 120


class NotedFrame(pd.DataFrame):
    """Its notes are in `attrs["notes"]`. Whatever is derived from it is a plain DataFrame."""

    def __deepcopy__(self, memo: Any = None) -> "NotedFrame":
        return noted(self.copy(), self.attrs.get("notes", []))

    def __repr__(self) -> str:
        # In a narrow terminal pandas would leave out the middle columns, which hold the interval.
        width = max(pd.get_option("display.width") or 0, _LEAST_WIDTH)
        with pd.option_context("display.max_columns", None, "display.width", width):
            return "\n".join([super().__repr__(), "", *self.attrs.get("notes", [])])

    def _repr_html_(self) -> str | None:
        return as_html(self)


def as_html(table: pd.DataFrame) -> str | None:
    """Show a table and its notes in a notebook. It is None if pandas is set to show plain text."""
    html = pd.DataFrame(table)._repr_html_()
    notes = "<br>".join(map(escape, table.attrs.get("notes", [])))
    return html and f"{html}<p><small>{notes}</small></p>"


def noted(frame: pd.DataFrame, notes: Sequence[str]) -> NotedFrame:
    result = NotedFrame(frame)
    result.attrs["notes"] = list(notes)
    return result


def tail(alpha: float) -> float:
    """Return the probability beyond each end of an interval."""
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise InputError(f"alpha must be between 0 and 1, like 0.05 for 95%, not {alpha!r}.")
    return alpha / 2


def critical_value(alpha: float, freedom: float | None = None) -> float:
    """Return the normal distribution's, or that of Student's t with these degrees of freedom."""
    level = tail(alpha)
    return -float(special.ndtri(level) if freedom is None else special.stdtrit(freedom, level))


def two_sided(z: Any, freedom: float | None = None) -> Any:
    """Return the p-values of these ratios of estimates to their standard errors."""
    return 2 * (special.ndtr(-abs(z)) if freedom is None else special.stdtr(freedom, -abs(z)))


def in_a_title(model: Any, variant: Any) -> str:
    """Name a model, and say so if it has Durbin terms."""
    if not variant.inputs.durbin_terms:
        return repr(model)
    kinds = {("rho",): "spatial Durbin model", ("lam",): "spatial Durbin error model"}
    kind = kinds.get(tuple(variant.problem.engines), "model with Durbin terms")
    return f"{model!r}, a {kind},"


def moments(draws: Array, index: Any) -> pd.DataFrame:
    return pd.DataFrame({"mean": draws.mean(axis=1), "sd": draws.std(axis=1, ddof=1)}, index)


def spread(draws: Array, index: Any, alpha: float) -> pd.DataFrame:
    """Return the mean, the SD and an equal-tailed interval of each row."""
    lower, upper = np.quantile(draws, [tail(alpha), 1 - tail(alpha)], axis=1)
    return moments(draws, index).assign(lower=lower, upper=upper)


def picked(labels: Any, known: list[str]) -> list[str]:
    """Check the user's label or list of labels. None stands for all the known ones."""
    chosen = (
        known if labels is None else list(labels) if pd.api.types.is_list_like(labels) else [labels]
    )
    for label in (label for label in chosen if label not in known):
        raise unknown("label", label, known)
    if not chosen:
        raise InputError("There is nothing to show. Name at least one label.")
    return chosen
