"""Everything that a model is given, as arrays that are known to be sound."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, listing, unknown, warn
from bayesar.inputs.durbin import durbin_columns, without_aliased_lag
from bayesar.inputs.endogeneity import Endogeneity, InstrumentsGiven
from bayesar.inputs.formula import as_frame, build, names_on_the_left, parse, terms_by_variable
from bayesar.inputs.identification import require_identified
from bayesar.inputs.limits import require_within
from bayesar.inputs.panel_layout import PanelLayout
from bayesar.inputs.recipe import Recipe
from bayesar.inputs.response import Response
from bayesar.inputs.row_sums import LABEL, NAME, lacks_row_sums, with_row_sums
from bayesar.inputs.terms import Terms, columns_used, warn_of_a_lost_power
from bayesar.inputs.variances import checked_variance_terms, checked_weights, weights_column
from bayesar.inputs.weights.align import DROPPING_BIASES, aligned_weights
from bayesar.inputs.weights.ids import require_unique
from bayesar.inputs.weights.matching import read_for_table
from bayesar.inputs.weights.numbering import Evidence
from bayesar.inputs.weights.places import places_of
from bayesar.inputs.weights.rules import band_for, columns_needed, is_open_band
from bayesar.linalg import Array

MISSING = ("raise", "drop", "integrate")


@dataclass(frozen=True)
class Reading:
    """How a table and its weights were read, so that a larger one can be read alike."""

    formula: str
    ids: Any
    standardize: bool | str
    missing: str
    outcome: str
    #: The transforms that took numbers from the data.
    learnt: list[str]
    #: The two columns that hold the units' places, if the user named any.
    coords: list[Any] | None = None
    lonlat: list[Any] | None = None
    #: For W or M given as "band", the rule with the distance that was found, like "band:2000.0".
    bands: dict[str, str] = field(default_factory=dict)
    #: The data's columns on the right side of the formula, each with the terms that it enters.
    variables: dict[str, list[str]] = field(default_factory=dict)
    #: Whether `row_sums=True` added a column to X.
    row_sums: bool = False
    #: True for a file of format 1, whose default priors were centred only by way of an intercept.
    has_format_1_priors: bool = False
    #: The column of case weights, if they were given by name.
    case_weights: Any = None


@dataclass(frozen=True)
class Inputs:
    #: It is NaN for a unit whose outcome is to be integrated out, or predicted.
    y: Array
    X: Array
    #: A label for each column of X: `beta[...]`, then the Durbin terms' `gamma[...]`.
    labels: list[str]
    intercept: int | None
    units: pd.Index
    #: Which rows of the user's table these are.
    kept: Array
    weights: dict[str, sparse.csr_array]
    notes: list[str]
    reading: Reading
    #: It is None for a model loaded from a saved file.
    recipe: Recipe | None = None
    geometry: Any = None
    #: The columns that the formula uses. They are not kept if X holds just those, as they are.
    table: pd.DataFrame | None = None
    #: How a binary, censored or count outcome was read. It is None for any other.
    response: Response | None = field(default=None, kw_only=True)
    #: What the arguments `case_weights`, `variance` and `instruments` gave.
    case_weights: Array | None = None
    variance: Terms | None = None
    endogeneity: Endogeneity | None = None
    #: In a panel, `units` names each row by its unit and period, and the weights are for one
    #: period.
    layout: PanelLayout | None = None
    #: The shapes of the units that missing="drop" removed, which maps mark as such.
    dropped_geometry: Any = None

    @property
    def durbin_terms(self) -> list[str]:
        return [label[6:-1] for label in self.labels if label.startswith("gamma[")]

    @property
    def observed(self) -> Array:
        """Which units have an outcome."""
        return ~np.isnan(self.y)

    def formula_columns(self, names: Sequence[str]) -> Array:
        """Return these columns of X, with ones for an intercept that fixed effects replaced."""
        labels = [f"beta[{name}]" for name in names]
        columns = [self.X[:, self.labels.index(k)] if k in self.labels else 1.0 for k in labels]
        return np.transpose([np.broadcast_to(column, len(self.y)) for column in columns])

    @property
    def formula_labels(self) -> list[str]:
        """The labels of the columns that the formula makes."""
        labels = [label for label in self.labels if label.startswith("beta[")]
        return [label for label in labels if not (self.reading.row_sums and label == LABEL)]


def prepare(
    formula: str,
    data: Any,
    needed: Sequence[str] = (),
    *,
    weights: Mapping[str, Any],
    spatial: Sequence[str],
    durbin: bool | Sequence[str],
    ids: str | None,
    standardize: bool | str,
    missing: str,
    coords: Sequence[str] | None = None,
    lonlat: Sequence[str] | None = None,
    row_sums: bool = False,
    case_weights: Any = None,
    variance: str | None = None,
    instruments: Any = None,
    response: Response | None = None,
) -> Inputs:
    """Check a model's table and weights, and return them as aligned arrays.

    `needed` names any columns outside the formula that a complete row must have too.
    """
    check_keywords(missing, row_sums, standardize)
    frame = as_frame(data)
    parsed, used = parse(formula, frame)
    warn_of_a_lost_power(formula)
    require_within("units", len(frame), "The data has")
    units, places = units_of(frame, ids), places_of(frame, coords, lonlat)
    variables = terms_by_variable(parsed, used, frame.columns)
    outcome = (
        []
        if variance is instruments is case_weights is None
        else names_on_the_left(formula, frame.columns)
    )
    in_variance = [] if variance is None else columns_used("variance=", variance, frame, outcome)
    given = (
        None if instruments is None else InstrumentsGiven.of(instruments, frame, variables, outcome)
    )
    weights_name = case_weights if pd.api.types.is_scalar(case_weights) else None
    needed = [*needed, *columns_needed(weights.values(), places), *in_variance]
    needed += [*(given.columns if given else []), *[weights_name] * (weights_name is not None)]
    needed += response.columns_needed(frame) if response else []
    for name in set(needed) - set(frame.columns):
        raise unknown("column", name, frame.columns)
    required = [*(variables if missing == "integrate" else used), *needed]
    keep = complete_rows(frame.loc[:, frame.columns.isin(required)], units, missing)
    if case_weights is not None:
        column = weights_column(case_weights, frame)
        keep = keep & complete_rows(column.to_frame(), units, missing)
        if outcome == [weights_name]:  # As the denominator of a rate, it would be right.
            warn(
                f"The case weights are the outcome's own column, {weights_name!r}, which biases "
                "the fit."
            )
    table = frame.loc[keep, used].reset_index(drop=True)
    observed = table.notna().all(axis=1).to_numpy()
    if not observed.any():
        raise InputError("The outcome is missing for every unit: there is nothing to fit.")
    if response:
        response, table = response.coded(parsed, table, units[keep])
    design = to_identify = build(parsed, table, units[keep], frame.columns, observed)
    if response:
        response, y = response.checked(design.y, design.outcome, frame[keep], units[keep])
        response.require_variation(y, design.outcome, units[keep])
        # Covariates that reproduce a discrete outcome separate it, and the priors allow for that.
        noise = np.random.default_rng(1).normal(size=len(y)) * (response.family != "tobit")
        design, to_identify = replace(design, y=y), replace(design, y=y + y[observed].std() * noise)
    lagged = durbin_columns(design, durbin)

    n, parameters = int(observed.sum()), len(design.columns) + len(lagged) + len(spatial) + 1
    if n < parameters:
        advice = "Use more units, or fewer terms and factor levels."
        for name, levels in design.levels.items():
            if len(levels) > n / 2:
                advice = f"{name!r} is a factor of {len(levels):,} levels, like {levels[0]!r}. "
                advice += "Make it a number, or merge its levels."
        raise InputError(f"There are fewer rows ({n}) than parameters ({parameters}). {advice}")
    matrices, notes = {}, [f"{len(table):,} units."]
    if not keep.all():
        notes.append(f"Rows dropped for missing values: {listing(units[~keep])}. {DROPPING_BIASES}")
        warn(notes[-1])
    if not observed.all():
        notes.append(f"Outcomes that are missing, and integrated out: {listing(units[~observed])}.")
    evidence, bands = Evidence.of(places, design.y, design.X, keep), {}
    for name, source in weights.items():
        if is_open_band(source):
            source = bands[name] = band_for(source, places, units, keep)
        source = read_for_table(source, name, frame, ids)
        matrices[name], about = aligned_weights(
            source, name, units, ids, keep, standardize, evidence, missing
        )
        notes += about

    W = matrices["W"]
    lagged, about = without_aliased_lag(design, lagged, W)
    notes += about
    X = np.hstack([design.X, W @ design.X[:, lagged]]) if lagged else design.X
    labels = [f"beta[{name}]" for name in design.columns]
    labels += [f"gamma[{design.columns[j]}]" for j in lagged]
    names = design.columns + [f"the lag of {design.columns[j]}" for j in lagged]
    lag = W if spatial else None
    require_identified(X, lag, to_identify, names)
    if added := bool(row_sums) and lacks_row_sums(X, W, design.intercept, observed):
        require_identified(np.column_stack([X, W.sum(axis=1)]), lag, to_identify, [*names, NAME])
        X, labels = with_row_sums(X, labels, W)
    elif row_sums:
        notes.append("The row sums of W are already in the span of X, so they were not added.")
    options: dict[str, Any] = {"response": response}
    notes += [response.describe(design.y, design.outcome)] if response else []
    if case_weights is not None:
        options["case_weights"] = checked_weights(column[keep], units[keep])
        notes.append(f"Each unit's error variance is divided by its weight, {column.name!r}.")
    if variance is not None:
        terms = Terms.of(variance, frame.loc[keep, in_variance], units[keep])
        options["variance"] = checked_variance_terms(terms)
        notes.append("log SD = log sigma + z'delta, where z is the centred terms of variance=.")
    if given:
        outside = Terms.of(given.text, frame.loc[keep, given.columns], units[keep])
        found = given.endogeneity(outside, design, variables, X, labels, W, bool(spatial))
        options["endogeneity"] = found
        notes.append(
            f"Endogenous: {listing(found.labels, 10)}. Outside instruments: "
            f"{listing(outside.names, 10)}."
        )
    coords, lonlat = (None if own is None else list(places.columns) for own in (coords, lonlat))
    how = formula, ids, standardize, missing, design.outcome, design.learnt, coords, lonlat, bands
    is_plain = not design.learnt and set(design.columns) - {"Intercept"} == set(variables)
    return Inputs(
        design.y,
        X,
        labels,
        design.intercept,
        units[keep],
        keep,
        matrices,
        notes,
        Reading(*how, variables, added, case_weights=weights_name),
        design.recipe,
        None if places.geometry is None else places.geometry[keep],
        None if is_plain else table,
        dropped_geometry=None if places.geometry is None or keep.all() else places.geometry[~keep],
        **options,
    )


def check_keywords(missing: Any, row_sums: Any, standardize: Any) -> None:
    if missing not in MISSING:
        raise unknown("value of missing=", missing, MISSING)
    if not isinstance(row_sums, bool | np.bool_):
        raise InputError(f"row_sums must be True or False, not {row_sums!r}.")
    if standardize not in ("auto", True, False):
        raise InputError(f"standardize must be 'auto', True or False, not {standardize!r}.")


def units_of(frame: pd.DataFrame, ids: str | None) -> pd.Index:
    """The id of each row: the column that `ids` names, or else the index."""
    if ids is None or (isinstance(ids, str) and ids == frame.index.name and ids not in frame):
        return frame.index.to_flat_index()
    if not pd.api.types.is_scalar(ids):
        raise InputError(f"ids must be the name of a column, not a {type(ids).__name__}.")
    if ids not in frame.columns:
        raise unknown("id column", ids, frame.columns)
    if frame[ids].ndim > 1:
        raise InputError(f"The data has more than one column named {ids!r}. Rename one.")
    units = pd.Index(frame[ids].to_numpy())
    if units.hasnans:
        rows = listing(frame.index[units.isna()])
        raise InputError(f"The id column {ids!r} is missing in rows {rows}. Give each unit an id.")
    advice = " If the rows are periods, pass panel= (--panel in the command)."
    require_unique(units, f"the column {ids!r}", advice)
    return units


def complete_rows(frame: pd.DataFrame, units: pd.Index, missing: str) -> np.ndarray:
    absent = frame.isna()
    if missing != "drop" and (columns := frame.columns[absent.any()]).size:
        places = [f"{name!r} in rows {listing(units[absent[name]])}" for name in columns[:5]]
        lead = (
            "missing='integrate' is for missing outcomes, and these covariates are missing. Impute "
            "them, leave them out of the formula"
            if missing == "integrate"
            else "If only outcomes are missing, pass missing='integrate'. Otherwise fill them in"
        )
        raise InputError(
            f"The data has missing values (NaN): {'; '.join(places)}. {lead}, or pass "
            "missing='drop' to remove those units from the data and from the weights."
        )
    keep = ~absent.any(axis=1).to_numpy()
    if not keep.any():
        raise InputError("The data has no complete rows for the columns in the formula.")
    return keep
