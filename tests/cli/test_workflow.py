"""Tests, unequal variances, instruments and the table, from the command line."""

import pytest

import bayesar as bs
from tests.cases import FORMULA, WORKFLOW, dataset
from tests.cli_cases import files, printed, refusal, run, table

ANSWERS = WORKFLOW["columbus"]


@pytest.fixture
def flags(tmp_path):
    table().assign(DISCBD=ANSWERS["DISCBD"]).to_csv(tmp_path / "data.csv", index=False)
    return files(tmp_path)


def test_diagnose_starts_from_least_squares(flags):
    found = printed("diagnose", *flags)
    assert found["diagnostics"]["moran"]["statistic"] == pytest.approx(ANSWERS["moran"]["I"])
    found = printed("diagnose", *flags, "--model", "sem")["diagnostics"]
    assert found["hausman"]["statistic"] == pytest.approx(ANSWERS["hausman"]["statistic"], 1e-4)
    assert "--case-weights or model them by --variance" in " ".join(
        run("diagnose", *flags)[1].split()
    )


def test_each_option_has_its_flag(flags):
    found = printed("estimate", *flags, "--instruments", "HOVAL=DISCBD", "--robust")
    assert (found["method"], found["cov_type"]) == ("2sls", "robust")
    assert found["summary"]["rho"]["se"] == pytest.approx(
        ANSWERS["sar_2sls_endogenous"]["bse_hc0"]["rho"]
    )
    found = printed("estimate", *flags, "--model", "slx")
    assert found["params"] == pytest.approx(ANSWERS["slx"]["params"])
    assert found["llf"] == pytest.approx(ANSWERS["slx"]["llf"])
    data, graph = dataset("columbus")
    model = bs.SAR(
        FORMULA, data.assign(D=ANSWERS["DISCBD"]), graph, case_weights="D", variance="C(CP)"
    )
    found = printed("estimate", *flags, "--case-weights", "DISCBD", "--variance", "C(CP)")
    assert found["params"] == pytest.approx(model.estimate().params.to_dict())
    assert "cannot combine --family t with --variance." in refusal(
        "fit", *flags, "--family", "t", "--variance", "INC"
    )


def test_saved_fits_make_a_table_and_a_ranking(flags, tmp_path):
    paths = [tmp_path / f"{name}.nc" for name in ("ols", "sar")]
    for path in paths:
        assert run("estimate", *flags, "--model", path.stem, "--out", path)[0] == 0
    code, out, _ = run(
        "table", paths[0], f"Lag={paths[1]}", "--format", "latex", "--label", "INC=Income"
    )
    assert code == 0 and " & ols & Lag \\\\" in out and "Income & $-$1.597 & $-$1.074" in out
    assert list(printed("compare", *paths, "--by", "bic")["comparison"]) == ["sar", "ols"]
    text = run("compare", *paths, "--by", "bic")[1]
    assert text.index("best first") < text.index("bic_diff") < text.index("The lowest BIC")
    assert "Two fits are called 'ols'" in refusal("table", paths[0], paths[0])
