"""What follows a panel's fit, against dense algebra."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesar as bs
from bayesar.simulate import networks
from tests.cases import standardise, weights_of_kind
from tests.cli_cases import printed, refusal, squares
from tests.panel_cases import dense_normal, dense_precision, panel_data, panel_model

QUIET = {"seed": 0, "progressbar": False}
pytestmark = pytest.mark.filterwarnings(
    "ignore:LOO is unreliable", "ignore:The rows of W have different"
)
W = weights_of_kind("nearest", 5)
DATA = panel_data(W, 6, 0.3, 0.3, psi=0.3, eta=0.1, time=1)


def _posterior(cls, effects, dynamic=False, spatial_effects=False, data=DATA, **keywords):
    model = panel_model(cls, data, W, effects, dynamic, spatial_effects, **keywords)
    return model.sample(500, sampler="direct", **QUIET)


@pytest.mark.parametrize(
    "case",
    [
        (bs.SARAR, "both", False, False),
        (bs.SEM, "time", False, False),
        (bs.SAR, "random", False, False),
        (bs.SEM, "random", False, True),
        (bs.SEM, "both", True, False),
        (bs.SAR, "none", True, False),
    ],
)
def test_conditional_densities_are_those_of_the_dense_normal(case):
    post = _posterior(*case)
    draw = {label: values[0] for label, values in post._sampled.draws.items()}
    mean, covariance, fixed = dense_normal(draw, DATA, W, case[1], case[3])
    precision, y = dense_precision(covariance, fixed), DATA.y[DATA.t >= case[2]].to_numpy()
    sds = np.diag(precision) ** -0.5
    expected = stats.norm.logpdf(precision @ (y - mean) * sds**2, 0, sds)
    assert post.log_likelihood().values[0, 0] == pytest.approx(expected)


def test_loo_given_drawn_effects_estimates_the_same_quantity():
    post = _posterior(bs.SEM, "random")
    densities = []
    for k in range(0, 2000, 10):
        mean, covariance, _ = dense_normal(
            {n: v[k] for n, v in post._sampled.draws.items()}, DATA, W, "random"
        )
        sds = np.diag(precision := np.linalg.inv(covariance)) ** -0.5
        densities.append(stats.norm.pdf(precision @ (DATA.y - mean) * sds**2, 0, sds))
    expected = -np.log(np.mean(1 / np.array(densities), axis=0))
    assert np.abs(post.loo().elpd_i.values - expected).mean() < 0.03


@pytest.mark.parametrize(("cls", "effects"), [(bs.SAR, "both"), (bs.SEM, "random")])
def test_missing_outcomes_are_predicted_as_by_the_dense_normal(cls, effects):
    new = (DATA.index % 11 == 3) | (DATA.t == 5) * (effects == "random")
    found = panel_model(
        cls, DATA.assign(y=DATA.y.mask(new)), W, effects, missing="integrate"
    ).estimate()
    mean, covariance, fixed = dense_normal(found.params, DATA, W, effects)
    precision, predicted = dense_precision(covariance, fixed), found.predict()
    own = np.linalg.inv(precision[np.ix_(new, new)])
    expected = mean[new] - own @ precision[np.ix_(new, ~new)] @ (DATA.y - mean)[~new]
    assert predicted["mean"].tolist() == pytest.approx(expected)
    assert list(predicted.index) == list(zip(DATA.unit[new], DATA.t[new], strict=True))
    assert (
        1 < (predicted.sd / np.sqrt(np.diag(own))).mean() < 1.15
    )  # The estimate's error adds a little.


@pytest.mark.parametrize(
    ("cls", "effects", "dynamic"),
    [(bs.SARAR, "unit", True), (bs.SEM, "random", False), (bs.SAR, "none", False)],
)
def test_later_periods_are_predicted_as_by_the_dense_normal(cls, effects, dynamic, tmp_path):
    panel_model(cls, DATA[DATA.t < 4], W, effects, dynamic).estimate().save(tmp_path / "fit.nc")
    found, rows = bs.load(tmp_path / "fit.nc"), DATA[DATA.t >= dynamic]
    mean, covariance, fixed = dense_normal(found.params, DATA, W, effects)
    precision, new = dense_precision(covariance, fixed), (rows.t >= 4).to_numpy()
    own = np.linalg.inv(precision[np.ix_(new, new)])
    expected = mean[new] - own @ precision[np.ix_(new, ~new)] @ (rows.y - mean)[~new]
    predicted = found.predict(DATA[DATA.t >= 4].drop(columns="y").sample(frac=1, random_state=0))
    assert predicted["mean"].tolist() == pytest.approx(expected)
    at = found._estimated.as_draws(pd.DataFrame([found.params] * 2000))
    X = rows[["x", "z"]][new].assign(one=1.0)[["one", "x", "z"][effects == "unit" :]].to_numpy()
    noise = found.model.variant.outcome(at).forecast_parts(at, X, np.random.default_rng(0))[1]
    assert noise.std(axis=1) == pytest.approx(np.sqrt(np.diag(own)), 4.5 / np.sqrt(4000))
    pd.testing.assert_frame_equal(found.predict(DATA, W), predicted)
    for arguments, words in [
        ((DATA[DATA.t < 4],), "no period after 3"),
        ((DATA.iloc[:-1],), "24 in 5"),
        ((DATA, W.T), "weights of its fit"),
        ((DATA.assign(unit=DATA.unit + 1),), "25 was not in the fit"),
    ]:
        with pytest.raises(bs.InputError, match=words):
            found.predict(*arguments)


def test_the_effects_are_the_coefficients_of_dummies():
    found = panel_model(bs.SARAR, DATA, W, "both").estimate()
    rho, lam, *beta, sigma2 = found.params
    R, S = (np.kron(np.eye(25) - value * W, np.eye(6)) for value in (lam, rho))
    contrasts = np.vstack([np.eye(5), -np.ones(5)])
    D = R @ np.hstack([np.kron(np.eye(25), np.ones((6, 1))), np.kron(np.ones((25, 1)), contrasts)])
    solved = np.linalg.lstsq(D, errors := R @ (S @ DATA.y - DATA[["x", "z"]] @ beta))[0]
    table = found.effects()
    assert table["mean"].tolist() == pytest.approx([*solved[:25], *contrasts @ solved[25:]])
    assert found.resid.tolist() == pytest.approx(errors - D @ solved, abs=1e-8)
    assert (table.sd["unit"] > 0.95 * np.sqrt(sigma2 * np.diag(np.linalg.inv(D.T @ D))[:25])).all()


def test_short_and_long_run_impacts_and_stability():
    model = panel_model(bs.SAR, DATA, W, dynamic=True, durbin=["x"])
    found, post = model.estimate(), model.sample(500, sampler="direct", **QUIET)

    def dense(v):
        own, S = v["beta[x]"] * np.eye(25) + v["gamma[x]"] * W, np.eye(25) - v["rho"] * W
        past, rows = v["psi"] * np.eye(25) + v["eta"] * W, []
        for matrix in (np.linalg.solve(S, own), np.linalg.solve(S - past, own)):
            rows += [
                np.trace(matrix) / 25,
                (matrix.sum() - np.trace(matrix)) / 25,
                matrix.sum() / 25,
            ]
        return rows, np.abs(np.linalg.eigvals(np.linalg.solve(S, past))).max() < 1

    table = found.impacts().loc["x"]
    assert table.estimate.tolist() == pytest.approx(dense(found.params)[0])
    steps = [found.params + 1e-6 * (found.params.index == k) for k in found.params.index]
    slopes = (np.array([dense(v)[0] for v in steps]) - table.estimate.to_numpy()).T / 1e-6
    assert table.se.tolist() == pytest.approx(
        np.sqrt(np.diag(slopes @ found.cov_params() @ slopes.T)), 1e-3
    )
    values, stable = zip(
        *(dense(v) for _, v in pd.DataFrame(post._sampled.draws).iterrows()), strict=True
    )
    assert post.stable_probability == np.mean(stable)
    lower = np.quantile(np.array(values)[list(stable), -1], 0.025)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert post.impacts().lower["x", "long-run total"] == pytest.approx(lower, 0.02)
    assert any("edge of stability" in str(own.message) for own in caught) != all(stable)
    assert f"stable is {np.mean(stable):.3f}" in repr(post.summary())


def test_impacts_by_variable_average_over_units_and_periods():
    found = bs.SAR("y ~ x * z", DATA, W, ids="unit", panel=bs.Panel("t")).estimate()
    slopes = (
        (found.params["beta[x]"] + found.params["beta[x:z]"] * DATA.z).groupby(DATA.unit).mean()
    )
    matrix = np.linalg.inv(np.eye(25) - found.params["rho"] * W) * slopes.to_numpy()
    table = found.impacts(by="variable").estimate["x"]
    assert [table["direct"], table["total"]] == pytest.approx(
        [np.trace(matrix) / 25, matrix.sum() / 25], 1e-5
    )


def test_the_evidence_is_the_integral_over_sigma_and_comparisons_need_the_same_effects():
    priors = {"beta": "Normal(0, 2)", "sigma": "HalfNormal(3)"}
    post, sigma = _posterior(bs.OLS, "unit", priors=priors), np.linspace(0.8, 3, 200)
    F = np.kron(np.eye(25), np.linalg.svd(np.ones((1, 6)))[2][1:])
    X = F @ DATA[["x", "z"]].to_numpy()
    heights = [
        stats.multivariate_normal.pdf(F @ DATA.y, cov=4 * X @ X.T + s**2 * np.eye(125))
        for s in sigma
    ]
    found = post.log_evidence()
    assert found == pytest.approx(
        np.log(np.trapezoid(heights * stats.halfnorm.pdf(sigma, scale=3), sigma)),
        abs=4 * found.error,
    )
    posts = {"unit": post, "both": _posterior(bs.OLS, "both")}
    assert bs.compare(posts).index[0] == "both"
    with pytest.raises(bs.InputError, match="fixed effects"):
        bs.compare(posts, "evidence")
    with pytest.raises(bs.InputError, match="different fixed effects"):
        bs.compare({name: own.model.estimate() for name, own in posts.items()})


@pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")
@pytest.mark.parametrize(("effects", "dynamic"), [("both", True), ("random", False)])
def test_a_whole_analysis_on_a_map_with_dates(effects, dynamic, tmp_path):
    cells = squares(5)
    data = panel_data(standardise(networks.lattice(5)), 5, 0.3, psi=0.3)
    long = cells[["geometry"]].iloc[data.unit].reset_index(drop=True).join(data)
    long = long.assign(
        unit=[f"u{k}" for k in long.unit], t=pd.date_range("2020", periods=5, freq="MS")[long.t]
    )
    panel = bs.Panel("t", effects, dynamic)
    model = bs.SAR("y ~ x + center(z)", long[long.t < "2020-05"], "rook", ids="unit", panel=panel)
    post = model.sample(300, sampler="direct", **QUIET)
    post.save(tmp_path / "fit.nc")
    for copy in (bs.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(post))):
        assert repr(copy.summary()) == repr(post.summary())
        assert repr(copy.predict(long)) == repr(post.predict(long))
    copy = bs.load(tmp_path / "fit.nc")
    assert copy.compare_estimates().qmle_distance.abs().max() < 1.5
    assert copy.check(100).p_value.between(0.005, 0.995).mean() > 0.8
    assert len(copy.effects()) == 25 + 3 * dynamic
    assert np.isfinite(copy.prior_sensitivity().prior).all()
    assert np.isfinite(model.prior_predictive(5).prior_predictive.y).all()
    assert (
        model.prior_study(
            {"a": None, "b": {"rho": "Beta(2, 2)"}}, draws=100, progressbar=False
        ).table.error
        == ""
    ).all()
    copy.report(tmp_path / "fit.html")
    assert "Maps of the residuals" in (tmp_path / "fit.html").read_text()
    assert (
        bs.table({"a": copy, "b": model.estimate()}, impacts=True).to_frame().a["Effects"]
        == effects
    )
    assert set(post.to_arviz().log_likelihood.dims) == {"chain", "draw", "unit"}


def test_the_command(tmp_path):
    DATA.assign(y=DATA.y.mask(DATA.index == 7)).to_csv(tmp_path / "gaps.csv", index=False)
    DATA.to_csv(tmp_path / "data.csv", index=False)
    np.save(tmp_path / "w.npy", W)
    flags = (
        "--weights",
        tmp_path / "w.npy",
        "--formula",
        "y ~ x + z",
        "--id",
        "unit",
        "--panel",
        "t",
    )
    found = printed("estimate", tmp_path / "data.csv", *flags, "--effects", "both", "--dynamic")
    assert found["params"] == pytest.approx(
        panel_model(bs.SAR, DATA, W, "both", True).estimate().params.to_dict()
    )
    assert "lm_lag" in printed("diagnose", tmp_path / "data.csv", *flags)["diagnostics"]
    found = printed(
        "fit", tmp_path / "gaps.csv", *flags, "--missing", "integrate", "--sampler", "direct"
    )
    assert json.dumps(found["predictions"]).startswith('{"1": {"1": {"mean"')
    assert "is for a panel" in refusal("fit", tmp_path / "data.csv", *flags[:-2], "--dynamic")
