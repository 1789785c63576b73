"""The command in a new process, where no test has imported GeoPandas or anything else for it."""

import json
import re
import shlex

import numpy as np
import pytest

from tests.cases import ROOT, WORKFLOW
from tests.cli_cases import CLEAN, files, gal, run_in_a_new_process, squares, table

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in PAGES).replace("\\\n", " ")
COMMANDS = dict.fromkeys(re.findall(r"^bayesar ((?:demo|fit|estimate)\b.*)", MANUAL, re.MULTILINE))


def as_case(command):
    """Commands that sample by NUTS have it in their names, so -k "not nuts" leaves them out."""
    words = shlex.split(command, comments=True)
    by_nuts = words[0] != "estimate" and "direct" not in words
    name = " ".join(words[:2]) + " by nuts" * by_nuts
    return pytest.param(words, id=name, marks=[pytest.mark.once] * by_nuts)


@pytest.mark.parametrize("words", [as_case(command) for command in COMMANDS])
def test_every_command_in_the_manual_runs(words, tmp_path):
    tracts = squares().rename(columns={"y": "price", "x": "rooms", "z": "age"})
    tracts.to_file(tmp_path / "tracts.shp")
    lon, lat = np.random.default_rng(0).uniform([10, 59], [11, 60], (len(tracts), 2)).T
    tracts.drop(columns="geometry").assign(lon=lon, lat=lat).to_csv(tmp_path / "sales.csv")
    crime = table().rename(columns={"id": "POLYID"}).assign(DISCBD=WORKFLOW["columbus"]["DISCBD"])
    crime.to_csv(tmp_path / "crime.csv")
    crime.to_excel(tmp_path / "crime.xlsx")
    (tmp_path / "w.gal").write_text(gal())
    code, out, err = run_in_a_new_process(*words, folder=tmp_path)
    assert code == 0, err
    assert "rho" in out or "lam" in out


def test_a_weights_file_with_no_id_flag(tmp_path):
    table().drop(columns="id").assign(name="a").to_csv(tmp_path / "data.csv", index=False)
    flags = files(tmp_path, weights=gal(lambda k: str(k - 1)))[:-2]
    code, out, err = run_in_a_new_process("estimate", *flags, "--json")
    assert (code, err) == (0, "")
    assert json.loads(out)["params"] == pytest.approx(CLEAN)
