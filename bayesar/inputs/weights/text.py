"""Weights in a text file whose ending does not tell its format, so that its layout must."""

import csv
import re
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, warn
from bayesar.inputs.tables.delimited import cells_of
from bayesar.inputs.tables.numerals import typed
from bayesar.inputs.weights.contents import Links, Matrix, id_column_named
from bayesar.inputs.weights.frames import (
    ends_among,
    is_weight,
    labelled_matrix,
    links_in_frame,
    neither_form,
    numbers_in_cells,
)
from bayesar.inputs.weights.geoda import gal_links, gwt_links
from bayesar.inputs.weights.ids import require_unique

Rows = list[list[str]]


def weights_in_text(text: str, source: str, third_is_weight: bool = False) -> Links | Matrix:
    """An edge list, a square matrix, or the text format of Stata, ArcGIS, GeoDa or GeoBUGS.

    `third_is_weight` is for a format in which the third column of bare links is known to be that.
    """
    if re.match(r"\s*list\s*\(", text):
        return _geobugs(text, source)
    head = [re.split(r"[\s,;|]+", line) for line in text[:100_000].split("\n")[:200]]
    header = next((words for words in head if ends_among(words)), None)
    if header is not None and (len(header) <= 8 or text.count("\n") > len(header) + 2):
        cells = cells_of(text, source, [word.strip("\"'") for word in header if word])
        return links_in_frame(typed(cells, source, list(filter(is_weight, cells))), source)

    rows = _rows(text, source)
    first, body = rows[0], rows[1:]
    if len(first) == 1 and first[0].isdecimal() and first[0][:20] == str(len(body)):
        return _stata(body, source)
    if (len(first) == 1 and first[0].isdecimal()) or _is_geoda_header(first):
        with suppress(InputError):
            return gwt_links(text, source)
        return gal_links(text, source)
    if len(first) == 1 and all(len(row) == 3 and _is_number(row[2]) for row in body):
        return _bare_links(body, source, True, id_column_named(first[0]))  # ArcGIS's text format.
    if (matrix := _square(rows, source)) is not None:
        return matrix
    if {len(row) for row in rows} in ({2}, {3}) and _starts_with_a_link(rows):
        return _bare_links(rows, source, third_is_weight)
    raise neither_form(source, len(body), first)


def _rows(text: str, source: str) -> Rows:
    """The cells of each line that has any, without comments and without empty last columns."""
    lines = [line for line in text.split("\n") if not re.match(r'\s*(#|"?sep=|$)', line)]
    sample = "\n".join(lines[1:20])
    mark = next((mark for mark in "\t;|" if mark in sample), None)
    # Spaces separate the cells of "1 2 0,5", and commas those of "1, 2, 0.5" and "New York,0,1".
    spaced = "," not in sample or all(re.match(r"[^, ]*\d +\d", x.strip()) for x in lines[1:20])
    mark = mark or (" " if spaced else ",")
    try:
        reader = csv.reader(
            map(str.strip, lines) if mark == " " else lines, delimiter=mark, skipinitialspace=True
        )
        rows = [cells for row in reader if any(cells := [cell.strip() for cell in row])]
    except csv.Error as error:
        raise InputError(f"{source} cannot be read as a table: {error}. Mend its quotes.") from None
    if len(rows) < 2:
        raise InputError(f"{source} holds no weights: it has fewer than two lines.")
    width = max(max(k for k, cell in enumerate(row) if cell) for row in rows) + 1
    return [row[:width] if any(row[1:]) else row[:1] for row in rows]


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]*\d\.?(?:[eE][-+]?\d+)?", cell))


def _is_geoda_header(words: list[str]) -> bool:
    return len(words) == 4 and words[0] == "0" and words[1].isdecimal() and not _is_number(words[3])


def _starts_with_a_link(rows: Rows) -> bool:
    """Whether the first row is a link like the others, and not a header with unknown names."""
    others = {cell for row in rows[1:] for cell in row[:2]}
    return all(map(_is_number, rows[0])) or (
        set(rows[0][:2]) <= others and all(map(_is_number, rows[0][2:]))
    )


