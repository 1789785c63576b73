"""A formula and a table, as the outcome and the design matrix."""

import math
import re
import warnings
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS

from bayesar.errors import InputError, listing, unknown, warn
from bayesar.inputs.columns import Use, checked_column, require_finite, warn_of_doubtful_levels
from bayesar.inputs.formula_text import (
    as_formula,
    as_written,
    column_of,
    name_for,
    names_in,
    split_and_aliased,
    strings_in,
)
from bayesar.inputs.limits import require_within
from bayesar.inputs.recipe import Recipe
from bayesar.linalg import Array
from bayesar.linalg.fill import require_memory

_TRIAL_ROWS = 5000
#: A column that is only made a factor, as in C(g) and C(g, contr.sum).
_FACTOR = re.compile(r"C\((\w+)(,.*)?\)")
#: The errors that R's way of writing a term leads to, each with the way to write it here.
_FROM_R = {
    r"name 'factor'": "Write a factor as C(g).",
    r"name 'ifelse'": "Write a choice as np.where(x > 0, a, b).",
    r"`offset\(": "Make the offset a column of the data, and pass its name as offset=.",
    r"xor|for \^": "Write a power as I(x**2).",
}


@dataclass(frozen=True)
class Design:
    #: It is NaN for any unit whose outcome was not observed.
    y: Array
    X: Array
    outcome: str
    columns: list[str]
    #: The columns of X that each term of the formula makes, the intercept apart.
    terms: dict[str, list[int]]
    intercept: int | None
    #: The transforms that took numbers from these data, as center(x) takes a mean.
    learnt: list[str]
    #: Each factor's levels, as text.
    levels: dict[str, list[str]]
    #: What `build` takes in place of a formula, to treat other rows as it did these.
    recipe: Recipe


def as_frame(data: Any) -> pd.DataFrame:
    """A plain pandas frame that can be changed without touching the user's own."""
    try:
        if type(data).__module__.startswith("polars"):  # Its to_pandas needs pyarrow.
            return pd.DataFrame({name: data[name].to_numpy() for name in data.columns})
        frame = pd.DataFrame(data.to_pandas() if hasattr(data, "to_pandas") else data)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"The data (a {type(data).__name__}) cannot be read as a table: {error} Pass a "
            "pandas or Polars frame, or a dict of arrays of one length."
        ) from None
    frame = frame.copy(deep=False)
    if isinstance(active := getattr(data, "active_geometry_name", None), str):
        frame.attrs["geometry"] = active
    return frame


def parse(formula: str, frame: pd.DataFrame) -> tuple[Any, list[str]]:
    """formulaic's parsed formula, with aliases for awkward names, and the columns that it uses."""
    parsed = _parsed(formula, frame)
    factors = _factors(parsed)
    used = [column_of(name) for factor in factors for name in _names_of(factor, frame.columns)]
    for name in used:
        if name not in frame.columns:
            raise unknown("column", name, frame.columns)
        if (frame.columns == name).sum() > 1:
            raise InputError(f"The data has more than one column named {name!r}. Rename one.")
    return parsed, list(dict.fromkeys(used))


def names_on_the_left(formula: str, columns: pd.Index) -> list[str]:
    """The columns that the outcome is made from. This reads the text, and evaluates nothing."""
    left = takewhile(lambda part: part[0] != "~", split_and_aliased(formula, columns))
    names = []
    for text, is_code in left:
        if is_code:
            names += [name for name in names_in(text) if name not in TRANSFORMS]
        elif re.fullmatch(r"`.+`|(?!\d)[\w.]+", text.strip()):
            names.append(text.strip().strip("`"))
    return list(map(column_of, names))


def _parsed(formula: str, frame: pd.DataFrame) -> Any:
    parts, outcome = (
        split_and_aliased(formula, frame.columns),
        names_on_the_left(formula, frame.columns),
    )
    # These are the columns that a dot in the formula stands for.
    others = [
        name_for(str(name))
        for name, kind in frame.dtypes.items()
        if kind.name != "geometry" and name not in outcome
    ]
    try:
        parsed = formulaic.Formula.from_spec(
            as_formula(parts), context={"__formulaic_variables_available__": others}
        )
        _factors(parsed)
    except AttributeError:
        raise InputError(f"The formula {formula!r} must have the form 'y ~ x1 + x2'.") from None
    except Exception as error:  # formulaic raises errors of many types for a malformed formula.
        reason = as_written(error).partition("\n")[0]
        raise InputError(f"The formula {formula!r} cannot be parsed: {reason}") from None
    return parsed


