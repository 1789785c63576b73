"""A table of old and new units, read as a fitted model's own table was."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, collected_warnings, listing, unknown, warn
from bayesar.inputs.formula import (
    Design,
    as_frame,
    build,
    names_on_the_left,
    parse,
    terms_by_variable,
)
from bayesar.inputs.formula_trust import require_harmless
from bayesar.inputs.prepare import Inputs, complete_rows, units_of
from bayesar.inputs.recipe import Recipe
from bayesar.inputs.relearning import checked_recipe, fitted_recipe
from bayesar.inputs.row_sums import LABEL, row_sums_in, with_row_sums
from bayesar.inputs.tables.delimited import loose
from bayesar.inputs.variances import checked_weights, weights_column
from bayesar.inputs.weights.align import aligned_weights
from bayesar.inputs.weights.matching import read_for_table
from bayesar.inputs.weights.numbering import Evidence
from bayesar.inputs.weights.places import places_of
from bayesar.inputs.weights.reading import rows_sum_to_one
from bayesar.inputs.weights.rules import columns_needed, is_open_band, uses_distances
from bayesar.linalg import Array

_FEWEST_LINKS = 20
#: A covariate that matches a smaller share of the units may do so by chance.
_LEAST_MATCHED = 0.8


def with_outcome(formula: str, data: Any) -> pd.DataFrame:
    """Return the table, with a column of NaN for the outcome if it has none."""
    frame = as_frame(data)
    absent = [name for name in names_on_the_left(formula, frame.columns) if name not in frame]
    for name in absent:
        if alike := [own for own in frame.columns if loose(own) == loose(name)]:
            warn(
                f"The table has no column {name!r}, so no outcome is taken as known. If "
                f"{alike[0]!r} is that outcome, rename it."
            )
    return frame.assign(**dict.fromkeys(absent, np.nan))


def extended(
    old: Inputs, data: Any, needed: Sequence[str] = (), *, weights: Mapping[str, Any], trusted: bool
) -> Inputs:
    """Read a table of old and new units. In the result, y is NaN for the new ones.
    `trusted` says whether a formula from a saved file may run any code.
    """
    reading, frame = old.reading, as_frame(data)
    if old.recipe is None and not trusted:
        require_harmless(reading.formula, frame.columns)
    parsed, used = parse(reading.formula, frame)
    needed = [*needed, *_columns_of_options(old)]
    needed += old.response.columns_needed(frame) if old.response else []
    for name in set(needed) - set(frame.columns):
        raise unknown("column", name, frame.columns)
    units = units_of(frame, reading.ids)
    # The fit's coordinates are required only by a rule. Weights of other kinds do without them.
    named = reading.coords or reading.lonlat or []
    if set(named) <= set(frame.columns) or any(map(uses_distances, weights.values())):
        places = places_of(frame, reading.coords, reading.lonlat)
    else:
        places = places_of(frame)
    needed = [*needed, *columns_needed(weights.values(), places)]
    covariates = terms_by_variable(parsed, used, frame.columns)
    keep = complete_rows(frame[list(dict.fromkeys([*covariates, *needed]))], units, reading.missing)
    if not keep.all():
        warn(f"Rows dropped for missing covariates: {listing(units[~keep])}.")
    table = frame.loc[keep, used].reset_index(drop=True)
    new = table.isna().any(axis=1).to_numpy()
    if not new.any():
        raise InputError(
            f"The outcome {reading.outcome!r} is missing for no unit. Set it to NaN for the units "
            "to predict. For a scenario, leave its column out, so that no outcome is known."
        )
    if response := old.response:
        table = response.coded(parsed, table, units[keep])[1]
    design = _design(old, parsed, table, new, units[keep], frame.columns)
    if response:
        response, y = response.checked(design.y, design.outcome, frame[keep], units[keep])
        design = replace(design, y=y)

    matrices, notes = {}, [f"{new.sum():,} new units, given {(~new).sum():,} observed."]
    evidence = Evidence.of(places, design.y, design.X, keep)
    for name, source in weights.items():
        if is_open_band(source):  # A distance found afresh would make another model.
            source = reading.bands.get(name, source)
        source = read_for_table(source, name, frame, reading.ids)
        matrices[name], about = aligned_weights(
            source, name, units, reading.ids, keep, reading.standardize, evidence, reading.missing
        )
        if rows_sum_to_one(matrices[name]) != (were := rows_sum_to_one(old.weights[name])):
            raise InputError(
                f"The rows of {name} {'summed' if were else 'did not sum'} to one in the fit, but "
                f"these {'do not' if were else 'do'}. Scale the weights as they were for the fit."
            )
        notes += about + _differences(old, name, matrices[name], design)
    lagged = [j for j, name in enumerate(design.columns) if f"gamma[{name}]" in old.labels]
    X = np.hstack([design.X, matrices["W"] @ design.X[:, lagged]])
    if reading.row_sums:
        X = with_row_sums(X, [label for label in old.labels if label != LABEL], matrices["W"])[0]
    changed = {"units": units[keep], "kept": keep, "weights": matrices, "notes": notes}
    changed |= _options(old, frame[keep], units[keep], trusted or old.recipe is not None, new.all())
    return replace(old, y=design.y, X=X, geometry=None, table=None, response=response, **changed)


def _columns_of_options(old: Inputs) -> list[Any]:
    """Return the columns that the case weights, the variance and the instruments are made from."""
    columns = [] if old.case_weights is None else [old.reading.case_weights]
    if columns == [None]:
        raise InputError(
            "The fit's case weights were not a column of the data, so these units have none. Fit "
            "the model with case_weights= naming a column."
        )
    terms = [old.variance, old.endogeneity and old.endogeneity.outside]
    return columns + [name for own in terms if own for name in own.columns]


def _options(
    old: Inputs, frame: pd.DataFrame, units: pd.Index, trusted: bool, is_scenario: bool
) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if old.case_weights is not None:
        column = weights_column(old.reading.case_weights, frame)
        options["case_weights"] = checked_weights(column, units)
    if old.variance:
        options["variance"] = old.variance.for_units(frame, units, trusted)
    if found := old.endogeneity:
        outside = found.outside.for_units(frame, units, trusted)
        options["endogeneity"] = replace(found, outside=outside, is_intervention=bool(is_scenario))
    return options


def _same_units(old: Inputs, design: Design) -> tuple[Array, Array]:
    """Return the rows of the fit and of the new table that are for the same units.

    The table may have other ids. So they are recognised by their outcomes, or if none is known, by
    the covariate that matches most of them.
    """

    def matched(before: Array, after: Array) -> tuple[Array, Array]:
        own, theirs = (pd.Series(v).dropna().drop_duplicates(keep=False) for v in (before, after))
        _, first, second = np.intersect1d(own, theirs, return_indices=True)
        return own.index[first].to_numpy(), theirs.index[second].to_numpy()

    found = matched(old.y, design.y)
    if old.response:  # Equal counts or limits do not show that two rows are for one unit.
        found = found[0][:0], found[1][:0]
    if old.response or np.isnan(design.y).all():
        options = map(matched, old.X.T, design.X.T)
        best = max(options, key=lambda rows: len(rows[0]), default=found)
        return best if len(best[0]) > _LEAST_MATCHED * min(len(old.y), len(design.y)) else found
    return found


def _differences(old: Inputs, name: str, W: sparse.csr_array, design: Design) -> list[str]:
    """Warn if the links among the fit's units differ much from those that were fitted."""
    (rows, now), new_share = _same_units(old, design), np.isnan(design.y).mean()
    new_share = new_share if new_share < 1 else 1 - len(now) / len(design.y)
    before, after = old.weights[name][rows][:, rows], W[now][:, now]
    kept = after.multiply(before != 0)
    if before.nnz < _FEWEST_LINKS:
        return []
    # New units may displace their share of the nearest neighbours.
    if (lost := 1 - kept.nnz / before.nnz) > new_share + 0.1:
        message = (
            f"{lost:.0%} of the fit's links are not in this {name}. Weights with no ids must have "
            "their rows in the order of the table's."
        )
    elif (
        not rows_sum_to_one(W)
        and abs(np.log(ratio := abs(kept).sum() / abs(before.multiply(after != 0)).sum())) > 0.2
    ):
        message = f"This {name} has {ratio:.3g} times the fit's weights. Scale it as for the fit."
    else:
        return []
    warn(message)
    return [message]


