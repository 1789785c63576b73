"""Results must not depend on the origins of y and x, or on how a constant is coded."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayesar as bs
from bayesar.simulate import networks
from tests.cases import ANSWERS, dataset, jacobian, simulate, standardise, weights_of_kind
from tests.variant_cases import plain_logp, pymc_point, typical_parameters

UNEQUAL = weights_of_kind("symmetric", 12) / 12
ISLANDS = weights_of_kind("row-standardised", 12)
LATTICE = standardise(networks.lattice(12))
GROUPS = np.resize(["a", "b", "c", "c", "b"], 144)


def direct(model):
    return model.sample(seed=0, sampler="direct", progressbar=False)


@pytest.mark.parametrize("W", [UNEQUAL, ISLANDS], ids=["unequal", "islands"])
@pytest.mark.parametrize("cls", [bs.SAR, bs.SEM, bs.SARAR])
def test_with_row_sums_nothing_depends_on_the_origins(cls, W):
    data, found = simulate(W, 0.4, slope=3), []
    for shifted in (data, data.assign(y=data.y + 3000, x=data.x - 20)):
        model = cls("y ~ x + z", shifted, W, durbin=["x"], row_sums=True)
        with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):  # Of modes.
            post, estimate = direct(model), model.estimate()
        table = post.summary()[["mean", "sd"]].assign(qmle=estimate.params, se=estimate.bse)
        table = table.drop(["beta[Intercept]", "beta[row_sum]", "sigma"])
        found.append((table, post.impacts()["mean"], post.log_evidence()))
    (table, impacts, evidence), (other, other_impacts, other_evidence) = found
    assert ((table - other).abs().max(axis=1) < 0.08 * table.sd).all()
    assert table.qmle.values == pytest.approx(other.qmle.values, abs=1e-4)
    assert list(impacts.index.unique("term")) == ["x", "z"]
    assert impacts.values == pytest.approx(other_impacts.values, abs=0.1)
    assert evidence == pytest.approx(other_evidence, abs=1e-3)


def test_a_dummy_for_the_islands_serves_as_the_row_sums():
    data = simulate(ISLANDS, 0.6).assign(island=1.0 * (ISLANDS.sum(axis=1) == 0))
    near, far = (
        bs.SAR("y ~ x + island", data.assign(y=data.y + c), ISLANDS, row_sums=True)
        for c in (0, 150)
    )
    assert "beta[row_sum]" not in far.priors
    rho, other = (direct(model).summary().loc["rho"] for model in (near, far))
    assert other["mean"] == pytest.approx(rho["mean"], abs=0.08 * rho.sd)


def test_the_warning_gives_both_figures():
    (data, W), formula = dataset("elect80"), ANSWERS["elect80"]["formula"]
    percent = data.assign(log_turnout=data.log_turnout + np.log(100))
    with pytest.warns(bs.BayesarWarning, match="row_sums=True") as caught:
        without = bs.SAR(formula, percent, W).estimate()
    mended = bs.SAR(formula, percent, W, row_sums=True).estimate().params["rho"]
    assert f"rho from {without.params['rho']:.3g} to {mended:.3g}" in str(caught[0].message)
    assert "row_sums=True" in repr(without.summary())
    assert without.params["rho"] == pytest.approx(0.255, abs=1e-3)
    assert mended == pytest.approx(bs.SAR(formula, data, W, row_sums=True).estimate().params["rho"])


def test_the_warning_sees_durbin_terms_and_missing_outcomes():
    data = simulate(UNEQUAL, 0.3)
    data["y"] += 2 * UNEQUAL @ data.x
    with pytest.warns(bs.BayesarWarning, match=r"gamma\[x\] from"):
        bs.SEM("y ~ x + z", data.assign(x=data.x + 20), UNEQUAL, durbin=["x"])
    data = simulate(ISLANDS, 0.6)
    gaps = data.assign(y=(data.y + 50).mask(data.index % 7 == 3))
    with pytest.warns(bs.BayesarWarning, match="rho from"):
        bs.SAR("y ~ x + z", gaps, ISLANDS, missing="integrate")


def test_false_alarms_are_rare():
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(100):
            bs.SAR("y ~ x + z", simulate(UNEQUAL, 0.5, seed=seed), UNEQUAL)
    assert len(caught) <= 3  # At a rate of 0.5%, there are more in under 0.2% of runs.


@pytest.mark.parametrize("durbin", [False, True])
@pytest.mark.parametrize("W", [LATTICE, UNEQUAL], ids=["standardised", "unequal"])
def test_the_coding_of_a_constant_does_not_change_the_evidence(W, durbin):
    data = simulate(W, 0.4).assign(g=GROUPS)
    data["y"] += 1e4 + (GROUPS == "b")
    options = {"durbin": durbin, "row_sums": True}
    posts = [direct(bs.SAR(f"y ~ {k} + C(g) + x", data, W, **options)) for k in (1, 0)]
    assert posts[0].log_evidence() == pytest.approx(posts[1].log_evidence(), abs=1e-3)
    bridged = posts[1].log_evidence("bridge")
    assert bridged == pytest.approx(posts[0].log_evidence(), abs=4 * bridged.error)


def test_a_constant_column_serves_as_an_intercept():
    data = simulate(LATTICE, 0.4).assign(five=5.0)
    data["y"] += 1e3
    usual, other = (direct(bs.SAR(f, data, LATTICE)) for f in ("y ~ x", "y ~ 0 + x + five"))
    assert usual.log_evidence() == pytest.approx(other.log_evidence(), abs=1e-3)


@pytest.mark.parametrize("formula", ["y ~ C(g) + x", "y ~ 0 + C(g) + x"])
def test_the_pymc_model_has_the_same_centred_priors(formula):
    data = simulate(UNEQUAL, 0.4).assign(g=GROUPS)
    model = bs.SAR(formula, data.assign(x=data.x + 3), UNEQUAL, durbin=True, row_sums=True)
    prior, logp = model.variant.prior, plain_logp(model.pymc_model, ["beta", "gamma", "sigma"])
    rows = typical_parameters(model, 3, spread=20)
    assert np.ptp([logp(pymc_point(model, row)) - prior(row)[0] for row in rows]) < 1e-8
    assert np.linalg.det(jacobian(prior.centre, rows[0])) == pytest.approx(1)


def test_prediction_and_files_keep_the_column(tmp_path):
    data = simulate(UNEQUAL, 0.4)
    post = direct(bs.SAR("y ~ x + z", data, UNEQUAL, durbin=["z"], row_sums=True))
    post.save(tmp_path / "fit.nc")
    gaps = data.assign(y=data.y.mask(data.index == 9))
    pd.testing.assert_frame_equal(
        bs.load(tmp_path / "fit.nc").predict(gaps, UNEQUAL), post.predict(gaps, UNEQUAL)
    )
    assert list(post.summary().index[3:6]) == ["beta[z]", "beta[row_sum]", "gamma[z]"]
    with pytest.raises(bs.InputError, match="'row_sum' is taken"):
        bs.SAR("y ~ row_sum", data.assign(row_sum=data.x), UNEQUAL, row_sums=True)


def test_compare_warns_when_the_ranking_turns_on_the_default_priors_width():
    (data, W), formula = dataset("boston"), ANSWERS["boston"]["formula"]
    posts = {k: direct(bs.SAR(formula, data, W, durbin=k == "durbin")) for k in ("lag", "durbin")}
    with pytest.warns(bs.BayesarWarning, match="turns on the width") as caught:
        assert bs.compare(posts, by="evidence").index[0] == "lag"
    factor = float(str(caught[0].message).split(" were ")[1].split()[0])
    narrow = {}
    for name, post in posts.items():
        slopes = post.model.variant.prior.coefficients[1:]
        priors = {own.label: f"Normal(0, {factor * own.prior.values[1]})" for own in slopes}
        narrow[name] = direct(bs.SAR(formula, data, W, durbin=name == "durbin", priors=priors))
    table = bs.compare(narrow, by="evidence")
    stated = float(str(caught[0].message).split("would be ")[1].split()[0])
    assert table.log_bayes_factor["lag"] == pytest.approx(stated, abs=0.5)


def test_a_rho_that_is_held_at_zero_is_warned_of_though_the_test_has_no_power():
    for seed in range(10):
        data = simulate(ISLANDS, 0.2, seed=seed, slope=0.3)
        with pytest.warns(bs.BayesarWarning, match="row_sums=True"):
            bs.SAR("y ~ x + z", data.assign(y=data.y + 100), ISLANDS)


def test_a_prior_for_all_the_slopes_leaves_the_row_sums_free():
    data, options = simulate(UNEQUAL, 0.4), {"row_sums": True, "priors": {"beta": "Normal(0, 2)"}}
    near, far = (bs.SAR("y ~ x", data.assign(y=data.y + c), UNEQUAL, **options) for c in (0, 100))
    rho, other = (direct(model).summary().loc["rho"] for model in (near, far))
    assert other["mean"] == pytest.approx(rho["mean"], abs=0.08 * rho.sd)


def test_islands_that_are_only_predicted_and_streams_are_warned_of():
    data = simulate(ISLANDS, 0.5)
    data["y"] += 1000
    gaps = data.assign(y=data.y.mask(ISLANDS.sum(axis=1) == 0))
    post = direct(bs.SAR("y ~ x", gaps, ISLANDS, missing="integrate", row_sums=True))
    with pytest.warns(bs.BayesarWarning, match="units 0, 5 have sums unlike"):
        post.predict()
    with pytest.warns(bs.BayesarWarning, match="explain most of Wy"):
        bs.Stream("y ~ x").partial_fit(data, ISLANDS)
