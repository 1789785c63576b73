"""Run notebooks, and store their outputs in them: python -m docs.tools.notebooks [NOTEBOOK ...]."""

import base64
import io
import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

NOTEBOOKS = sorted((Path(__file__).resolve().parents[2] / "notebooks").glob("*.ipynb"))
_METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
_ENVIRONMENT = {"TQDM_DISABLE": "1", "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
#: Run before the first cell. A warning keeps its words and loses its path, and tables do not wrap.
#: The one warning that is hidden is about how the machine's libraries were installed.
_SETUP = """
import warnings, pandas
warnings.formatwarning = lambda message, kind, *_, **__: f"{kind.__name__}: {message}\\n"
warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
pandas.set_option("display.width", 200, "display.max_columns", None, "display.max_colwidth", 80)
del warnings, pandas
"""
#: An absolute path, a memory address, a progress bar, or PyMC's count of jobs and seconds.
_OF_THE_MACHINE = re.compile(
    r"(?<![\w<.)/])/[\w.-]+/[\w.-]+|\b[A-Z]:\\|\b0x[0-9a-f]{6,}|\r|in \d+ jobs?\b|took \d+ seconds"
)
_ADVICE = "If a sampler showed its progress, give it progressbar=False."


def run(notebook: NotebookNode) -> None:
    """Run a notebook in a new kernel, and leave in it the outputs that are to be stored."""
    NotebookClient(
        notebook,
        timeout=900,
        record_timing=False,
        coalesce_streams=True,
        extra_arguments=[f"--IPKernelApp.code_to_run={_SETUP}"],
    ).execute(env=os.environ | _ENVIRONMENT)
    notebook.metadata = nbformat.from_dict(_METADATA)
    for cell in notebook.cells:
        cell.metadata = {}
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = _smaller(output.data["image/png"])


def _smaller(png: str) -> str:
    """A palette of 256 colours takes about a third of the space."""
    picture, small = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(small, "png", optimize=True)
    return base64.b64encode(small.getvalue()).decode()


def unfit_to_store(notebook: NotebookNode) -> list[str]:
    """Return the errors and widgets in the outputs, and whatever tells of the machine."""
    found = []
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if output.output_type == "error":
            found.append(output.ename)
        for kind, content in output.get("data", {"text/plain": output.get("text", "")}).items():
            if kind.startswith("text/"):
                found += _OF_THE_MACHINE.findall(content)
            elif kind != "image/png":
                found.append(kind)
    return found


if __name__ == "__main__":
    for path in sys.argv[1:] or NOTEBOOKS:
        print(path, flush=True)
        notebook = nbformat.read(path, as_version=4)
        run(notebook)
        if found := unfit_to_store(notebook):
            sys.exit(f"{path} was not changed, because its new outputs hold {found}. {_ADVICE}")
        nbformat.write(notebook, path)
