"""Whether a formula from a saved file may be run without `trust_formula=True`.

formulaic evaluates parts of a formula even while it parses, so this check comes first. It reads
the very text that formulaic would be given, and allows only what is listed here.
"""

import ast
import re
from collections.abc import Collection

import numpy as np

from bayesar.errors import InputError, warn
from bayesar.inputs.formula_text import (
    PLAIN_TEXT,
    RESERVED,
    as_written,
    column_of,
    split_and_aliased,
    strings_in,
)


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_FUNCTIONS = _words(
    """C I center scale standardize poly bs cc cr cs hashed lag log log2 log10 exp exp2 exp10
    Treatment Poly Sum Helmert Diff abs min max pow round sum len range sorted list tuple dict set
    zip int float bool str"""
)
_MODULES = {
    "contr": _words("treatment SAS sum helmert diff poly custom"),
    "np": {name for name, member in vars(np).items() if isinstance(member, np.ufunc)}
    | _words(
        """where select clip round around digitize searchsorted interp isin isclose nan_to_num sinc
        mean median average std var min max sum prod any all quantile percentile nanmean nanmedian
        nanstd nanmin nanmax cumsum array asarray arange linspace column_stack stack vstack hstack
        ones_like zeros_like full_like polyval dot unique sort pi e inf nan float32 float64 int8
        int16 int32 int64 bool_"""
    ),
}
#: Members of a column that only compute. None reads or writes a file or looks up a name.
_METHODS = _words(
    """abs add sub mul div truediv floordiv mod pow radd rsub rmul rdiv rpow eq ne lt le gt ge clip
    round astype between isin isna notna isnull notnull fillna where mask replace map case_when
    mean median std var min max sum prod any all count size nunique unique quantile rank cumsum
    shift diff groupby values array to_numpy tolist iloc loc T str lower upper title strip lstrip
    rstrip len contains startswith endswith match fullmatch slice split get zfill isdigit cat codes
    categories dt year quarter month day days hour minute weekday dayofweek dayofyear day_name
    month_name total_seconds"""
)
#: These call the method that a string names, as in x.apply("to_csv").
_DISPATCHERS = _words("apply transform agg aggregate")
_SYNTAX = (
    (ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.Compare | ast.IfExp | ast.keyword)
    | (ast.List | ast.Tuple | ast.Dict | ast.Set | ast.Subscript | ast.Slice)
    | (ast.operator | ast.unaryop | ast.boolop | ast.cmpop | ast.Load)
)
_NESTED_SYNTAX = ast.Lambda | ast.arguments | ast.arg | ast.ListComp | ast.comprehension
#: Outside code, a formula has only names, numbers and the operators between terms.
_TERM_SYNTAX = re.compile(r"[\w.]+|`[^`\\]+`|%in%|[\s~+\-*/:^|()]")


def require_harmless(formula: str, columns: Collection[str], *, methods: bool = False) -> None:
    """Refuse a formula that does more than compute on the columns with well-known functions.

    With `methods`, a column's own methods pass too, as in `x.clip(0, 1)`.
    """
    for text, is_code in split_and_aliased(formula, columns):
        if is_code:
            tree = ast.parse(text, mode="eval").body
            try:
                harmless = _is_harmless(tree, {*columns}, methods)
            except RecursionError:
                harmless = False
        else:
            harmless = bool(_TERM_SYNTAX.fullmatch(text.strip() or " "))
        if not harmless:
            raise InputError(
                f"The formula {formula!r} is from a file, and {as_written(text)!r} in it uses "
                "something that is neither a column of the data nor a function that bayesar knows "
                "to be harmless. Read it, and if you trust it pass trust_formula=True."
            )
    if re.search(r"\bexp10\(", formula):
        warn(
            "The formula from this file uses exp10(x), which is 10**x. Earlier versions of bayesar "
            "computed x**10, so fit the model again if one of them saved the file."
        )


def _is_harmless(node: ast.AST, known: set[str], methods: bool) -> bool:
    """`known` are the names of values: the columns, and the variables of enclosing lambdas."""
    children = list(ast.iter_child_nodes(node))
    match node:
        case ast.Constant(value):
            # formulaic pastes a transform's text into further code, so a quote could escape.
            return not isinstance(value, str | bytes) or bool(PLAIN_TEXT.fullmatch(str(value)))
        case ast.Name(name):
            return name in _FUNCTIONS or _is_value(name, known)
        case ast.Attribute(ast.Name(module), member, ast.Load()) if module in _MODULES:
            return member in _MODULES[module]
        case ast.Attribute(_, member):
            allowed = methods and member in _METHODS
        case ast.Call(ast.Attribute(owner, member), [function], []) if member in _DISPATCHERS:
            allowed, children = methods and _is_function(function), [owner, function]
        case ast.Call(ast.Name(name)):
            allowed = name in _FUNCTIONS
        case ast.Call(function):
            allowed = isinstance(function, ast.Attribute)
        case _ if methods and isinstance(node, _NESTED_SYNTAX):
            allowed, known = True, known | _bound_by(node)
        case _:
            allowed = isinstance(node, _SYNTAX)
    return allowed and all(_is_harmless(child, known, methods) for child in children)


def _is_value(name: str, known: set[str]) -> bool:
    """An alias is only ever a column or a string. Columns named like Python's own have aliases."""
    if column_of(name) != name or name in strings_in(name):
        return True
    return name in known and name not in RESERVED


def _is_function(node: ast.AST) -> bool:
    match node:
        case ast.Lambda() | ast.Attribute(ast.Name("np")):
            return True
        case ast.Constant(name):
            return name in _METHODS
    return False


def _bound_by(node: ast.AST) -> set[str]:
    match node:
        case ast.Lambda(arguments):
            return {argument.arg for argument in arguments.args}
        case ast.ListComp(_, loops):
            return {loop.target.id for loop in loops if isinstance(loop.target, ast.Name)}
    return set()
