"""Where the units are: a table's geometry, or two of its columns, as points to measure between.

Longitudes and latitudes become points on a sphere in three dimensions. The straight line between
two such points grows with the great-circle distance, so one KD-tree serves both kinds of place.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing, unknown, warn
from bayesar.inputs.missing_codes import warn_of_numeric_codes
from bayesar.linalg import Array

#: The Earth's mean radius, in metres.
EARTH_RADIUS = 6_371_008.8
#: Beyond this, squared distances and areas could overflow.
LARGEST_COORDINATE = 1e100
#: Up to this latitude, a degree of longitude is within 6% of a degree of latitude.
_LOW_LATITUDE = 20
_LONGITUDE = re.compile(r"(?<![a-z])(lon|lng|long|longitude)(?![a-z])", re.IGNORECASE)
_LATITUDE = re.compile(r"(?<![a-z])(lat|latitude)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Points:
    """One point for each row of a table. A row whose place is unknown holds NaN."""

    xy: Array
    #: True if `xy` holds longitude and latitude, in degrees.
    geographic: bool
    #: The unit of distance, in words.
    unit: str
    #: True if they were taken as planar, but may well be degrees.
    may_be_degrees: bool = False

    @property
    def known(self) -> Array:
        return np.isfinite(self.xy.sum(axis=1))

    @property
    def cartesian(self) -> Array:
        return on_sphere(self.xy) if self.geographic else self.xy


@dataclass(frozen=True)
class Places:
    """All that a table says about where its units are."""

    #: A GeoPandas array, or None.
    geometry: Any = None
    #: The names given to coords= or lonlat=, and the points in those columns.
    columns: tuple[Any, ...] = ()
    from_columns: Points | None = None

    def points(self) -> Points | None:
        """The named columns if there are any, or else the centroids of the geometry."""
        if self.from_columns is not None or self.geometry is None:
            return self.from_columns
        return _centroids(self.geometry)


def places_of(frame: pd.DataFrame, coords: Any = None, lonlat: Any = None) -> Places:
    if coords is not None and lonlat is not None:
        raise InputError(
            "Pass coords= for planar coordinates or lonlat= for degrees, but not both."
        )
    if coords is None and lonlat is None:
        return Places(geometry_of(frame))
    keyword = "coords" if lonlat is None else "lonlat"
    names = _two_names(frame, keyword, coords if lonlat is None else lonlat)
    xy = np.column_stack([_coordinate(frame[name], keyword) for name in names])
    if lonlat is None:
        for name, values in zip(names, xy.T, strict=True):
            warn_of_numeric_codes(values, name, frame.index)
        points = Points(xy, False, "in the units of the coordinates", _may_be_degrees(xy, names))
    else:
        _require_degrees(xy, names, frame.index)
        points = Points(xy, True, "metres along great circles")
    return Places(geometry_of(frame), names, points)


def geometry_of(frame: pd.DataFrame) -> Any:
    """A copy of the table's active geometry, as a GeoPandas array, or None if it has none."""
    columns = [frame.iloc[:, k] for k, kind in enumerate(frame.dtypes) if kind.name == "geometry"]
    columns.sort(key=lambda column: column.name != frame.attrs.get("geometry", "geometry"))
    return columns[0].array.copy() if columns else None


def on_sphere(lonlat: Array) -> Array:
    """Longitudes and latitudes as points in three dimensions, in metres from the Earth's centre."""
    lon, lat = np.radians(lonlat).T
    directions = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return EARTH_RADIUS * np.column_stack(directions)


def _two_names(frame: pd.DataFrame, keyword: str, given: Any) -> tuple[Any, ...]:
    ordered = isinstance(given, list | tuple | pd.Index | np.ndarray) and np.iterable(given)
    names = tuple(given) if ordered else ()
    if len(names) != 2 or not all(map(pd.api.types.is_scalar, names)) or names[0] == names[1]:
        example = ["x", "y"] if keyword == "coords" else ["lon", "lat"]
        raise InputError(f"{keyword}= takes the names of two columns of the data, like {example}.")
    for name in names:
        if name not in frame.columns:
            raise unknown(f"{keyword}= column", name, frame.columns)
        if frame[name].ndim > 1:
            raise InputError(f"The data has more than one column named {name!r}. Rename one.")
    return tuple(name.item() if isinstance(name, np.generic) else name for name in names)


