"""Reading binary, censored and count outcomes, and finding separation."""

import numpy as np
import pandas as pd
import pytest

import bayesar as bs
from bayesar.variants.limited.separation import separating_columns
from tests.cases import standardise
from tests.limited_cases import limited_data, limited_model

W = standardise(bs.simulate.networks.lattice(7).toarray())
BINARY = limited_data(W, "probit")


@pytest.mark.parametrize(
    ("column", "one"),
    [
        (BINARY.y, "1"),
        (BINARY.y == 1, "True"),
        ((BINARY.y == 1).astype("boolean"), "True"),
        (BINARY.y + 1, "2"),
        (BINARY.y.map({0: "9", 1: "10"}), "'10'"),
        (BINARY.y.map({0: "no", 1: "Yes"}), "'Yes'"),
        (pd.Categorical.from_codes(BINARY.y.astype(int), ["shut", "open"]), "'open'"),
    ],
)
def test_a_binary_outcome_in_each_form(column, one):
    data = BINARY.assign(y=column)
    before, model = data.copy(), limited_model(data, W, "probit")
    assert model.variant.inputs.y.tolist() == BINARY.y.tolist()
    assert f"counts as 1 where 'y' is {one} " in str(model.estimate().summary())
    assert data.equals(before)


@pytest.mark.parametrize("dtype", ["Int64", "boolean", "Float64", "string"])
def test_a_missing_binary_outcome_in_a_nullable_column(dtype):
    data = BINARY.assign(y=BINARY.y.astype(int).astype(dtype).mask(BINARY.index == 4))
    y = limited_model(data, W, "probit", missing="integrate").variant.inputs.y
    assert np.array_equal(y, BINARY.y.mask(BINARY.index == 4), equal_nan=True)


def test_a_binary_outcome_that_the_formula_computes():
    model = limited_model(BINARY, W, "logit", formula="I(offset > 0) ~ x")
    assert model.variant.inputs.y.tolist() == (BINARY.offset > 0).tolist()


@pytest.mark.parametrize(
    ("family", "column", "value", "words"),
    [
        ("probit", "y", 2, "allows only two values"),
        ("logit", "y", 0.5, "allows only two values"),
        ("poisson", "y", -1, "negative"),
        ("poisson", "y", 1.5, "not a whole number"),
        ("poisson", "offset", -np.inf, "infinite"),
        ("poisson", "offset", np.nan, "missing values"),
        ("poisson", "offset", 5000, "take its log"),
        ("tobit", "y", -0.01, "below its censoring limit"),
        ("tobit", "y", 2.6, "above its censoring limit"),
    ],
)
def test_a_bad_value_is_refused_with_its_row(family, column, value, words):
    data = limited_data(W, family).assign(name=[f"unit {k}" for k in range(49)])
    data.loc[17, column] = value
    with pytest.raises(bs.InputError, match=words) as refusal:
        limited_model(data, W, family, ids="name")
    assert "unit 17" in str(refusal.value)


@pytest.mark.parametrize(
    ("family", "changes", "keywords", "words"),
    [
        ("probit", {"y": "yes"}, {}, r"constant: it is 'yes' in all its rows \(0, 1"),
        ("poisson", {"y": 0}, {}, "constant: it is 0"),
        ("probit", {"y": ["a", "b"] * 24 + ["c"]}, {}, "is 'c' in rows 48"),
        ("probit", {}, {"formula": "I(2 * y) ~ x"}, "not 0 or 1"),
        ("tobit", {}, {"censor": (0, 1)}, "family='probit'"),
        ("tobit", {}, {"censor": (None, None)}, "censor must be"),
        ("tobit", {}, {"censor": (1, 0)}, "censor must be"),
        ("tobit", {}, {"censor": 0}, "censor must be"),
        ("probit", {}, {"censor": (0, 1)}, "is for family='tobit'"),
        ("logit", {}, {"offset": "offset"}, "is for family='poisson'"),
        ("poisson", {}, {"offset": "np.log(x)"}, "not a formula"),
        ("poisson", {}, {"offset": np.zeros(49)}, "name of a column"),
        ("poisson", {}, {"formula": "y ~ offset(x)", "offset": None}, "as offset="),
        ("poisson", {}, {"priors": {"sigma": "flat"}}, "no posterior that is proper"),
        ("probit", {}, {"priors": {"sigma": "HalfNormal(1)"}}, "Unknown prior label"),
        ("probit", {}, {"case_weights": "x"}, "cannot combine"),
        ("probit", {}, {"cls": bs.SARAR}, "is for SAR and SEM"),
    ],
)
def test_other_refusals(family, changes, keywords, words):
    with pytest.raises(bs.InputError, match=words):
        limited_model(BINARY.assign(**changes), W, family, **keywords)


def test_a_limit_that_was_rounded_to_single_precision_still_censors():
    data = BINARY.assign(y=BINARY.offset.clip(np.log(0.9)).astype("float32"))
    model = limited_model(data, W, "tobit", censor=(np.log(0.9), None))
    assert f"{np.sum(BINARY.offset <= np.log(0.9))} units are censored" in str(
        model.estimate().summary()
    )


@pytest.mark.xdist_group("limited")
@pytest.mark.parametrize("y", [BINARY.x > 0.2, BINARY.group == "b"], ids=["a number", "a level"])
def test_separation_gets_a_warning_and_a_proper_posterior(y):
    data, formula = BINARY.assign(y=y), "y ~ x + offset + group"
    model = limited_model(data, W, "probit", formula=formula)
    with pytest.warns(bs.BayesarWarning, match=r"separation by 'beta\[(x|group\[T.b\])\]'"):
        post = model.sample(seed=1)
    assert post.convergence_warning is None
    with pytest.raises(bs.InputError, match="no maximum"):
        model.estimate()
    with pytest.raises(bs.InputError, match="no proper posterior"):
        limited_model(data, W, "probit", formula=formula, priors="flat").sample()


@pytest.mark.xdist_group("limited")
def test_separation_that_needs_the_spillovers():
    data = BINARY.assign(y=np.linalg.solve(np.eye(49) - 0.7 * W, BINARY.x) > 0)
    assert (
        separating_columns(np.column_stack([np.ones(49), data.x]), 2.0 * data.y.to_numpy() - 1)
        == []
    )
    with pytest.warns(bs.BayesarWarning, match="with their spillovers"):
        limited_model(data, W, "probit").sample(seed=1)
    with pytest.raises(bs.InputError, match="no proper posterior"):
        limited_model(data, W, "probit", priors="flat").sample()
    with pytest.raises(bs.InputError, match="separate the outcomes"):
        limited_model(data, W, "probit").estimate()


def test_separation_among_many_rows():
    rng = np.random.default_rng(0)
    x, rare = 2000 + rng.normal(size=5000), np.isin(np.arange(5000), [7, 4001])
    X, sides = np.column_stack([np.ones(5000), x, rare]), np.sign(x - 2000.3)
    assert separating_columns(X[:, :2], sides) == [0, 1]
    sides[x.argmax()], sides[[7, 4001]] = -1, [1, -1]
    assert separating_columns(X, sides) == []
    # Among counts, a group with only zeros has a coefficient of minus infinity.
    assert separating_columns(X, -1.0 * (rare | (rng.random(5000) < 0.3))) == [2]
