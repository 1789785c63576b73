"""The Gibbs sampler and what follows from it, against importance sampling on seven units."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesar as bs
from tests.cases import FORMULA, dataset, standardise, weights_of_kind
from tests.limited_cases import CENSOR, FAMILIES, limited_data, limited_model, probability

pytestmark = pytest.mark.xdist_group("limited")

# One-way links with unequal weights. The last unit's outcome is missing.
W = standardise(np.roll(np.eye(7), 1, 1) + 0.5 * np.roll(np.eye(7), -2, 1) * np.arange(7))
X, OFFSET = np.array([-1.2, 0.3, 0.9, -0.4, 1.5, 0.1, 0.6]) + 1, np.linspace(-0.5, 0.4, 7)
OUTCOMES = {"tobit": [0, 1.1, 2.5, 0, 1.7, 0.4], "poisson": [0, 2, 3, 0, 1, 1]}
SIZE = 1_000_000


def prior_draws(family, rng):
    """The priors' text, and draws from them. They have skew, heavy tails and a bound.

    Near rho = 1, LOO's ratios and a count's mean have no variance, so little mass is there.
    """
    spatial, slope = rng.beta(3, 6, SIZE), rng.laplace(0.3, 0.4, SIZE)
    sigma = rng.gamma(6, 1 / 7, SIZE) if family in OUTCOMES else np.ones(SIZE)
    text = {"beta[Intercept]": "Normal(-0.3, 0.6)", "beta[x]": "Laplace(0.3, 0.4)"}
    text |= {"sigma": "Gamma(6, 7)"} if family in OUTCOMES else {}
    return text, spatial, rng.normal(-0.3, 0.6, SIZE), slope, sigma


def both_ways(family, cls):
    """The posterior, and weighted draws of the parameters and of z that are independent of it."""
    rng, (name,) = np.random.default_rng(0), cls.spatial
    y = np.array(OUTCOMES.get(family, [0, 1, 1, 0, 0, 1]), float)
    text, rho, intercept, slope, sigma = prior_draws(family, rng)
    mean, (values, vectors) = intercept[:, None] + np.outer(slope, X), np.linalg.eig(W)
    if family == "tobit":  # No draw from the prior would meet the uncensored outcomes.
        sides = np.append(1.0 * (y == CENSOR[1]) - (y == CENSOR[0]), 0)
        gaps, last = rng.exponential(size=(SIZE, 7)) * np.abs(sides), rng.normal(1, 2, SIZE)
        z = np.column_stack([y + (sides * gaps)[:, :6], last])
        lagged = z - mean * (cls is bs.SEM)
        errors = z - mean - rho[:, None] * lagged @ W.T
        logs = stats.norm.logpdf(errors, 0, sigma[:, None]).sum(axis=1) + gaps.sum(axis=1)
        logs += np.log(np.abs(1 - np.outer(rho, values))).sum(axis=1) + (last - 1) ** 2 / 8
        parts = np.exp(logs)[:, None]
    else:
        forces = sigma[:, None] * rng.normal(size=(SIZE, 7)) + mean * (cls is bs.SAR)
        solved = forces @ np.linalg.inv(vectors).T / (1 - np.outer(rho, values)) @ vectors.T
        z = (solved.real + mean * (cls is bs.SEM)).clip(-300, 300)
        parts = probability(family, y, (z + OFFSET * (family == "poisson"))[:, :6])
    data = {"y": np.append(y, np.nan), "x": X, "offset": OFFSET}
    priors = text | {name: "Beta(3, 6)"}
    model = limited_model(data, W, family, cls, priors=priors, missing="integrate")
    draws = {name: rho, "beta[Intercept]": intercept, "beta[x]": slope, "sigma": sigma}
    return model.sample(2000, seed=1, progressbar=False), pd.DataFrame(draws)[[*priors]], z, parts


def assert_agrees(table, draws, parts):
    """Means and SDs must agree within four Monte Carlo errors, for an ESS of 2,000 on our side."""
    weights = parts.prod(axis=1) / parts.prod(axis=1).sum()
    mean = weights @ draws
    sd, error = np.sqrt(weights @ (draws - mean) ** 2), 4 * np.sqrt(weights @ weights + 1 / 2000)
    assert error < 0.12
    assert np.all(np.abs(table["mean"] - mean) <= error * sd + 1e-9)
    assert table.sd.to_numpy() == pytest.approx(sd, rel=error, abs=1e-9)


@pytest.mark.once
@pytest.mark.parametrize("cls", [bs.SAR, bs.SEM])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore:LOO is unreliable", "ignore:A few draws give enormous")
def test_parameters_latents_prediction_and_loo(family, cls):
    post, draws, z, parts = both_ways(family, cls)
    assert_agrees(post.summary().loc[draws.columns], draws.to_numpy(), parts)
    assert_agrees(post.latent(), z, parts)
    assert (
        float(re.search(r"priors, which moves the result by at most (\S+)", str(post.summary()))[1])
        < 1e-3
    )

    weights, last = parts.prod(axis=1), z[:, -1]
    if family == "poisson":  # So few counts leave a new one's mean with a very heavy tail.
        upper = post.predict(alpha=0.3).upper.item()
        below = stats.poisson.cdf([[upper - 1], [upper]], np.exp(last + OFFSET[-1])) @ weights
        below /= weights.sum()
        assert below[0] - 0.02 < 0.85 < below[1] + 0.02
    else:
        given = {"probit": last > 0, "logit": special.expit(last), "tobit": last.clip(*CENSOR)}
        exact = np.average(given[family], weights=weights)
        assert post.predict()["mean"].item() == pytest.approx(exact, abs=0.025)
    if family != "tobit":  # A unit's LOO probability is the ratio of two marginal likelihoods.
        without = [np.delete(parts, i, axis=1).prod(axis=1).mean() for i in range(6)]
        exact = np.log(weights.mean() / without)
        assert post.loo().elpd_i.to_numpy() == pytest.approx(exact, abs=0.08)


def test_latents_in_small_groups_with_strong_dependence():
    """Given the parameters the groups are independent, so rejection gives each one's z exactly."""
    rng, group = np.random.default_rng(0), (1 - np.eye(4)) / 3
    x = rng.normal(size=(40, 4))
    y = (x + rng.normal(size=x.shape)) @ np.linalg.inv(np.eye(4) - 0.9 * group) > 0
    data, W = {"y": 1.0 * y.ravel(), "x": x.ravel()}, np.kron(np.eye(40), group)
    model = bs.SAR("y ~ 0 + x", data, W, family="probit", priors={"rho": "Uniform(0.8, 0.95)"})
    post = model.sample(seed=1, progressbar=False)
    rho, beta = (
        post.idata.posterior[name].to_numpy().reshape(-1, 1, 1) for name in ("rho", "beta")
    )
    inverses, found, ratios = np.linalg.inv(np.eye(4) - rho * group), post.latent(), []
    for k in range(40):
        z = (beta * x[k] + rng.normal(size=(len(rho), 60, 4))) @ inverses
        kept = ((z > 0) == y[k]).all(axis=2)
        if kept.any(axis=1).all():  # Rejection is too slow for the other groups.
            exact = z[np.arange(len(z)), kept.argmax(axis=1)]
            ratios.append(found.sd[4 * k : 4 * k + 4] / exact.std(axis=0))
    assert len(ratios) > 10
    np.testing.assert_allclose(np.concatenate(ratios), 1, atol=0.1)


