"""Everything that a model is given, as arrays that are known to be sound."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, listing, unknown, warn
from bayesar.inputs.durbin import durbin_columns, without_aliased_lag
from bayesar.inputs.formula import Design, as_frame, build, parse
from bayesar.inputs.limits import require_within
from bayesar.inputs.recipe import Recipe
from bayesar.inputs.weights.align import aligned_weights
from bayesar.inputs.weights.ids import require_unique
from bayesar.inputs.weights.matching import read_for_table
from bayesar.inputs.weights.numbering import Evidence
from bayesar.inputs.weights.places import places_of
from bayesar.inputs.weights.rules import band_for, columns_needed, is_open_band
from bayesar.linalg import Array
from bayesar.linalg.qr import independent_columns, least_squares, r_factor

_MANY_ISLANDS, _FAR_FROM_ZERO = 0.005, 5  # A share of the units, and SDs of the outcome.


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


@dataclass(frozen=True)
class Inputs:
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
    #: These two are None for a model loaded from a saved file.
    recipe: Recipe | None = None
    geometry: Any = None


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
) -> Inputs:
    """Check a model's table and weights, and return them as aligned arrays.

    `needed` names any columns outside the formula that a complete row must have too.
    """
    if missing not in ("raise", "drop"):
        raise unknown("value of missing=", missing, ["raise", "drop"])
    if standardize not in ("auto", True, False):
        raise InputError(f"standardize must be 'auto', True or False, not {standardize!r}.")
    frame = as_frame(data)
    parsed, used = parse(formula, frame)
    require_within("units", len(frame), "The data has")
    units, places = units_of(frame, ids), places_of(frame, coords, lonlat)
    needed = [*needed, *columns_needed(weights.values(), places)]
    for name in set(needed) - set(frame.columns):
        raise unknown("column", name, frame.columns)
    keep = complete_rows(frame.loc[:, frame.columns.isin([*used, *needed])], units, missing)
    design = build(parsed, frame.loc[keep, used], units[keep], frame.columns)
    lagged = durbin_columns(design, durbin)

    n, parameters = int(keep.sum()), len(design.columns) + len(lagged) + len(spatial) + 1
    if n < parameters:
        advice = "Use more units, or fewer terms and factor levels."
        for name, levels in design.levels.items():
            if len(levels) > n / 2:
                advice = f"{name!r} is a factor of {len(levels):,} levels, like {levels[0]!r}. "
                advice += "Make it a number, or merge its levels."
        raise InputError(f"There are fewer rows ({n}) than parameters ({parameters}). {advice}")
    matrices, notes = {}, [f"{n:,} units."]
    if not keep.all():
        notes.append(f"Rows dropped for missing values: {listing(units[~keep])}.")
        warn(notes[-1])
    evidence, bands = Evidence(places, design.y, design.X, keep), {}
    for name, source in weights.items():
        if is_open_band(source):
            source = bands[name] = band_for(source, places, units, keep)
        source = read_for_table(source, name, frame, ids)
        matrices[name], about = aligned_weights(
            source, name, units, ids, keep, standardize, evidence, missing
        )
        notes += about

    lagged, about = without_aliased_lag(design, lagged, matrices["W"])
    notes += about
    X = np.hstack([design.X, matrices["W"] @ design.X[:, lagged]]) if lagged else design.X
    labels = [f"beta[{name}]" for name in design.columns]
    labels += [f"gamma[{design.columns[j]}]" for j in lagged]
    names = design.columns + [f"the lag of {design.columns[j]}" for j in lagged]
    require_identified(X, design.y, matrices["W"] @ design.y, design, names)
    notes += _island_warning(X, design.y, matrices["W"]) if "rho" in spatial else []
    coords, lonlat = (None if given is None else list(places.columns) for given in (coords, lonlat))
    reading = Reading(
        formula, ids, standardize, missing, design.outcome, design.learnt, coords, lonlat, bands
    )
    inputs = design.y, X, labels, design.intercept, units[keep], keep, matrices, notes, reading
    return Inputs(
        *inputs, design.recipe, None if places.geometry is None else places.geometry[keep]
    )


def _island_warning(X: Array, y: Array, W: sparse.csr_array) -> list[str]:
    """Warn if islands will bias rho towards zero.

    An island's lag is zero, so the model expects its outcome to be lower than the others' by rho
    times their mean. If that mean is large, only a small rho fits.
    """
    island = np.diff(W.indptr) == 0
    if island.mean() < _MANY_ISLANDS or abs(y.mean()) < _FAR_FROM_ZERO * y.std():
        return []
    if len(independent_columns(r_factor([X, 1.0 * island]))) == X.shape[1]:
        return []
    message = (
        "An island's lag is zero, and the outcome is far from zero, so the islands will hold rho "
        "near zero. Subtract the outcome's mean, or add a 0/1 covariate for the islands."
    )
    warn(message)
    return [message]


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
    require_unique(units, f"the column {ids!r}")
    return units


def complete_rows(frame: pd.DataFrame, units: pd.Index, missing: str) -> np.ndarray:
    absent = frame.isna()
    if missing == "raise" and (columns := frame.columns[absent.any()]).size:
        places = [f"{name!r} in rows {listing(units[absent[name]])}" for name in columns[:5]]
        raise InputError(
            f"The data has missing values (NaN): {'; '.join(places)}. Fill them in, or pass "
            "missing='drop' to remove those units from the data and from the weights."
        )
    keep = ~absent.any(axis=1).to_numpy()
    if not keep.any():
        raise InputError("The data has no complete rows for the columns in the formula.")
    return keep


def require_identified(X: Array, y: Array, Wy: Array, design: Design, names: list[str]) -> None:
    p = X.shape[1]
    if np.ptp(y) == 0:
        raise InputError(f"The outcome {design.outcome!r} is constant: there is nothing to fit.")
    R = r_factor([X, Wy, y])
    kept = independent_columns(R)
    j = next((j for j in range(p + 2) if j not in kept), None)
    if j is None:
        return
    if j == p and p + 1 in kept:
        raise InputError(
            f"The spatial lag of {design.outcome!r} is a combination of the covariates, so the "
            "spatial parameter is not identified. Remove the covariate that repeats it."
        )
    if j >= p:
        raise InputError(
            f"The outcome {design.outcome!r} is fitted exactly by the covariates and its own lag, "
            "so the error variance is zero. Remove any covariate that is computed from it."
        )
    if np.ptp(X[:, j]) == 0:
        raise InputError(
            f"The column {names[j]!r} is constant, so it adds nothing to an intercept and its "
            "coefficient is not identified. Remove it from the formula."
        )
    shares = np.abs(least_squares(R[:, :j], R[:, j])) * np.linalg.norm(R[:, :j], axis=0)
    partners = [names[k] for k in np.flatnonzero(shares > 1e-7 * np.linalg.norm(R[:, j]))]
    if j >= len(design.columns) and partners == [names[j].removeprefix("the lag of ")]:
        raise InputError(
            f"{partners[0]!r} is collinear with its own lag, as happens when it is constant within "
            "each connected part of the network. So its Durbin term is not identified: give "
            "durbin= a list of the other terms."
        )
    way_out = "from the formula" if j < len(design.columns) else "from durbin="
    raise InputError(
        f"The column {names[j]!r} is collinear with {listing(partners)}, so their coefficients "
        f"are not identified. Remove it {way_out}."
    )
