"""GAL files, GWT files and edge lists. Ids are kept as the text that the file has."""

import codecs
import io
import zlib
from dataclasses import dataclass, field
from lzma import LZMAError
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing

Line = tuple[int, list[str]]


@dataclass(frozen=True)
class Links:
    focal: np.ndarray
    neighbor: np.ndarray
    weight: np.ndarray
    #: Every unit, where the format lists them.
    units: pd.Index | None = None
    declared: int | None = None
    notes: list[str] = field(default_factory=list)


def read_links(path: Path) -> Links:
    text = _text(path)
    reader = {".gal": _gal, ".gwt": _gwt}.get(path.suffix.lower(), _edge_list)
    return reader(text, path.name)


def _text(path: Path) -> str:
    try:
        with pd.io.common.get_handle(path, "rb", compression="infer", is_text=False) as file:
            content = file.handle.read()
    except (OSError, EOFError, ValueError, BadZipFile, LZMAError, zlib.error) as error:
        raise InputError(f"The weights file {str(path)!r} cannot be read: {error}.") from None
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeError:
        return content.decode("latin-1")


def _header_and_body(text: str, source: str) -> tuple[int, list[Line]]:
    """The number of units, from a header `n` or `0 n layer id`, and the other lines' words."""
    lines = [(k, line.split()) for k, line in enumerate(text.splitlines(), 1) if line.strip()]
    header = lines[0][1] if lines else [""]
    count = header[min(1, len(header) - 1)]
    if not count.isdecimal() or (len(header) > 1 and header[0] != "0"):
        raise InputError(
            f"{source} must start with the number of units, or with '0 <number> <layer> <id>', "
            f"but it starts with {' '.join(header)[:60]!r}."
        )
    return int(count), lines[1:]


def _gal(text: str, source: str) -> Links:
    declared, body = _header_and_body(text, source)
    units: list[str] = []
    pairs: list[tuple[str, str]] = []
    lines = iter(body)
    for number, words in lines:
        if len(words) != 2 or not words[1].isdecimal():
            raise InputError(f"Line {number} of {source} should be '<id> <number of neighbours>'.")
        unit, count = words[0], int(words[1])
        neighbours = next(lines, (0, []))[1] if count else []
        if len(neighbours) != count:
            raise InputError(
                f"Line {number} of {source} gives unit {unit} {count} neighbours, but the next "
                f"line lists {len(neighbours)}."
            )
        units.append(unit)
        pairs += [(unit, neighbour) for neighbour in neighbours]
    ids = pd.Index(units, dtype=object)
    if ids.has_duplicates:
        raise InputError(f"{source} has repeated ids: {listing(ids[ids.duplicated()])}.")
    if len(ids) != declared:
        raise InputError(
            f"The header of {source} gives {declared:,} units, but {len(ids):,} follow. The file "
            "may be cut short: export it again."
        )
    focal, neighbor = np.array(pairs, dtype=object).reshape(-1, 2).T
    return Links(focal, neighbor, np.ones(len(pairs)), ids)


def _gwt(text: str, source: str) -> Links:
    declared, body = _header_and_body(text, source)
    for number, words in body:
        if len(words) != 3:
            raise InputError(f"Line {number} of {source} should be '<id> <neighbour> <distance>'.")
    focal, neighbor, _ = np.array([words for _, words in body], dtype=object).reshape(-1, 3).T
    note = (
        f"{source} was read as 0/1 links, since the third column of a GWT file is a distance. "
        "To use it as weights, pass an edge list."
    )
    return Links(focal, neighbor, np.ones(len(focal)), declared=declared, notes=[note])


def _edge_list(text: str, source: str) -> Links:
    header = text.lstrip().partition("\n")[0]
    separator = next((mark for mark in ",;\t" if mark in header), r"\s+")
    try:
        table = pd.read_csv(io.StringIO(text), sep=separator, dtype=object, keep_default_na=False)
    except ValueError as error:
        raise InputError(f"{source} cannot be read as an edge list: {error}") from None
    if not isinstance(table.index, pd.RangeIndex):
        raise InputError(f"The rows of {source} have more fields than its header has names.")
    table = table.map(str.strip, na_action="ignore").replace("", np.nan).dropna(how="all")
    return links_of_table(table, source)


def links_of_table(table: pd.DataFrame, source: str) -> Links:
    names = [str(name).strip().lower().replace("neighbour", "neighbor") for name in table.columns]
    if sorted(names) not in (["focal", "neighbor"], ["focal", "neighbor", "weight"]):
        raise InputError(
            "An edge list has the columns focal, neighbor and optionally weight, but "
            f"{source} has {listing(table.columns)}. Name them so, and leave out any others."
        )
    table = table.set_axis(names, axis=1)
    weight = pd.to_numeric(table.get("weight", pd.Series(1.0, table.index)), errors="coerce")
    bad = np.flatnonzero(table.isna().any(axis=1).to_numpy() | weight.isna().to_numpy())
    if bad.size:
        raise InputError(
            f"Link {bad[0] + 1} of {source} ({listing(table.iloc[bad[0]])}) has a missing value "
            "or a weight that is not a number. Mend or remove it."
        )
    return Links(table.focal.to_numpy(), table.neighbor.to_numpy(), weight.to_numpy(dtype=float))
