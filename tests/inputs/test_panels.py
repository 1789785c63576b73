"""Long data in any order, and each way in which they can fail to be a panel."""

import numpy as np
import pandas as pd
import pytest

import bayesar as bs
from tests.cases import weights_of_kind
from tests.panel_cases import panel_data, panel_model

W = weights_of_kind("nearest", 5)
DATA = panel_data(W, 12, 0.3, psi=0.3)
GAPS = DATA.index % 7 == 0
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


@pytest.mark.parametrize(
    "periods",
    [
        np.arange(1950, 2010, 5),
        pd.date_range("2020", periods=12, freq="MS"),
        pd.date_range("2020", periods=12, freq="D", tz="Europe/Paris"),
        pd.date_range("2020", periods=12, freq="YS").date,
        pd.period_range("2020Q2", periods=12, freq="Q"),
        pd.period_range("2020Q2", periods=12, freq="Q").astype(str),
        pd.period_range("2020Q2", periods=12, freq="Q").strftime("Q%q %Y"),
        pd.period_range("2020-08", periods=12, freq="M").astype(str),
        pd.date_range("2020-01-25", periods=12).astype(str),
        np.array([f"wave {k}" for k in range(1, 13)]),
        pd.Categorical(MONTHS, MONTHS, ordered=True),
    ],
)
def test_any_kind_of_period_and_any_order_of_rows(periods):
    expected = panel_model(bs.SAR, DATA, W, dynamic=True).estimate().params
    data = DATA.assign(t=periods[DATA.t.to_numpy()]).sample(frac=1, random_state=0)
    order = data.unit.unique()
    model = panel_model(bs.SAR, data, W[np.ix_(order, order)], dynamic=True)
    assert model.estimate().params.tolist() == pytest.approx(expected.tolist(), 1e-6)
    assert f"first appear in the data: {order[0]}, {order[1]}" in repr(model.estimate().summary())


def test_the_shipped_panel_is_matched_by_its_states():
    data, graph = bs.datasets.us_income()
    fits = [
        bs.SAR(
            "np.log(income) ~ 1", own, graph, ids="state", panel=bs.Panel("year", "both")
        ).estimate()
        for own in (data, data.sample(frac=1, random_state=0).set_index(["state", "year"]))
    ]
    assert fits[0].params.tolist() == pytest.approx(fits[1].params.tolist())
    assert (fits[0].nobs, set(graph.neighbors["Maine"])) == (48 * 81, {"New Hampshire"})


def test_dropping_removes_a_unit_from_every_period():
    with pytest.warns(bs.BayesarWarning, match="Units dropped in every period: 1"):
        model = panel_model(bs.SAR, DATA.assign(x=DATA.x.mask(DATA.index == 14)), W, missing="drop")
    assert (model.W.shape[0], model.estimate().nobs) == (24, 24 * 12)


@pytest.mark.parametrize(
    ("data", "keywords", "words"),
    [
        (DATA.drop(index=14), {}, r"no row in a period: 1 in 2\. .*missing='integrate'"),
        (pd.concat([DATA, DATA.iloc[[14]]]), {}, r"more than one row in a period: 1 in 2\. Keep"),
        (
            DATA.assign(x=1e6 + DATA.unit / 3),
            {},
            "'x' does not change within any unit.*effects='random'",
        ),
        (DATA.assign(z=DATA.t**2), {"effects": "time"}, "'z' is the same for all the units"),
        (DATA.assign(z=DATA.t - DATA.unit), {"effects": "both"}, "a value for each unit plus"),
        (DATA.assign(z=DATA.x + DATA.unit), {}, "collinear with 'x'.*effects are removed"),
        (DATA[DATA.t != 4], {"dynamic": True}, "gap from '3 to 5'"),
        (DATA.assign(t=np.take(MONTHS, DATA.t)), {"dynamic": True}, "ordered categorical"),
        (DATA.assign(t=[f"t{k - 12}" for k in DATA.t]), {"dynamic": True}, "ordered categorical"),
        (
            DATA.assign(t=[f"{2019 + k // 3}Q{k % 3 + 1}" for k in DATA.t]),
            {"dynamic": True},
            "gap from '2019Q3 to 2020Q1'",
        ),
        *[
            (
                DATA.assign(y=DATA.y.mask(GAPS), z=GAPS + shift),
                {"missing": "integrate", "effects": effects},
                "among the rows that have an outcome",
            )
            for effects, shift in [
                ("unit", DATA.unit),
                ("time", DATA.t),
                ("both", DATA.unit - DATA.t**2),
                ("random", 0),
            ]
        ],
        (DATA[DATA.t == 3], {}, "has only 3. Leave out panel="),
        (DATA[DATA.t < 2], {"dynamic": True}, "at least 3 periods"),
        (DATA.assign(t=DATA.t.mask(DATA.index == 3)), {}, "missing in rows 3"),
        (DATA.assign(y=DATA.y.mask(DATA.index == 14)), {}, r"'y' in rows \(1, 2\)"),
        (
            DATA.assign(y=DATA.y.mask(DATA.index == 14)),
            {"dynamic": True},
            "that is a gap",
        ),
        (
            DATA.assign(y=DATA.y.mask(DATA.unit == 3)),
            {"missing": "integrate"},
            "no outcome at all for 3",
        ),
        (DATA, {"effects": "twoways"}, "Unknown kind of effects"),
        (DATA, {"effects": "random", "dynamic": True}, "cannot be combined"),
        (DATA, {"effects": "random", "spatial_effects": True}, "for SEM and SARAR"),
        (DATA, {"family": "t"}, "cannot combine family='t' with panel="),
        (DATA, {"case_weights": "x"}, "cannot combine case_weights= with panel="),
        (DATA, {"variance": "x"}, "cannot combine variance= with panel="),
        (DATA, {"instruments": {"x": "t"}}, "cannot combine instruments= with panel="),
    ],
)
def test_bad_input_names_the_place_and_the_way_out(data, keywords, words):
    with pytest.raises(bs.InputError, match=words):
        panel_model(bs.SAR, data, W, **keywords)


