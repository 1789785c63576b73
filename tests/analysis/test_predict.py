import json

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesar as bs
from tests.analysis_cases import BETA, GAUSSIAN, Case, draws_of, each_draw, given, with_draws
from tests.cases import dataset, design


def hidden(data, new, outcome="y"):
    return data.assign(**{outcome: data[outcome].mask(new)})


@pytest.mark.parametrize("name", GAUSSIAN)
def test_they_match_dense_conditioning(name):
    new = np.arange(36) % 3 == 0
    case = Case(name, ~new, draws=60, side=6)
    parts = [given(*case.normal(v), case.data.y.values, new) for v in each_draw(case.post)]
    means, sds = np.array([(mean, np.diag(cov) ** 0.5) for mean, cov in parts]).swapaxes(0, 1)
    # The same draws many times over, to lessen the Monte Carlo error.
    post = with_draws(case.post.model, {k: np.tile(v, 40) for k, v in draws_of(case.post).items()})

    table = post.predict(hidden(case.data, new), case.W, case.M if name == "sarar" else None)
    assert list(table.index) == list(np.flatnonzero(new))
    assert table["mean"].values == pytest.approx(means.mean(axis=0), abs=1e-4)
    sd, rough = np.sqrt(means.var(axis=0) + np.mean(sds**2, axis=0)), name == "by unit"
    assert table.sd.values == pytest.approx(sd, rel=4 / 4800**0.5 if rough else 0.015)
    for end, level in ((table.lower, 0.025), (table.upper, 0.975)):
        found = stats.norm.cdf(end.values, means, sds).mean(axis=0)
        assert found == pytest.approx(np.full(12, level), abs=0.01 if rough else 0.002)


def test_one_new_unit_under_t_errors_matches_quadrature():
    new = np.arange(36) == 14
    case = Case("t", ~new, draws=4000, spread=0, side=6)
    v, grid = each_draw(case.post)[0], np.linspace(-60, 60, 24001)
    (X, y), (S, R) = design(case.data), case.filters(v)
    errors = R @ (S @ y - X @ [v[k] for k in BETA]) + np.outer(grid, (R @ S)[:, 14])
    density = np.prod(stats.t.pdf(errors, v["nu"], 0, v["sigma"]), axis=1)
    law = stats.rv_discrete(values=(np.arange(len(grid)), density / density.sum()))
    found = case.post.predict(hidden(case.data, new), case.W, case.M).iloc[0]
    assert found["mean"] - y[14] == pytest.approx(law.mean() / 200 - 60, abs=0.03)
    assert found.sd == pytest.approx(law.std() / 200, rel=0.04)
    assert found.upper - y[14] == pytest.approx(law.ppf(0.975) / 200 - 60, abs=0.12)


@pytest.fixture(scope="module")
def columbus():
    data, W = dataset("columbus")
    data = data.assign(area=list("abc") * 16 + ["a"])
    return data, W, hidden(data, data.index % 7 == 0, "CRIME")


def fit(formula, table, W, **keywords):
    with pytest.warns(bs.BayesarWarning, match="dropp"):
        model = bs.SAR(formula, table, W, missing="drop", **keywords)
    return model.sample(seed=0, sampler="direct")