def terms_using(side: Any, name: str, columns: pd.Index) -> tuple[list[str], list[str]]:
    """On one side of a parsed formula: the terms that are this column, and all that use it."""
    terms = [
        term
        for term in side
        if any(name in map(column_of, _names_of(factor, columns)) for factor in term.factors)
    ]
    plain = [term for term in terms if [as_written(f.expr) for f in term.factors] == [name]]
    return list(map(as_written, plain)), list(map(as_written, terms))


def outcome_column(parsed: Any, columns: pd.Index) -> str | None:
    """The column that is the left side of a parsed formula, or None if that side is computed."""
    factors = _factors_of(parsed.lhs)
    is_plain = len(factors) == 1 and factors[0].eval_method.value == "lookup"
    return (
        column_of(factors[0].expr) if is_plain and column_of(factors[0].expr) in columns else None
    )


def terms_by_variable(parsed: Any, used: list[str], columns: pd.Index) -> dict[str, list[str]]:
    """The columns that the right side of a formula uses, each with the terms that it enters."""
    entered = {name: terms_using(parsed.rhs, name, columns)[1] for name in used}
    return {name: terms for name, terms in entered.items() if terms}


def build(
    parsed: Any,
    frame: pd.DataFrame,
    units: pd.Index,
    available: pd.Index,
    observed: Array | None = None,
) -> Design:
    """The design for a frame that has just the used columns.

    `parsed` is a parsed formula or a `Recipe`. `available` are the names of all the data's columns.
    No value may be missing, but for the outcome outside the rows that `observed` marks. Only a
    `Recipe` can do with no such rows.
    """
    factors = _factors(parsed)
    if any(factor.expr == "Intercept" for factor in factors):
        raise InputError("The name 'Intercept' is kept for the constant. Rename that column.")
    rows = np.ones(len(frame), bool) if observed is None else observed
    frame = frame.infer_objects().reset_index(drop=True)
    if rows.all():
        frame = outcomes_frame = _checked_columns(frame, factors, units)
    else:
        known = frame[rows].infer_objects().reset_index(drop=True)
        outcomes_frame = _checked_columns(
            known, _factors_of(parsed.lhs) * int(rows.any()), units[rows]
        )
        frame = _checked_columns(frame, _factors_of(parsed.rhs), units)
    context = {"exp10": _exp10} | strings_in(" ".join(factor.expr for factor in factors))
    _require_room(parsed.rhs, frame)
    if len(frame) > 2 * _TRIAL_ROWS and any(re.match(r"C\(|.*astype", f.expr) for f in factors):
        _require_few_levels(parsed, frame, context)
    with warnings.catch_warnings(record=True, action="always") as caught:
        right, X = _evaluated(parsed, "right", frame, context, available)
        left, y = _evaluated(parsed, "left", outcomes_frame, context, available)
    outcomes, columns = (list(map(as_written, side.column_names)) for side in (left, right))
    if len(outcomes) != 1:
        raise InputError(
            f"The outcome must be one numeric column, but it makes {len(outcomes)}: "
            f"{listing(outcomes)}."
        )
    require_within("columns", X.shape[1], "The formula makes")
    require_finite(y, outcomes, units[rows])
    require_finite(X, columns, units)
    for message in {
        str(warning.message)
        for warning in caught
        if warning.category in (RuntimeWarning, DataMismatchWarning)
    }:
        warn(
            f"Evaluating the formula gave: {message.rstrip('.')}. A factor or a comparison may "
            "have hidden values that are not finite, so check its terms."
        )
    terms = {as_written(term): list(own) for term, own in right.term_indices.items()}
    if empty := [term for term, own in terms.items() if not own]:
        raise InputError(
            f"The factor {empty[0]!r} is constant: it has one level. Remove it from the formula."
        )
    intercept = terms.pop("1", [None])[0]
    states = left.transform_state | right.transform_state
    learnt = [as_written(name) for name, state in states.items() if state]
    levels = {
        as_written(name): list(map(str, state["categories"]))
        for name, (_, state) in right.encoder_state.items()
        if state.get("categories") is not None
    }
    if not isinstance(parsed, Recipe):
        for name, own in levels.items():
            warn_of_doubtful_levels(name, own)
    recipe = Recipe(left, right, outcomes_frame.dtypes.to_dict() | frame.dtypes.to_dict())
    outcome = np.full(len(rows), np.nan)
    outcome[rows] = y[:, 0]
    return Design(outcome, X.copy(), outcomes[0], columns, terms, intercept, learnt, levels, recipe)


def _exp10(x: Any) -> Any:
    """formulaic's function of this name computes x**10."""
    return np.power(10.0, x)


