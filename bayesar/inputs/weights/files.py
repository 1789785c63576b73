"""GAL files, GWT files and edge lists. Ids are kept as the text that the file has."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing, unknown
from bayesar.inputs.limits import require_within
from bayesar.inputs.tables.delimited import cells_of, text_of
from bayesar.inputs.tables.numerals import typed

Line = tuple[int, list[str]]

_GWT_NOTES = {
    "links": " was read as 0/1 links, since the third column of a GWT file is a distance. To use "
    "it for the weights, see bayesar.read_gwt.",
    "weights": "'s third column was taken as the weights.",
    "inverse": "'s third column was taken as distances, and the weights are their inverses.",
}


@dataclass(frozen=True)
class Links:
    focal: np.ndarray
    neighbor: np.ndarray
    weight: np.ndarray
    #: Every unit, where the format lists them.
    units: pd.Index | None = None
    declared: int | None = None
    notes: list[str] = field(default_factory=list)
    #: The data's column of ids, where a header names it.
    id_column: str | None = None


def read_links(path: Path) -> Links:
    reader = {".gal": _gal, ".gwt": gwt_links}.get(path.suffix.lower(), _edge_list)
    return reader(text_of(path, "weights file"), path.name)


def _header_and_body(text: str, source: str) -> tuple[int, str | None, list[Line]]:
    """The count and the id of a header `n` or `0 n layer id`, and the other lines' words."""
    lines = [(k, line.split()) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
    header = lines[0][1] if lines else [""]
    count = header[min(1, len(header) - 1)]
    if not _is_count(count) or (len(header) > 1 and header[0] != "0"):
        raise InputError(
            f"{source} must start with the number of units, or with '0 <number> <layer> <id>', "
            f"but it starts with {' '.join(header)[:60]!r}."
        )
    require_within("units", int(count), f"The header of {source} claims")
    return int(count), header[-1] if len(header) > 3 else None, lines[1:]


def _is_count(word: str) -> bool:
    return word.isdecimal() and len(word) < 30


def _gal(text: str, source: str) -> Links:
    declared, id_column, body = _header_and_body(text, source)
    units: list[str] = []
    pairs: list[tuple[str, str]] = []
    lines = iter(body)
    for number, words in lines:
        if len(words) != 2 or not _is_count(words[1]):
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
    return Links(focal, neighbor, np.ones(len(pairs)), ids, id_column=id_column)


def gwt_links(text: str, source: str, values: str = "links") -> Links:
    if not isinstance(values, str) or values not in _GWT_NOTES:
        raise unknown("way to read a GWT file", values, _GWT_NOTES)
    declared, id_column, body = _header_and_body(text, source)
    for number, words in body:
        if len(words) != 3:
            raise InputError(f"Line {number} of {source} should be '<id> <neighbour> <distance>'.")
    focal, neighbor, third = np.array([words for _, words in body], dtype=object).reshape(-1, 3).T
    weight = np.ones(len(focal))
    if values != "links":
        weight = pd.to_numeric(pd.Series(third).str.replace(",", "."), errors="coerce").to_numpy(
            float
        )
        if (bad := ~(weight > 0) if values == "inverse" else np.isnan(weight)).any():
            raise InputError(
                f"Line {body[bad.argmax()][0]} of {source} has {third[bad.argmax()]!r}, which "
                f"cannot be taken as {values!r}. Mend it, or read the file as links."
            )
    weight = 1 / weight if values == "inverse" else weight
    return Links(focal, neighbor, weight, None, declared, [source + _GWT_NOTES[values]], id_column)


def _edge_list(text: str, source: str) -> Links:
    cells = cells_of(text, source, ["focal", "neighbor", "neighbour", "weight"])
    weights = [name for name in cells if name.lower() == "weight"]
    return links_of_table(typed(cells, source, weights), source)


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
