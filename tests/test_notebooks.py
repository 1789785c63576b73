"""The notebooks run."""

import nbformat
import pytest
from IPython.core.interactiveshell import InteractiveShell
from matplotlib import pyplot
from nbclient import NotebookClient

from tests.cases import ROOT


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("first_posterior", "by nuts"),
        ("two_modes", "several modes"),
        ("prior_sensitivity", "pull apart"),
        pytest.param("posterior_and_estimates", "coverage", marks=pytest.mark.once),
    ],
)
def test_a_notebook_in_a_kernel(name, words):
    notebook = nbformat.read(ROOT / f"notebooks/{name}.ipynb", as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": ROOT}}).execute()
    outputs = str([cell.get("outputs") for cell in notebook.cells])
    assert words in outputs
    assert "image/png" in outputs


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("error_covariance", "on_floor"),
        ("measurement_error", "up to rotation"),
        ("income_convergence", "half-life"),
        ("quantile_effects", "sandwich-adjusted"),
    ],
)
@pytest.mark.once
@pytest.mark.filterwarnings("default::bayesar.BayesarWarning")
def test_a_notebook_in_this_process(name, words, capsys):
    shell = InteractiveShell(user_ns={})
    for cell in nbformat.read(ROOT / f"notebooks/{name}.ipynb", as_version=4).cells:
        if cell.cell_type == "code":
            shell.run_cell(cell.source).raise_error()
    assert words in capsys.readouterr().out
    assert pyplot.get_fignums()
    pyplot.close("all")
