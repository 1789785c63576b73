"""A formula and a table, as the outcome and the design matrix."""

import math
import re
import warnings
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS

from bayesar.errors import InputError, listing, unknown, warn
from bayesar.inputs.columns import refuse_numbers_as_text, require_finite, warn_of_twins, widened
from bayesar.inputs.limits import require_within
from bayesar.inputs.recipe import Recipe
from bayesar.linalg import Array
from bayesar.linalg.fill import require_memory

_TRIAL = 5000
#: What R's users write, and what to tell them.
_FROM_R = {
    r"name 'factor'": "Write a factor as C(g).",
    r"xor|for \^": "Write a power as I(x**2).",
}


@dataclass(frozen=True)
class Design:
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
    """The parsed formula, and the columns that it uses."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text like 'y ~ x', not a {type(formula).__name__}.")
    available = {
        "__formulaic_variables_available__": [
            str(name) for name, kind in frame.dtypes.items() if kind.name != "geometry"
        ]
    }
    try:
        parsed = formulaic.Formula.from_spec(formula, context=available)
        factors = [f for side in (parsed.lhs, parsed.rhs) for term in side for f in term.factors]
    except AttributeError:
        raise InputError(f"The formula {formula!r} must have the form 'y ~ x1 + x2'.") from None
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"The formula {formula!r} cannot be parsed: {reason}") from None

    used: list[str] = []
    for factor in factors:
        if factor.eval_method.value == "lookup":
            used.append(factor.expr)
        elif factor.eval_method.value == "python":
            used += _names_in(factor.expr, frame.columns)
    for name in used:
        if name not in frame.columns:
            raise unknown("column", name, frame.columns)
        if (frame.columns == name).sum() > 1:
            raise InputError(f"The data has more than one column named {name!r}. Rename one.")
    return parsed, list(dict.fromkeys(used))


def terms_using(side: Any, name: str, columns: pd.Index) -> tuple[list[str], list[str]]:
    """On one side of a parsed formula: the terms that are this column, and all that use it."""

    def uses(factor: Any) -> bool:
        computed = factor.eval_method.value == "python"
        return name in (_names_in(factor.expr, columns) if computed else [factor.expr])

    terms = [term for term in side if any(map(uses, term.factors))]
    plain = [term for term in terms if [f.expr for f in term.factors] == [name]]
    return list(map(str, plain)), list(map(str, terms))


def _names_in(code: str, columns: pd.Index) -> list[str]:
    """Columns named in a transform. A name that is no column fails later, when it is evaluated."""
    quoted = r"`([^`]+)`|Q\(['\"](.+?)['\"]\)|'[^']*'|\"[^\"]*\""
    names = ["".join(groups) for groups in re.findall(quoted, code)]
    names += re.findall(r"(?<![\w.])([^\W\d]\w*)\b(?!\s*(?:\(|=[^=]))", re.sub(quoted, "", code))
    return [name for name in names if name in columns]


def _require_room(side: Any, frame: pd.DataFrame) -> None:
    """Before the design is built, since a factor of many levels could fill the memory."""

    def width(code: str) -> int:
        factor = re.fullmatch(r"C\(`?([^`,]+)`?(,.*)?\)", code)
        name = factor[1] if factor else code
        if name in frame and (factor or not pd.api.types.is_numeric_dtype(frame[name])):
            return max(frame[name].nunique() - 1, 1)
        return 1

    columns = sum(math.prod(width(factor.expr) for factor in term.factors) for term in side)
    require_within("columns", columns, "The formula makes about")
    purpose = f"A design of {len(frame):,} rows and {columns:,} columns"
    require_memory(32 * len(frame) * columns, purpose, "Use fewer terms, or a Stream.")


def _try_some_rows(parsed: Any, frame: pd.DataFrame) -> None:
    """A computed factor's levels show only when it is evaluated."""
    try:
        with warnings.catch_warnings(action="ignore"):
            trial = frame.sample(_TRIAL, random_state=0)
            _, right = parsed.get_model_matrix(
                trial, context={}, na_action="ignore", output="sparse"
            )
    except Exception:  # The whole table will say what is wrong, or may have what these rows lack.
        return
    require_within("columns", right.shape[1], "The formula makes at least")


