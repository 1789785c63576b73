"""Weights from a table's geometry, by libpysal: "queen", "rook" or "knn:6"."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, listing, warn
from bayesar.inputs.limits import require_within

_SQUARE_UP_TO = 20  # Degrees of latitude, within which a degree is about as wide as it is high.


def is_rule(source: Any) -> bool:
    return isinstance(source, str) and bool(
        re.fullmatch(r"queen|rook|knn(?:[:= ].*|\d*)", source.strip().lower())
    )


def geometry_of(frame: pd.DataFrame) -> Any:
    """A copy of the table's shapes, as a GeoPandas array; None if it has none."""
    columns = [column for _, column in frame.items() if column.dtype.name == "geometry"]
    columns.sort(key=lambda column: column.name != frame.attrs.get("geometry", "geometry"))
    return columns[0].array.copy() if columns else None


def by_rule(rule: str, geometry: Any, units: pd.Index) -> sparse.csr_array:
    """0/1 links, in the order of the shapes."""
    if geometry is None:
        raise InputError(
            f"The weights {rule!r} are built from geometry, and the data has none. Use a "
            "GeoDataFrame, a shapefile, a GeoPackage or GeoJSON; or give a weights file."
        )
    import geopandas
    from libpysal.graph import Graph

    shapes, rule = geopandas.GeoSeries(geometry), rule.strip().lower()
    if (absent := (geometry.isna() | geometry.is_empty)).any():
        raise InputError(f"Units {listing(units[absent])} have no geometry. Mend or remove them.")
    if rule.startswith("knn"):
        graph = Graph.build_knn(_centres(shapes, units), _count(rule, len(shapes)))
    elif shapes.geom_type.str.endswith("Polygon").all():
        graph = Graph.build_contiguity(shapes, rook=rule == "rook")
    else:
        raise InputError(f"The weights {rule!r} need polygons. For points, use one like 'knn:6'.")
    links = graph.adjacency[graph.adjacency != 0].index
    pairs = tuple(links.get_level_values(k).to_numpy(dtype=int) for k in (0, 1))
    return sparse.csr_array((np.ones(len(links)), pairs), shape=(len(shapes),) * 2)


def _count(rule: str, n: int) -> int:
    if not ((match := re.fullmatch(r"knn:\s*(\d{1,9})", rule)) and 0 < int(match[1]) < n):
        raise InputError(
            f"Write nearest neighbours like 'knn:6', with 1 to {n - 1:,} of them, not {rule!r}."
        )
    require_within("links", n * int(match[1]), f"{rule!r} makes")
    return int(match[1])


def _centres(shapes: Any, units: pd.Index) -> Any:
    latitude = np.abs(shapes.total_bounds[1::2]).max()
    if shapes.crs and shapes.crs.is_geographic and _SQUARE_UP_TO < latitude <= 90:
        warn(
            "The geometry is in degrees, and nearest neighbours are found as if those were planar, "
            "which overstates east-west distances. Project it first, as GeoPandas' to_crs does."
        )
    centres = shapes.set_crs(None, allow_override=True).centroid
    if (shared := centres.get_coordinates().duplicated(keep=False).to_numpy()).any():
        raise InputError(
            f"Units {listing(units[shared])} are at the same place as another, so their nearest "
            "neighbours are arbitrary. Merge them, or build W with libpysal's Graph.build_knn and "
            "its coplanar= option."
        )
    return centres
