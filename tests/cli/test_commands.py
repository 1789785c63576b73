import subprocess
import sys

import pytest

import bayesar as bs
from tests.cases import ANSWERS, FORMULA, dataset, model_of
from tests.cli_cases import CLEAN, files, gal, printed, refusal, run, table


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ([], "sar"),
        (["--model", "SEM"], "sem"),
        (["--model", "sarar"], "sarar"),
        (["--durbin"], "sdm"),
    ],
)
def test_estimates_are_spatialregs(flags, name, tmp_path):
    found, expected = printed("estimate", *files(tmp_path), *flags), ANSWERS["columbus"][name]
    assert found["params"] == pytest.approx(expected["params"], rel=1e-5)
    if name != "sem":
        assert found["impacts"]["INC"]["total"]["estimate"] == pytest.approx(
            expected["impacts"]["total"]["INC"], rel=1e-5
        )


@pytest.mark.parametrize(
    ("flags", "cls", "keywords", "method"),
    [
        ("--model sarg --powers 0,2", bs.SARg, {"powers": [0, 2]}, None),
        ("--model quantile --tau 0.4 --method ivqr", bs.QuantileSAR, {"tau": 0.4}, "ivqr"),
        (
            "--model sarme --error-sd INC=1.5",
            bs.SARME,
            {"errors": bs.KnownError({"INC": 1.5})},
            None,
        ),
        (
            "--model sarme --error-sd INC=CP",
            bs.SARME,
            {"errors": bs.KnownError({"INC": "CP"})},
            None,
        ),
        ("--family t --durbin INC", bs.SAR, {"family": "t", "durbin": ["INC"]}, None),
    ],
)
@pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")
def test_each_models_flags_are_its_arguments(flags, cls, keywords, method, tmp_path):
    expected = model_of("columbus", cls, **keywords).estimate(method).params.to_dict()
    assert printed("estimate", *files(tmp_path), *flags.split())["params"] == pytest.approx(
        expected, rel=1e-5
    )


def test_fit_prints_saves_and_reports(tmp_path):
    flags = (
        *files(tmp_path),
        "--sampler",
        "direct",
        "--seed",
        1,
        "--prior",
        "rho=Beta(alpha=2, beta=2)",
        "--compare",
        "qmle,qsm",
    )
    found = printed("fit", *flags, "--out", tmp_path / "fit.nc", "--report", tmp_path / "fit.html")
    post = model_of("columbus", priors={"rho": "Beta(2, 2)"}).sample(seed=1, sampler="direct")
    assert found["params"] == pytest.approx(post.summary()["mean"].to_dict())
    assert found["estimates"]["rho"]["qmle"] == pytest.approx(CLEAN["rho"])
    assert bs.load(tmp_path / "fit.nc").summary()["mean"].to_dict() == found["params"]
    assert "qsm_distance" in (tmp_path / "fit.html").read_text()
    code, out, err = run("fit", *flags, "--draws", 50)
    assert (code, "indirect" in out) == (0, True)
    assert err.startswith("bayesar: warning: Do not rely") and "(--draws)" in err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("estimate --method qmel", "Did you mean 'qmle'"),
        ("estimate --model probit", "invalid choice"),
        ("estimate --tau 0.2", "--tau is for --model quantile"),
        ("estimate --model sarme", "needs just one of"),
        ("estimate --option robust=true", "no option 'robust'"),
        ("estimate --option method=qsm", "with --method"),
        ("estimate --weights queen", "the data has none"),
        ("estimate --weights absent.gal", "no such file"),
        ("estimate --id code", "Unknown id column"),
        ("fit --prior rho", "NAME=VALUE"),
        ("fit --prior rho=Normal(0,-1)", "not a distribution"),
        ("fit --prior rho=flat --prior rho=Beta(2,2)", "more than once"),
        ("fit --compare qmel", "Did you mean 'qmle'"),
        ("fit --out absent/fit.nc", "folder that exists"),
        ("fit --out data.csv", "would write over"),
        ("fit --draws 10000000000", "more than is free"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(flags, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command, *rest = flags.split()
    assert words in refusal(command, *files(tmp_path), *rest)


def test_with_no_id_flag_the_header_names_the_column_or_the_message_does(tmp_path):
    table()[::-1].to_csv(tmp_path / "data.csv", index=False)
    found = printed("estimate", *files(tmp_path, weights=gal(header="0 49 columbus ID"))[:-2])
    assert found["params"] == pytest.approx(CLEAN)
    assert "--id. The ids are all in 'id'" in refusal("estimate", *files(tmp_path)[:-2])
    # These ids are the row numbers too, but in another order.
    table()[::-1].eval("id = id - 1").to_csv(tmp_path / "data.csv", index=False)
    assert "--id" in refusal("estimate", *files(tmp_path, weights=gal(lambda k: str(k - 1)))[:-2])
    table().drop(columns="id").to_csv(tmp_path / "data.csv", index=False)
    found = printed("estimate", *files(tmp_path, weights=gal(lambda k: str(k - 1)))[:-2])
    assert found["params"] == pytest.approx(
        bs.SAR(FORMULA, *dataset("columbus")).estimate().params.to_dict()
    )


def test_help_imports_neither_pymc_nor_matplotlib():
    command = [sys.executable, "-X", "importtime", "-m", "bayesar", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--weights" in done.stdout
    assert {"pandas", "pymc", "pytensor", "matplotlib", "arviz", "numba"} & imported == {"pandas"}