@pytest.mark.filterwarnings("ignore:LOO is unreliable")
@pytest.mark.parametrize("cls", [bs.SAR, bs.SEM])
def test_tobit_with_nothing_censored_is_the_normal_model(cls):
    data, weights = dataset("columbus")
    normal = cls(FORMULA, data, weights)
    tobit = cls(FORMULA, data, weights, family="tobit", censor=(-100, None))
    assert tobit.priors.equals(normal.priors)
    estimates = tobit.estimate(), normal.estimate()
    assert estimates[0].params.to_numpy() == pytest.approx(estimates[1].params, rel=1e-4)
    assert estimates[0].llf == pytest.approx(estimates[1].llf, abs=1e-6)
    posts = tobit.sample(4000, seed=1), normal.sample(4000, seed=1, sampler="direct")
    ours, theirs = (post.summary() for post in posts)
    assert np.all(np.abs(ours["mean"] - theirs["mean"]) < 0.06 * theirs.sd)
    assert ours.sd.to_numpy() == pytest.approx(theirs.sd, rel=0.06)
    assert bs.compare(dict(enumerate(posts))).elpd_diff.max() < 0.6


def test_a_seed_repeats_the_draws_on_any_number_of_cores():
    weights = weights_of_kind("nearest")
    model = limited_model(limited_data(weights, "probit"), weights, "probit")
    first, second = (model.sample(seed=5, cores=cores) for cores in (1, 2))
    assert first.summary().equals(second.summary())
    assert first.sampler == "gibbs"
    assert "The sampler is Gibbs" in str(first.summary())