def _bare_links(
    rows: Rows, source: str, third_is_weight: bool, id_column: str | None = None
) -> Links:
    table = pd.DataFrame(rows, columns=["focal", "neighbor", "weight"][: len(rows[0])])
    if "weight" in table:
        table["weight"] = table.weight.str.replace(",", ".")
    links = links_in_frame(table.mask(table == ""), source)
    if not third_is_weight and not np.isin(links.weight, (0, 1)).all():
        warn(
            f"{source} has no header, and its third column was taken as the weights. To confirm "
            "that, head its columns focal, neighbor and weight. If the third column holds "
            "distances, head it distance."
        )
    return Links(links.focal, links.neighbor, links.weight, id_column=id_column)


def _square(rows: Rows, source: str) -> Matrix | None:
    """A square matrix, with or without ids above it and beside it. None for any other table."""
    while len(rows) > 1 and len(rows[0]) == 1:  # A title.
        rows = rows[1:]
    first, body, width = rows[0], rows[1:], len(rows[-1])
    if width < 4 or abs(len(rows) - width) > 1:
        return None
    if odd := [k for k, row in enumerate(body) if len(row) != width]:
        raise InputError(
            f"Row {odd[0] + 2} of the matrix in {source} has {len(body[odd[0]])} cells, and the "
            f"last row has {width}. Give every row a weight for every unit."
        )
    if len(first) == width - 1 == len(body):  # R writes no heading above the row names.
        first = ["", *first]
    if len(first) != width:
        return None
    cells = np.array([first, *body], dtype=object)
    if len(rows) == width + 1:
        return labelled_matrix(pd.DataFrame(cells[1:], columns=first), None, source)
    if len(rows) == width - 1:
        return _with_ids_beside(cells, source)
    # Ids in the first row and column are all different, as weights with a zero diagonal seldom are.
    if _is_number(first[0]) or len(set(first[1:])) < width - 1:
        return Matrix(numbers_in_cells(cells, source))
    table = pd.DataFrame(cells[1:, 1:], columns=first[1:])
    return labelled_matrix(table, pd.Index(cells[1:, 0]), source)


def _with_ids_beside(cells: np.ndarray, source: str) -> Matrix:
    ids = pd.Index(cells[:, 0])
    require_unique(ids, f"the first column of {source}")
    return Matrix(numbers_in_cells(cells[:, 1:], source), ids)


def _stata(body: Rows, source: str) -> Links | Matrix:
    """After the number of units, each line has an id and then its weights or its neighbours."""
    n, widths = len(body), {len(row) for row in body}
    if widths == {n + 1}:
        return _with_ids_beside(np.array(body, dtype=object), source)
    if widths == {n}:
        return Matrix(numbers_in_cells(np.array(body, dtype=object), source))
    if odd := [k for k, row in enumerate(body) if len(set(row)) < len(row)]:
        raise InputError(
            f"Line {odd[0] + 2} of {source} should hold an id and then its {n:,} weights, or an id "
            "and then its neighbours, each once. Export the file again."
        )
    ids = pd.Index([row[0] for row in body], dtype=object)
    require_unique(ids, source)
    pairs = [(row[0], neighbour) for row in body for neighbour in row[1:]]
    focal, neighbor = np.array(pairs, dtype=object).reshape(-1, 2).T
    return Links(focal, neighbor, np.ones(len(pairs)), ids)


def _geobugs(text: str, source: str) -> Matrix:
    """`list(num = c(...), adj = c(...), weights = c(...))`, where `adj` counts rows from one."""
    try:
        vectors = {
            name: np.array(numbers.replace("L", "").split(","), dtype=float)
            for name, numbers in re.findall(r"\b(num|adj|weights)\s*=\s*c\(([^)]*)\)", text)
        }
        counts, neighbours = vectors["num"], vectors["adj"]
        weights, n = vectors.get("weights", np.ones(len(neighbours))), len(counts)
        whole = np.isin(counts, np.arange(n)).all() and np.isin(neighbours, np.arange(n) + 1).all()
        if whole and counts.sum() == len(neighbours) == len(weights):
            pairs = np.repeat(np.arange(n), counts.astype(int)), neighbours.astype(int) - 1
            return Matrix(sparse.coo_array((weights, pairs), shape=(n, n)))
    except (KeyError, ValueError):
        pass
    raise InputError(
        f"{source} cannot be read as a GeoBUGS adjacency list. It needs num = c(...), with each "
        "unit's number of neighbours, and adj = c(...), with that many row numbers for each."
    )
