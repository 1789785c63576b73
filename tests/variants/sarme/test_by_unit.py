"""A spatial exposure with errors by unit: its exact and quick likelihoods, and its sampler."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayesar as bs
from bayesar.analysis.evidence import FullLikelihood
from bayesar.draws import as_vectors, by_label
from bayesar.linalg.fill import FactorCost
from bayesar.simulate import networks
from bayesar.variants.sarme import interpolated, sampler
from tests.cases import assert_moments, jacobian, standardise, weights_of_kind
from tests.latent_cases import ERRORS, joint_normal, latent_data

QUIET = {"seed": 1, "progressbar": False}
W = weights_of_kind("nearest", 7)
DATA = latent_data(W)
VALIDATED = DATA.u_true.notna().to_numpy()[:, None]


def dense_likelihood(data, W, values, seen, errors, names):
    mean, V, observed = joint_normal(data, W, values, seen, errors, names)
    rest = slice(seen.size, None)
    covariance = stats.Covariance.from_cholesky(np.linalg.cholesky(V[rest, rest]))
    value = stats.multivariate_normal.logpdf(observed, mean[rest], covariance)
    return value + np.linalg.slogdet(np.eye(len(W)) - values["rho"] * W)[1]


def known(values):
    errors = DATA.sd.to_numpy()[:, None, None] * ERRORS
    return dense_likelihood(DATA, W, values, DATA[["u", "v"]].to_numpy(), errors, "uv")


def validated(values):
    """The validated units have no error, and what their proxies tell of it is added."""
    sd, shift = (np.array([values[f"{part}[{k}]"] for k in "uv"]) for part in ("error_sd", "shift"))
    Delta = np.outer(sd, sd) * np.where(np.eye(2), 1, values["error_corr[u:v]"])
    true, proxy = DATA[["u_true", "v_true"]].to_numpy(), DATA[["u", "v"]].to_numpy()
    sample = stats.multivariate_normal.logpdf((proxy - true)[VALIDATED[:, 0]], shift, Delta).sum()
    seen, errors = np.where(VALIDATED, true, proxy - shift), Delta * ~VALIDATED[..., None]
    return sample + dense_likelihood(DATA, W, values, seen, errors, "uv")


CASES = {
    "known": (bs.KnownError(["u", "v"], cov=DATA.sd.to_numpy()[:, None, None] * ERRORS), known),
    "validated": (bs.Validation({"u": "u_true", "v": "v_true"}, bias=True), validated),
}


@pytest.mark.parametrize("case", CASES)
def test_the_exact_likelihood_is_the_dense_one_and_the_quick_has_its_gradient(case, monkeypatch):
    for limit in ("_VAGUE", "_TOO_POOR", "_HOPELESS", "_ENOUGH_TO_RESAMPLE"):
        monkeypatch.setattr(interpolated, limit, np.inf)  # The gradient holds for any fit.
    errors, dense = CASES[case]
    variant = bs.SARME("y ~ u + v + x", DATA, W, errors).variant
    labels, rows = variant.prior.labels, variant.sampler.approximate_draws(64)
    full = FullLikelihood.near(variant.likelihood, labels, by_label(labels, rows))
    expected = [dense(by_label(labels, row)) for row in rows[:4]]
    np.testing.assert_allclose(full.at(rows[:4]), expected, atol=1e-6, rtol=0)

    density = variant.sampler.marginal.whitened[0]
    assert density.likelihood.correction
    for z in np.random.default_rng(0).normal(size=(2, density.size)):
        slopes = jacobian(lambda z: np.array(density(z)[:1]), z)[0]
        assert density(z)[1] == pytest.approx(slopes, 1e-4, 1e-5)


def lattice_model(side):
    """A third of the units have no error, and the others' SDs run from 0.2 to 1.2."""
    links, rng = networks.lattice(side), np.random.default_rng(side)
    data = latent_data(W := standardise(links))
    true = np.linalg.solve(np.eye(len(W)) - 0.7 * W, rng.normal(size=len(W)))
    sd = rng.uniform(0.2, 1.2, len(W)) * (np.arange(len(W)) % 3 > 0)
    y = np.linalg.solve(np.eye(len(W)) - 0.4 * W, true + data.x + rng.normal(size=len(W)))
    data = data.assign(y=y, u=true + sd * rng.normal(size=len(W)), sd=sd)
    return bs.SARME("y ~ u + x", data, links, bs.KnownError({"u": "sd"})), data, W


