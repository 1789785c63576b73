"""MkDocs hooks that put files from outside docs/ on the site.

Pages link to those files by their real paths, so that the links also work on a git host.
"""

import json
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+(?=[)#])")
_CODE_BLOCK = re.compile(r"(^```.*?^```$)", re.M | re.S)


def _pages() -> dict[str, str]:
    """Return the page of each outside file, by the file's path in the repository."""
    pages = {
        "README.md": "index.md",
        "CHANGELOG.md": "changelog.md",
        "CONTRIBUTING.md": "contributing.md",
        "bayesar/datasets/README.md": "data_sources.md",
    }
    for path in [*ROOT.glob("models/*.py"), *ROOT.glob("notebooks/*.ipynb")]:
        pages[path.relative_to(ROOT).as_posix()] = f"examples/{path.parent.name}/{path.stem}.md"
    return pages


def _notebook(text: str) -> str:
    """Convert a notebook to Markdown, with the outputs that are stored in it."""
    parts = []
    for cell in json.loads(text)["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
            if "image/png" in data:
                picture = "".join(data["image/png"].split())
                parts.append(f'<img alt="A figure" src="data:image/png;base64,{picture}">')
            elif printed := data.get("text/plain") or "".join(output.get("text", [])):
                parts.append(f"```text\n{printed.rstrip()}\n```")
    return "\n\n".join(parts)


def on_files(files: Files, config: Any) -> Files:
    for source, page in _pages().items():
        text = (ROOT / source).read_text(encoding="utf-8")
        if source.endswith(".py"):
            text = f"# {source}\n\n```python\n{text}```\n"
        elif source.endswith(".ipynb"):
            text = _notebook(text)
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point each link at its target's place on the site. MkDocs reports any that has none."""
    pages, here = _pages(), page.file.src_uri
    source = next((path for path, own in pages.items() if own == here), f"docs/{here}")

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        if target not in pages and not target.startswith("docs/"):
            return link[0]
        on_site = pages.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(on_site, posixpath.dirname(here) or ".")

    parts = _CODE_BLOCK.split(markdown)
    parts[::2] = [_LINK.sub(moved, prose) for prose in parts[::2]]
    return "".join(parts)