def _coordinate(column: pd.Series, keyword: str) -> Array:
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if numbers.dtype.kind not in "iuf":
        raise InputError(f"The {keyword}= column {column.name!r} must hold real numbers.")
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    if (bad := column.notna().to_numpy() & ~(np.abs(values) < LARGEST_COORDINATE)).any():
        raise InputError(
            f"The {keyword}= column {column.name!r} has {str(column.iloc[bad.argmax()])!r} in row "
            f"{column.index[bad.argmax()]}. Every coordinate must be a finite number."
        )
    return values


def _outside_degrees(xy: Array) -> Array:
    """Which rows cannot be a longitude and a latitude. Longitudes may run from 0 to 360."""
    return (np.abs(xy[:, 0]) > 360) | (np.abs(xy[:, 1]) > 90)


def _require_degrees(xy: Array, names: tuple[Any, ...], index: pd.Index) -> None:
    if _LATITUDE.search(str(names[0])) and _LONGITUDE.search(str(names[1])):
        raise InputError(f"lonlat= takes the longitude first. Pass lonlat={list(names[::-1])}.")
    if (bad := _outside_degrees(xy)).any():
        raise InputError(
            f"The columns {listing(names)} are not a longitude and a latitude in degrees: row "
            f"{index[bad.argmax()]} has {listing(xy[bad.argmax()])}. Put the longitude first, or "
            "use coords= for planar coordinates."
        )


def _may_be_degrees(xy: Array, names: tuple[Any, ...] = ()) -> bool:
    """Whether coordinates look like degrees, at a place where planar distances would mislead."""
    xy = xy[np.isfinite(xy).all(axis=1)]
    if len(xy) == 0:
        return False
    if any(_LONGITUDE.search(str(name)) or _LATITUDE.search(str(name)) for name in names):
        return not (_outside_degrees(xy).any() and _outside_degrees(xy[:, ::-1]).any())
    if _outside_degrees(xy).any():
        return False
    low, high = xy.min(axis=0), xy.max(axis=0)
    if low[0] < -170 and high[0] > 170:  # On both sides of the date line.
        return True
    # Grids and simulated maps have whole numbers, or have the origin at a corner or in the middle.
    on_grid = np.allclose(2 * xy, np.round(2 * xy), rtol=0, atol=1e-9)
    margin = 0.15 * (high - low)
    at_origin = (np.abs(low) <= margin).all() or (np.abs(low + high) <= margin).all()
    latitude = np.abs(xy[:, 1]).max()
    # Columns given as planar get the benefit of the doubt if both cover the same modest range.
    same_range = bool(names) and low.max() < high.min() and latitude < 45
    return bool(latitude > _LOW_LATITUDE and not (on_grid or at_origin or same_range))


def _centroids(geometry: Any) -> Points:
    import shapely

    def centres(shapes: Array) -> Array:
        usable = np.abs(shapely.bounds(shapes)).max(axis=1) < LARGEST_COORDINATE
        points = shapely.centroid(np.where(usable, shapes, np.array(None)))
        return np.column_stack([shapely.get_x(points), shapely.get_y(points)])

    shapes, crs = np.asarray(geometry), geometry.crs
    xy = centres(shapes)
    if not crs:
        return Points(xy, False, "in the units of the geometry", _may_be_degrees(xy))
    axis = crs.axis_info[0]
    if not crs.is_geographic:
        return Points(xy, False, f"in the units of the projection ({axis.unit_name})")

    to_degrees = np.round(np.degrees(axis.unit_conversion_factor), 12)
    if _outside_degrees(to_degrees * xy).any():
        warn(
            "The geometry's CRS is in degrees, but its coordinates are too large to be degrees, so "
            "they were taken as planar. Give the right CRS with set_crs(..., allow_override=True)."
        )
        return Points(xy, False, "in the units of the geometry")
    # A shape that the date line cuts would have its centroid on the far side of the Earth.
    wide = np.flatnonzero(_width(shapes) > 180 / to_degrees)
    turn = np.array([360 / to_degrees, 0])
    joined = shapely.transform(shapes[wide], lambda c: c + (c[:, :1] < 0) * turn)
    cut = _width(joined) < 180 / to_degrees
    xy[wide[cut]] = centres(joined[cut])
    return Points(to_degrees * xy, True, "metres along great circles")


def _width(shapes: Array) -> Array:
    import shapely

    west, _, east, _ = shapely.bounds(shapes).T
    return east - west