@pytest.mark.once
def test_the_reported_shift_bounds_the_error_against_the_dense_likelihood(monkeypatch):
    for limit in ("_INSTANT", "_QUICK"):  # The map is then treated as a very large one is.
        monkeypatch.setattr(interpolated, limit, 0)
    model, data, W = lattice_model(28)
    post, labels = model.sample(tune=200, **QUIET), model.variant.prior.labels
    assert post.accuracy.method.endswith("interpolation")
    assert "n_steps" in post.idata.sample_stats

    draws = {k: v[::200] for k, v in post._sampled.draws.items()}
    rows, seen, errors = as_vectors(labels, draws), data[["u"]].to_numpy(), data.sd.to_numpy() ** 2
    expected = [
        dense_likelihood(data, W, by_label(labels, row), seen, errors[:, None, None], "u")
        for row in rows
    ]
    used = replace(model.variant.sampler.marginal.whitened[0], transforms=())
    gaps = used.at(rows)[0] - model.variant.prior.at(rows) - expected
    assert gaps.std() < post.accuracy.shift < 0.05

    full = FullLikelihood.near(model.variant.likelihood, labels, post._sampled.draws)
    assert 0 < full.error < 0.05
    assert np.abs(full.at(rows) - expected).mean() < 2 * full.error


def test_with_a_shifted_proxy_the_interpolation_follows_the_exact_likelihood(monkeypatch):
    monkeypatch.setattr(interpolated, "_INSTANT", 0)
    links = networks.lattice(20)
    data = latent_data(standardise(links))
    variant = bs.SARME("y ~ u + x", data, links, bs.Validation({"u": "u_true"}, bias=True)).variant
    quick, rows = variant.sampler.search.likelihood, variant.sampler.approximate_draws(30)
    assert quick.errors(rows).std() < 0.005
    assert replace(quick, correction=None).errors(rows).std() > 0.1


@pytest.mark.once
def test_resampling_and_sampling_the_true_values_give_one_posterior(monkeypatch):
    model, data, _ = lattice_model(9)
    posts = [model.sample(sampler=name, **QUIET) for name in ("nuts", "metropolis")]
    monkeypatch.setattr(interpolated, "factor_cost", lambda _: FactorCost(np.inf, np.inf))
    joint = lattice_model(9)[0].sample(**QUIET)
    assert "true covariates were sampled" in " ".join(joint.summary().attrs["notes"])
    for post in posts:
        assert "resampled by the exact" in " ".join(post.summary().attrs["notes"])
        assert_moments(post, joint.summary())
    latent = posts[0].latent().loc["u"][data.sd.to_numpy() == 0]
    np.testing.assert_allclose(latent["mean"], data.u[data.sd == 0])
    assert (latent.sd == 0).all()


@pytest.mark.filterwarnings("ignore:Do not rely")
def test_an_interpolation_that_is_too_poor_to_resample_is_not_used(monkeypatch):
    def errors(self, rows):
        return 3 * np.random.default_rng(0).normal(size=len(rows))

    monkeypatch.setattr(sampler.InterpolatedLikelihood, "errors", errors)
    model = lattice_model(9)[0]
    post = model.sample(150, 2, tune=50, **QUIET)
    assert model.variant.sampler.search.likelihood.correction
    assert "true covariates were sampled" in " ".join(post.summary().attrs["notes"])
    assert "interpolation" not in post.accuracy.method