def build(parsed: Any, frame: pd.DataFrame, units: pd.Index, available: pd.Index) -> Design:
    """The design for a frame of the used columns, complete. `available` are all the data's."""
    frame = frame.infer_objects().reset_index(drop=True)
    expressions = [
        f.expr for side in (parsed.lhs, parsed.rhs) for term in side for f in term.factors
    ]
    computed = {
        name
        for code in expressions
        if code not in frame and not re.fullmatch(r"C\((\w+|`[^`]+`)(,.*)?\)", code)
        for name in _names_in(code, frame.columns)
    }
    if "Intercept" in expressions:
        raise InputError("The name 'Intercept' is kept for the constant. Rename that column.")
    for name, column in frame.items():
        if pd.api.types.infer_dtype(column) == "decimal":
            column = column.astype(float)
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.cat.remove_unused_categories()
        elif pd.api.types.is_numeric_dtype(column):
            frame[name] = widened(column, name in computed)
            require_finite(column.to_numpy(dtype=float)[:, None], [name], units)
        elif name in expressions:
            if column.dtype.kind in "mM":
                raise InputError(f"The column {name!r} holds times. Convert it to a number.")
            refuse_numbers_as_text(column, units, True)
            frame[name] = column.astype(str).astype("category")
        elif name in computed:
            refuse_numbers_as_text(column, units, False)
    _require_room(parsed.rhs, frame)
    if len(frame) > 2 * _TRIAL and any(re.match(r"C\(|.*astype", code) for code in expressions):
        _try_some_rows(parsed, frame)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            left, right = parsed.get_model_matrix(frame, context={}, na_action="ignore")
        y, X = (np.asarray(side, dtype=float) for side in (left, right))
    except InputError:
        raise
    except MemoryError:
        raise InputError("The formula's columns do not fit in memory. Use fewer levels.") from None
    except (formulaic.errors.FormulaicError, TypeError, ValueError) as error:
        for hint in (hint for sign, hint in _FROM_R.items() if re.search(sign, str(error))):
            raise InputError(f"The formula is R's, and cannot be evaluated. {hint}") from None
        if missing := re.search(r"name '(\w+)' is not defined", str(error)):
            called = re.search(rf"\b{missing[1]}\(", str(error))
            choices = ("function", TRANSFORMS) if called else ("column", available)
            raise unknown(choices[0], missing[1], choices[1]) from None
        raise InputError(f"The formula cannot be evaluated: {error}") from None
    if y.shape[1] != 1:
        raise InputError(
            f"The outcome must be one numeric column, but it makes {y.shape[1]}: "
            f"{listing(left.columns)}."
        )
    require_within("columns", X.shape[1], "The formula makes")
    require_finite(y, left.columns, units)
    require_finite(X, right.columns, units)
    for message in {
        str(warning.message)
        for warning in caught
        if warning.category in (RuntimeWarning, DataMismatchWarning)
    }:
        warn(
            f"Evaluating the formula gave: {message.rstrip('.')}. A factor or a comparison may "
            "have hidden values that are not finite, so check its terms."
        )
    terms = {str(term): list(columns) for term, columns in right.model_spec.term_indices.items()}
    if empty := [term for term, columns in terms.items() if not columns]:
        raise InputError(
            f"The factor {empty[0]!r} is constant: it has one level. Remove it from the formula."
        )
    intercept = terms.pop("1", [None])[0]
    states = left.model_spec.transform_state | right.model_spec.transform_state
    learnt = [name for name, state in states.items() if state]
    encoded = {
        name: state.get("categories") for name, (_, state) in right.model_spec.encoder_state.items()
    }
    levels = {name: list(map(str, own)) for name, own in encoded.items() if own is not None}
    for name, own in levels.items() if not isinstance(parsed, Recipe) else ():
        warn_of_twins(name, own)
    return Design(
        y[:, 0].copy(),
        X.copy(),
        left.columns[0],
        list(right.columns),
        terms,
        intercept,
        learnt,
        levels,
        Recipe(left.model_spec, right.model_spec, frame.dtypes.to_dict()),
    )
