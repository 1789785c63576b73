"""Impacts by variable, and prediction with no outcome known, against dense reduced forms."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import bayesar as bs
from bayesar.simulate import networks
from tests.analysis_cases import each_draw
from tests.cases import ROOT, dataset, simulate, weights_of_kind

W = weights_of_kind("distances", 10)
RNG = np.random.default_rng(0)
DATA = simulate(W, 0.5).assign(
    age=RNG.uniform(20, 70, 100), g=RNG.choice(["a", "b", "c"], 100), flag=RNG.integers(0, 2, 100)
)
FORMULA = "y ~ age + I(age**2) + np.log(age):x + g * x + flag:z + bs(z, df=4)"


def effect(params, before, after, step, durbin):
    """The matrix of each outcome's change, for a change in each unit's variable."""
    spec = model_matrix(FORMULA.split("~")[1], DATA, context={}).model_spec
    moved = (spec.get_model_matrix(after) - spec.get_model_matrix(before)).to_numpy() / step
    beta = params.filter(like="beta[").to_numpy()
    lagged = moved[:, 1:] @ params.filter(like="gamma[").to_numpy() if durbin else np.zeros(100)
    inverse = np.linalg.inv(np.eye(100) - params.get("rho", 0) * W)
    matrix = inverse @ (np.diag(moved @ beta) + W * lagged)
    return np.array([np.trace(matrix), matrix.sum() - np.trace(matrix), matrix.sum()]) / 100


def expected_impacts(params, durbin):
    z, h = DATA.z, 1e-6
    inwards = np.where(z == z.max(), -h, h)
    changes = {
        "age": (DATA, DATA.assign(age=DATA.age + h), h),
        "x": (DATA, DATA.assign(x=DATA.x + h), h),
        "z": (DATA, DATA.assign(z=z + inwards), inwards[:, None]),
        "g[b]": (DATA.assign(g="a"), DATA.assign(g="b"), 1),
        "g[c]": (DATA.assign(g="a"), DATA.assign(g="c"), 1),
        "flag": (DATA.assign(flag=0), DATA.assign(flag=1), 1),
    }
    return {name: effect(params, *change, durbin) for name, change in changes.items()}


@pytest.mark.parametrize(("cls", "durbin"), [(bs.SAR, False), (bs.SAR, True), (bs.SEM, True)])
def test_an_estimates_impacts_by_variable(cls, durbin):
    estimate = cls(FORMULA, DATA, W, durbin=durbin).estimate()
    found, expected = estimate.impacts(by="variable"), expected_impacts(estimate.params, durbin)
    assert found.index.names == ["variable", "effect"]
    assert set(found.index.unique("variable")) == set(expected)
    for name, values in expected.items():
        assert found.estimate[name].values == pytest.approx(values, abs=2e-5), name
    assert "('age', 'g', 'x', 'z')" in repr(estimate.impacts()).replace("\n", " ")


def test_a_posteriors_impacts_by_variable_survive_a_file(tmp_path):
    with pytest.warns(bs.BayesarWarning, match="Do not rely"):
        post = bs.SAR(FORMULA, DATA, W).sample(4, 1, seed=0, sampler="direct")
    found = post.impacts(by="variable")
    draws = [expected_impacts(pd.Series(v), False)["age"] for v in each_draw(post)]
    assert found["mean"]["age"].values == pytest.approx(np.mean(draws, axis=0), abs=1e-5)
    post.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bs.load(tmp_path / "fit.nc").impacts(by="variable"), found)


def test_probes_serve_at_large_n():
    links = networks.nearest_neighbours(1600, 3, np.random.default_rng(0))
    data, _ = bs.simulate.data(links, rho=0.7, seed=0)
    model = bs.SAR("y ~ x1 + I(x1**2)", data.assign(y=data.y + data.x1**2), links)
    estimate = model.estimate()
    rho, _, first, second, _ = estimate.params
    matrix = np.linalg.inv(np.eye(1600) - rho * model.W.toarray()) * (
        first + 2 * second * data.x1.values
    )
    found = estimate.impacts(by="variable").estimate["x1"]
    assert found["total"] == pytest.approx(matrix.sum() / 1600, rel=1e-5)
    assert found["direct"] == pytest.approx(np.trace(matrix) / 1600, abs=4e-3 * rho * second * 2)


def test_plain_terms_are_their_own_variables_even_in_old_files():
    post = bs.load(ROOT / "tests/saved/sar_1.nc")
    assert post.impacts(by="variable").values == pytest.approx(post.impacts().values)


def test_terms_with_no_mean_slope_say_so():
    with pytest.warns(bs.BayesarWarning, match="'age' is left out"):
        found = bs.SAR("y ~ x + age + I(age > 40)", DATA, W).estimate().impacts(by="variable")
    assert list(found.index.unique("variable")) == ["x"]
    with pytest.raises(bs.InputError, match="other rows"):
        bs.SAR("y ~ I(x - x.mean())", DATA, W).estimate().impacts(by="variable")
    with pytest.raises(bs.InputError, match="Did you mean 'variable'"):
        bs.SAR("y ~ x", DATA, W).estimate().impacts(by="variables")


@pytest.mark.parametrize("family", ["normal", "t"])
def test_another_region_with_no_outcomes(family, tmp_path):
    model = bs.SAR("np.arcsinh(y / 9) ~ scale(age) + g + x", DATA, W, durbin=["x"], family=family)
    post, links = model.sample(seed=0, sampler="metropolis"), weights_of_kind("distances", 5)
    region = DATA[DATA.g != "a"][:25].drop(columns="y").reset_index(drop=True)
    region = region.assign(age=region.age + 1, x=-region.x)
    scaled = (region.age - DATA.age.mean()) / DATA.age.std()
    X = np.column_stack(
        [np.ones(25), scaled, region.g == "b", region.g == "c", region.x, links @ region.x]
    )
    means, variances = [], []
    for v in each_draw(post):
        inverse = np.linalg.inv(np.eye(25) - v["rho"] * links)
        means.append(inverse @ X @ [v[k] for k in model.variant.inputs.labels])
        inflation = v["nu"] / (v["nu"] - 2) if family == "t" else 1
        variances.append(v["sigma2"] * inflation * np.sum(inverse**2, axis=1))
    found = post.predict(region, links)
    assert found["mean"].values == pytest.approx(np.mean(means, axis=0), rel=1e-4)
    sds = np.sqrt(np.var(means, axis=0) + np.mean(variances, axis=0))
    assert found.sd.values == pytest.approx(sds, rel=0.04)
    post.save(tmp_path / "fit.nc")
    again = bs.load(tmp_path / "fit.nc").predict(region.assign(y=np.nan), links)
    pd.testing.assert_frame_equal(again, found)


@pytest.mark.parametrize("name", ["sar", "sem", "sarg"])
def test_a_scenario_moves_the_mean_outcome_by_the_total_impact(name):
    post, (data, graph) = bs.load(ROOT / f"tests/saved/{name}_1.nc"), dataset("columbus")
    data = data.drop(columns="CRIME")
    before, after = (post.predict(data.assign(HOVAL=data.HOVAL + c), graph) for c in (0, 1))
    total = post.impacts()["mean"]["HOVAL", "total"]
    assert (after - before)["mean"].mean() == pytest.approx(total, rel=1e-3)


def test_a_scenario_with_a_noisy_covariate():
    model = bs.SARME("y ~ x + z", DATA, W, bs.KnownError({"x": 0.01}))
    post = model.sample(300, seed=0, sampler="metropolis")
    means = [
        np.linalg.solve(
            np.eye(100) - v["rho"] * W,
            v["beta[Intercept]"] + v["beta[x]"] * DATA.x + v["beta[z]"] * DATA.z,
        )
        for v in each_draw(post)
    ]
    found = post.predict(DATA.drop(columns="y"), W)
    assert found["mean"].values == pytest.approx(np.mean(means, axis=0), abs=0.01)


@pytest.mark.parametrize("term", ["I(age * (age > 40))", "age + age:I(age > 40)", "np.sqrt(k)"])
def test_a_jump_or_an_infinite_slope_beside_a_finite_one_is_found(term):
    with pytest.warns(bs.BayesarWarning, match="a jump or an infinite slope"):
        bs.SAR(f"y ~ x + {term}", DATA.assign(k=DATA.z.clip(0)), W).estimate().impacts(
            by="variable"
        )


def test_a_hinge_and_a_logarithm_with_zeros_have_slopes():
    data = DATA.assign(income=5e4 * DATA.z.clip(0))
    estimate = bs.SEM("y ~ I((age - 40) * (age > 40)) + np.log1p(income)", data, W).estimate()
    expected = estimate.params.iloc[2:4] * [(data.age > 40).mean(), (1 / (1 + data.income)).mean()]
    found = estimate.impacts(by="variable").estimate[:, "total"]
    assert found.values == pytest.approx(expected.values, rel=1e-3)
    assert "('z')" in repr(bs.SEM("y ~ g + bs(z, df=4)", data, W).estimate().impacts())


def test_a_scenario_checks_its_weights_and_its_outcomes_name(tmp_path):
    data = DATA.assign(band=pd.cut(DATA.age, 3))
    post = bs.SAR("y ~ scale(x) + band", data, W).sample(200, seed=0, sampler="direct")
    post.save(tmp_path / "fit.nc")
    loaded, scenario = bs.load(tmp_path / "fit.nc"), data.drop(columns="y")
    pd.testing.assert_frame_equal(loaded.predict(scenario, W), post.predict(scenario, W))
    pd.testing.assert_frame_equal(loaded.impacts(by="variable"), post.impacts(by="variable"))
    with pytest.warns(bs.BayesarWarning, match="of the fit's links are not in this W"):
        post.predict(scenario.sort_values("z"), W)
    with pytest.warns(bs.BayesarWarning, match="If 'Y' is that outcome"):
        post.predict(data.rename(columns={"y": "Y"}), W)