def test_the_origin_of_a_censored_outcome_does_not_matter():
    data, weights = dataset("columbus")
    near, far = (
        bs.SAR(FORMULA, data.assign(CRIME=data.CRIME.clip(20) + shift), weights, **keywords)
        .sample(seed=1)
        .summary()
        .drop("beta[Intercept]")
        for shift in (0, 1e7)
        for keywords in [{"family": "tobit", "censor": (20 + shift, None)}]
    )
    assert np.all(np.abs(near["mean"] - far["mean"]) < 0.12 * near.sd)


def test_counts_with_no_extra_variation_have_a_posterior_and_no_estimate():
    weights = weights_of_kind("nearest")
    data = {"y": np.resize([4, 5, 6], 81), "x": np.linspace(0, 1, 81)}
    model = bs.SEM("y ~ x", data, weights, family="poisson")
    assert model.sample(seed=1).summary().upper["sigma"] < 0.15
    with pytest.raises(bs.InputError, match="highest at sigma = 0"):
        model.estimate()


def test_islands_with_a_far_offset_get_the_warning_on_row_sums():
    weights = weights_of_kind("row-standardised", 14)
    data = limited_data(weights, "poisson").eval("offset = offset + 12")
    with pytest.warns(bs.BayesarWarning, match="units of the exposure.*row_sums=True"):
        limited_model(data, weights, "poisson")
    rho = limited_model(data, weights, "poisson", row_sums=True).estimate().summary().loc["rho"]
    assert abs(rho.estimate - 0.5) < 3 * rho.se


@pytest.mark.parametrize(
    ("family", "sampler"), [("normal", "gibbs"), ("probit", "direct"), ("probit", "metropolis")]
)
def test_a_sampler_for_other_families_is_refused(family, sampler):
    weights = weights_of_kind("nearest")
    with pytest.raises(bs.InputError, match="gibbs"):
        bs.SAR("y ~ x", limited_data(weights, "probit"), weights, family=family).sample(
            sampler=sampler
        )


def test_heavy_censoring_does_not_narrow_the_default_priors():
    weights = standardise(bs.simulate.networks.lattice(20).toarray())
    x, errors = np.random.default_rng(0).normal(size=(2, 400))
    z = np.linalg.solve(np.eye(400) - 0.4 * weights, x + errors)
    data = {"y": np.maximum(z - np.quantile(z, 0.93), 0), "x": x}
    wide = {"beta": "Normal(0, 20)", "beta[Intercept]": "Normal(0, 20)", "sigma": "HalfNormal(20)"}
    default, other = (
        bs.SAR("y ~ x", data, weights, family="tobit", priors=own).sample(seed=1).summary()
        for own in (None, wide)
    )
    assert np.all(np.abs(default["mean"] - other["mean"]) < 0.3 * other.sd)
