"""A table from a file: text, Excel, Parquet, Stata, or one with geometry."""

import warnings
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing, unknown, warn
from bayesar.inputs.tables.delimited import (
    cells_of,
    existing,
    headed,
    header_row,
    loose,
    text_of,
    trimmed,
)
from bayesar.inputs.tables.numerals import EXACT, typed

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
    file, suffix = existing(path, "data file"), path.suffix.lower()
    sought = [*(names or []), *filter(None, [ids])]
    if suffix in _SPATIAL or (suffix == ".zip" and _shapefile_in(file)):
        frame = _by_library(lambda: _layer(file, sheet), path, "a shapefile, GeoPackage or GeoJSON")
    elif sheet is not None and suffix not in _EXCEL:
        raise InputError(f"{path.name} has no sheets or layers. Leave out --sheet.")
    elif suffix in (".parquet", ".pq", ".geoparquet"):
        frame = _by_library(lambda: _parquet(file), path, "Parquet")
    elif suffix == ".dta":  # As in Stata, a number with value labels is a number.
        frame = _by_library(lambda: pd.read_stata(file, convert_categoricals=False), path, "Stata")
    else:
        if suffix in _EXCEL:
            cells = _by_library(lambda: _sheet(file, sheet, sought), path, "an Excel workbook")
        else:
            cells = cells_of(text_of(path, "data file"), path.name, sought)
        cells = _renamed(cells, sought)
        return typed(cells, path.name, set(cells.columns if names is None else names), decimal)

    for name, column in frame.items():  # These formats write missing text as empty.
        if pd.api.types.infer_dtype(column) == "string":
            frame[name] = column.mask(column.str.strip() == "")
    return _renamed(frame, sought)


def _by_library(read: Callable[[], pd.DataFrame], path: Path, kind: str) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # Of styles that it drops.
            return read()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise InputError(f"{path} cannot be read as {kind}: {reason}. Export it again.") from None


def _shapefile_in(file: Path) -> str | None:
    if file.suffix.lower() != ".zip" or not zipfile.is_zipfile(file):
        return None
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    return next((name for name in names if name.lower().endswith(".shp")), None)


def _chosen(name: str | None, known: list[str], kind: str, file: Path) -> str:
    if name is not None and name not in known:
        raise unknown(kind, name, known)
    if name is None and len(known) > 1:
        warn(f"{file.name} has the {kind}s {listing(known)}. The first was read: see --sheet.")
    return known[0] if name is None else name


def _layer(file: Path, name: str | None) -> Any:
    import geopandas

    inner = _shapefile_in(file)
    source = f"/vsizip/{file.as_posix()}/{inner.rpartition('/')[0]}" if inner else file
    layer = _chosen(name, list(geopandas.list_layers(source).name), "layer", file)
    return geopandas.read_file(source, layer=layer)


def _sheet(file: Path, name: str | None, sought: list[str]) -> pd.DataFrame:
    def written(cell: Any) -> Any:
        if not isinstance(cell, float) or not np.isfinite(cell):
            return cell
        return np.format_float_positional(cell) + EXACT

    sheets = pd.read_excel(file, None, header=None, dtype=object, na_filter=False)
    filled = [key for key, cells in sheets.items() if cells.size] or list(sheets)
    cells = trimmed(
        sheets[_chosen(name, filled, "sheet", file)].apply(
            lambda column: pd.Series(list(map(written, column)), dtype=object)
        )
    )
    at = header_row(cells[:200].to_numpy().tolist(), file.name, sought)
    return headed(cells[at + 1 :].reset_index(drop=True), list(cells.iloc[at]), file.name)


def _parquet(file: Path) -> Any:
    import geopandas
    from pyarrow import parquet

    spatial = b"geo" in (parquet.read_schema(file).metadata or {})
    return (geopandas if spatial else pd).read_parquet(file)


def _renamed(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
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
