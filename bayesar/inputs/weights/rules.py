"""Weights built by a rule from the units' places: "queen", "rook", "knn:6" or "band:2000"."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, listing, warn
from bayesar.inputs.weights.distance import distance_band, least_band, nearest_neighbours
from bayesar.inputs.weights.places import LARGEST_COORDINATE, Places, Points
from bayesar.linalg import Array

# Loose enough to catch a misspelt rule, but not the name of a file such as "queen weights.gal".
_LIKE_A_RULE = r"(?:queen|rook|band)(?:[:=].*| ?\d*)|knn(?:[:= ].*|\d*)"
_RULE = r"(queen|rook|knn|band)(?::\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?))?(:\s*planar)?"
_USAGE = {
    "queen": "Write 'queen', or with a snapping distance like 'queen:0.5'",
    "rook": "Write 'rook', or with a snapping distance like 'rook:0.5'",
    "knn": "Write nearest neighbours like 'knn:6'",
    "band": "Write 'band', or with a distance like 'band:2000' (a plain number)",
}


@dataclass(frozen=True)
class Rule:
    kind: str
    #: The number of neighbours, the width of the band, or the snapping distance.
    number: float | None
    #: True if the user has said that the coordinates are planar.
    planar: bool


def is_rule(source: Any) -> bool:
    return isinstance(source, str) and bool(re.fullmatch(_LIKE_A_RULE, source.strip().lower()))


def uses_distances(source: Any) -> bool:
    return is_rule(source) and _parsed(source).kind in ("knn", "band")


def columns_needed(sources: Iterable[Any], places: Places) -> tuple[Any, ...]:
    """The columns of coordinates that every row must have, given these weights."""
    return places.columns if any(map(uses_distances, sources)) else ()


def is_open_band(source: Any) -> bool:
    """Whether this is "band" with no distance, which the data must then supply."""
    return is_rule(source) and (rule := _parsed(source)).kind == "band" and rule.number is None


def band_for(source: str, places: Places, units: pd.Index, keep: Array) -> str:
    """The rule "band", with the least distance that leaves none of the kept units an island."""
    rule = _parsed(source)
    points = _points(source, rule, places, units, keep)
    distance = least_band(points.cartesian[keep], points.geographic)
    return f"band:{distance!r}" + ":planar" * rule.planar


def by_rule(
    source: str, name: str, places: Places, units: pd.Index, keep: Array
) -> tuple[sparse.csr_array, list[str]]:
    """Links in the order of the rows, and notes on how they were built.

    Only the rows that `keep` marks must have a place. Any others that have none get no links.
    """
    rule = _parsed(source)
    build = _by_distance if uses_distances(source) else _by_contiguity
    W, placed, how, notes = build(source, rule, places, units, keep)
    if W.nnz == 0:
        raise InputError(
            f"The rule {source!r} finds no neighbours{how}. With no links the spatial parameter is "
            "not identified. Give it a longer distance, or use a rule like 'knn:6'."
        )
    links, rows = W.tocoo(), np.flatnonzero(placed)
    W = sparse.csr_array((links.data, (rows[links.row], rows[links.col])), (len(units),) * 2)
    from_columns = places.columns and uses_distances(source)
    origin = f"the columns {listing(places.columns)}" if from_columns else "the geometry"
    return W, [f"{name} was built from {origin}, as {source!r}{how}.", *notes]


def _parsed(source: str) -> Rule:
    text = source.strip().lower()
    kind, match = next(filter(text.startswith, _USAGE)), re.fullmatch(_RULE, text)
    number = float(match[2]) if match and match[2] else None
    if not match or number == np.inf or (kind == "knn" and (number is None or number % 1)):
        raise InputError(f"{_USAGE[kind]}, not {source!r}.")
    return Rule(kind, number, bool(match[3]))


def _require_places(placed: Array, keep: Array, units: pd.Index, what: str) -> None:
    if (absent := keep & ~placed).any():
        raise InputError(f"Units {listing(units[absent])} have no {what}. Mend or remove them.")


def _by_contiguity(
    source: str, rule: Rule, places: Places, units: pd.Index, keep: Array
) -> tuple[sparse.csr_array, Array, str, list[str]]:
    if places.geometry is None:
        raise InputError(
            f"The weights {source!r} are built from geometry, and the data has none. Use a "
            "GeoDataFrame, a shapefile, a GeoPackage or GeoJSON; or give a weights file."
        )
    import shapely

    from bayesar.inputs.weights.contiguity import contiguity

    shapes = np.asarray(places.geometry)
    placed = np.abs(shapely.bounds(shapes)).max(axis=1) < LARGEST_COORDINATE
    _require_places(placed, keep, units, "geometry")
    if (others := placed & ~np.isin(places.geometry.geom_type, ["Polygon", "MultiPolygon"])).any():
        raise InputError(
            f"The weights {source!r} need polygons, and units {listing(units[others])} are not. "
            "For points, use a rule like 'knn:6'."
        )
    try:
        W, notes = contiguity(shapes[placed], units[placed], rule.kind == "rook", rule.number)
    except shapely.errors.GEOSException as error:
        raise InputError(
            f"The polygons cannot be compared ({error}). Repair them with GeoPandas' make_valid."
        ) from None
    return W, placed, "", notes


def _points(source: str, rule: Rule, places: Places, units: pd.Index, keep: Array) -> Points:
    if (points := places.points()) is None:
        raise InputError(
            f"The weights {source!r} are built from the units' places, and the data has none. Use "
            "a GeoDataFrame or a file with geometry; or name two columns with coords=['x', 'y'] "
            "or lonlat=['lon', 'lat']; or give a weights file."
        )
    _require_places(points.known, keep, units, "coordinates" if places.columns else "geometry")
    return Points(points.xy, False, "in the units of the coordinates") if rule.planar else points


def _by_distance(
    source: str, rule: Rule, places: Places, units: pd.Index, keep: Array
) -> tuple[sparse.csr_array, Array, str, list[str]]:
    points = _points(source, rule, places, units, keep)
    placed = points.known
    cartesian = points.cartesian[placed]
    notes: list[str] = []
    if rule.kind == "band":
        distance = rule.number
        if distance is None:
            distance = least_band(points.cartesian[keep], points.geographic)
        W = distance_band(cartesian, distance, points.geographic)
        how = f", within {distance:,.6g} {points.unit}"
    elif rule.number and rule.number < len(cartesian):
        W, notes = nearest_neighbours(cartesian, int(rule.number))
        how = ", by great-circle distance" if points.geographic else ""
    else:
        raise InputError(
            f"{_USAGE['knn']}, with 1 to {len(cartesian) - 1:,} of them, not {source!r}."
        )
    if points.may_be_degrees:
        if places.columns:
            way_out = "name the columns with lonlat= in place of coords=, longitude first"
        else:
            way_out = "give the geometry its CRS, as data.set_crs(4326) does, or use lonlat="
        notes.append(
            "The coordinates look like degrees of longitude and latitude, but have no CRS and were "
            "taken as planar, which gives the wrong neighbours for degrees."
        )
        warn(
            f"{notes[-1]} If they are degrees, {way_out}. If they are planar, say so by ending the "
            f"rule with ':planar', as in '{source.strip()}:planar'."
        )
    return W, placed, how, notes
