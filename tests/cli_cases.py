"""The Columbus data as files, and the command run in this process or in a new one."""

import io
import json
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout

import geopandas
import numpy as np
from shapely import box

from bayesar.cli import main
from bayesar.simulate import lattice
from tests.cases import ANSWERS, FORMULA, ROOT, dataset, simulate, standardise

CLEAN = ANSWERS["columbus"]["sar"]["params"]


def run(*words):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        code = main(list(map(str, words)))
    return code, out.getvalue(), err.getvalue()


def run_in_a_new_process(*words, folder=None):
    """As a user runs it, with nothing imported beforehand."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, "-m", "bayesar", *map(str, words)],
        capture_output=True,
        text=True,
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path},
    )
    return done.returncode, done.stdout, done.stderr


def printed(*words):
    code, out, err = run(*words, "--json")
    assert code == 0, err
    return json.loads(out)


def refusal(*words):
    code, out, err = run(*words)
    assert (code, out, err.count("\n")) == (2, "", 1), err
    return err


def table():
    return dataset("columbus")[0][["CRIME", "INC", "HOVAL", "CP"]].assign(id=np.arange(1, 50))


def gal(name=str, header="49"):
    neighbours = dataset("columbus")[1].neighbors
    entries = [
        f"{name(k + 1)} {len(own)}\n{' '.join(name(j + 1) for j in own)}"
        for k, own in neighbours.items()
    ]
    return "\n".join([header, *entries, ""])


def files(folder, data="data.csv", formula=FORMULA, weights=None):
    """The flags for a table in this folder, which is written clean if it is not there."""
    if not (folder / data).exists():
        table().to_csv(folder / data, index=False)
    (folder / "w.gal").write_text(weights or gal())
    return folder / data, "--weights", folder / "w.gal", "--formula", formula, "--id", "id"


def squares(side=8):
    """A map of a lattice's cells, in its order."""
    cells = [box(j, i, j + 1, i + 1) for i in range(side) for j in range(side)]
    return geopandas.GeoDataFrame(
        simulate(standardise(lattice(side)), 0.4), geometry=cells, crs=3857
    )
