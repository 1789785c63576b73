from contextlib import suppress

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesar as bs
from tests.cases import simulate, weights_of_kind

W = weights_of_kind("distances")
DATA = simulate(W, 0.4).assign(g=list("abc") * 27, size=np.arange(1.0, 82))


def params(formula, data=DATA, **keywords):
    return bs.SAR(formula, data, W, **keywords).estimate().params


def test_factors_interactions_and_transforms_equal_columns_made_by_hand():
    found = params("y ~ g + np.log(size) + I(x**2) + x:z")
    by_hand = DATA.assign(
        b=1.0 * (DATA.g == "b"), c=1.0 * (DATA.g == "c"), logs=np.log(DATA["size"])
    )
    expected = params(
        "y ~ b + c + logs + x2 + xz", by_hand.assign(x2=DATA.x**2, xz=DATA.x * DATA.z)
    )
    assert found.to_numpy() == pytest.approx(expected.to_numpy())
    assert list(found.index[2:5]) == ["beta[g[T.b]]", "beta[g[T.c]]", "beta[np.log(size)]"]


def test_durbin_terms_equal_lags_made_by_hand():
    lags = DATA.assign(b=W @ (DATA.g == "b"), c=W @ (DATA.g == "c"))
    found = params("y ~ x + g", durbin=["g"])
    assert found.to_numpy() == pytest.approx(params("y ~ x + g + b + c", lags).to_numpy())
    assert list(found.index[-3:-1]) == ["gamma[g[T.b]]", "gamma[g[T.c]]"]
    assert "gamma[Intercept]" not in params("y ~ x", durbin=True)


@pytest.mark.parametrize(
    "data",
    [
        DATA.to_dict("list"),
        polars.DataFrame(DATA.to_dict("list")),
        DATA.convert_dtypes(),
        DATA.astype(object),
        DATA.assign(g=pd.Categorical(DATA.g, list("abcd"))),
        DATA.set_axis([7] * 81),
    ],
    ids=["dict", "polars", "nullable", "objects", "unused level", "repeated index"],
)
def test_other_tables(data):
    pd.testing.assert_series_equal(params("y ~ x + g", data), params("y ~ x + g"))


def test_odd_names():
    data = DATA.rename(columns={"x": "my x", "z": "scale"})[["y", "my x", "scale"]]
    expected = params("y ~ x + z").to_numpy()
    for formula in ["y ~ `my x` + scale", "y ~ I(`my x`) + Q('scale')", "y ~ ."]:
        assert params(formula, data).to_numpy() == pytest.approx(expected)


def cell(column, value):
    return DATA.assign(
        **{
            column: DATA[column]
            .astype(type(value) if value == "n/a" else float)
            .mask(DATA.index == 7, value)
        }
    )


@pytest.mark.parametrize(
    ("formula", "data", "words"),
    [
        ("y ~ x", cell("x", np.nan), "NaN.*'x' in rows 7.*missing='drop'"),
        ("y ~ x", cell("y", np.inf), "'y' is infinite in rows 7"),
        ("y ~ np.log(size)", cell("size", -1.0), r"'np.log\(size\)' is NaN in rows 7"),
        ("y ~ x", cell("x", "n/a"), "row 7 has 'n/a'"),
        ("y ~ x + z + w", DATA.assign(w=DATA.x - 2 * DATA.z), "'w' is collinear with 'x', 'z'"),
        ("y ~ x + w", DATA.assign(w=3.0), "'w' is constant"),
        ("y ~ x + sise", DATA, "column 'sise'. Did you mean 'size'"),
        ("y ~ np.log(sise)", DATA, "column 'sise'. Did you mean 'size'"),
        ("y ~ lgo(size)", DATA, "function 'lgo'"),
        ("y ~ C(size)", DATA, r"fewer rows \(81\) than parameters \(83\)"),
        (
            "y ~ w",
            DATA.assign(w=pd.date_range("2020", periods=81).astype(str)),
            "'w' is a factor of 81 levels",
        ),
        ("y ~ sqrt(size)", DATA, "Write np.sqrt"),
        ("y ~ as.factor(g)", DATA, r"Write a factor as C\(g\)"),
        ("y ~ ifelse(x > 0, 1, 0)", DATA, "np.where"),
        ("y ~ x", DATA.assign(y=1.0), "'y' is constant"),
        ("y ~ x", DATA.assign(y=1 + DATA.x), "fitted exactly"),
        ("y ~ w", DATA.assign(w=W @ DATA.y), "lag of 'y' is a combination"),
        ("g ~ x", DATA, "one numeric column"),
        ("x + z", DATA, "must have the form"),
        ("y ~ x +* z", DATA, "cannot be parsed"),
        ("y ~ x", "data.csv", "cannot be read as a table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_data(formula, data, words):
    with pytest.raises(bs.InputError, match=words):
        bs.SAR(formula, data, W)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"durbin": ["sise"]}, "Did you mean 'size'"),
        ({"durbin": ["Intercept"]}, "Durbin term 'Intercept'"),
        ({"ids": "G"}, "Did you mean 'g'"),
        ({"missing": "dorp"}, "Did you mean 'drop'"),
        ({"standardize": "yes"}, "'auto', True or False"),
        ({"logdet": "chol"}, "Did you mean 'cholesky'"),
    ],
)
def test_bad_keywords(keywords, words):
    with pytest.raises(bs.InputError, match=words):
        bs.SAR("y ~ size", DATA, W, **keywords)


