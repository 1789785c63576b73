"""How the columns of X change with each column of the data, for impacts by variable.

A number has a derivative, taken by central differences. A factor, or a number that is only 0 or 1,
has a difference between each level and the first.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesar.errors import InputError, collected_warnings, listing, warn
from bayesar.inputs.formula import Design, build
from bayesar.inputs.prepare import Inputs
from bayesar.inputs.relearning import fitted_recipe
from bayesar.linalg import Array

#: The step, as a share of the variable's SD.
_STEP = 1e-5
_MAY_JUMP = re.compile(
    r"[<>%]|[=!]=|//|where|select|round|rint|floor|ceil|sign|trunc|digitize|astype"
)


@dataclass(frozen=True)
class Change:
    """One change in a variable: one more of a number, or a level in place of the first."""

    name: str
    #: What it adds to each column of X that it moves: one number, or one for each unit.
    slopes: dict[str, Array]
    #: For a change between levels, what putting every unit at the first level adds to those
    #: columns.
    to_first: dict[str, Array] = field(default_factory=dict)


def changes_by_variable(inputs: Inputs, terms: list[str]) -> tuple[list[Change], list[str]]:
    """Return the changes, and notes. `terms` are the columns of X that have impacts."""
    entered, table = inputs.reading.variables, inputs.table
    if table is None:
        plain = entered.keys() if entered else [k for k in terms if re.fullmatch(r"[\w.]+", k)]
        if not set(terms) <= set(plain):
            raise InputError(
                "Impacts by variable need the table that the model was fitted to, and this "
                "posterior's file does not hold it. Use a posterior that was not loaded."
            )
        return [_of_a_column(inputs, term) for term in terms], []

    recipe, size = fitted_recipe(inputs, trusted=False), len(table)

    def design(name: str, values: object) -> Design:
        """Build the changed table beneath the fitted one, whose columns must not then change."""
        both = pd.concat([table, table.assign(**{name: values})], ignore_index=True)
        with collected_warnings():
            whole = build(recipe, both, both.index, table.columns, np.zeros(2 * size, bool))
        fitted = inputs.formula_columns(whole.columns)
        moved = np.abs(whole.X[:size] - fitted).max(axis=0) > 1e-9 * np.ptp(fitted, axis=0) + 1e-300
        if moved[own := [j for term in entered[name] for j in whole.terms[term]]].any():
            raise InputError(
                f"{whole.columns[own[moved[own].argmax()]]!r} depends on the table's other rows, "
                f"so {name!r} has no effect of its own. Use center() or scale() in the formula."
            )
        return whole

    changes, notes = [], []
    for name, its_terms in entered.items():
        column = table[name]
        if its_terms == [name] and name in terms:
            changes.append(_of_a_column(inputs, name))
        elif (levels := _levels(column, its_terms)) is not None:
            changes += _between_levels(column, levels, design)
        elif (change := _derivative(column, its_terms, design)) is not None:
            changes.append(change)
        else:
            notes.append(
                f"{name!r} is left out: it enters {listing(its_terms)}, and has a jump or an "
                "infinite slope there. Make that a column of the data, or use by='term'."
            )
            warn(notes[-1])
    return changes, notes


def _of_a_column(inputs: Inputs, name: str) -> Change:
    """Return the change in a variable that is itself a column of X, and is in no other."""
    x = inputs.formula_columns([name])[:, 0]
    return Change(name, {name: np.ones(1)}, {name: -x} if np.isin(x, [0, 1]).all() else {})


def _levels(column: pd.Series, terms: list[str]) -> list | None:
    """Return the variable's levels, or None if it is a number that can vary continuously."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories)
    as_factor = re.compile(rf"C\(`?{re.escape(str(column.name))}`?[,)]")
    if not pd.api.types.is_numeric_dtype(column) or any(map(as_factor.search, terms)):
        return sorted(column.unique())
    return sorted(column.unique()) if column.isin([0, 1]).all() else None


def _between_levels(
    column: pd.Series, levels: list, design: Callable[[str, object], Design]
) -> Iterator[Change]:
    name, size = str(column.name), len(column)
    designs = (design(name, pd.Series(level, column.index, column.dtype)) for level in levels)
    first = next(designs)
    for level, other in zip(levels[1:], designs, strict=True):
        is_indicator = column.dtype.kind in "biuf" and list(levels) == [0, 1]
        label = name if is_indicator else f"{name}[{level}]"
        slopes = _moved(first.columns, other.X[size:] - first.X[size:])
        yield Change(label, slopes, _moved(first.columns, first.X[size:] - first.X[:size]))


def _derivative(
    column: pd.Series, terms: list[str], design: Callable[[str, object], Design]
) -> Change | None:
    """Return None if some term has a jump or an infinite slope in the variable."""
    name, x = str(column.name), column.to_numpy(dtype=float)
    # Logarithms and roots bend most near zero, so the steps are shorter there.
    scale = np.minimum(x.std(), np.where(x > 0, x, 1e-4 * x.std())) if x.min() >= 0 else x.std()

    def slopes(step: float) -> tuple[Design, Array]:
        # A spline is not defined beyond the range of the data.
        low, high = (np.clip(x + sign * step * scale, x.min(), x.max()) for sign in (-1, 1))
        below, above = design(name, low), design(name, high)
        return above, (above.X[len(x) :] - below.X[len(x) :]) / (high - low)[:, None]

    (whole, fine), (_, coarse) = slopes(_STEP), slopes(10 * _STEP)
    for own in (whole.terms[term] for term in terms):
        size = np.abs(fine[:, own]).mean()
        if not np.abs(fine - coarse)[:, own].mean() < 0.01 * size:
            return None
    doubtful = [j for term in terms if _MAY_JUMP.search(term) for j in whole.terms[term]]
    if doubtful and _jumps(x, lambda values: design(name, values).X[len(x) :, doubtful]):
        return None
    return Change(name, _moved(whole.columns, fine))


def _jumps(x: Array, columns: Callable[[Array], Array]) -> bool:
    """Halve an interval above each value, keeping the half where the columns change more."""
    ordered = np.sort(x)
    ahead = np.searchsorted(ordered, x, "right") + len(x) // 20
    ends = [x, ordered[ahead.clip(max=len(x) - 1)]]
    values = [columns(end) for end in ends]
    sds = values[0].std(axis=0)
    for _ in range(16):
        there = columns(middle := (ends[0] + ends[1]) / 2)
        below, above = (np.abs((there - own) / sds).sum(axis=1) for own in values)
        for k, moved in enumerate([above > below, above <= below]):
            ends[k], values[k] = (
                np.where(moved, middle, ends[k]),
                np.where(moved[:, None], there, values[k]),
            )
    return bool(np.abs((values[1] - values[0]) / sds).max() > 0.005)


def _moved(columns: list[str], slopes: Array) -> dict[str, Array]:
    moved = {k: own for k, own in zip(columns, slopes.T, strict=True) if own.any()}
    return {k: own if np.ptp(own) else own[:1] for k, own in moved.items()}
