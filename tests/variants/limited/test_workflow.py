"""What follows a fit of a binary, censored or count outcome."""

import json
from functools import cache

import geopandas
import numpy as np
import pytest
import shapely

import bayesar as bs
from bayesar.results.spillover import spillover
from tests.cases import ROOT, standardise
from tests.cli_cases import printed, refusal
from tests.limited_cases import (
    FAMILIES,
    expected_outcome,
    latent_moments,
    limited_data,
    limited_model,
)

pytestmark = pytest.mark.xdist_group("limited")

W = standardise(bs.simulate.networks.lattice(10).toarray())
SQUARES = [shapely.box(x, y, x + 1, y + 1) for y in range(10) for x in range(10)]


@cache
def fitted(family):
    data = limited_data(W, family)
    if family == "probit":
        data["y"] = np.where(data.y, "open", "closed")
    data = geopandas.GeoDataFrame(data, geometry=SQUARES)
    return data, limited_model(data, W, family).sample(seed=1, progressbar=False)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_saved_posterior_predicts_alike_and_the_model_passes_its_checks(family, tmp_path):
    data, post = fitted(family)
    post.save(tmp_path / "fit.nc")
    loaded, held_out = bs.load(tmp_path / "fit.nc"), data.assign(y=data.y.where(data.index > 9))
    assert repr(loaded) == repr(post)
    assert loaded.predict(held_out, W).equals(post.predict(held_out, W))
    assert "reproduces all" in str(loaded.check(200))
    estimate = post.model.estimate()
    estimate.save(tmp_path / "estimate.nc")
    assert str(bs.load(tmp_path / "estimate.nc").summary()) == str(estimate.summary())
    assert post.compare_estimates().ep_distance.abs().max() < 1
    assert np.abs(estimate.resid - post.resid).mean() < 0.05 * post.resid.std()


def test_the_files_of_this_release_open():
    for name, figures in json.loads((ROOT / "tests/saved/limited_3.json").read_text()).items():
        post = bs.load(ROOT / "tests/saved" / name)
        assert repr(post) == figures["repr"]
        assert post.summary()["mean"].to_dict() == pytest.approx(figures["means"])
        assert post.impacts()["mean"].tolist() == pytest.approx(figures["impacts"], rel=1e-4)


def test_a_posteriors_impacts_and_spillover_average_the_dense_ones():
    data, post = fitted("poisson")
    draws = {k: v[::100] for k, v in post._sampled.draws.items()}
    X, matrices = np.column_stack([np.ones(100), data.x]), []
    for rho, *beta, sigma, _ in np.transpose(list(draws.values())):
        mean, covariance = latent_moments(W, X, beta, sigma, rho)
        counts = expected_outcome("poisson", mean + data.offset.to_numpy(), np.diag(covariance))
        matrices.append(counts[:, None] * np.linalg.inv(np.eye(100) - rho * W) * beta[1])
    mean = np.mean(matrices, axis=0)
    assert spillover(post.model.variant, draws, "x", 34) == pytest.approx(mean[:, 34], abs=1e-5)
    ours = bs.results.impacts.impact_draws(post.model.variant, draws)[1].mean(axis=1)
    assert ours[[0, 2]] == pytest.approx([np.trace(mean) / 100, mean.sum() / 100], rel=1e-5)


def test_checks_find_too_many_zeros():
    data = limited_data(W, "poisson", rho=0.2).eval("offset = offset + 3")
    rng = np.random.default_rng(0)
    data["y"] = rng.poisson(np.exp(data.offset)) * (rng.random(100) > 0.3)
    table = limited_model(data, W, "poisson").sample(seed=1).check(200)
    assert "does not reproduce" in str(table)
    assert table.p_value["share of zeros"] < 0.05


@pytest.mark.once
def test_the_report_the_maps_and_the_study(tmp_path):
    _, post = fitted("probit")
    post.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    for words in (
        "is &#x27;open&#x27;",
        "probability of a 1",
        "errors of the latent z",
        "only the prior",
    ):
        assert words in page
    drawn = post.plot("latent", labels="z").axes[0].collections[0].get_array()
    assert np.corrcoef(drawn, post.latent()["mean"])[0, 1] > 0.95
    for kind in ("moran", "qq", "map"):
        assert post.model.estimate().plot(kind).axes
    table = post.model.prior_study({"default": None, "tight": {"rho": "Normal(0, 0.02)"}}).table
    assert set(table.sampler) == {"gibbs"}
    assert table.query("parameter == 'rho'")["mean"].tolist()[1] == pytest.approx(0, abs=0.03)