def test_arithmetic_does_not_depend_on_a_columns_type():
    data = DATA.assign(a=DATA.x > 0, b=DATA.z > 0, k=np.arange(1, 82) * 300)
    formula = "y ~ I(a + b) + I(k**5) + I(k**-1) + a:k"
    as_floats = params(formula, data.astype(dict.fromkeys("abk", float)))
    pd.testing.assert_series_equal(params(formula, data), as_floats)
    assert "beta[C(zip)[T.43202]]" in params("y ~ C(zip)", DATA.assign(zip=43201 + (DATA.x > 0)))


def test_nan_hidden_by_a_comparison_is_reported():
    with pytest.warns(bs.BayesarWarning, match="invalid value"):
        params("y ~ I(np.log(x) > 0)")


def test_a_factor_with_one_level_is_constant():
    with pytest.raises(bs.InputError, match="'g' is constant"):
        params("y ~ x + g", DATA.assign(g="a"))


POSITIVE = DATA.assign(a=np.exp(DATA.x), b=DATA["size"])


@pytest.mark.parametrize(
    ("names", "term", "by_hand"),
    [
        (("pop.at.risk", "pop"), "np.log(pop.at.risk)", DATA.x),
        (("pop.at.risk", "pop"), "I(pop.at.risk.clip(1) / pop)", POSITIVE.a.clip(1) / POSITIVE.b),
        (("a b 2", "a b"), "I(`a b 2` / `a b`)", POSITIVE.a / POSITIVE.b),
        (("a b", "a_b"), "I(`a b` / `a_b`)", POSITIVE.a / POSITIVE.b),
        (("e", "p"), "np.exp(-`e` / `p`)", np.exp(-POSITIVE.a / POSITIVE.b)),
        (("a", "np"), "np.log(a)", DATA.x),
        (("a", "np"), "np.log(a * np)", DATA.x + np.log(POSITIVE.b)),
        (("a", "np"), "I(np - np.mean())", POSITIVE.b - 41),
        (("I", "C"), "I(I / C)", POSITIVE.a / POSITIVE.b),
        (("log", "b"), "log(log)", DATA.x),
        (("yield", "class"), "np.log(yield / class)", DATA.x - np.log(POSITIVE.b)),
        (("yield", "b"), "np.log(yield)", DATA.x),
        (("m²", "m2"), "np.log(m²)", DATA.x),
        (("owner's value", "b"), "np.log(`owner's value`)", DATA.x),
        (("a", "b"), "exp10(b / 50)", 10 ** (POSITIVE.b / 50)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_awkward_names_in_transforms(names, term, by_hand):
    data = POSITIVE[["y", "a", "b"]].set_axis(["y", *names], axis=1)
    found, expected = params(f"y ~ {term}", data), params("y ~ v", DATA.assign(v=by_hand))
    assert found[f"beta[{term}]"] == pytest.approx(expected["beta[v]"])


def test_columns_named_like_functions_are_terms_beside_those_functions():
    data = DATA.rename(columns={"x": "C", "z": "np"})
    found = params("y ~ C + np + C(g) + np.log(size)", data, durbin=["C"])
    expected = params("y ~ x + z + C(g) + np.log(size)", durbin=["x"])
    assert found.to_numpy() == pytest.approx(expected.to_numpy())
    assert {"beta[C]", "beta[np]", "gamma[C]"} <= set(found.index)


@pytest.mark.parametrize("outcome", ["np.abs(y.1)", "I(y.1.abs())", "np.abs(`y.1`)"])
def test_a_dot_leaves_out_the_outcomes_column(outcome):
    data = DATA[["y", "x", "z"]].rename(columns={"y": "y.1", "z": "scale"})
    expected = params("v ~ x + z", DATA.assign(v=DATA.y.abs()))
    assert params(f"{outcome} ~ .", data).to_numpy() == pytest.approx(expected.to_numpy())


def test_with_no_intercept_a_factors_aliased_lag_is_left_out():
    data, links = bs.datasets.columbus()
    data["g"] = np.resize(list("abc"), 49)
    found, usual = (
        bs.SAR(f"CRIME ~ {start}C(g) + INC", data, links, durbin=True).estimate()
        for start in ("0 + ", "")
    )
    # It is the model with an intercept, in other coordinates.
    assert found.params[["rho", "gamma[C(g)[b]]", "beta[C(g)[a]]"]].to_numpy() == pytest.approx(
        usual.params[["rho", "gamma[C(g)[T.b]]", "beta[Intercept]"]].to_numpy(), rel=1e-6
    )
    assert "The lag of 'C(g)[a]' is left out" in " ".join(repr(found.summary()).split())
    # Where rows have different sums, no lag is aliased.
    assert "gamma[g[a]]" in params("y ~ 0 + g", durbin=True)


def test_prediction_leaves_out_the_same_lag():
    data, links = bs.datasets.columbus()
    data, links = data.assign(g=np.resize(list("abc"), 49)), links.sparse.toarray() > 0
    found, usual = (
        bs.SAR(f"CRIME ~ {start}g", data[3:], links[3:, 3:], durbin=True, priors="flat")
        .sample(seed=0, sampler="direct")
        .predict(data.assign(CRIME=data.CRIME[3:]), links)
        for start in ("0 + ", "")
    )
    assert (abs(found["mean"] - usual["mean"]) < 4 * usual.sd * (2 / 1000) ** 0.5).all()


WORDS = ["y", "x", "g", "np", "log", "C", "I", "Q", "1", "0", "`x`", "'x'"]
PIECES = [*WORDS, *"~+-*/:^|%.,=(){}[]`'\"\\# "]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=7))
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_formula_gives_a_model_or_an_input_error(pieces):
    for start in ("", "y ~ ", "y ~ I(x"):
        with suppress(bs.InputError):
            bs.SAR(start + "".join(pieces), DATA[["y", "x", "g"]], W)
