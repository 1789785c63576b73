"""Case weights, variance terms, instruments, panels and geometry, as a saved file keeps them."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd

from bayesar.inputs.endogeneity import Endogeneity
from bayesar.inputs.panel_layout import Panel, PanelLayout
from bayesar.inputs.prepare import Inputs
from bayesar.inputs.terms import Terms
from bayesar.linalg import Array
from bayesar.results.saved_table import table_from_arrays, table_to_arrays

_Saved = tuple[dict[str, Any], dict[str, Array]]


def options_to_saved(inputs: Inputs) -> _Saved:
    about: dict[str, Any] = {}
    arrays = {} if inputs.case_weights is None else {"case_weights": inputs.case_weights}
    found = inputs.endogeneity
    for name, terms in (("variance", inputs.variance), ("instruments", found and found.outside)):
        if terms:
            columns, own = table_to_arrays(terms.table, f"{name}_column")
            about[name] = {"text": terms.text, "names": terms.names, "table": columns}
            arrays |= own | {f"{name}_values": terms.values, f"{name}_means": terms.means}
    if found:
        names = (field.name for field in fields(found) if field.name != "outside")
        about["endogeneity"] = {name: getattr(found, name) for name in names}
    if layout := inputs.layout:
        about["panel"] = asdict(layout.panel)
        for name, ids in (("units", layout.units), ("periods", layout.periods)):
            for own in (ids, ids.map(str)):  # Ids of an odd type are kept as text.
                about[f"panel_{name}"], saved = table_to_arrays(
                    own.to_frame(index=False), f"panel_{name}"
                )
                if saved:
                    break
            arrays |= saved
    if inputs.dropped_geometry is not None:
        import shapely

        # As text, since the arrays make up the fingerprint that a study's checkpoint must match.
        shapes = shapely.to_wkb(np.asarray(inputs.dropped_geometry), hex=True)
        about["dropped_geometry"] = shapes.tolist()
    return about, arrays


def options_from_saved(about: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Return the members of `Inputs` that `options_to_saved` and `geometry_to_saved` kept."""

    def terms(name: str) -> Terms:
        table = table_from_arrays(about[name]["table"], arrays, f"{name}_column")
        values, means = arrays[f"{name}_values"], arrays[f"{name}_means"]
        return Terms(about[name]["text"], about[name]["names"], values, means, table)

    options: dict[str, Any] = {"case_weights": arrays.get("case_weights")}
    if "variance" in about:
        options["variance"] = terms("variance")
    if "endogeneity" in about:
        options["endogeneity"] = Endogeneity(outside=terms("instruments"), **about["endogeneity"])
    if "panel" in about:
        tables = (table_from_arrays(about[k], arrays, k) for k in ("panel_units", "panel_periods"))
        options["layout"] = PanelLayout(
            Panel(**about["panel"]), *(pd.Index(own.iloc[:, 0]) for own in tables)
        )
    if "geometry_wkb" in arrays:
        parts = np.split(arrays["geometry_wkb"], arrays["geometry_ends"][:-1])
        options["geometry"] = _geometry([part.tobytes() or None for part in parts], about["crs"])
    if "dropped_geometry" in about:
        options["dropped_geometry"] = _geometry(about["dropped_geometry"], about["crs"])
    return options


def geometry_to_saved(geometry: Any) -> _Saved:
    """Each shape is kept as well-known binary, end to end. A missing one takes no bytes."""
    if geometry is None:
        return {}, {}
    import shapely

    shapes = [shape or b"" for shape in shapely.to_wkb(np.asarray(geometry))]
    arrays = {
        "geometry_wkb": np.frombuffer(b"".join(shapes), np.uint8),
        "geometry_ends": np.cumsum(list(map(len, shapes))),
    }
    return {"crs": geometry.crs and geometry.crs.to_wkt()}, arrays


def _geometry(shapes: list[Any], crs: str | None) -> Any:
    import geopandas

    return geopandas.GeoSeries.from_wkb(shapes, crs=crs).array
