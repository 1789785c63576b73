"""The covariates of the periods after a panel's last, read as the fit's own table was."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing, unknown
from bayesar.inputs.formula import build, parse
from bayesar.inputs.formula_trust import require_harmless
from bayesar.inputs.panel.periods import as_periods, in_order, order_is_known, require_consecutive
from bayesar.inputs.panel.prepare import covariates, row_sums_of
from bayesar.inputs.panel.rows import long_frame, rows_by_place
from bayesar.inputs.panel_layout import PanelLayout
from bayesar.inputs.prepare import Inputs, complete_rows
from bayesar.inputs.relearning import fitted_recipe
from bayesar.inputs.row_sums import with_row_sums
from bayesar.inputs.weights.align import aligned_weights
from bayesar.inputs.weights.ids import rows_of
from bayesar.inputs.weights.rules import is_rule
from bayesar.linalg import Array


def future_covariates(
    old: Inputs, data: Any, weights: dict[str, Any], trusted: bool
) -> tuple[PanelLayout, Array]:
    """Return the new periods' layout, and their columns of X without any past outcomes."""
    fitted, reading = old.layout, old.reading
    assert fitted is not None
    frame = long_frame(data, reading.ids, fitted.panel.time)
    _require_the_fits_weights(old, weights)
    column = as_periods(frame[fitted.panel.time])
    periods = _later_periods(fitted, column)
    period = periods.get_indexer(column)
    frame, period = frame[period >= 0], period[period >= 0]
    named, distinct = pd.factorize(frame[reading.ids])
    if (places := rows_of(pd.Index(np.asarray(distinct)), fitted.units)).min() < 0:
        raise InputError(
            f"A panel predicts its own units, and {listing(distinct[places < 0])} was not in the "
            "fit. Remove its rows."
        )
    layout, rows = (
        replace(fitted, periods=periods),
        rows_by_place(places[named], period, fitted.units, periods),
    )
    for name in reading.variables.keys() - set(frame.columns):
        raise unknown("column", name, frame.columns)
    table = frame[list(reading.variables)].iloc[rows.ravel()].reset_index(drop=True)
    complete_rows(table, layout.rows, "integrate")

    if old.recipe is not None or old.table is not None:
        recipe = fitted_recipe(old, trusted)
    else:  # The terms are plain columns, so there is nothing to learn.
        if not trusted:
            require_harmless(reading.formula, [*frame.columns, reading.outcome])
        terms = " + ".join(["1", *(f"`{name}`" for name in reading.variables)])
        plain = table.assign(no_outcome_=0.0)
        recipe = build(
            parse(f"no_outcome_ ~ {terms}", plain)[0], plain, layout.rows, plain.columns
        ).recipe
    both = (
        table
        if old.table is None
        else pd.concat([old.table[table.columns], table], ignore_index=True)
    )
    design = build(recipe, both, both.index, frame.columns, np.zeros(len(both), bool))
    own = [design.columns.index(label[5:-1]) for label in old.formula_labels]
    before = design.X[: len(both) - len(table), own]
    if len(before) and not np.allclose(before, old.X[:, : len(own)], 1e-9, 1e-12):
        raise InputError(
            "A term of the formula depends on the table's other rows, so it would mean something "
            "else here. Make it a column of the data, or use center() or scale()."
        )
    W = old.weights["W"]
    X, labels = covariates(replace(design, X=design.X[len(before) :]), layout, W, old.durbin_terms)
    if reading.row_sums:
        X, labels = with_row_sums(X, labels, row_sums_of(W, layout))
    return layout, X[:, [labels.index(label) for label in old.labels if label in labels]]


def _later_periods(fitted: PanelLayout, column: pd.Series) -> pd.Index:
    given, last = in_order(column), fitted.periods[-1]
    if isinstance(column.dtype, pd.CategoricalDtype) and last in column.cat.categories:
        order = column.cat.categories
    elif (given.dtype.kind in "iuf") == (fitted.periods.dtype.kind in "iuf") and (
        given.dtype.kind == "M"
    ) == (fitted.periods.dtype.kind == "M"):
        column = pd.Series(fitted.periods.append(given), name=column.name)
        order = in_order(column)
    else:
        raise InputError(
            f"The periods in {column.name!r} must be of the fit's kind, like {last!r}."
        )
    is_later = order.get_indexer(given) > order.get_loc(last)
    if not (isinstance(column.dtype, pd.CategoricalDtype) or order_is_known(order)):
        is_later = ~given.isin(fitted.periods)
    later = given[is_later]
    if later.empty:
        raise InputError(
            f"The table has no period after {last}, the fit's last. Add rows for the periods to "
            "predict, with their covariates."
        )
    if fitted.panel.dynamic or fitted.fixes_periods:
        subject = "Predicting a dynamic panel, or one with period effects,"
        known = fitted.periods if len(fitted.periods) > 1 else order[: order.get_loc(last) + 1]
        if len(known) < 2:
            raise InputError(
                f"{subject} needs the spacing of the periods. Include the rows of the period "
                f"before {last} in the table."
            )
        require_consecutive(known[-2:].append(later).rename(column.name), column, subject, True)
    return later


def _require_the_fits_weights(old: Inputs, weights: dict[str, Any]) -> None:
    """Weights need not be given. Any that are must be the fit's, as a rule is taken to be."""
    assert old.layout is not None
    units, reading = old.layout.units, old.reading
    for name, source in weights.items():
        if source is None or is_rule(source):
            continue
        keep = np.ones(len(units), bool)
        own, how = old.weights.get(name, old.weights["W"]), reading.standardize
        try:
            given = aligned_weights(source, name, units, reading.ids, keep, how, None)[0]
        except InputError:  # They may have units that the fit dropped.
            given = 0 * own
        if abs(given - own).max() > 1e-9 * abs(own).max():
            raise InputError(f"A panel predicts with the weights of its fit. Leave out {name}.")