def _design(
    old: Inputs, parsed: Any, table: pd.DataFrame, new: Any, units: pd.Index, columns: pd.Index
) -> Design:
    if old.recipe is not None or old.table is not None:
        recipe = fitted_recipe(old, trusted=True)  # Its formula has been checked by now.
    elif new.all():
        ones = table.assign(**dict.fromkeys(table.columns[table.isna().all()], 1.0))
        recipe = checked_recipe(old, build(parsed, ones, units, columns))
    else:
        recipe = checked_recipe(old, build(parsed, table[~new], units[~new], columns))
    whole = build(recipe, table, units, columns, ~new)
    # Some of the rows must give the same columns when they are alone.
    some = np.arange(len(new)) < (len(new) + 1) // 2 if new.all() else ~new
    with collected_warnings():
        alone = build(recipe, table[some], units[some], columns, ~new[some]).X
    differs = (np.abs(alone - whole.X[some]) > 1e-9 * np.abs(alone).max(axis=0)).any(axis=0)
    if differs.any():
        raise InputError(
            f"{whole.columns[differs.argmax()]!r} depends on the table's other rows, so it would "
            "mean something else here. Make it a column of the data, or use center() or scale(), "
            "which keep the fit's numbers."
        )
    if not new.all():
        _require_outcome_by_row(recipe, table[~new], units[~new], columns, whole)
    return whole


