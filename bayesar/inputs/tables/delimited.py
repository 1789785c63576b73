"""A table in a text file, with any common separator, and perhaps a title above its header."""

import csv
import io
import re
import tarfile
import unicodedata
import zlib
from collections import Counter
from collections.abc import Collection
from itertools import islice, pairwise
from lzma import LZMAError
from pathlib import Path
from zipfile import BadZipFile

import pandas as pd

from bayesar.errors import InputError, warn
from bayesar.inputs.tables.encodings import decoded

_SEPARATORS = ("\t", ";", "|", ",", " ")
_HEAD = 200
_UNREADABLE = (
    OSError,
    EOFError,
    ValueError,
    ImportError,
    BadZipFile,
    LZMAError,
    zlib.error,
    tarfile.TarError,
)

Rows = list[list[str]]


def existing(path: Path, kind: str) -> Path:
    if not (file := path.expanduser()).is_file():
        raise InputError(f"The {kind} {str(path)!r} cannot be read: there is no such file.")
    return file.resolve()


def text_of(path: Path, kind: str, encoding: str | None = None) -> str:
    """The file's text, decompressed and decoded, with plain line ends."""
    file = existing(path, kind)
    try:
        with pd.io.common.get_handle(file, "rb", compression="infer", is_text=False) as opened:
            content = opened.handle.read()
    except _UNREADABLE as error:
        raise InputError(f"The {kind} {str(path)!r} cannot be read: {error}.") from None
    text = decoded(content, path.name, encoding)
    text = re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"The {kind} {str(path)!r} is not text: line {line:,} has a NUL byte. Give it the "
            "ending of its format, or save it again as CSV."
        )
    fenced = re.fullmatch(r"\s*```\w*\n(.*\n)```\s*", text, re.DOTALL)  # Pasted from Markdown.
    return fenced[1] if fenced else text


def loose(name: object) -> str:
    """A column's name without the case and spacing in which two spellings of it may differ."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", str(name)).strip()).casefold()


def cells_of(text: str, source: str, wanted: Collection[str]) -> pd.DataFrame:
    """The table under its header, as trimmed text. The `wanted` names help to find that."""
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own first line.
        text = text[declared.end() - 1 :]
    text = re.sub(r"\A(\s*)# +", r"\1", text)  # NumPy writes its header as a comment.
    try:
        heads = {mark: _head(text, mark) for mark in ([declared[1]] if declared else _SEPARATORS)}
        mark = max(heads, key=lambda mark: _merit(heads[mark]) - 0.2 * (mark == " "))
        rows, at = heads[mark], header_row(heads[mark], source, wanted)
        lines = io.StringIO(text)
        reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
        names = list(islice(reader, at + 1))[-1]
        body = text[lines.tell() :]
        if _width(rows[at + 1 :]) == len(names) + 1 and re.match(r'\s*"\d+"', body):
            names = ["", *names]  # R writes its row names with no heading.
        width = max(len(names), *map(len, rows)) + 1
        table = pd.read_csv(
            io.StringIO(
                "\n" * (reader.line_num - 1) + mark.join(map(str, range(width))) + "\n" + body
            ),
            sep=mark,
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
        )
    except InputError:
        raise
    except (csv.Error, ValueError) as error:
        reason = str(error).rpartition("error: ")[2].strip()
        raise InputError(f"{source} cannot be read as a table: {reason}. Mend that line.") from None
    table = trimmed(table)
    if (extra := (table.iloc[:, len(names) :] != "").any(axis=1)).any():
        raise InputError(
            f"Row {extra.to_numpy().argmax() + 1} of {source} has more fields than its header has "
            f"names ({len(names)}). Put quotes around any value that holds {mark!r}."
        )
    table = headed(table.iloc[:, : len(names)], names, source)
    table.attrs["separator"] = mark
    return table


def _head(text: str, mark: str) -> Rows:
    reader = csv.reader(io.StringIO(text[:2_000_000]), delimiter=mark, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in islice(reader, _HEAD)]


def _width(rows: Rows) -> int:
    widths = Counter(len(row) for row in rows if any(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?", cell))


def _merit(rows: Rows) -> float:
    """A separator's score: high if it splits most rows alike and leaves many cells as numbers."""
    width, filled = _width(rows), [row for row in rows if any(row)]
    alike = [row for row in filled if len(row) == width]
    if width < 2:
        return 0.0
    numbers = sum(is_number(cell) for row in alike for cell in row) / (width * len(filled))
    return min(len(alike) / len(filled), 0.6) + numbers / 2


def header_row(rows: Rows, source: str, wanted: Collection[str]) -> int:
    """The position of the header: the first row that has the most of the wanted names.

    If no row has two of them, it is the first row that has as many cells as any other, or that
    holds only words and stands just above numbers.
    """
    filled = [(k, [cell for cell in row if cell]) for k, row in enumerate(rows) if any(row)]
    if len(filled) < 2:
        raise InputError(f"{source} has no table: it needs a row of names, and rows below that.")
    names = set(map(loose, wanted))
    hits = [(len(names & set(map(loose, cells))), len(cells)) for _, cells in filled[:-1]]
    if max(hits)[0] >= 2:
        return filled[hits.index(max(hits))][0]
    most = max(len(cells) for _, cells in filled)
    for (k, cells), (_, below) in pairwise(filled):
        words = not any(map(is_number, cells)) and any(map(is_number, below))
        if len(cells) == most or (words and len(cells) > max(1, len(below) / 2)):
            return k
    return filled[0][0]


def trimmed(table: pd.DataFrame) -> pd.DataFrame:
    """The table as text, without padding around its cells and without blank rows."""
    table = table.fillna("").apply(lambda column: column.astype(str).str.strip())
    return table[(table != "").any(axis=1)].reset_index(drop=True)


def headed(table: pd.DataFrame, names: list[str], source: str) -> pd.DataFrame:
    """Name the columns, and leave out those with no name and any notes below the table."""
    notes = (table.iloc[:, 1:] == "").all(axis=1) & table.iloc[:, 0].str.contains(r"[^\W\d_].* ")
    if len(names) > 2 and (count := int(notes[::-1].cumprod().sum())):
        warn(f"{source} was read without its last lines, from {table.iloc[-count, 0][:60]!r}.")
        table = table[:-count]
    if table.empty:
        raise InputError(f"{source} has no rows below its header.")
    table = table.set_axis([" ".join(name.split()) for name in names], axis=1)
    return table.loc[:, table.columns != ""]
