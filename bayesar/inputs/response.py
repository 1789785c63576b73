"""Binary, censored and count outcomes: their arguments, their coding, and the values they allow."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing, unknown, warn
from bayesar.inputs.columns import checked_column, warn_of_doubtful_levels
from bayesar.inputs.formula import outcome_column
from bayesar.linalg import Array

FAMILIES = ("probit", "logit", "tobit", "poisson")

#: No two exposures differ by a factor of exp(60), so a wider offset was not logged.
_WIDEST_OFFSET = 60.0
#: An offset whose range exceeds that of the log counts by this much is in doubt.
_DOUBTFUL_EXCESS = 10.0


@dataclass(frozen=True)
class Response:
    """How the outcome of a model with one of the `FAMILIES` is read."""

    family: str
    #: For tobit, the lower and the upper limit. None stands for no limit.
    censor: tuple[float | None, float | None] | None = None
    #: For counts, the name of the offset's column, and its value for each unit.
    offset_column: Any = None
    offset: Array | None = None
    #: For a binary outcome, the values in the data that stand for 0 and for 1.
    labels: tuple[Any, Any] | None = None

    @staticmethod
    def of(family: str, censor: Any, offset: Any) -> "Response | None":
        """Check the keywords of a model. The result is None for a continuous outcome."""
        if censor is not None and family != "tobit":
            raise InputError("censor= is for family='tobit'. Add that, or leave it out.")
        if offset is not None and family != "poisson":
            raise InputError("offset= is for family='poisson'. Add that, or leave it out.")
        if not (offset is None or isinstance(offset, str | int)):
            raise InputError(
                f"offset must be the name of a column, not a {type(offset).__name__}. Add the log "
                "of each unit's exposure to the data, and pass its name."
            )
        if family not in FAMILIES:
            return None
        return Response(family, _limits(censor) if family == "tobit" else None, offset)

    @property
    def is_binary(self) -> bool:
        return self.family in ("probit", "logit")

    @property
    def label_of_one(self) -> Any:
        """The value in the data that counts as 1, for a binary outcome."""
        return self.labels[1] if self.labels else 1

    @property
    def limits(self) -> tuple[float, float]:
        """The limits of censoring, which are infinite where there are none."""
        lower, upper = self.censor or (None, None)
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    def has_probability(self, y: Array) -> Array:
        """Say which outcomes have a probability, and not a density."""
        return np.isin(y, self.limits) if self.family == "tobit" else np.ones(len(y), bool)

    def columns_needed(self, frame: pd.DataFrame) -> list[Any]:
        """Return the columns outside the formula that every unit must have."""
        if (name := self.offset_column) is None:
            return []
        if name not in frame.columns:
            hint = " An offset is a column of logs, and not a formula." * ("(" in str(name))
            raise InputError(f"{unknown('offset column', name, frame.columns)}{hint}")
        if frame[name].ndim > 1:
            raise InputError(f"The data has more than one column named {name!r}. Rename one.")
        return [name]

    def coded(
        self, parsed: Any, table: pd.DataFrame, units: pd.Index
    ) -> tuple["Response", pd.DataFrame]:
        """Convert a binary outcome's column to 0 and 1, and learn its labels if they are new."""
        name = outcome_column(parsed, table.columns)
        if not self.is_binary or name is None or (column := table[name]).isna().all():
            return self, table
        values = column.astype(object).where(column.notna(), np.nan).map(_plain, na_action="ignore")
        labels = self.labels or _labels(column, values, units)
        codes = values.map({labels[0]: 0.0, labels[1]: 1.0}.get, na_action="ignore").astype(float)
        if (other := (codes.isna() & values.notna()).to_numpy()).any():
            raise InputError(
                f"The outcome {column.name!r} is {listing(values[other].unique())} in rows "
                f"{listing(units[other])}, but family={self.family!r} allows only two values, here "
                f"{labels[0]!r} and {labels[1]!r}. Mend those rows, or set them to NaN and pass "
                "missing='integrate'."
            )
        return replace(self, labels=labels), table.assign(**{name: codes})

    def checked(
        self, y: Array, name: str, frame: pd.DataFrame, units: pd.Index
    ) -> tuple["Response", Array]:
        """Read the offset, and refuse outcomes that the family cannot give. NaN is missing."""

        def refuse(rows: Array, fault: str, way_out: str) -> None:
            if rows.any():
                raise InputError(
                    f"The outcome {name!r} is {fault} in rows {listing(units[rows])}. The first of "
                    f"those values is {y[rows][0]:.15g}. {way_out}"
                )

        seen = ~np.isnan(y)
        if self.is_binary:
            way_out = f"Under family={self.family!r} the formula's left side must give 0 or 1."
            refuse(seen & ~np.isin(y, [0, 1]), "not 0 or 1", way_out)
        elif self.family == "poisson":
            way_out = "Under family='poisson' it must be a count. "
            refuse(y < 0, "negative", f"{way_out}If that stands for a missing value, use NaN.")
            refuse(
                seen & (y % 1 != 0),
                "not a whole number",
                f"{way_out}For a rate, model its numerator, with the log of its denominator as "
                "offset=.",
            )
        else:
            y, (lower, upper) = _snapped(y, self.limits), self.limits
            way_out = (
                "A censored outcome is recorded at its limit. Mend those rows, or change censor=, "
                "which is on the scale of the formula's left side."
            )
            refuse(y < lower, f"below its censoring limit of {lower:.10g}", way_out)
            refuse(y > upper, f"above its censoring limit of {upper:.10g}", way_out)
        if self.offset_column is None:
            return self, y
        return replace(self, offset=_offset(frame[self.offset_column], y, units)), y

    def require_variation(self, y: Array, name: str, units: pd.Index) -> None:
        seen = ~np.isnan(y)
        if np.ptp(y[seen]) == 0:
            raise InputError(_constant(name, f"{y[seen][0]:.10g}", units[seen]))
        if self.family == "tobit" and self.has_probability(y[seen]).all():
            raise InputError(
                f"The outcome {name!r} is at a censoring limit in every row, so it says nothing of "
                "sigma. Use family='probit'."
            )

    def describe(self, y: Array, name: str) -> str:
        """Return the sentence that a summary gives on the outcome."""
        if self.is_binary:
            zero, one = self.labels or (0, 1)
            return (
                f"The outcome counts as 1 where {name!r} is {one!r} ({np.sum(y == 1):,} units), "
                f"and as 0 where it is {zero!r} ({np.sum(y == 0):,})."
            )
        if self.family == "poisson":
            offset = "no offset" if self.offset is None else f"the offset {self.offset_column!r}"
            return f"The counts of {name!r} sum to {np.nansum(y):,.0f}, with {offset}."
        sides = [
            f"{np.sum(y == limit):,} units are censored {side} at {limit:.10g}"
            for side, limit in zip(("below", "above"), self.limits, strict=True)
            if np.isfinite(limit)
        ]
        return f"{', and '.join(sides)}."


