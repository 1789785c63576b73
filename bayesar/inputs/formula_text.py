"""A formula's text, split into its Python code and the rest, with awkward names made plain.

formulaic runs code as Python, where a column called `pop.at.risk` or `house value` is no name and
a column called `np` hides NumPy. So such names are replaced by aliases before formulaic sees
them, and put back in labels and messages. An alias spells out what it stands for in hexadecimal,
so that no table of aliases need be kept. Nothing here runs any of the formula.
"""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayesar.errors import InputError

#: The names that mean something in a formula's code even when there is no such column.
RESERVED = frozenset([*TRANSFORMS, *dir(builtins), "__builtins__"]) - {"True", "False", "None", "_"}
#: Text that can stand between quotes without confusing any reader of the formula.
PLAIN_TEXT = re.compile(r"[\w .,:;+\-*/<>=&|^$?!@]*")

_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PIECE = re.compile(rf"`[^`]*`|{_STRING}|[\w.]+|%in%|.", re.DOTALL)
#: The letter says what was written: a bare name, a name in backticks, Q("name") or a string.
_ALIAS = re.compile(r"_alias_([nbqs])((?:[0-9a-f]{2})*)_")
_OPENING, _CLOSING = ("(", "[", "{"), (")", "]", "}")


def alias(text: str, written: str = "n") -> str:
    return f"_alias_{written}{text.encode(errors='surrogatepass').hex()}_"


def column_of(name: str) -> str:
    """The column that a name stands for, which is the name itself unless it is an alias."""
    found = _ALIAS.fullmatch(name)
    return _decoded(found) if found and found[1] != "s" else name


def name_for(column: str) -> str:
    """What a column is called while the formula is evaluated, so that it hides no function."""
    return alias(column) if column in RESERVED else column


def as_written(text: object) -> str:
    """A label or a message with its aliases put back as the user wrote them."""

    def restored(found: re.Match[str]) -> str:
        own = _decoded(found)
        return {"n": own, "b": f"`{own}`", "q": f"Q({own!r})", "s": repr(own)}[found[1]]

    return _ALIAS.sub(restored, str(text))


def strings_in(code: str) -> dict[str, str]:
    """The strings that have aliases in this code, by alias."""
    return {found[0]: _decoded(found) for found in _ALIAS.finditer(code) if found[1] == "s"}


def names_in(code: str) -> list[str]:
    """The names in rewritten code, from left to right."""
    names = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)]
    return [node.id for node in sorted(names, key=lambda node: node.col_offset)]


def split_and_aliased(formula: str, columns: Collection[str]) -> list[tuple[str, bool]]:
    """The formula's parts with aliases in place, each with whether it is Python code."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text like 'y ~ x', not a {type(formula).__name__}.")
    parts = []
    for pieces, is_code in _parts(formula):
        text = "".join(pieces)
        if is_code:
            text = _rewritten_code(pieces, columns, formula)
        elif text.strip("`") in RESERVED:
            text = f" {alias(text.strip('`'))} "
        parts.append((text, is_code))
    return parts


def as_formula(parts: list[tuple[str, bool]]) -> str:
    """The text for formulaic. The braces and spaces make it split the text just as we did."""
    return " ".join(f"{{({text})}}" if is_code else text for text, is_code in parts)


def _decoded(found: re.Match[str]) -> str:
    return bytes.fromhex(found[2]).decode(errors="replace")


def _parts(formula: str) -> Iterator[tuple[list[str], bool]]:
    """Code is whatever is in braces, or a name with its brackets, as in np.log(x).clip(0)."""
    pieces, start = [*_PIECE.findall(formula), ""], 0
    while pieces[start]:
        end = start + 1
        if pieces[start] == "{":
            end = _after_brackets(pieces, start, formula)
            yield pieces[start + 1 : end - 1], True
        elif re.fullmatch(r"(?![0-9.]+$)[\w.]+", pieces[start]) and pieces[end] in ("(", "["):
            while pieces[end] in ("(", "[") or re.fullmatch(r"\.[^\W\d][\w.]*", pieces[end]):
                end = end + 1 if pieces[end][0] == "." else _after_brackets(pieces, end, formula)
            yield pieces[start:end], True
        else:
            yield pieces[start:end], False
        start = end


def _after_brackets(pieces: list[str], start: int, formula: str) -> int:
    depth = 0
    for end in range(start, len(pieces)):
        depth += (pieces[end] in _OPENING) - (pieces[end] in _CLOSING)
        if depth == 0:
            return end + 1
    raise InputError(f"The formula {formula!r} cannot be parsed: a {pieces[start]} is not closed.")


def _rewritten_code(pieces: list[str], columns: Collection[str], formula: str) -> str:
    # Python's lambdas and comprehensions cannot see the names that formulaic supplies.
    aliases = _Aliases(columns, nested=bool({"lambda", "for"} & set(pieces)))
    plain = [
        _rewritten_piece(piece, after, columns)
        for piece, after in zip(pieces, [*pieces[1:], ""], strict=False)
    ]
    # A word of Python's own, like the yield in np.log(yield), is a column if Python cannot use it.
    as_columns = [alias(p) if keyword.iskeyword(p) and p in columns else p for p in plain]
    for attempt in (plain, as_columns):
        with suppress(SyntaxError, ValueError, RecursionError, MemoryError):
            tree = ast.parse("".join(attempt).strip(), mode="eval")
            if not any(isinstance(node, ast.Yield) for node in ast.walk(tree)):
                return ast.unparse(aliases.visit(tree))
    if "as.factor" in pieces:
        raise InputError("The formula is R's, and cannot be evaluated. Write a factor as C(g).")
    raise InputError(
        f"The formula {formula!r} cannot be parsed: {''.join(pieces)!r} is not valid Python. "
        "Put a name with spaces or other marks in backticks, like `house value`."
    )


def _rewritten_piece(piece: str, after: str, columns: Collection[str]) -> str:
    if len(piece) > 2 and piece[0] == "`":
        return f" {alias(piece[1:-1], 'b')} "
    if not re.fullmatch(r"\.?[^\W0-9][\w.]*", piece):
        return piece
    # The longest run of words that is a column, as pop.at.risk is in pop.at.risk.clip(1).
    words = piece.split(".")
    for size in range(len(words) - (after == "("), 0, -1):
        if (name := ".".join(words[:size])) in columns:
            # Python would turn the name m² into m2.
            usable = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
            return piece if usable or not name else ".".join([alias(name), *words[size:]])
    return piece


class _Aliases(ast.NodeTransformer):
    """Gives aliases to Q("name"), to awkward strings, and to columns named like functions."""

    def __init__(self, columns: Collection[str], nested: bool) -> None:
        self.columns, self.nested = columns, nested

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(name_for(node.id)) if node.id in self.columns else node

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        if isinstance(node.value, str) and not (self.nested or PLAIN_TEXT.fullmatch(node.value)):
            return ast.Name(alias(node.value, "s"))
        return node

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.AST:
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        in_module = ast.unparse(node.value) in ("np", "contr") and not hasattr(pd.Series, node.attr)
        return node if in_module else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.Name(alias(name, "q"))
            case ast.Call(ast.Name()):
                function = node.func
            # Beside a column called np, np.abs(x) is NumPy's function and np.abs() is the column's.
            case ast.Call(ast.Attribute(ast.Name("np"), name), [first, *_]) if hasattr(
                np, name
            ) and names_in(ast.unparse(first)):
                function = node.func
            case _:
                function = self.visit(node.func)
        return ast.Call(function, *(list(map(self.visit, p)) for p in (node.args, node.keywords)))
