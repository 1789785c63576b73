import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, sparse

import bayesar as bs
from bayesar.simulate import networks
from tests.cases import assert_moments, design, flat_posterior, simulate, standardise
from tests.variant_cases import plain_logp, pymc_point, typical_parameters

NEAREST = standardise(networks.nearest_neighbours(300, 10, np.random.default_rng(0)))
QUEEN = standardise(networks.lattice(16, queen=True))


def dense_mle(data, W, low, high):
    (X, y), n = design(data), len(W)

    def loss(rho):
        squares = np.linalg.lstsq(X, y - rho * W @ y)[1][0]
        return n / 2 * np.log(squares) - np.linalg.slogdet(np.eye(n) - rho * W)[1]

    return optimize.minimize_scalar(loss, bounds=(low, high), options={"xatol": 1e-8}).x


def least_rho(W):
    values = np.linalg.eigvals(W)
    return 1 / values.real[np.abs(values.imag) < 1e-9].min()


@pytest.mark.parametrize("logdet", ["auto", "eigen", "lu"])
@pytest.mark.parametrize("W", [NEAREST, QUEEN], ids=["nearest", "queen"])
def test_the_estimate_is_the_dense_maximum_below_minus_one(W, logdet):
    data = simulate(W, -1.6)
    model = bs.SAR("y ~ x + z", data, W, interval="invertible", logdet=logdet)
    assert model.estimate().params["rho"] == pytest.approx(
        dense_mle(data, W, least_rho(W), 1), abs=1e-4
    )
    assert f"on ({least_rho(W):.4g}, 1)" in model.priors["rho"]


def test_the_warnings_at_the_stable_edge_name_the_keyword():
    model = bs.SAR("y ~ x + z", simulate(NEAREST, -1.6), NEAREST)
    words = f"interval='invertible' it may go as far as {least_rho(NEAREST):.4g}"
    for fit in (model.estimate, lambda: model.sample(sampler="direct", seed=0)):
        with pytest.warns(bs.BayesarWarning, match=words):
            fit()


def test_weights_on_past_sales_have_no_edge():
    rng = np.random.default_rng(0)
    W = np.tril(rng.random((250, 250)) < 0.03, -1) * rng.uniform(0.5, 1.5, (250, 250)) / 1000
    data = simulate(W, 2 / W.sum(axis=1).max())
    (X, y), model = design(data), bs.SAR("y ~ x + z", data, W, interval="invertible")
    # The determinant is one, so the maximum is that of least squares.
    expected = np.linalg.lstsq(np.column_stack([W @ y, X]), y)[0][0]
    estimate = model.estimate()
    assert estimate.params["rho"] == pytest.approx(expected, rel=1e-5)
    assert expected > bs.LogDet(W).bounds[1]
    total = np.linalg.inv(np.eye(250) - expected * W).sum() / 250 * estimate.params["beta[x]"]
    assert estimate.impacts().estimate["x", "total"] == pytest.approx(total, rel=1e-4)
    found = model.sample(sampler="direct", seed=0).summary().loc["rho"]
    assert abs(found["mean"] - expected) < 0.1 * found.sd


@pytest.mark.parametrize("sampler", ["direct", "nuts"])
def test_the_posterior_matches_quadrature_and_survives_a_file(sampler, tmp_path):
    W = standardise(networks.lattice(8, queen=True))
    M = standardise(networks.nearest_neighbours(64, 6, np.random.default_rng(1)))
    data = simulate(W, -1.3, -1.2, M, slope=3)
    grid = np.linspace(max(least_rho(W), least_rho(M)), 1, 301)[1::2]
    priors = dict.fromkeys(["rho", "lam"], f"Uniform({2 * grid[0] - grid[:2].mean()}, 1)")
    priors |= dict.fromkeys(["beta", "beta[Intercept]", "sigma"], "flat")
    model = bs.SARAR("y ~ x + z", data, W, M, interval="invertible", priors=priors)
    post, mass, expected = (
        model.sample(seed=0, sampler=sampler),
        flat_posterior(data, W, M, grid),
        {},
    )
    for label, weights in [("rho", mass.sum(axis=1)), ("lam", mass.sum(axis=0))]:
        mean = weights @ grid
        expected[label] = {"mean": mean, "sd": np.sqrt(weights @ (grid - mean) ** 2)}
    assert_moments(post, expected)
    post.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bs.load(tmp_path / "fit.nc").impacts(), post.impacts())


@pytest.mark.parametrize(
    "make",
    [
        lambda *given, **more: bs.SAR(*given, family="t", **more),
        lambda *given, **more: bs.SARg(*given, degree=1, **more),
        lambda *given, **more: bs.SARME(*given, bs.KnownError({"x": 0.1}), **more),
        bs.QuantileSAR,
    ],
    ids=["t", "sarg", "sarme", "quantile"],
)
def test_every_variant_reaches_beyond_minus_one(make):
    model = make("y ~ x + z", simulate(QUEEN, -1.5, slope=3), QUEEN, interval="invertible")
    found = model.sample(seed=0, sampler="metropolis").summary().loc["rho"]
    assert abs(found["mean"] + 1.5) < 3.5 * found.sd < 0.4
    assert abs(model.estimate().params["rho"] + 1.5) < 0.25


def test_the_pymc_model_has_the_dense_density():
    model = bs.SAR("y ~ x + z", data := simulate(QUEEN, -1.5), QUEEN, interval="invertible")
    point, (X, y) = pymc_point(model, typical_parameters(model, 1)[0]), design(data)
    S = np.eye(256) - point["rho"] * QUEEN
    errors = pm.logp(pm.Normal.dist(X @ point["beta"], point["sigma"]), S @ y)
    expected = errors.eval(mode="FAST_COMPILE").sum() + np.linalg.slogdet(S)[1]
    assert plain_logp(model.pymc_model, ["y"])(point) == pytest.approx(expected)


def test_the_ends_are_found_without_a_dense_matrix():
    W = standardise(networks.nearest_neighbours(1600, 6, np.random.default_rng(0)))
    found = bs.LogDet(sparse.csr_array(W), interval="invertible").bounds
    assert found == pytest.approx((least_rho(W), 1), rel=1e-6)


@pytest.mark.parametrize(
    ("keywords", "method", "words"),
    [
        ({"interval": "invertable"}, None, "Did you mean 'invertible'"),
        ({"interval": "invertible", "logdet": "trace"}, None, "only on the stable interval"),
        ({"interval": "invertible"}, "amle", "only on the stable interval"),
        ({"interval": "invertible"}, "sgd", "only on the stable interval"),
    ],
)
def test_what_cannot_be_done_says_so(keywords, method, words):
    with pytest.raises(bs.InputError, match=words):
        bs.SAR("y ~ x + z", simulate(QUEEN, 0.3), QUEEN, **keywords).estimate(method)
