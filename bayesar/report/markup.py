"""A table of text as LaTeX, Markdown, HTML or plain text. In each, the cells' text stays text."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\textasciigrave{}",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
}
_SYMBOLS = {name: rf"$\{name}$" for name in ("rho", "psi", "eta", "nu", "sigma")}
_SYMBOLS |= {"lam": r"$\lambda$", "sigma2": r"$\sigma^2$"}
#: An underscore within a word, and a bracket that opens no link, mean nothing in Markdown.
_MARKDOWN = re.compile(
    r"[\\`*|~$^@]|(?<![^\W_])_|_(?![^\W_])|\[(?=\^|.*\][(\[:{])|(?<=[\w/]):(?=/)"
)


def _one_line(text: str) -> str:
    """Replace line breaks and other control characters by spaces."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Zl", "Zp") else c for c in text)


def latex_text(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in _one_line(text))
    # TeX joins two hyphens into a dash, and reads [ or * after a row's end as an option.
    return "{}" * text.lstrip().startswith(("[", "*")) + re.sub("-(?=-)", "-{}", escaped)


def markdown_text(text: str) -> str:
    return _MARKDOWN.sub(lambda found: "\\" + found[0], html.escape(_one_line(text), quote=False))


def html_text(text: str) -> str:
    return html.escape(_one_line(text))


@dataclass(frozen=True)
class TextTable:
    header: Sequence[str]
    #: Groups of rows, with a rule between them. A row's first cell is its label.
    blocks: Sequence[Sequence[Sequence[str]]]
    note: str
    caption: str | None = None

    def latex(self) -> str:
        """Return a tabular that needs no package. With a caption, it is within a table."""

        def line(row: Sequence[str]) -> str:
            numbers = (re.sub(r"(?<!\w)-(?=\d)|(?<=\de)-", "$-$", latex_text(c)) for c in row[1:])
            return " & ".join([_SYMBOLS.get(row[0]) or latex_text(row[0]), *numbers]) + r" \\"

        lines = [rf"\begin{{tabular}}{{l{'c' * (len(self.header) - 1)}}}", r"\hline"]
        lines += [" & ".join(map(latex_text, self.header)) + r" \\", r"\hline"]
        for block in self.blocks:
            lines += [*map(line, block), r"\hline"]
        lines += [r"\end{tabular}", "", rf"{{\footnotesize {latex_text(self.note)}\par}}"]
        if self.caption is not None:
            caption = rf"\caption{{{latex_text(self.caption)}}}"
            lines = [r"\begin{table}", r"\centering", caption, *lines, r"\end{table}"]
        return "\n".join(lines) + "\n"

    def markdown(self) -> str:
        header, *rows = self._padded(markdown_text)
        rule = [":" + "-" * (len(header[0]) - 1), *("-" * (len(c) - 1) + ":" for c in header[1:])]
        lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
        caption = [] if self.caption is None else [f"Table: {markdown_text(self.caption)}", ""]
        return "\n".join([*caption, *lines, "", markdown_text(self.note)]) + "\n"

    def html(self) -> str:
        def line(row: Sequence[str]) -> str:
            cells = "".join(f"<td>{html_text(cell)}</td>" for cell in row[1:])
            return (
                f'<tr><th scope="row" style="text-align: left">{html_text(row[0])}</th>{cells}</tr>'
            )

        lines = ['<table style="border-collapse: collapse; text-align: right">']
        lines += [] if self.caption is None else [f"<caption>{html_text(self.caption)}</caption>"]
        header = "".join(f'<th scope="col">{html_text(cell)}</th>' for cell in self.header)
        lines.append(f"<thead><tr>{header}</tr></thead>")
        for block in self.blocks:
            lines += ['<tbody style="border-top: 1px solid">', *map(line, block), "</tbody>"]
        return (
            "\n".join([*lines, "</table>", f"<p><small>{html_text(self.note)}</small></p>"]) + "\n"
        )

    def plain(self) -> str:
        header, *rows = ("  ".join(row).rstrip() for row in self._padded(_one_line))
        rule = "-" * max(map(len, [header, *rows]))
        lines = [*([] if self.caption is None else [_one_line(self.caption)]), header, rule]
        for block in self.blocks:
            lines, rows = [*lines, *rows[: len(block)], rule], rows[len(block) :]
        return "\n".join([*lines, textwrap.fill(self.note, max(len(rule), 80))])

    def _padded(self, escape: Callable[[str], str]) -> list[list[str]]:
        rows = [list(map(escape, row)) for row in chain([self.header], *self.blocks)]
        first, *widths = (max(3, *map(len, column)) for column in zip(*rows, strict=True))
        return [[row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in rows]
