"""Weights from a file, in the format that its ending names."""

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, collected_warnings, listing, warn
from bayesar.inputs.limits import require_room_for_links, require_within
from bayesar.inputs.tables.delimited import existing, text_of
from bayesar.inputs.tables.files import read_table
from bayesar.inputs.weights.contents import Links, Matrix, id_column_named
from bayesar.inputs.weights.frames import weights_in_frame
from bayesar.inputs.weights.geoda import gal_links, gwt_links
from bayesar.inputs.weights.text import weights_in_text

_COMPRESSED = (".gz", ".bz2", ".xz", ".zip", ".zst")
_TABLES = (".parquet", ".pq", ".dta", ".dbf")


def read_weights_file(path: Path) -> Links | Matrix:
    file, ending = existing(path, "weights file"), path.suffix.lower()
    if ending in _TABLES:
        return weights_in_frame(read_table(path, None), path.name)
    if ending in _BINARY:
        kind, read = _BINARY[ending]
        return _by_library(lambda: read(file), path, kind)
    text, ending = text_of(path, "weights file"), format_of(path)
    if ending == ".gal":
        return gal_links(text, path.name)
    if ending in (".gwt", ".kwt"):  # GeoDa's kernel weights have the layout of a GWT file.
        return gwt_links(text, path.name, "links" if ending == ".gwt" else "weights")
    if ending == ".mtx" or text.lstrip().startswith("%%MatrixMarket"):
        return _by_library(lambda: _matrix_market(text, path.name), path, "Matrix Market")
    return weights_in_text(text, path.name, third_is_weight=ending == ".dat")


def is_made_from_a_map(path: Path) -> bool:
    return format_of(path) in (".gal", ".gwt", ".swm")


def format_of(path: Path) -> str:
    """The file's ending, or the one before it if the file is compressed."""
    return (Path(path.stem) if path.suffix.lower() in _COMPRESSED else path).suffix.lower()


def _by_library(read: Callable[[], Links | Matrix], path: Path, kind: str) -> Links | Matrix:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="libpysal|openpyxl")  # Of islands and styles.
            return read()
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        reason = str(error).strip().partition("\n")[0].rstrip(".") or "it is damaged"
        raise InputError(f"{path} cannot be read as {kind}: {reason}. Export it again.") from None


def _matrix_market(text: str, source: str) -> Matrix:
    from scipy.io import mminfo, mmread

    content = (re.sub(r"[ \t]+\n", "\n", text).strip() + "\n").encode()
    rows, columns, entries, *_ = mminfo(io.BytesIO(content))
    require_within("units", max(rows, columns), f"The header of {source} claims")
    require_room_for_links(entries, f"The header of {source} claims")
    return Matrix(mmread(io.BytesIO(content)))


def _matlab(file: Path) -> Matrix:
    from scipy.io import loadmat, matlab

    if matlab.matfile_version(file)[0] == 2:
        raise InputError(f"{file.name} is in MATLAB's format 7.3. Save it again with '-v7'.")
    square = {
        name: value
        for name, value in loadmat(file).items()
        if getattr(value, "ndim", 0) == 2 and value.shape[0] == value.shape[1] > 1
    }
    if len(square) != 1:
        raise InputError(
            f"{file.name} must hold one square matrix, but it holds {listing(square) or 'none'}. "
            "Save the weights alone, or pass the matrix from scipy.io.loadmat."
        )
    (matrix,) = square.values()
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return Matrix(matrix)


def _sparse_npz(file: Path) -> Matrix:
    matrix = sparse.load_npz(file)
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return Matrix(matrix)


def _by_libpysal(file: Path, data_format: str) -> Matrix:
    import libpysal

    opened = libpysal.io.open(str(file), "r", data_format)
    try:
        weights = opened.read()
    finally:
        opened.close()
    id_column = id_column_named(getattr(opened, "varName", ""))
    return Matrix(weights.sparse, pd.Index(weights.id_order), id_column)


def _workbook(file: Path) -> Links | Matrix:
    """The first sheet that holds weights. Each is read as the CSV file that it would save as."""
    sheets = pd.read_excel(file, None, header=None, dtype=object, na_filter=False)
    found, errors = {}, []
    for name, cells in sheets.items():
        text = cells.loc[:, (cells != "").any()].to_csv(
            header=False, index=False, lineterminator="\n"
        )
        try:
            with collected_warnings() as messages:
                found[name] = weights_in_text(text, file.name), messages
        except InputError as error:
            errors.append((cells.size, error))
    if not found:
        raise max(errors, key=lambda failure: failure[0])[1]
    if len(found) > 1:
        warn(
            f"{file.name} has weights in the sheets {listing(found)}, and the first was read. Save "
            "the one that you mean in a file of its own."
        )
    contents, messages = next(iter(found.values()))
    for message in messages:
        warn(message)
    return contents


_BINARY: dict[str, tuple[str, Callable[[Path], Links | Matrix]]] = {
    ".mat": ("a MATLAB file", _matlab),
    ".npy": ("a NumPy array", lambda file: Matrix(np.load(file, allow_pickle=False))),
    ".npz": ("a SciPy sparse matrix", _sparse_npz),
    ".swm": ("an ArcGIS weights file", lambda file: _by_libpysal(file, "swm")),
    ".wk1": ("a Lotus worksheet", lambda file: Matrix(_by_libpysal(file, "wk1").values)),
} | dict.fromkeys((".xlsx", ".xlsm", ".xls"), ("an Excel workbook", _workbook))
