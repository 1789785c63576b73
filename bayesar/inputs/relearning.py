"""The factors' levels and the transforms' numbers, for a posterior that came from a file.

A file holds data and no code, so these are computed again, and must reproduce the fit's columns.
"""

from typing import Any

import numpy as np

from bayesar.errors import InputError, collected_warnings
from bayesar.inputs.formula import Design, build, parse
from bayesar.inputs.formula_trust import require_harmless
from bayesar.inputs.prepare import Inputs
from bayesar.inputs.recipe import Recipe


def fitted_recipe(old: Inputs, trusted: bool) -> Recipe:
    """Return the model's own recipe, or learn it from the table that its file holds."""
    if old.recipe is not None:
        return old.recipe
    table: Any = old.table
    if not trusted:
        require_harmless(old.reading.formula, table.columns)
    with collected_warnings():
        parsed, _ = parse(old.reading.formula, table)
        return checked_recipe(old, build(parsed, table, old.units, table.columns, old.observed))


def checked_recipe(old: Inputs, design: Design) -> Recipe:
    """Return the recipe of a design, if it has the fit's levels and transforms."""
    labels = [f"beta[{name}]" for name in design.columns]
    if old.layout and old.intercept is None:
        labels = [label for label in labels if label != "beta[Intercept]"]
    same = labels == old.formula_labels
    if same and old.reading.learnt:
        ours, theirs = (
            np.sort(np.column_stack(pair), axis=0)
            for pair in ((design.X, design.y), (old.formula_columns(design.columns), old.y))
        )
        same = ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-8, 1e-10, True)
    if not same:
        raise InputError(
            "This posterior's file does not hold its table, so its factors' levels and its "
            "transforms are learnt again from the units with an outcome, and those give other "
            "ones. Give the outcome for just the units of the fit, or fit the model again."
        )
    return design.recipe