def _limits(censor: Any) -> tuple[float | None, float | None]:
    pair = (0, None) if censor is None else censor
    if isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2:
        ends = [
            end if own is None else own for own, end in zip(pair, (-np.inf, np.inf), strict=True)
        ]
        numbers = all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
        if numbers and ends[0] < ends[1] and np.isfinite(ends).any():
            lower, upper = (float(end) if np.isfinite(end) else None for end in ends)
            return lower, upper
    raise InputError(
        "censor must be a lower and a higher limit, with None for one that does not exist, like "
        f"(0, None) or (0, 100). It cannot be {censor!r}."
    )


def _plain(value: Any) -> Any:
    """Return a value as a saved file can keep it: a boolean, a number or text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return int(number) if (number := float(value)).is_integer() else number
    return str(value)


def _labels(column: pd.Series, values: pd.Series, units: pd.Index) -> tuple[Any, Any]:
    """Return the two values of a binary outcome. The later category, number or word is 1."""
    by_count = list(map(_plain, values.value_counts().index))
    if len(by_count) < 2:
        seen = values.notna().to_numpy()
        raise InputError(_constant(column.name, repr(by_count[0]), units[seen]))
    pair = [own for own in by_count if own in (0, 1)]
    pair = pair if len(pair) == 2 else by_count[:2]
    if all(own in (0, 1) for own in pair):
        pair.sort()
    elif isinstance(column.dtype, pd.CategoricalDtype):
        pair.sort(key=list(map(_plain, column.cat.categories)).index)
    elif (numbers := pd.to_numeric(pd.Series(pair), errors="coerce")).notna().all():
        pair = [pair[k] for k in numbers.argsort()]
    else:
        pair.sort(key=lambda own: str(own).strip().casefold())
    if len(by_count) == 2:
        warn_of_doubtful_levels(str(column.name), list(map(str, pair)))
    return pair[0], pair[1]


def _constant(name: Any, value: str, units: pd.Index) -> str:
    return (
        f"The outcome {name!r} is constant: it is {value} in all its rows ({listing(units)}), so "
        "there is nothing to fit. Check that it is the right column."
    )


def _snapped(y: Array, limits: tuple[float, float]) -> Array:
    """Move onto a limit the values that differ from it only by rounding to single precision."""
    spread = np.nanstd(y) if np.isfinite(y).any() else 0.0
    for limit in filter(np.isfinite, limits):
        y = np.where(np.abs(y - limit) <= min(2e-7 * abs(limit), 1e-4 * spread), limit, y)
    return y


def _offset(column: pd.Series, y: Array, units: pd.Index) -> Array:
    column = checked_column(column.infer_objects().reset_index(drop=True), ["arithmetic"], units)
    if not pd.api.types.is_numeric_dtype(column):
        raise InputError(f"The offset in {column.name!r} must be numbers. Convert it.")
    offset, seen = column.to_numpy(dtype=float), ~np.isnan(y)
    message = (
        f"The offset {column.name!r} runs from {offset.min():.4g} in row {units[offset.argmin()]} "
        f"to {offset.max():.4g} in row {units[offset.argmax()]}. An offset is the log of the "
        "exposure, such as the population. If this is the exposure itself, take its log."
    )
    if np.ptp(offset) > _WIDEST_OFFSET:
        raise InputError(message)
    if seen.any() and np.ptp(offset[seen]) > np.ptp(np.log(y[seen] + 0.5)) + _DOUBTFUL_EXCESS:
        warn(message)
    return offset
