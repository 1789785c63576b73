"""Each variant's conditional densities, likelihood and replicates, against dense normals."""

import numpy as np
import pytest
from scipy import integrate, stats

import bayesar as bs
from bayesar.linalg import fill
from tests.analysis_cases import (
    BETA,
    GAUSSIAN,
    LATENT,
    Case,
    draws_of,
    each_draw,
    given,
    log_likelihoods,
    posterior_at,
    with_draws,
)
from tests.cases import design, simulate, weights_of_kind
from tests.latent_cases import joint_normal, latent_data


def dense_conditionals(case, v):
    (mean, cov), y = case.normal(v), case.data.y.values
    parts = [given(mean, cov, y, np.arange(len(y)) == i) for i in range(len(y))]
    return stats.norm.logpdf(y, [m[0] for m, _ in parts], [c[0, 0] ** 0.5 for _, c in parts])


@pytest.mark.parametrize("name", GAUSSIAN[:-1])
def test_conditional_densities(name):
    case = Case(name)
    found = case.post.log_likelihood()
    assert found.dims == ("chain", "draw", "unit")
    expected = np.array([dense_conditionals(case, v) for v in each_draw(case.post)])
    assert found.values.reshape(expected.shape) == pytest.approx(
        expected, abs=1e-4 if "probed" in name else 1e-5
    )


def test_coloured_probes_on_a_network_with_more_units_than_colours():
    case = Case("sarg probed", side=25, draws=40)
    exact = with_draws(bs.SARg("y ~ x + z", case.data, case.W), draws_of(case.post))
    found = case.post.log_likelihood()
    assert "Probes leave" in found.notes
    assert np.sqrt(np.mean((found - exact.log_likelihood()).values ** 2)) < 1e-3


def test_with_errors_by_unit_the_harmonic_mean_over_latent_draws_is_the_conditional_density():
    case = Case("by unit", draws=4000, spread=0)
    ratios = np.exp(
        dense_conditionals(case, each_draw(case.post)[0]) - case.post.log_likelihood().values
    )
    ratios = ratios.reshape(4000, -1)
    # Identical draws of rho must not repeat the latents.
    z = (ratios.mean(axis=0) - 1) / (ratios.std(axis=0) / 4000**0.5 + 1e-7)
    assert np.abs(z).max() < 4.5


def test_conditional_densities_under_t_errors_with_an_outlier():
    case = Case("t", draws=2)
    case.data.loc[8, "y"] += 25
    model = bs.SARAR("y ~ x + z", case.data, case.W, case.M, family="t")
    post, v = with_draws(model, draws_of(case.post)), each_draw(case.post)[0]
    (X, y), (S, R) = design(case.data), case.filters(v)
    errors, d = R @ (S @ y - X @ [v[k] for k in BETA]), np.sinh(np.linspace(-9, 9, 6001))
    here = stats.t.logpdf(errors, v["nu"], 0, v["sigma"]).sum()
    moved = [
        stats.t.logpdf(errors + np.outer(d, b), v["nu"], 0, v["sigma"]).sum(1) for b in (R @ S).T
    ]
    expected = -np.log(integrate.simpson(np.exp(np.array(moved) - here), x=d))
    assert post.log_likelihood().values[0, 0] == pytest.approx(expected, abs=1e-4)
    total = log_likelihoods(post)[0][0]
    assert total == pytest.approx(here + np.linalg.slogdet(R @ S)[1], abs=1e-6)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_the_likelihood(name):
    case, expected = Case(name), []
    for v in each_draw(case.post):
        if case.is_latent:
            mean, cov, seen = case.joint(v)
            volume = np.linalg.slogdet(case.filters(v)[0])[1]
            expected.append(stats.multivariate_normal(mean, cov).logpdf(seen) + volume)
        else:
            expected.append(stats.multivariate_normal(*case.normal(v)).logpdf(case.data.y))
    found, error = log_likelihoods(case.post)
    assert found == pytest.approx(expected, abs=1e-6 + error)
    assert error < (0.5 if "probed" in name else 1e-4)


