"""The notebooks run, and what is stored in them is fit to publish."""

import nbformat
import pytest
from IPython.core.interactiveshell import InteractiveShell
from matplotlib import pyplot
from nbformat.v4 import new_code_cell, new_notebook, new_output

from docs.tools.notebooks import NOTEBOOKS, run, unfit_to_store
from tests.cases import ROOT

QUICK = ROOT / "notebooks/prior_sensitivity.ipynb"


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def figures(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@each(NOTEBOOKS)
def test_a_stored_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert figures(notebook)
    assert path.stat().st_size < 250_000
    assert unfit_to_store(notebook) == []
    assert not any(cell.metadata for cell in notebook.cells)
    assert "Do not rely on this posterior" not in str(cells)
    assert f"(../notebooks/{path.name})" in (ROOT / "docs/examples.md").read_text(encoding="utf-8")


def test_a_notebook_in_a_kernel():
    """One more cell shows that a warning is kept without its path, and a progress bar is not."""
    notebook = nbformat.read(QUICK, as_version=4)
    stored = figures(notebook)
    noisy = "import tqdm, warnings\nfor _ in tqdm.trange(3): pass\nwarnings.warn('Take care.')"
    notebook.cells.append(new_code_cell(noisy))
    run(notebook)
    assert figures(notebook) == stored
    assert [output.text for output in notebook.cells[-1].outputs] == ["UserWarning: Take care.\n"]
    assert unfit_to_store(notebook) == []


@pytest.mark.once
@pytest.mark.filterwarnings("default::bayesar.BayesarWarning")
@each([path for path in NOTEBOOKS if path != QUICK])
def test_a_notebook_in_this_process(path):
    """This saves the seconds that a new kernel spends on its imports."""
    shell = InteractiveShell(user_ns={})
    for cell in code_cells(nbformat.read(path, as_version=4)):
        shell.run_cell(cell.source).raise_error()
    pyplot.close("all")


@pytest.mark.parametrize(
    "output",
    [
        new_output("stream", text="/some/folder/fit.py:3: UserWarning"),
        new_output("stream", text=r"C:\folder\fit.py:3: UserWarning"),
        new_output("stream", text="\r 50%"),
        new_output("stream", text="Multiprocess sampling (4 chains in 2 jobs)"),
        new_output("display_data", {"text/plain": "<Sampler at 0x7f7e6078aa50>"}),
        new_output("display_data", {"application/vnd.jupyter.widget-view+json": {}}),
        new_output("error", ename="ValueError", evalue="", traceback=[]),
    ],
)
def test_outputs_that_are_not_stored(output):
    assert unfit_to_store(new_notebook(cells=[new_code_cell(outputs=[output])]))