def test_models_of_one_kind_compare_and_others_are_refused():
    data, post = fitted("poisson")
    normal = bs.SAR("y ~ x", data, W)
    with pytest.raises(bs.InputError, match="a probability where the other gives it a density"):
        bs.compare({"counts": post.model.estimate(), "normal": normal.estimate()})
    with pytest.raises(bs.InputError, match="Compare posteriors by LOO"):
        post.log_evidence()
    fits = {
        "x": post.model.estimate(),
        "none": limited_model(data, W, "poisson", formula="y ~ 1").estimate(),
    }
    assert bs.compare(fits).index[0] == "x"
    assert post.model.prior_predictive(20, seed=1).prior_predictive["y"].min() == 0


@pytest.mark.parametrize(
    ("family", "flags"),
    [("probit", []), ("tobit", ["--censor", "0,2.5"]), ("poisson", ["--offset", "offset"])],
)
def test_the_command(family, flags, tmp_path):
    data, post = fitted(family)
    data.drop(columns="geometry").to_csv(tmp_path / "map.csv")
    np.save(tmp_path / "w.npy", W)
    words = [tmp_path / "map.csv", "--weights", tmp_path / "w.npy", "--formula", "y ~ x"]
    found = printed("fit", *words, "--family", family, *flags, "--seed", "1")
    assert found["params"] == pytest.approx(post.summary()["mean"].to_dict(), abs=0.05)
    assert found["sampler"] == "gibbs"
    assert "--censor is for --family tobit" in refusal("estimate", *words, "--censor", ",3")


def test_prediction_from_one_known_outcome_and_the_table_says_what_is_one():
    data, post = fitted("probit")
    one = data.y.eq("open").idxmax()
    estimate = post.model.estimate()
    given = estimate.predict(data.assign(y=data.y.where(data.index == one)), W)["mean"]
    gains = given - estimate.predict()["mean"].drop(one)
    assert gains[np.flatnonzero(W[one])].mean() > 0.02
    assert "probit, 1 = open" in str(bs.table({"fit": estimate}))


def test_predicting_an_island_far_from_zero_warns():
    data = limited_data(W, "poisson").eval("offset = offset + 7")
    links = 1.0 * (W > 0)
    links[0] = links[:, 0] = 0
    with pytest.warns(bs.BayesarWarning, match="as an island's are"):
        limited_model(data, W, "poisson").estimate().predict(
            data.drop(columns="y"), standardise(links)
        )


@pytest.mark.once
def test_means_that_a_few_draws_dominate_get_a_warning():
    data = limited_data(W, "poisson").assign(y=np.isin(np.arange(100), [11, 57]) * 1.0)
    model = limited_model(data, W, "poisson")
    with pytest.warns(bs.BayesarWarning, match="fitted values and the residuals change"):
        _ = model.sample(seed=1).fittedvalues
    with pytest.warns(bs.BayesarWarning, match="enormous impacts"):
        model.prior_study({"default": None})


def test_loo_does_not_blame_outcomes_that_are_all_but_certain():
    x = np.append(np.linspace(-1, 1, 90), np.full(10, 6))
    data = {"y": x + np.random.default_rng(0).normal(size=100) > 0, "x": x}
    loo = bs.SAR("y ~ x", data, W, family="probit").sample(seed=1).loo()
    assert loo.pareto_k[90:].max() > 1
    assert not loo.warning


def test_one_dict_of_names_serves_tables_and_figures():
    _, post = fitted("probit")
    names, estimate = {"y": "trade", "x": "Size"}, post.model.estimate()
    assert "Size" in str(bs.table({"fit": estimate}, labels=names))
    caption = estimate.plot("impacts", rename=names).get_supxlabel()
    assert "probability of trade = open" in caption.replace("\n", " ")
    assert post.model.prior_study({"default": None}).plot(rename=names).axes
    assert "lower" in repr(post.summary())
