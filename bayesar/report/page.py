"""Build a self-contained HTML page with no scripts. All text is escaped here."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, TypeAlias

import pandas as pd

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 62rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.4rem }
h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc }
div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.15rem 0.7rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
td { white-space: nowrap }
.words td { white-space: normal }
tbody th, .words td, .words th { text-align: left; vertical-align: top }
li { margin: 0.3rem 0 }
summary { cursor: pointer; color: #005a8c; padding: 0.3rem 0 }
figure { margin: 1.5rem 0 }
img { max-width: 100%; height: auto; display: block }
.note, figcaption { color: #555; font-size: 13px }
.caution { background: #fff4e0; border-left: 4px solid #c77700; padding: 0.5rem 0.8rem }
@media (max-width: 40rem) { table { font-size: 12px } th, td { padding: 0.15rem 0.3rem } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DOTS_AN_INCH = 150


@dataclass(frozen=True)
class Caution:
    text: str


@dataclass(frozen=True)
class Picture:
    figure: Any
    description: str


@dataclass(frozen=True)
class Points:
    """A bulleted list."""

    texts: Sequence[str]


@dataclass(frozen=True)
class Folded:
    """Parts that stay hidden until the reader clicks on the heading."""

    heading: str
    parts: Sequence["Part"]


Part: TypeAlias = str | Caution | Picture | Points | Folded | pd.DataFrame


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:#.4g}"


def _html(part: Part) -> str:
    if isinstance(part, Caution):
        return f'<p class="caution">{escape(part.text)}</p>'
    if isinstance(part, Points):
        return f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in part.texts)}</ul>"
    if isinstance(part, Folded):
        inside = "\n".join(map(_html, part.parts))
        return f"<details><summary>{escape(part.heading)}</summary>{inside}</details>"
    if isinstance(part, Picture):
        image = io.BytesIO()
        part.figure.savefig(image, format="png", dpi=_DOTS_AN_INCH, metadata={"Software": None})
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        width, caption = 96 * part.figure.get_figwidth(), escape(part.description)
        picture = f'<img alt="{caption}" width="{width:.0f}" src="{source}">'
        return f"<figure>{picture}<figcaption>{caption}</figcaption></figure>"
    if isinstance(part, pd.DataFrame):
        words = "words" if part.select_dtypes("number").empty else None
        table = part.to_html(
            float_format=number, na_rep="", border=0, classes=words, justify="inherit"
        )
        notes = " ".join(part.attrs.get("notes", []))
        return f"<div>{table}</div>" + f'<p class="note">{escape(notes)}</p>' * bool(notes)
    return f"<p>{escape(part)}</p>"


def page(title: str, sections: Mapping[str, Iterable[Part]]) -> str:
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>",
        f"<body><h1>{escape(title)}</h1>",
    ]
    for heading, parts in sections.items():
        lines += [f"<h2>{escape(heading)}</h2>", *map(_html, parts)]
    return "\n".join([*lines, "</body></html>\n"])
