"""The flags for missing outcomes, row sums, the interval and impacts by variable."""

import pytest

import bayesar as bs
from tests.cases import dataset
from tests.cli_cases import gal, printed, refusal, table

FORMULA = "CRIME ~ INC + I(INC**2)"


@pytest.fixture
def files(tmp_path):
    data = table()
    data.loc[[3, 30], "CRIME"] = None
    data.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "w.gal").write_text(gal())
    return data, [tmp_path / "d.csv", "--weights", tmp_path / "w.gal", "--id", "id"]


def test_the_flags_give_what_the_keywords_give(files):
    (data, words), links = files, dataset("columbus")[1].sparse > 0
    words += ["--formula", FORMULA, "--missing", "integrate", "--standardize", "no", "--row-sums"]
    found = printed("estimate", *words, "--interval", "invertible", "--impacts-by", "variable")
    keywords = {"standardize": False, "row_sums": True, "interval": "invertible"}
    expected = bs.SAR(FORMULA, data, links, missing="integrate", **keywords).estimate()
    assert found["params"] == pytest.approx(expected.params.to_dict())
    total = expected.impacts(by="variable").estimate["INC", "total"]
    assert found["impacts"]["INC"]["total"]["estimate"] == pytest.approx(total)


def test_a_fit_predicts_the_missing_outcomes(files):
    words = ["fit", *files[1], "--formula", FORMULA, "--sampler", "direct"]
    assert list(printed(*words, "--missing", "integrate")["predictions"]) == ["4", "31"]
    assert "pass --missing integrate" in refusal(*words)
