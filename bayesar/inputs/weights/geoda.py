"""GeoDa's GAL and GWT files. Ids are kept as the text that the file has."""

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing, unknown
from bayesar.inputs.limits import require_within
from bayesar.inputs.weights.contents import Links, id_column_named

#: A line's number and its words.
Line = tuple[int, list[str]]

_GWT_NOTES = {
    "links": " was read as 0/1 links, since the third column of a GWT file is a distance. To use "
    "it for the weights, see bayesar.read_gwt.",
    "weights": "'s third column was taken as the weights.",
    "inverse": "'s third column was taken as distances, and the weights are their inverses.",
}


def _header_and_body(text: str, source: str) -> tuple[int, str | None, list[Line]]:
    """The count and the id column from a header `n` or `0 n layer id`, and the other lines."""
    lines = [(k, line.split()) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
    header = lines[0][1] if lines else [""]
    count = header[min(1, len(header) - 1)]
    # Some programs start the long form with 1. With three words, that would be a link instead.
    flags = ("0", "1") if len(header) > 3 else ("0",)
    if not _is_count(count) or (len(header) > 1 and header[0] not in flags):
        raise InputError(
            f"{source} must start with the number of units, or with '0 <number> <layer> <id>', "
            f"but it starts with {' '.join(header)[:60]!r}."
        )
    require_within("units", int(count), f"The header of {source} claims")
    return int(count), id_column_named(header[-1]) if len(header) > 3 else None, lines[1:]


def _is_count(word: str) -> bool:
    return word.isdecimal() and len(word) < 30


def gal_links(text: str, source: str) -> Links:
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
    numbers = pd.to_numeric(pd.Series(third).str.replace(",", "."), errors="coerce").to_numpy(float)
    island = (focal == neighbor) & (numbers == 0)  # libpysal writes an island as "3 3 0".
    bad = ~island & (~(numbers > 0) if values == "inverse" else np.isnan(numbers))
    if values != "links" and bad.any():
        raise InputError(
            f"Line {body[bad.argmax()][0]} of {source} has {third[bad.argmax()]!r}, which "
            f"cannot be taken as {values!r}. Mend it, or read the file as links."
        )
    weight = np.zeros(len(focal))
    weight[~island] = numbers[~island] ** {"links": 0, "weights": 1, "inverse": -1}[values]
    return Links(focal, neighbor, weight, None, declared, [source + _GWT_NOTES[values]], id_column)
