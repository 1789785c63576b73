"""A table from a file: text, Excel, Parquet, Stata, or one with geometry."""

import re
import warnings
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

from bayesar.errors import InputError, listing, unknown, warn
from bayesar.inputs.delimited import cells_of, existing, headed, header_row, text_of, trimmed
from bayesar.inputs.numerals import typed

_EXCEL = (".xlsx", ".xlsm", ".xls")
_SPATIAL = (".shp", ".dbf", ".gpkg", ".geojson", ".json")


def read_table(
    path: Path,
    names: Collection[str] | None,
    ids: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """`names` are the columns that will be used, or None for all. They, and `ids`, are found
    whatever their case or padding. `sheet` names a workbook's sheet or a GeoPackage's layer."""
    file, suffix, delimited = existing(path, "data file"), path.suffix.lower(), False
    if suffix in _SPATIAL or (suffix == ".zip" and _holds_shapes(file)):
        frame = _by_library(lambda: _layer(file, sheet), path, "a shapefile, GeoPackage or GeoJSON")
    elif suffix in _EXCEL:
        frame = _by_library(lambda: _sheet(file, sheet), path, "an Excel workbook")
    elif sheet is not None:
        raise InputError(f"{path.name} has no sheets or layers. Leave out --sheet.")
    elif suffix in (".parquet", ".pq", ".geoparquet"):
        frame = _by_library(lambda: _parquet(file), path, "Parquet")
    elif suffix == ".dta":  # As in Stata, a number with value labels is a number.
        frame = _by_library(lambda: pd.read_stata(file, convert_categoricals=False), path, "Stata")
    else:
        frame, delimited = cells_of(text_of(path, "data file"), path.name), True

    frame = _renamed(frame, [*(names or []), *filter(None, [ids])])
    if suffix in _EXCEL or delimited:
        return typed(frame, path.name, set(frame.columns if names is None else names), decimal)
    return frame


def _by_library(read: Callable[[], pd.DataFrame], path: Path, kind: str) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", module="openpyxl"
            )  # It warns of styles that it drops.
            return pd.DataFrame(read())
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise InputError(f"{path} cannot be read as {kind}: {reason}. Export it again.") from None


def _holds_shapes(file: Path) -> bool:
    if not zipfile.is_zipfile(file):
        return False
    with zipfile.ZipFile(file) as archive:
        return any(name.lower().endswith(".shp") for name in archive.namelist())


def _chosen(name: str | None, known: list[str], kind: str, file: Path) -> str:
    if name is not None and name not in known:
        raise unknown(kind, name, known)
    if name is None and len(known) > 1:
        warn(f"{file.name} has the {kind}s {listing(known)}. The first was read: see --sheet.")
    return known[0] if name is None else name


def _layer(file: Path, name: str | None) -> Any:
    import geopandas

    return geopandas.read_file(
        file, layer=_chosen(name, list(geopandas.list_layers(file).name), "layer", file)
    )


def _sheet(file: Path, name: str | None) -> pd.DataFrame:
    sheets = pd.read_excel(file, None, header=None, dtype=object, na_filter=False)
    filled = [key for key, cells in sheets.items() if cells.size] or list(sheets)
    # A number in a cell has no doubt about its mark, and this form leaves none in its text.
    cells = sheets[_chosen(name, filled, "sheet", file)]
    cells = trimmed(cells.map(lambda x: f"{x:.17e}" if isinstance(x, float) and x == x else x))
    at = header_row(cells[:200].to_numpy().tolist(), file.name)
    return headed(cells[at + 1 :].reset_index(drop=True), list(cells.iloc[at]), file.name)


def _parquet(file: Path) -> Any:
    import geopandas
    from pyarrow import parquet

    spatial = b"geo" in (parquet.read_schema(file).metadata or {})
    return (geopandas if spatial else pd).read_parquet(file)


def _renamed(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    def loose(name: Any) -> str:
        return re.sub(r"[\s_]+", "_", str(name).strip()).casefold()

    columns = list(frame.columns)
    for name in (name for name in dict.fromkeys(names) if name not in frame.columns):
        alike = [
            k for k, own in enumerate(columns) if loose(own) == loose(name) and own not in names
        ]
        if len(alike) > 1:
            raise InputError(
                f"{name!r} could be any of the columns {listing(columns[k] for k in alike)}. "
                "Write it exactly."
            )
        for k in alike:
            columns[k] = name
    return frame.set_axis(columns, axis=1)
