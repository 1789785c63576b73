"""A panel's table and weights, as arrays with a row for each unit and period."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, listing, warn
from bayesar.inputs.durbin import durbin_columns
from bayesar.inputs.formula import Design, build, names_on_the_left, parse, terms_by_variable
from bayesar.inputs.limits import require_within
from bayesar.inputs.panel.identification import dummy_warnings, require_identified
from bayesar.inputs.panel.periods import as_periods, in_order, require_consecutive
from bayesar.inputs.panel.rows import long_frame, rows_by_place
from bayesar.inputs.panel_layout import EachPeriod, Panel, PanelLayout
from bayesar.inputs.prepare import Inputs, Reading, check_keywords, complete_rows
from bayesar.inputs.row_sums import lacks_row_sums, with_row_sums
from bayesar.inputs.terms import warn_of_a_lost_power
from bayesar.inputs.weights.align import DROPPING_BIASES, aligned_weights
from bayesar.inputs.weights.ids import rows_of
from bayesar.inputs.weights.matching import read_for_table
from bayesar.inputs.weights.numbering import Evidence
from bayesar.inputs.weights.places import places_of
from bayesar.inputs.weights.rules import band_for, columns_needed, is_open_band, is_rule
from bayesar.linalg import Array

#: The labels of a unit's own last outcome and of its neighbours'. They are the last columns of X.
PAST = ["psi", "eta"]


def prepare_panel(
    formula: str,
    data: Any,
    *,
    panel: Panel,
    weights: Mapping[str, Any],
    spatial: Sequence[str],
    durbin: bool | Sequence[str],
    ids: Any,
    standardize: bool | str,
    missing: str,
    coords: Sequence[str] | None,
    lonlat: Sequence[str] | None,
    row_sums: bool,
) -> Inputs:
    check_keywords(missing, row_sums, standardize)
    if panel.spatial_effects and "lam" not in spatial:
        raise InputError(
            "spatial_effects=True is for SEM and SARAR, which have a lam. Leave it out."
        )
    frame = long_frame(data, ids, panel.time)
    require_within("units", len(frame), "The data has")
    parsed, used = parse(formula, frame)
    warn_of_a_lost_power(formula)
    layout, rows = _laid_out(frame, ids, panel)
    first, variables = frame.iloc[rows[:, 0]], terms_by_variable(parsed, used, frame.columns)
    places = places_of(first, coords, lonlat)
    table = _by_unit_and_period(frame[used], rows, names_on_the_left(formula, frame.columns), panel)
    # A dynamic panel's missing outcomes have a message of their own.
    skips_outcome = missing == "integrate" or (panel.dynamic and missing != "drop")
    required = table[list(variables)] if skips_outcome else table
    complete = complete_rows(required, layout.rows, missing)
    keep, all_units = layout.by_period(complete).all(axis=1), layout.units
    keep &= complete_rows(first[list(columns_needed(weights.values(), places))], all_units, missing)
    if not keep.any():
        raise InputError("No unit is complete in every period. Use fewer periods or covariates.")
    layout, rows = replace(layout, units=all_units[keep]), rows[keep]
    notes = [
        f"{len(rows):,} units in {rows.shape[1]:,} periods, from {layout.periods[0]} to "
        f"{layout.periods[-1]}."
    ]
    if not keep.all():
        notes.append(
            f"Units dropped in every period: {listing(all_units[~keep])}. {DROPPING_BIASES}"
        )
        warn(notes[-1])

    table = table[np.repeat(keep, rows.shape[1])].reset_index(drop=True)
    observed = table.notna().all(axis=1).to_numpy()
    notes += _on_missing_outcomes(layout, observed)
    if panel.dynamic:
        notes.append(f"The outcomes of {layout.periods[0]} serve only as the next period's past.")
        later = np.arange(len(table)) % rows.shape[1] > 0
        initial, table, observed = (
            table[~later],
            table[later].reset_index(drop=True),
            observed[later],
        )
        layout = replace(layout, periods=layout.periods[1:])
    design = build(parsed, table, layout.rows, frame.columns, observed)
    starts = slice(None, None, len(layout.periods))
    evidence, matrices = Evidence.of(places, design.y[starts], design.X[starts], keep), {}
    for name, source in weights.items():
        source = band_for(source, places, all_units, keep) if is_open_band(source) else source
        source = read_for_table(source, name, first, ids)
        matrices[name], about = aligned_weights(
            source, name, all_units, ids, keep, standardize, evidence, missing
        )
        notes += about + _on_the_order(source, name, all_units)

    W, lagged = matrices["W"], [design.columns[j] for j in durbin_columns(design, durbin)]
    X, labels = covariates(design, layout, W, lagged)
    if added := bool(row_sums) and row_sums_matter(X, W, layout):
        X, labels = with_row_sums(X, labels, row_sums_of(W, layout))
    elif row_sums:
        notes.append("The row sums of W add nothing to X and the effects, so they were not added.")
    y = design.y
    if panel.dynamic:
        start = build(design.recipe, initial, layout.units, frame.columns).y
        before = np.column_stack([start, layout.by_period(y)[:, :-1]]).ravel()
        X, labels = np.column_stack([X, before, EachPeriod(W) @ before]), labels + PAST
    require_identified(X, y, W if spatial else None, labels, layout, design)
    for warning in dummy_warnings(X, layout, bool(spatial)):
        notes.append(warning)
        warn(warning)

    coords, lonlat = (None if own is None else list(places.columns) for own in (coords, lonlat))
    how = formula, ids, standardize, missing, design.outcome, design.learnt, coords, lonlat
    is_plain = not design.learnt and set(design.columns) - {"Intercept"} == set(variables)
    return Inputs(
        y,
        X,
        labels,
        labels.index("beta[Intercept]") if "beta[Intercept]" in labels else None,
        layout.rows,
        np.ones(len(y), bool),
        matrices,
        notes,
        Reading(*how, {}, variables, added),
        design.recipe,
        None if places.geometry is None else places.geometry[keep],
        None if is_plain else table,
        layout=layout,
        dropped_geometry=None if places.geometry is None or keep.all() else places.geometry[~keep],
    )


def _laid_out(frame: pd.DataFrame, ids: Any, panel: Panel) -> tuple[PanelLayout, Array]:
    """Return the units in the order of their first rows, the periods, and the row of each pair."""
    unit, units = pd.factorize(frame[ids])
    column = as_periods(frame[panel.time])
    layout = PanelLayout(panel, pd.Index(np.asarray(units), name=ids), in_order(column))
    count, least = len(layout.periods), 2 + (panel.dynamic and layout.fixes_units)
    if count < least:
        way_out = "Leave out panel=." if count == 1 else "Leave out dynamic=True."
        raise InputError(
            f"This panel needs at least {least} periods, and {panel.time!r} has only "
            f"{listing(layout.periods)}. {way_out}"
        )
    rows = rows_by_place(unit, layout.periods.get_indexer(column), layout.units, layout.periods)
    if panel.dynamic:
        require_consecutive(layout.periods, column, "A dynamic panel")
    return layout, rows


def _by_unit_and_period(
    frame: pd.DataFrame, rows: Array, outcome: list[str], panel: Panel
) -> pd.DataFrame:
    """Put the rows in order. In a dynamic panel, the first period's covariates are not read."""
    sources = np.column_stack([rows[:, 1], rows[:, 1:]]) if panel.dynamic else rows
    table = frame.iloc[sources.ravel()].reset_index(drop=True)
    for name in frame.columns.intersection(outcome):
        table[name] = frame[name].iloc[rows.ravel()].reset_index(drop=True)
    return table