def test_transforms_factors_and_lags_are_as_in_the_fit_and_survive_a_file(columbus, tmp_path):
    data, W, table = columbus
    post = fit("np.sqrt(CRIME) ~ scale(INC) + HOVAL + area", table, W, durbin=["HOVAL"])
    found, old, dense = post.predict(table, W), table.CRIME.notna().values, W.sparse.toarray()
    scaled = (data.INC - data.INC[old].mean()) / data.INC[old].std()
    X = np.column_stack(
        [np.ones(49), scaled, data.HOVAL, data.area == "b", data.area == "c", dense @ data.HOVAL]
    )
    means = []
    for v in each_draw(post):
        inverse = np.linalg.inv(np.eye(49) - v["rho"] * dense)
        mean = inverse @ X @ [v[k] for k in post.model.variant.inputs.labels]
        means.append(given(mean, inverse @ inverse.T, np.sqrt(data.CRIME.values), ~old)[0])
    assert found["mean"].values == pytest.approx(np.mean(means, axis=0), rel=1e-5)

    shuffled = post.predict(table.sample(frac=1, random_state=0), W)
    assert shuffled["mean"][found.index].values == pytest.approx(found["mean"].values, rel=1e-5)
    post.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(table, W), found)
    fewer = hidden(table, table.index == 1, "CRIME")
    pd.testing.assert_frame_equal(loaded.predict(fewer, W), post.predict(fewer, W))
    with h5py.File(tmp_path / "fit.nc", "a") as file:  # A file of format 1 holds no table.
        file.attrs["about"] = json.dumps(json.loads(file.attrs["about"]) | {"table": None})
    pd.testing.assert_frame_equal(bs.load(tmp_path / "fit.nc").predict(table, W), found)
    with pytest.raises(bs.InputError, match="learnt again"):
        bs.load(tmp_path / "fit.nc").predict(fewer, W)


def test_a_files_own_code_runs_only_when_trusted(columbus, tmp_path):
    _, W, table = columbus
    post = fit("CRIME ~ I(INC.clip(5, 20))", table, W)
    post.save(tmp_path / "fit.nc")
    with pytest.raises(bs.InputError, match="trust_formula"):
        bs.load(tmp_path / "fit.nc").predict(table, W)
    found = bs.load(tmp_path / "fit.nc").predict(table, W, trust_formula=True)
    pd.testing.assert_frame_equal(found, post.predict(table, W))


def test_what_cannot_be_predicted(columbus):
    data, W, table = columbus
    post = fit("CRIME ~ INC + area", table, W)
    for arguments, words in [
        ((data, W), "missing for no unit"),
        ((table,), "a table and its weights"),
        ((table.drop(columns="INC"), W), "Unknown column 'INC'"),
        ((table.assign(area=table.area.mask(table.index == 0, "d")), W), "never saw"),
        ((table, 0.5 * W.sparse), "summed to one in the fit"),
        ((table, W, W), "no M of its own"),
        ((table, post.model.W), "49 rows"),
    ]:
        with pytest.raises(bs.InputError, match=words):
            post.predict(*arguments)
    with pytest.raises(bs.InputError, match="other rows"):
        fit("CRIME ~ I(INC - INC.mean())", table, W).predict(table, W)


def test_a_columns_type_or_an_absent_level_changes_no_prediction(columbus):
    _, W, table = columbus
    table = table.assign(
        k=pd.Categorical(table.index % 3), b=table.CP > 0, N=np.where(table.CRIME.isna(), 1, 99)
    )
    post = fit("np.log(CRIME / (N - CRIME)) ~ k + C(b)", table, W)
    found = post.predict(table, W)
    pd.testing.assert_frame_equal(post.predict(table.astype({"k": int, "b": int}), W), found)
    with pytest.raises(bs.InputError, match="was of type"):
        post.predict(table.assign(b=2 * table.CP), W)
    links, part = W.sparse.toarray() > 0, (table.k != 2).values
    apart = links & (part == part[:, None])
    with pytest.warns(bs.BayesarWarning, match="links are not in this W"):
        whole = post.predict(table, apart)["mean"]
    some = post.predict(table[part], links[part][:, part])["mean"]
    assert some.values == pytest.approx(whole[some.index].values, rel=1e-5)


def test_weights_in_another_order_or_scale_give_a_warning():
    new = np.arange(36) % 9 == 0
    case = Case("sar", ~new, side=6)
    with pytest.warns(bs.BayesarWarning, match="in the order of the table's"):
        case.post.predict(hidden(case.data, new)[::-1], case.W)
    with pytest.warns(bs.BayesarWarning, match="0.1 times the fit's"):
        case.post.predict(hidden(case.data, new), case.W / 10)
