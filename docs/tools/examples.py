"""Run the manual's examples, and compare or rewrite the output and the pictures that it shows.

    python -m docs.tools.examples [PAGE ...]

rewrites the given pages, or all of them. tests/test_manual.py compares them instead.
CONTRIBUTING.md describes the form of an example. Doctest cannot serve here, since sampled numbers
have to be compared on the scale of their Monte Carlo error.
"""

import ast
import contextlib
import io
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

from bayesar import BayesarWarning

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

_BLOCK = re.compile(
    r"^```python\n(?P<code>(?:.*\n)*?)```\n(?:\n*```text\n(?P<shown>(?:.*\n)*?)```\n)?", re.M
)
_PICTURE = re.compile(r"!\[[^\]]*\]\(([^)\s]*images/[^)\s]+\.png)\)")
_NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?)")
_SAMPLING_CALLS = {"sample", "prior_study", "study", "prior_predictive"}
#: Tables are printed as in a wide terminal, whatever runs the examples.
_DISPLAY = ("display.width", 200, "display.max_columns", None)
#: What two runs may differ by, in posterior SDs. With 1,000 effective draws the Monte Carlo SE of
#: that difference is 0.045 for a mean and 0.12 for an end of a 95% interval; skew adds to the last.
_IN_SDS = {"mean": 0.15, "sd": 0.2, "lower": 0.5, "upper": 0.5}
#: The same for columns that have no units, by the ending of their names.
_ABSOLUTE = {"r_hat": 0.01, "distance": 0.15, "shift": 0.15, "p_value": 0.1}


@dataclass(frozen=True)
class Example:
    """A block of code on a page, with what the page shows for it and what it really gave."""

    line: int
    #: The output on the page and its place in the text, or None if the page shows none.
    shown: str | None
    span: tuple[int, int]
    printed: str
    is_sampled: bool
    pictures: dict[Path, Figure]


def run(page: Path) -> Iterator[Example]:
    """Run a page's blocks in order, in one namespace and in an empty folder."""
    text, namespace, sampled_names = page.read_text(encoding="utf-8"), {}, set[str]()
    blocks = list(_BLOCK.finditer(text))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, following in zip_longest(blocks, blocks[1:]):
            line = text.count("\n", 0, block.start("code"))
            code = ast.increment_lineno(ast.parse(block["code"]), line)
            printed, figures = _execute(code, page, namespace, block["shown"] is not None)
            links = _PICTURE.findall(text[block.end() : following.start() if following else None])
            if len(links) > len(figures):
                raise ValueError(f"{page}:{line}: this block draws too few figures for {links}.")
            paths = [(page.parent / link).resolve() for link in links]
            pictures = dict(zip(paths, figures[len(figures) - len(paths) :], strict=True))
            is_sampled = _uses_draws(code, sampled_names)
            yield Example(line, block["shown"], block.span("shown"), printed, is_sampled, pictures)
    pyplot.close("all")


def _execute(
    code: ast.Module, page: Path, namespace: dict[str, Any], shows_output: bool
) -> tuple[str, list[Figure]]:
    """Return what the code prints and the figures that it makes.

    A warning from bayesar is part of the output. It is an error if the page shows no output.
    """
    output, show_other = io.StringIO(), warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any) -> None:
        if issubclass(category, BayesarWarning):
            print(f"BayesarWarning: {message}", file=output)
        else:
            show_other(message, category, *place)

    with (
        warnings.catch_warnings(),
        contextlib.redirect_stdout(output),
        pd.option_context(*_DISPLAY),
        mock.patch.object(Figure, "__init__", autospec=True, side_effect=Figure.__init__) as made,
    ):
        warnings.simplefilter("always" if shows_output else "error", BayesarWarning)
        warnings.showwarning = show
        exec(compile(code, str(page), "exec"), namespace)
    printed = "".join(f"{line.rstrip()}\n" for line in output.getvalue().rstrip().splitlines())
    return printed, [call.args[0] for call in made.call_args_list]


