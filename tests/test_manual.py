"""The manual's examples, the notebooks and the demo all run."""

import re

import nbformat
import pytest
from nbclient import NotebookClient

from bayesar.cli import main
from tests.cases import ROOT, compiles_sar

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@compiles_sar
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    links = [link for link in re.findall(r"\]\(([^)#]+)", text) if "://" not in link]
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    ("name", "words"),
    [("first_posterior", "by nuts"), ("two_modes", "several modes"), ("error_covariance", "EBIC")],
)
def test_notebook(name, words):
    notebook = nbformat.read(ROOT / f"notebooks/{name}.ipynb", as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": ROOT}}).execute()
    outputs = str([cell.get("outputs") for cell in notebook.cells])
    assert words in outputs
    assert "image/png" in outputs


@compiles_sar
def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "demo.png")]) == 0
    assert re.search(r"qmle +0\.404 +46\.851", capsys.readouterr().out)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert main(["demo", "--out", str(tmp_path / "absent/demo.png")]) == 2
