"""Quantile SAR against the primal linear programme, known truths and normal theory."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats

import bayesar as bs
from bayesar.errors import collected_warnings
from bayesar.inputs.weights.reading import row_standardised
from bayesar.simulate import networks
from bayesar.simulate.outcomes import outcome
from bayesar.variants.quantile.regression import quantile_fit
from tests.cases import design, model_of, simulate, weights_of_kind


def primal(X, y, tau):
    (n, p), eye = X.shape, sparse.eye_array(len(y))
    costs = np.repeat([0, tau, 1 - tau], [p, n, n])
    bounds = [(None, None)] * p + [(0, None)] * 2 * n
    return optimize.linprog(costs, A_eq=sparse.hstack([X, eye, -eye]), b_eq=y, bounds=bounds).x[:p]


@pytest.mark.parametrize(
    ("n", "tau", "ties"), [(90, 0.5, False), (1500, 0.07, False), (1500, 0.8, True)]
)
def test_the_solver_is_exact(n, tau, ties):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.lognormal(size=n), rng.random(n) < 0.02])
    y = X @ [1, 2, 3] + rng.standard_cauchy(n) * X[:, 1]
    X, y = (np.round(X), np.round(y)) if ties else (X, y)
    losses = [
        np.sum((r := y - X @ fit(X, y, tau)) * (tau - (r < 0))) for fit in (quantile_fit, primal)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=1e-9)


def test_each_method_is_its_definition():
    W, tau = weights_of_kind("nearest", 15), 0.31
    data = simulate(W, 0.4)
    (X, y), model = design(data), bs.QuantileSAR("y ~ x + z", data, W, tau)
    H, Wy = np.hstack([X, W @ X[:, 1:], W @ W @ X[:, 1:]]), W @ y
    np.testing.assert_allclose(
        model.estimate("1sqr").params, primal(np.column_stack([Wy, X]), y, tau), 1e-6
    )
    rho = primal(np.column_stack([H @ primal(H, Wy, tau), X]), y, tau)[0]
    np.testing.assert_allclose(model.estimate().params, [rho, *primal(X, y - rho * Wy, tau)], 1e-6)
    rho, instrument = model.estimate("ivqr").params["rho"], H @ np.linalg.lstsq(H, Wy)[0]
    assert abs(primal(np.column_stack([instrument, X]), y - rho * Wy, tau)[0]) < 1e-3


@pytest.fixture(scope="module")
def large():
    W = row_standardised(networks.lattice(150))
    return bs.simulate.quantile_data(W, 1, seed=0)[0], W


@pytest.mark.parametrize("method", ["2sqr", "ivqr", "2sqr_sgd"])
def test_the_truth_is_recovered_with_the_standard_errors_of_normal_theory(large, method):
    estimate = bs.QuantileSAR("y ~ x1 + x2", *large, 0.25).estimate(method)
    truth = pd.Series(bs.simulate.quantile_data(networks.lattice(2), 1, 0.25)[1])
    assert ((estimate.params - truth).abs() / estimate.bse).max() < 3
    ratio = np.sqrt(0.25 * 0.75) / stats.norm.pdf(stats.norm.ppf(0.25))
    least_squares = bs.SAR("y ~ x1 + x2", *large).estimate("2sls").bse[truth.index]
    np.testing.assert_allclose(estimate.bse / least_squares / ratio, 1.08, atol=0.2)


def test_one_stage_has_the_papers_bias_and_says_so(large):
    model = bs.QuantileSAR("y ~ x1 + x2", *large)
    for method in ("1sqr", "1sqr_sgd"):
        table = model.estimate(method).summary()
        assert table.estimate["rho"] - 0.3 == pytest.approx(0.214, abs=3 * table.se["rho"])
        assert "biased" in " ".join(table.attrs["notes"])


def test_several_quantiles_and_their_plot():
    found = model_of("boston", bs.QuantileSAR).across([0.75, 0.25], "ivqr")
    one = model_of("boston", bs.QuantileSAR, tau=0.75).estimate("ivqr")
    np.testing.assert_array_equal(found.table.loc[0.75], one.summary())
    _, second = found.plot(["beta[CRIM]", "rho"]).axes
    np.testing.assert_array_equal(second.lines[0].get_ydata(), found.table.estimate[:, "rho"])
    assert second.get_title() == "\N{GREEK SMALL LETTER RHO}"
    with pytest.raises(bs.InputError, match="no likelihood"):
        one.llf  # noqa: B018


def test_bad_and_extreme_quantiles():
    with pytest.raises(bs.InputError, match="between 0 and 1"):
        model_of("boston", bs.QuantileSAR, tau=50)
    with pytest.warns(bs.BayesarWarning, match="beyond this quantile"):
        model_of("boston", bs.QuantileSAR, tau=0.02).estimate("1sqr")


def test_two_stages_warn_when_a_changing_slope_biases_them(large):
    W, rng = large[1], np.random.default_rng(0)
    x = rng.uniform(0, 2, W.shape[0])
    data = {"x": x, "y": outcome(W, 1 + x, (0.1 + x) * rng.normal(size=len(x)), 0.5)}
    model = bs.QuantileSAR("y ~ x", data, W, 0.9)
    with pytest.warns(bs.BayesarWarning, match="use 'ivqr'"):
        model.estimate()
    inverse = model.estimate("ivqr")
    assert abs(inverse.params["rho"] - 0.5) < 3 * inverse.bse["rho"]


@pytest.mark.parametrize("method", ["2sqr", "ivqr", "1sqr_sgd"])
def test_a_fit_through_ties_is_refused(method):
    W = weights_of_kind("row-standardised", 25)
    data = simulate(W, 0.5, slope=0.5).assign(y=lambda f: np.round((f.y - 4) / 3))
    with pytest.raises(bs.InputError, match="tied values"):
        bs.QuantileSAR("y ~ x + z", data, W).estimate(method)


def warnings_of_the_posterior(data, W):
    model = bs.QuantileSAR("y ~ x + z", data, W)
    with collected_warnings() as messages:
        model.sample(500, 1, 0, "metropolis", False)
    return " ".join(messages)


def test_a_posterior_warns_of_ties_only_where_the_fit_passes_through_them():
    W = weights_of_kind("row-standardised", 25)
    data = simulate(W, 0.5, slope=0.5)
    assert "tied values" in warnings_of_the_posterior(data.assign(y=np.round((data.y - 4) / 3)), W)
    data["y"] = data.y.clip(data.y.quantile(0.05)).mask(data.index == 7, 1e4)
    assert "tied values" not in warnings_of_the_posterior(data, W)


@pytest.mark.parametrize(("sign", "end"), [(1, "least"), (-1, "greatest")])
def test_censoring_near_the_quantile_is_warned_of(sign, end):
    W = weights_of_kind("nearest", 20)
    data = simulate(W, 0.4).assign(y=lambda f: sign * f.y.clip(f.y.quantile(0.3)))
    assert f"30% of the outcomes are at their {end}" in warnings_of_the_posterior(data, W)
    with pytest.warns(bs.BayesarWarning, match=f"at their {end}"):
        bs.QuantileSAR("y ~ x + z", data, W).estimate("ivqr")
    bs.QuantileSAR("y ~ x + z", data, W, 0.5 + 0.3 * sign).estimate("ivqr")


def test_a_mistyped_outcome_spares_two_stages_and_the_posterior_warns():
    W = weights_of_kind("nearest", 20)
    data = simulate(W, 0.4, slope=2.0)
    assert "2sqr estimate" not in warnings_of_the_posterior(data, W)
    data.loc[7, "y"] += 1e4
    assert "2sqr estimate" in warnings_of_the_posterior(data, W)
    with collected_warnings():
        estimate = bs.QuantileSAR("y ~ x + z", data, W).estimate()
    assert abs(estimate.params["rho"] - 0.4) < 3 * estimate.bse["rho"] < 0.3


def test_a_posterior_warns_of_two_islands_that_do_not_move_the_two_stage_estimate():
    W = weights_of_kind("row-standardised", 25)
    data = simulate(W, 0.5, slope=0.5)
    assert "row_sums=True" in warnings_of_the_posterior(data.assign(y=data.y + 50), W)
    assert "row_sums=True" not in warnings_of_the_posterior(data, W)


@pytest.mark.parametrize(
    ("cls", "method"), [(bs.SAR, "sgd"), (bs.SAR, "2sls_sgd"), (bs.QuantileSAR, "ivqr")]
)
def test_a_level_of_one_unit_is_as_uncertain_as_its_error(cls, method):
    W = weights_of_kind("row-standardised", 20)
    data = simulate(W, 0.5).assign(lone=lambda f: 1.0 * (f.index == 50))
    assert 0.8 < cls("y ~ x + z + lone", data, W).estimate(method).bse["beta[lone]"] < 1.6