def test_other_misuse_is_named():
    for call, words in [
        (lambda: bs.SAR("y ~ x", DATA, W, panel=bs.Panel("t")), "needs ids="),
        (lambda: bs.SAR("y ~ x", DATA, W, ids="unit", panel="t"), "must be a Panel"),
        (lambda: panel_model(bs.SARg, DATA, W), "cannot take panel="),
        (lambda: panel_model(bs.SAR, DATA, W).estimate("2sls"), "cannot serve with panel="),
        (
            lambda: panel_model(bs.SAR, DATA, W, dynamic=True).estimate(cov="cluster"),
            "cannot be combined",
        ),
    ]:
        with pytest.raises(bs.InputError, match=words):
            call()


@pytest.mark.parametrize(
    "names", [["2019Q4", "2020Q1", "2020Q2"], ["2020-11", "2020-12", "2021-01"]]
)
def test_a_short_run_may_cross_a_year(names):
    data = DATA[DATA.t < 3]
    model = panel_model(bs.SAR, data.assign(t=np.take(names, data.t)), W, "none", dynamic=True)
    assert model.estimate().resid.index.unique(1).tolist() == names[1:]


def test_prediction_follows_the_periods():
    named = DATA.assign(t=np.take(MONTHS, DATA.t))
    predicted = panel_model(bs.SAR, named[DATA.t < 8], W).estimate().predict(named)
    assert set(predicted.index.unique(1)) == set(MONTHS[8:])

    short = panel_model(bs.SAR, DATA[DATA.t < 2], W, "none", dynamic=True).estimate()
    assert short.predict(DATA[DATA.t < 3]).index.unique(1).tolist() == [2]
    for periods, words in [([7], "period before 1"), ([0, 7], "gap from '1 to 7'")]:
        with pytest.raises(bs.InputError, match=words):
            short.predict(DATA[DATA.t.isin(periods)])


@pytest.mark.parametrize(
    ("term", "effects", "advice"),
    [("C(t)", "unit", "both"), ("C(t)", "none", "time"), ("C(unit)", "none", "unit")],
)
def test_dummies_in_place_of_effects_are_warned_of(term, effects, advice):
    with pytest.warns(bs.BayesarWarning, match=f"level of its own.*effects='{advice}'"):
        bs.SAR(f"y ~ x + {term}", DATA, W, ids="unit", panel=bs.Panel("t", effects))


def test_the_origin_of_a_dynamic_panel_with_islands_is_warned_of():
    islands = W * (np.arange(len(W)) > 3)[:, None]
    data = panel_data(islands, 12, 0.4, psi=0.3, eta=-0.1)
    with pytest.warns(bs.BayesarWarning) as caught:
        panel_model(bs.SAR, data.assign(y=data.y + 1e3), islands, "time", True).estimate()
    assert any("rho + eta" in str(own.message) for own in caught)


def test_a_table_says_which_likelihoods_compare():
    fits = {k: panel_model(bs.SAR, DATA, W, k).estimate() for k in ("unit", "both")}
    assert "same fixed effects" in " ".join(str(bs.table(fits)).split())
    assert "same fixed effects" not in " ".join(str(bs.table({"a": fits["unit"]})).split())
