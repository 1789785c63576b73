"""A table from a file: text, Excel, Parquet, Stata, or one with geometry."""

import warnings
import zipfile
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing, unknown
from bayesar.inputs.missing_codes import WRITTEN_BY_PROGRAMS
from bayesar.inputs.tables.delimited import cells_of, existing, loose, text_of
from bayesar.inputs.tables.encodings import decoded, known_encoding, warn_if_garbled
from bayesar.inputs.tables.numerals import EXACT, typed
from bayesar.inputs.tables.workbooks import best_of, cells_of_sheet

_EXCEL = (".xlsx", ".xlsm", ".xls")
_SPATIAL = (".shp", ".dbf", ".gpkg", ".geojson", ".json")
_FIRST_UNICODE_STATA = b"<stata_dta><header><release>118"


def read_table(
    path: Path,
    names: Collection[str] | None,
    ids: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    *,
    encoding: str | None = None,
    na: Collection[str] = (),
    every_column: bool = False,
) -> pd.DataFrame:
    """Read a table, with numbers as numbers in the columns that will be used.

    `names` are those columns. They, and `ids`, are found whatever their case or padding. If
    `names` is None or `every_column` is set, all the columns will be used. `sheet` names a
    workbook's sheet or a GeoPackage's layer. `na` are further codes for a missing value.
    """
    file, suffix = existing(path, "data file"), path.suffix.lower()
    sought, encoding = [*(names or []), *filter(None, [ids])], encoding and known_encoding(encoding)
    is_text = False
    if suffix in _SPATIAL or (suffix == ".zip" and _shapefile_in(file)):
        kind = "a shapefile, GeoPackage or GeoJSON"
        frame = _by_library(lambda: _layer(file, sheet, sought, encoding), path, kind)
    elif sheet is not None and suffix not in _EXCEL:
        raise InputError(f"{path.name} has no sheets or layers. Leave out --sheet.")
    elif suffix in (".parquet", ".pq", ".geoparquet"):
        frame = _by_library(lambda: _parquet(file), path, "Parquet")
    elif suffix == ".dta":
        frame = _by_library(lambda: _stata(file, encoding), path, "Stata")
    elif is_text := suffix in _EXCEL:
        frame = _by_library(lambda: cells_of_sheet(file, sheet, sought), path, "an Excel workbook")
    else:
        frame, is_text = cells_of(text_of(path, "data file", encoding), path.name, sought), True

    frame = _renamed(frame, sought)
    used = set(frame.columns if names is None or every_column else names)
    for k, (name, column) in enumerate(list(frame.items())):
        if pd.api.types.infer_dtype(column) != "string":
            continue
        if is_text and name in used:
            frame.isetitem(k, column.mask(column.str.removesuffix(EXACT).isin(na), ""))
        elif not is_text:
            frame.isetitem(k, _text_with_gaps(column, na, name in used))
    if is_text:
        frame = typed(frame, path.name, used, decimal)
    # A code is compared as a number too, since -999 may be stored as -999.0.
    codes = pd.to_numeric(pd.Series(list(na), dtype=object), errors="coerce").dropna().to_numpy()
    for k, (name, column) in enumerate(list(frame.items()) if codes.size else []):
        if name in used and name != ids and column.dtype.kind in "iuf":
            own = codes.astype(np.float32) if column.dtype == np.float32 else codes
            if (coded := column.isin(own)).any():
                whole = column.dtype.kind != "f"
                frame.isetitem(k, (column.astype("Int64") if whole else column).mask(coded))
    return frame


def _text_with_gaps(column: pd.Series, na: Collection[str], used: bool) -> pd.Series:
    """A text column of a format that has types, with NaN where it is empty or holds a code."""
    cells = column.str.strip()
    if not used:
        return column.mask(cells == "")
    # Such a format has no need to write NA for a gap, so that may be Namibia or North America.
    column = column.mask(cells.isin([*WRITTEN_BY_PROGRAMS - {"NA"}, *na]))
    numbers = pd.to_numeric(column, errors="coerce")
    kept_as_text_by_codes = cells.isin(na).any() and numbers.count() == column.count()
    return numbers if kept_as_text_by_codes else column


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


def _layer(file: Path, name: str | None, sought: list[str], encoding: str | None) -> Any:
    import geopandas

    inner = _shapefile_in(file)
    source = f"/vsizip/{file.as_posix()}/{inner.rpartition('/')[0]}" if inner else file
    # Of these formats only a shapefile's table can be in an encoding other than UTF-8.
    legacy = bool(inner) or file.suffix.lower() in (".shp", ".dbf")
    read = partial(geopandas.read_file, source, encoding=encoding if legacy else None)
    layers = list(geopandas.list_layers(source).name)
    if name is None and len(layers) > 1:
        columns = {layer: set(map(loose, read(layer=layer, rows=1).columns)) for layer in layers}
        hits = {layer: len(own & set(map(loose, sought))) for layer, own in columns.items()}
        name = best_of(hits, "layer", file)
    elif name is not None and name not in layers:
        raise unknown("layer", name, layers)
    frame = read(layer=name or layers[0])
    if legacy and encoding is None and not _has_code_page(file):
        _warn_if_not_western(frame, file)
    return frame


def _has_code_page(file: Path) -> bool:
    """Whether a .cpg file comes with a shapefile, to name its encoding."""
    if file.suffix.lower() != ".zip":
        return any(file.with_suffix(ending).exists() for ending in (".cpg", ".CPG"))
    with zipfile.ZipFile(file) as archive:
        return any(name.lower().endswith(".cpg") for name in archive.namelist())


def _warn_if_not_western(frame: pd.DataFrame, file: Path) -> None:
    """For a table whose library took its text to be Latin-1."""
    texts = [own for _, own in frame.items() if pd.api.types.infer_dtype(own) == "string"]
    text = " ".join([*map(str, frame.columns), *(" ".join(own.dropna().unique()) for own in texts)])
    with suppress(UnicodeError):  # Then the library knew of another encoding.
        content = text.encode("latin-1")
        warn_if_garbled(content.decode("cp1252", "replace"), content, file.name)


def _stata(file: Path, encoding: str | None) -> pd.DataFrame:
    # As in Stata, a number with value labels is a number.
    frame = pd.read_stata(file, convert_categoricals=False)
    with file.open("rb") as opened:
        start = opened.read(len(_FIRST_UNICODE_STATA))
    if start.startswith(b"<") and start >= _FIRST_UNICODE_STATA:
        return frame
    if encoding is None:
        _warn_if_not_western(frame, file)
        return frame
    for name, column in list(frame.items()):
        if pd.api.types.infer_dtype(column) == "string":
            frame[name] = column.map(
                lambda own: decoded(own.encode("latin-1"), file.name, encoding)
            )
    return frame


def _parquet(file: Path) -> Any:
    import geopandas
    from pyarrow import parquet

    spatial = b"geo" in (parquet.read_schema(file).metadata or {})
    return (geopandas if spatial else pd).read_parquet(file)


def _renamed(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Give these names to the columns that differ from them only in case or spacing."""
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