def _factors(parsed: Any) -> list[Any]:
    return _factors_of(parsed.lhs) + _factors_of(parsed.rhs)


def _factors_of(side: Any) -> list[Any]:
    return [factor for term in side for factor in term.factors]


def _names_of(factor: Any, columns: pd.Index) -> list[str]:
    """The names and aliases in a factor that must be columns. Any other name in code is left
    to fail when the code is evaluated."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    return [
        name
        for name in names_in(factor.expr)
        if column_of(name) != name or (name in columns and name_for(name) == name)
    ]


def _checked_columns(frame: pd.DataFrame, factors: list[Any], units: pd.Index) -> pd.DataFrame:
    """Each column, checked for the use that is made of it, under the names that the code has."""
    uses: dict[str, set[Use]] = {}
    columns = {}
    for factor in factors:
        for name in _names_of(factor, frame.columns):
            columns[name] = column_of(name)
            uses.setdefault(column_of(name), set()).add(_use_in(factor.expr, name))
    checked = {name: checked_column(frame[name], own, units) for name, own in uses.items()}
    return pd.DataFrame({name: checked[own] for name, own in columns.items()}, frame.index)


def _use_in(code: str, name: str) -> Use:
    if code == name:
        return "term"
    if (factor := _FACTOR.fullmatch(code)) and factor[1] == name:
        return "factor"
    as_text = re.search(rf"\b{name}\.|['\"]|^(C|hashed)\(", code) or strings_in(code)
    return "code" if as_text else "arithmetic"


def _require_room(side: Any, frame: pd.DataFrame) -> None:
    """Count the columns before they are built, since a factor's levels could fill the memory."""

    def width(code: str) -> int:
        factor = _FACTOR.fullmatch(code)
        name = factor[1] if factor else code
        if name in frame and (factor or not pd.api.types.is_numeric_dtype(frame[name])):
            return max(frame[name].nunique() - 1, 1)
        return 1

    columns = sum(math.prod(width(factor.expr) for factor in term.factors) for term in side)
    require_within("columns", columns, "The formula makes about")
    purpose = f"A design of {len(frame):,} rows and {columns:,} columns"
    require_memory(32 * len(frame) * columns, purpose, "Use fewer terms, or a Stream.")


def _require_few_levels(parsed: Any, frame: pd.DataFrame, context: dict[str, Any]) -> None:
    """Evaluate a sample of the rows, since a computed factor's levels cannot be counted before."""
    try:
        with warnings.catch_warnings(action="ignore"):
            trial = frame.sample(_TRIAL_ROWS, random_state=0)
            right = parsed.rhs.get_model_matrix(
                trial, context=context, na_action="ignore", output="sparse"
            )
    except Exception:  # The whole table will say what is wrong, or may have what these rows lack.
        return
    require_within("columns", right.shape[1], "The formula makes at least")


def _evaluated(
    parsed: Any, side: str, frame: pd.DataFrame, context: dict[str, Any], available: pd.Index
) -> tuple[Any, Array]:
    """formulaic's specification of the "left" or the "right" side, and its columns."""
    try:
        if not isinstance(parsed, Recipe):
            own = parsed.lhs if side == "left" else parsed.rhs
            matrix = own.get_model_matrix(frame, context=context, na_action="ignore")
        elif len(frame):
            matrix = parsed.evaluate(getattr(parsed, side), frame, context)
        else:
            return getattr(parsed, side), np.zeros((0, 1))
        return matrix.model_spec, np.asarray(matrix, dtype=float)
    except InputError:
        raise
    except MemoryError:
        raise InputError("The formula's columns do not fit in memory. Use fewer levels.") from None
    except Exception as error:  # A formula's code can raise anything.
        reason = as_written(error)
    for hint in (hint for sign, hint in _FROM_R.items() if re.search(sign, reason)):
        raise InputError(f"The formula is R's, and cannot be evaluated. {hint}")
    if "extrapolation" in reason:
        raise InputError(
            "A spline is not defined beyond the range of the data that it was fitted to. Keep the "
            "values within it, or fit the model again with bs(x, df=4, extrapolation='extend')."
        )
    if missing := re.search(r"name '(\w+)' is not defined", reason):
        if re.search(rf"\b{missing[1]}\(", reason):
            if hasattr(np, missing[1]):
                raise InputError(f"Unknown function {missing[1]!r}. Write np.{missing[1]}.")
            raise unknown("function", missing[1], TRANSFORMS)
        dotted = re.search(rf"\b{missing[1]}(\.\w+\b(?!\())*", reason)
        raise unknown("column", dotted[0] if dotted else missing[1], available)
    raise InputError(f"The formula cannot be evaluated: {reason}")