def _on_the_order(source: Any, name: str, units: pd.Index) -> list[str]:
    if is_rule(source):
        return []
    by_position = source.ids is None or (
        source.default_labels and rows_of(source.ids, units).max() < 0
    )
    note = (
        f"{name} has no ids, so its rows were taken to be the units in the order in which they "
        f"first appear in the data: {listing(units, 3)}."
    )
    return [note] * bool(by_position)


def _on_missing_outcomes(layout: PanelLayout, observed: Array) -> list[str]:
    if observed.all():
        return []
    if layout.panel.dynamic or not observed.any():
        raise InputError(
            f"The outcome is missing for {listing(layout.rows[~observed])}. In a dynamic panel "
            "that is a gap, which missing='integrate' cannot fill. Use the periods on one side of "
            "it, or missing='drop' to remove those units."
            if observed.any()
            else "The outcome is missing in every row: there is nothing to fit."
        )
    seen = layout.by_period(observed)
    for fixed, names, axis in (
        (layout.fixes_units, layout.units, 1),
        (layout.fixes_periods, layout.periods, 0),
    ):
        if fixed and (empty := names[~seen.any(axis=axis)]).size:
            raise InputError(
                f"There is no outcome at all for {listing(empty)} in {names.name!r}, so its fixed "
                "effect cannot be estimated. Remove its rows, or use effects='random'."
            )
    return [f"Outcomes that are missing, and integrated out: {listing(layout.rows[~observed])}."]


def covariates(
    design: Design, layout: PanelLayout, W: sparse.csr_array, lagged: Sequence[str]
) -> tuple[Array, list[str]]:
    """Return X with its Durbin terms, and its labels. Fixed effects take the intercept's place."""
    fixed = layout.has_fixed_effects
    kept = [j for j in range(len(design.columns)) if not (fixed and j == design.intercept)]
    lags = EachPeriod(W) @ design.X[:, list(map(design.columns.index, lagged))]
    labels = [f"beta[{design.columns[j]}]" for j in kept] + [f"gamma[{name}]" for name in lagged]
    return np.hstack([design.X[:, kept], lags]), labels


def row_sums_of(W: sparse.csr_array, layout: PanelLayout) -> Array:
    """Return a column with each row's sum of weights, which serves for W in `inputs.row_sums`."""
    return np.repeat(W.sum(axis=1), len(layout.periods))[:, None]


def row_sums_matter(X: Array, W: sparse.csr_array, layout: PanelLayout) -> bool:
    if layout.fixes_units:
        return False
    X = np.column_stack([X, np.ones(len(X))]) if layout.fixes_periods else X
    return lacks_row_sums(X, row_sums_of(W, layout), None, np.ones(len(X), bool))