def _require_outcome_by_row(
    recipe: Recipe, known: pd.DataFrame, units: pd.Index, columns: pd.Index, whole: Design
) -> None:
    """Refuse an outcome such as y - y.mean(), which changes when a row is repeated."""
    rows, y = np.append(np.arange(len(known)), 0), whole.y[~np.isnan(whole.y)]
    with collected_warnings():
        again = build(recipe, known.iloc[rows], units[rows], columns).y[:-1]
    if np.abs(again - y).max() > 1e-9 * np.abs(y).max():
        raise InputError(
            f"{whole.outcome!r} depends on the table's other rows, so it would mean something else "
            "here. Make it a column of the data, or use center() or scale()."
        )


def warn_of_new_row_sums(old: Inputs, new: Inputs, rho: float, y: Array) -> list[str]:
    """Warn of units to predict whose row sums are unlike any that the fit could learn from.

    Their predictions then depend on the origin of y. An island is one, if no observed unit is.
    `y` is the fit's outcome, or for a latent outcome a rough value of z.
    """
    seen, y = old.observed, y[old.observed]
    if (combination := row_sums_in(old.X[seen], old.weights["W"][seen])) is None:
        return []
    gaps = new.weights["W"].sum(axis=1) - new.X @ combination
    if not (doubtful := (np.abs(gaps * rho * y.mean()) > y.std()) & ~new.observed).any():
        return []
    message = (
        f"The weights of units {listing(new.units[doubtful])} have sums unlike those of the fit's "
        "units, as an island's are. Their predictions depend on the origin of the outcome, which "
        "is far from its mean. Link them to some units, or centre the outcome."
    )
    if old.response and old.response.family == "poisson":
        message += " For counts, that means an offset that is the log of the expected count."
    warn(message)
    return [message]
