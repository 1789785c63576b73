"""Weights files on the command line."""

import gzip

import numpy as np
import pandas as pd
import pytest

import bayesar as bs
from tests.cases import FORMULA, dataset
from tests.cli_cases import printed, table

LINKS = np.argwhere(dataset("columbus")[1].sparse.toarray()) + 1


@pytest.mark.parametrize(("name", "opened"), [("w.gwt", open), ("w.gwt.gz", gzip.open)])
def test_gwt_applies_to_a_compressed_file_too(name, opened, tmp_path):
    distances, W = 5 + LINKS.sum(axis=1) % 7, np.zeros((49, 49))
    W[tuple(LINKS.T - 1)] = 1 / distances
    with opened(tmp_path / name, "wt") as file:
        np.savetxt(file, np.column_stack([LINKS, distances]), "%d", header="49", comments="")
    table().to_csv(tmp_path / "d.csv")
    flags = "--weights", tmp_path / name, "--id", "id", "--formula", FORMULA, "--gwt", "inverse"
    expected = bs.SAR(FORMULA, table(), W).estimate().params.to_dict()
    assert printed("estimate", tmp_path / "d.csv", *flags)["params"] == pytest.approx(expected)


def test_a_doubt_about_counting_from_one_is_put_in_the_commands_words(tmp_path):
    links = pd.DataFrame(LINKS[LINKS.max(axis=1) < 49], columns=["from", "to"])
    links.to_csv(tmp_path / "w.csv", index=False)
    table().drop(columns="id").to_csv(tmp_path / "d.csv", index=False)
    flags = tmp_path / "d.csv", "--weights", tmp_path / "w.csv", "--formula", FORMULA
    doubt = printed("estimate", *flags)["warnings"][0]
    assert "The data favour row numbers counted from one" in doubt
    assert doubt.count("name it with --id") == 2
    assert "pass data." not in doubt