def _uses_draws(code: ast.Module, sampled_names: set[str]) -> bool:
    """Say whether the code samples or reads a sampled result, and note the names that hold one."""
    found = False
    for statement in code.body:
        nodes = list(ast.walk(statement))
        names = [node for node in nodes if isinstance(node, ast.Name)]
        stored = {name.id for name in names if isinstance(name.ctx, ast.Store)}
        read = {name.id for name in names if isinstance(name.ctx, ast.Load)}
        called = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        if called & _SAMPLING_CALLS or read & sampled_names:
            sampled_names |= stored
            found = True
        else:
            sampled_names -= stored
    return found


def differences(shown: str, printed: str, is_sampled: bool) -> list[str]:
    """List the lines whose words differ, or whose numbers differ by more than they may."""
    found, header = [], list[str]()
    for old, new in zip_longest(shown.splitlines(), printed.splitlines(), fillvalue=""):
        if old.startswith(" ") and not any(map(_NUMBER.fullmatch, old.split())):
            header = old.split()
        elif not old:
            header = []
        if not _same_line(old, new, header, is_sampled):
            found.append(f"shown:   {old}\nprinted: {new}")
    return found


def _same_line(old: str, new: str, header: list[str], is_sampled: bool) -> bool:
    # The rules of a table grow with its cells, so their lengths do not count.
    old_words, new_words = (re.sub("---+", "---", line).split() for line in (old, new))
    if len(old_words) != len(new_words):
        return False
    # A row's index comes first, so its cells are matched to the header from the right.
    columns = ([""] * len(old_words) + header)[len(header) :]
    sd = dict(zip(columns, old_words, strict=True)).get("sd", "")
    scale = _value(sd) if _NUMBER.fullmatch(sd) else None
    for column, old_word, new_word in zip(columns, old_words, new_words, strict=True):
        was, now = _NUMBER.split(old_word), _NUMBER.split(new_word)
        if was[::2] != now[::2]:
            return False
        for a, b in zip(was[1::2], now[1::2], strict=True):
            # A table for a paper puts its SDs in parentheses.
            kind = ("sd", _value(a)) if was[::2] == ["(", ")"] else (column, scale)
            allowed = _rounding(a) + is_sampled * _monte_carlo_error(_value(a), *kind)
            if abs(_value(a) - _value(b)) > allowed:
                return False
    return True


def _value(number: str) -> float:
    return float(number.replace(",", ""))


def _rounding(number: str) -> float:
    """Allow one in the last decimal place, and the tolerance at which a search stops."""
    digits, _, exponent = number.partition("e")
    places = len(digits.partition(".")[2]) - int(exponent or 0)
    last_place = 10.0**-places if "." in digits or exponent else 0
    return last_place + 1e-5 * abs(_value(number)) + 1e-6


def _monte_carlo_error(value: float, column: str, sd: float | None) -> float:
    if sd is not None and column in _IN_SDS:
        return _IN_SDS[column] * sd
    if column.startswith("ess_"):
        return 0.5 * value
    for ending, allowed in _ABSOLUTE.items():
        if column.endswith(ending):
            return allowed
    return 0.1 * abs(value)


def rewrite(page: Path) -> None:
    """Put the real output into a page's text blocks, and save its pictures."""
    text = page.read_text(encoding="utf-8")
    examples = []
    for example in run(page):
        examples.append(example)
        for path, figure in example.pictures.items():
            _save_small(figure, path)
    for example in reversed(examples):
        if example.shown is not None:
            text = text[: example.span[0]] + example.printed + text[example.span[1] :]
    page.write_text(text, encoding="utf-8")


def _save_small(figure: Figure, path: Path) -> None:
    """A palette of 256 colours takes about a third of the space."""
    whole = io.BytesIO()
    figure.savefig(whole, format="png", dpi=100, bbox_inches="tight")
    Image.open(whole).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        path, optimize=True
    )


def pages_with_examples() -> list[Path]:
    return [page for page in PAGES if _BLOCK.search(page.read_text(encoding="utf-8"))]


if __name__ == "__main__":
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or pages_with_examples():
        print(chosen.name, flush=True)
        rewrite(chosen)
