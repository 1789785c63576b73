"""Columns that an option makes from the data, written as the right side of a formula."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, collected_warnings, listing, warn
from bayesar.inputs.formula import Design, build, parse
from bayesar.inputs.formula_trust import require_harmless
from bayesar.linalg import Array

#: The formula's reader needs an outcome, so it is given a column of zeros with this name.
_PLACEHOLDER = "no_outcome_"


@dataclass(frozen=True)
class Terms:
    """The columns of some terms. They have no intercept, and a factor lacks its first level."""

    text: str
    names: list[str]
    values: Array
    #: The columns' means among the units of the fit.
    means: Array
    #: The columns of the data that the terms use, for the units of the fit.
    table: pd.DataFrame | None

    @staticmethod
    def of(text: str, table: pd.DataFrame, units: pd.Index) -> "Terms":
        """`table` has just the columns that `columns_used` names, with no missing values."""
        table = table.reset_index(drop=True)
        names, values = _without_intercept(_design(text, table, units))
        return Terms(text, names, values, values.mean(axis=0), table)

    @property
    def centred(self) -> Array:
        return self.values - self.means

    @property
    def columns(self) -> list[str]:
        if self.table is None:
            raise InputError(
                f"This file does not hold the columns of {self.text!r}, so it cannot compute them "
                "for other units. Fit the model again."
            )
        return list(self.table.columns)

    def for_units(self, frame: pd.DataFrame, units: pd.Index, trusted: bool) -> "Terms":
        """Return the terms of other units, with the levels, transforms and means of the fit."""
        table, old = frame[self.columns].reset_index(drop=True), self.table
        assert old is not None
        if not trusted:
            require_harmless(_formula(self.text), [*old.columns, _PLACEHOLDER])
        with collected_warnings():
            recipe = _design(self.text, old, old.index).recipe
            both = pd.concat([old, table], ignore_index=True)
            together = _without_intercept(_design(self.text, both, both.index, recipe))[1]
        values = _without_intercept(_design(self.text, table, units, recipe))[1]
        if not np.allclose(together, np.vstack([self.values, values]), 1e-9, 1e-12):
            raise InputError(
                f"{self.text!r} depends on the table's other rows, so it would mean something else "
                "here. Make it a column of the data, or use center() or scale()."
            )
        return replace(self, values=values)


def columns_used(
    option: str, text: Any, frame: pd.DataFrame, outcome: Collection[str]
) -> list[str]:
    """Return the columns of the data that an option's terms use."""
    if not isinstance(text, str) or not text.strip() or "~" in text:
        raise InputError(
            f"Write {option} as the right side of a formula, like 'np.log(pop) + C(urban)', not "
            f"{text!r}."
        )
    if operator := _misread_operator(text, "-/"):
        raise InputError(
            f"In {option}, {text!r} uses {operator} as a formula does, and not for arithmetic. Put "
            "arithmetic within I(), like I(1 / x) or I(x**2)."
        )
    try:
        used = parse(_formula(text), frame.assign(**{_PLACEHOLDER: 0.0}))[1]
    except InputError as error:
        reason = str(error).replace(_formula(""), "").replace(f", {_PLACEHOLDER!r}", "")
        raise InputError(f"In {option}: {reason}") from None
    used.remove(_PLACEHOLDER)
    # A part of the outcome may be used, such as the denominator of a rate.
    if set(used) >= set(outcome) and (shared := [name for name in used if name in outcome]):
        raise InputError(
            f"{option} uses {listing(shared)}, which is in the outcome. Its terms must not depend "
            "on the errors, so use other columns."
        )
    if not used:
        raise InputError(f"{option} names no column of the data. Name one, or leave it out.")
    return used


def warn_of_a_lost_power(formula: str) -> None:
    if _misread_operator(formula.partition("~")[2]):
        warn(
            "In a formula, x**2 is just x, so that power was left out. Write I(x**2) for a square."
        )


def _misread_operator(text: str, others: str = "") -> str | None:
    """Return a power of one term, or any of `others`, that stands outside every function's call."""
    bare = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"|{[^}]*}", "x", text)
    count = 1
    while count:  # A call becomes one term. A group of terms becomes #, which may have a power.
        bare, count = re.subn(r"(\w?)\([^()]*\)", lambda call: "x" if call[1] else "#", bare)
    found = re.search(r"\w\s*(\*\*|\^)" + f"|([{others}])" * bool(others), bare)
    return found and repr(found[found.lastindex or 0])


def _formula(text: str) -> str:
    return f"{_PLACEHOLDER} ~ {text}"


def _design(text: str, table: pd.DataFrame, units: pd.Index, recipe: Any = None) -> Design:
    table = table.assign(**{_PLACEHOLDER: 0.0})
    return build(recipe or parse(_formula(text), table)[0], table, units, table.columns)


def _without_intercept(design: Design) -> tuple[list[str], Array]:
    kept = [j for j in range(len(design.columns)) if j != design.intercept]
    return [design.columns[j] for j in kept], design.X[:, kept]