def test_the_likelihood_with_a_shifted_proxy_has_the_validation_sample():
    W = weights_of_kind("row-standardised", 7)
    data = latent_data(W)
    model = bs.SARME("y ~ u + x", data, W, bs.Validation({"u": "u_true"}, bias=True), "independent")
    centre = {k: x for k, x in LATENT.items() if "v" not in k} | {
        "error_sd[u]": 0.5,
        "shift[u]": 0.2,
    }
    post, checked = posterior_at(model, centre), data.u_true.notna().values
    v = each_draw(post)[0]
    seen = np.where(checked, data.u_true, data.u - v["shift[u]"])[:, None]
    errors = np.where(checked, 0, v["error_sd[u]"] ** 2)[:, None, None]
    mean, cov, x = joint_normal(data, W, v, seen, errors, ["u"])
    expected = stats.multivariate_normal(mean[49:], cov[49:, 49:]).logpdf(x)
    expected += stats.norm.logpdf(
        (data.u - data.u_true)[checked], v["shift[u]"], v["error_sd[u]"]
    ).sum()
    expected += np.linalg.slogdet(np.eye(49) - v["rho"] * W)[1]
    assert log_likelihoods(post)[0][0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["sarar", "sarg", "spatial", "independent", "by unit"])
def test_replicates_have_the_models_mean_and_covariance(name):
    case = Case(name, draws=400, spread=0, side=5)
    mean, cov = case.normal(each_draw(case.post)[0])
    z = np.linalg.solve(np.linalg.cholesky(cov), (case.post.replicate(400, seed=0).values - mean).T)
    assert np.abs(z.mean(axis=1)).max() < 4 / 20
    assert np.abs(np.cov(z) - np.eye(25)).max() < 4 * 2**0.5 / 20
    assert z.var() == pytest.approx(1, abs=4 * (2 / z.size) ** 0.5)


def test_checks_pass_the_true_model_and_find_what_a_wrong_one_misses():
    W = weights_of_kind("row-standardised", 20)
    post = bs.SAR("y ~ x + z", simulate(W, 0.4), W).sample(seed=0, sampler="direct")
    table = post.check(200)
    assert table.p_value.between(0.002, 0.998).all()
    y = post.model.variant.inputs.y - post.model.variant.inputs.y.mean()
    assert table.observed["Moran's I of outcome"] == pytest.approx(
        400 / W.sum() * (y @ W @ y) / (y @ y)
    )

    wrong = bs.SAR("y ~ x + z", simulate(W, 0, 0.7, slope=4, skewed=True), W)
    table = wrong.sample(seed=0, sampler="direct").check(200)
    assert table.p_value[["Moran's I of residuals", "skewness of residuals"]].max() < 0.01
    assert "does not reproduce: Moran's I of residuals" in table.attrs["notes"][-1]


def test_a_quantile_model_says_why_it_gives_the_outcome_no_distribution():
    case = Case("sar")
    model = bs.QuantileSAR("y ~ x + z", case.data, case.W)
    post = with_draws(model, draws_of(case.post))
    for call in (
        post.loo,
        post.log_likelihood,
        post.log_evidence,
        post.check,
        post.replicate,
        post.prior_sensitivity,
        model.prior_predictive,
        lambda: post.predict(case.data, case.W),
    ):
        with pytest.raises(bs.InputError, match="only a working one"):
            call()


@pytest.mark.parametrize(
    ("name", "method", "way_out"),
    [
        ("sar", "log_likelihood", r"loo\(\) needs far less"),
        ("sar", "replicate", "Ask for fewer"),
        ("sarg", "log_likelihood", "logdet='auto'"),
    ],
)
def test_what_would_exhaust_memory_is_refused(name, method, way_out, monkeypatch):
    post = Case(name).post
    # SARg's draws by units fit in this, and its eigenvectors' products do not.
    monkeypatch.setattr(fill, "available_memory", lambda: 2e4 if name == "sarg" else 100)
    with pytest.raises(bs.InputError, match=way_out):
        getattr(post, method)()
