"""A formula in a saved file runs only if it is harmless or trusted."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest

import bayesar as bs
from tests.cases import dataset

DATA, W = dataset("columbus")
DATA = DATA.assign(**{"house value": DATA.HOVAL, "pop.at.risk": DATA.INC})
DATA["g"] = np.resize(["O'Brien", "(0, 10]", "c"], 49)
PARTLY_KNOWN = DATA.assign(CRIME=DATA.CRIME.mask(DATA.index < 3))

#: Each would create the file "ran" in the current folder.
CREATE = "open('ran', 'w').close()"
HARMFUL = [
    f"center({CREATE}) ~ INC",
    f"CRIME ~ I({CREATE})",
    f"CRIME ~ {{{CREATE}}}",
    f"CRIME ~ C(CP, levels=[{CREATE}])",
    f"CRIME ~ I(INC[{CREATE}])",
    f'CRIME ~ I(f"{{{CREATE}}}")',
    f"CRIME ~ I([{CREATE} for k in [1]])",
    f"CRIME ~ I(INC.map(lambda k: {CREATE}))",
    "CRIME ~ I(INC.to_csv('ran'))",
    "CRIME ~ I(INC.values.tofile('ran'))",
    "CRIME ~ I(INC.apply('to_csv', args=('ran',)))",
    "CRIME ~ I(INC.agg('to_csv', 0, 'ran'))",
    "CRIME ~ np.savetxt('ran', INC)",
    "CRIME ~ ``(np.savetxt ('ran', INC))",
    "CRIME ~ I(\uff4fpen('ran', 'w'))",
    'CRIME ~ center(INC + (g == \'"+str(open("ran", "w"))+"\'))',
]


@pytest.fixture(scope="module")
def posterior():
    return bs.SAR("CRIME ~ INC", DATA, W).sample(seed=0, sampler="direct")


def stream_file(formula, path):
    bs.Stream(formula, replicates=20).save(path)
    return path


@pytest.mark.parametrize("formula", HARMFUL)
def test_a_streams_formula_is_not_run(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Neither saving it again nor a column with a function's name makes it trusted.
    bs.Stream.load(stream_file(formula, "first.npz")).save("second.npz")
    with pytest.raises(bs.InputError):
        bs.Stream.load("second.npz").partial_fit(DATA.assign(open=1.0), W)
    assert not (tmp_path / "ran").exists()


def test_a_posteriors_formula_is_not_run(posterior, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    posterior.save("fit.nc")
    for formula in HARMFUL[:-1]:
        with h5py.File("fit.nc", "a") as file:
            about = json.loads(file.attrs["about"])
            about["reading"]["formula"] = formula
            file.attrs["about"] = json.dumps(about)
        with pytest.raises(bs.InputError, match="trust_formula"):
            bs.load("fit.nc").predict(PARTLY_KNOWN, W)
        assert not (tmp_path / "ran").exists()


def test_a_trusted_stream_runs_its_formula(tmp_path):
    formula = "CRIME ~ I(INC.pipe(np.log))"
    path, expected = stream_file(formula, tmp_path / "s.npz"), bs.Stream(formula, replicates=20)
    with pytest.raises(bs.InputError, match="trust_formula=True"):
        bs.Stream.load(path).partial_fit(DATA, W)
    assert expected.partial_fit(DATA, W).n == 49
    assert bs.Stream.load(path).partial_fit(DATA, W, trust_formula=True).n == 49
    bs.Stream.load(path, trust_formula=True).partial_fit(DATA, W).save(path)
    with pytest.raises(bs.InputError, match="trust_formula=True"):
        bs.Stream.load(path).partial_fit(DATA, W)


@pytest.mark.parametrize(
    "term",
    [
        "I(INC.clip(5, 20))",
        "np.where(INC > 10, INC, 0)",
        "C(CP, levels=[0, 1])",
        "C(CP.astype(int))",
        "I(g.str.startswith('O'))",
        "I(g.isin(['c', \"O'Brien\"]))",
        "I(INC.apply(lambda v: max(v, 10)))",
        "{INC / `house value`}",
        "np.maximum(INC, 10) : CP",
    ],
)
def test_a_loaded_stream_computes_on_its_columns_with_no_flag(term, tmp_path):
    stream = bs.Stream.load(stream_file(f"CRIME ~ 0 + {term}", tmp_path / "s.npz"))
    assert stream.partial_fit(DATA, W).n == 49


@pytest.mark.parametrize(
    "terms",
    [
        "log(`house value`) + C(CP, contr.treatment(1)) + np.tanh(pop.at.risk / 10)",
        "Q('house value') * CP + poly(INC, 2) + C(g, contr.treatment(\"O'Brien\"))",
    ],
)
def test_a_loaded_posterior_predicts_with_no_flag(terms, tmp_path):
    table = PARTLY_KNOWN.set_axis(range(49))
    links = W.sparse.toarray() > 0
    post = bs.SAR(f"CRIME ~ {terms}", table[3:], links[3:, 3:]).sample(seed=0, sampler="direct")
    post.save(tmp_path / "fit.nc")
    found = bs.load(tmp_path / "fit.nc").predict(table, links, seed=0)
    pd.testing.assert_frame_equal(found, post.predict(table, links, seed=0))


def test_a_saved_exp10_says_that_its_meaning_has_changed(tmp_path):
    stream = bs.Stream.load(stream_file("CRIME ~ exp10(INC / 30)", tmp_path / "s.npz"))
    with pytest.warns(bs.BayesarWarning, match=r"computed x\*\*10"):
        stream.partial_fit(DATA, W)
