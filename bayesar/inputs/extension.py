"""A table of old and new units, read as a fitted model's own table was."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, listing, unknown, warn
from bayesar.inputs.formula import Design, as_frame, build, parse, terms_using
from bayesar.inputs.formula_trust import require_harmless
from bayesar.inputs.prepare import Inputs, complete_rows, units_of
from bayesar.inputs.weights.align import aligned_weights
from bayesar.inputs.weights.matching import read_for_table
from bayesar.inputs.weights.numbering import Evidence
from bayesar.inputs.weights.places import places_of
from bayesar.inputs.weights.reading import rows_sum_to_one
from bayesar.inputs.weights.rules import columns_needed, is_open_band, uses_distances
from bayesar.linalg import Array

_FEWEST_LINKS = 20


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
    covariates = [name for name in used if terms_using(parsed.rhs, name, frame.columns)[1]]
    keep = complete_rows(frame[list(dict.fromkeys([*covariates, *needed]))], units, reading.missing)
    if not keep.all():
        warn(f"Rows dropped for missing covariates: {listing(units[~keep])}.")
    table = frame.loc[keep, used].reset_index(drop=True)
    new = table.isna().any(axis=1).to_numpy()
    if new.all() or not new.any():
        raise InputError(
            f"The outcome {reading.outcome!r} is missing for {'every' if new.all() else 'no'} "
            "unit. Give the old and the new units together, with the outcome missing (NaN) for "
            "the new."
        )
    design = _design(old, parsed, table, new, units[keep], frame.columns)

    matrices, notes = {}, [f"{new.sum():,} new units, given {(~new).sum():,} observed."]
    observed = keep.copy()
    observed[keep] = ~new
    evidence = Evidence(places, design.y[~new], design.X[~new], observed)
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
        notes += about + _differences(old, name, matrices[name], np.where(new, np.nan, design.y))
    lagged = [j for j, name in enumerate(design.columns) if f"gamma[{name}]" in old.labels]
    X = np.hstack([design.X, matrices["W"] @ design.X[:, lagged]])
    y = np.where(new, np.nan, design.y)
    return replace(old, y=y, X=X, units=units[keep], kept=keep, weights=matrices, notes=notes)


def _differences(old: Inputs, name: str, W: sparse.csr_array, y: Array) -> list[str]:
    """Warn if the links among the fit's units differ much from those that were fitted.

    The fit's units are recognised by their outcomes, since the new table may have other ids.
    """
    own, theirs = (pd.Series(values).dropna().drop_duplicates(keep=False) for values in (old.y, y))
    _, first, second = np.intersect1d(own, theirs, return_indices=True)
    rows, now = own.index[first], theirs.index[second]
    before, after = old.weights[name][rows][:, rows], W[now][:, now]
    kept = after.multiply(before != 0)
    if before.nnz < _FEWEST_LINKS:
        return []
    # New units may displace their share of the nearest neighbours.
    if (lost := 1 - kept.nnz / before.nnz) > np.isnan(y).mean() + 0.1:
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
    recipe = old.recipe or _learnt_again(old, build(parsed, table[~new], units[~new], columns))
    alone = build(recipe, table[~new], units[~new], columns)
    donor = int(new.argmin())
    recipe = replace(recipe, stand_ins=np.where(new, donor, np.arange(len(new))))
    whole = build(recipe, table.fillna(table.iloc[donor]), units, columns)
    both = [np.column_stack([design.X, design.y]) for design in (alone, whole)]
    differs = (np.abs(both[0] - both[1][~new]) > 1e-9 * np.abs(both[0]).max(axis=0)).any(axis=0)
    if differs.any():
        raise InputError(
            f"{[*whole.columns, whole.outcome][differs.argmax()]!r} depends on the table's other "
            "rows, so it would mean something else here. Make it a column of the data, or use "
            "center() or scale(), which keep the fit's numbers."
        )
    return whole


def _learnt_again(old: Inputs, design: Design) -> Any:
    """The recipe for a posterior from a file, which does not store its transforms' numbers.

    They are computed again from the observed rows, and must reproduce the fit's columns.
    """
    labels = [f"beta[{name}]" for name in design.columns]
    same = labels == [label for label in old.labels if label.startswith("beta[")]
    if same and old.reading.learnt:
        ours, theirs = (
            np.sort(np.column_stack([part.X[:, : len(labels)], part.y]), axis=0)
            for part in (design, old)
        )
        same = ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-8, 1e-10)
    if not same:
        raise InputError(
            "This posterior is from a file, so its factors' levels and its transforms are learnt "
            "again from the units with an outcome, and those give other ones. Give the outcome for "
            "just the units of the fit."
        )
    return design.recipe
