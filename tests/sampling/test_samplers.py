import re
import warnings
from functools import partial

import arviz
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayesar as bs
from bayesar.sampling.diagnostics import diagnose
from bayesar.sampling.metropolis import ProposedDraws, sample_metropolis
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Samples
from bayesar.simulate import networks
from benchmarks import calibration
from tests import variant_cases
from tests.cases import (
    ANSWERS,
    FORMULA,
    assert_moments,
    dataset,
    flat_posterior,
    model_of,
    polynomial_data,
    simulate,
    standardise,
)

MODELS = {"sar": bs.SAR, "sem": bs.SEM, "sarar": bs.SARAR}
TIGHT = {"rho": "Normal(0.1, 0.05)", "beta": "Normal(0, 0.02)", "beta[Intercept]": "Normal(20, 1)"}
TIGHT["sigma"] = "LogNormal(2.5, 0.05)"
ODD = {"rho": "Beta(2, 5)", "beta[INC]": "StudentT(4, 0, 0.3)", "beta[HOVAL]": "Uniform(-0.2, 1)"}
ODD["sigma"] = "Uniform(0, 11)"


def sample(model, sampler, **options):
    return model.sample(seed=1, sampler=sampler, progressbar=False, **options)


@pytest.mark.parametrize("sampler", ["direct", "nuts"])
@pytest.mark.parametrize(
    "name", ["columbus", *(pytest.param(k, marks=pytest.mark.once) for k in ("boston", "elect80"))]
)
@pytest.mark.parametrize(
    "kind",
    ["sar", "sem", "sarar"],
)
def test_flat_priors_match_quadrature(kind, name, sampler):
    post = sample(model_of(name, MODELS[kind], priors="flat"), sampler)
    assert post.sampler == sampler
    assert_moments(post, ANSWERS[name][f"{kind}_posterior"])
    assert not post.idata.sample_stats["diverging"].any()
    assert post.summary().ess_bulk.min() > (1000 if (kind, sampler) == ("sarar", "nuts") else 3200)


@pytest.mark.parametrize("priors", [None, TIGHT, ODD], ids=["default", "tight", "odd"])
def test_the_samplers_agree(priors):
    model = model_of("columbus", priors=priors)
    assert_moments(sample(model, "nuts"), sample(model, "direct").summary())


@pytest.mark.parametrize("name", ["t", "quantile", "sarg", "sarme"])
def test_metropolis_agrees_with_nuts(name):
    model = variant_cases.MODELS[name]()
    if name == "sarg":  # On few units its posterior is far from normal.
        W = standardise(networks.lattice(20))
        model = bs.SARg("y ~ x + z", polynomial_data(W), W)
    post = sample(model, "metropolis")
    assert post.sampler == "metropolis"
    assert_moments(post, sample(model, "nuts", draws=500, tune=200).summary())


def test_metropolis_gives_up_on_a_proposal_that_only_its_pilot_found_good():
    class Proposal:
        def draw(self, count, rng):
            return ProposedDraws(rng.normal(size=(count, 1)), 9.0 * (np.arange(count) == 2000))

    def chains(draws):
        request = Request.of(draws, seed=0)
        return sample_metropolis(Proposal(), request, "", repeats=0.1, least_efficiency=0.15)

    assert chains(100).parameters.shape == (4, 100, 1)
    assert chains(1000) is None


def test_a_study_of_a_model_with_no_direct_sampler_uses_metropolis():
    W = standardise(networks.lattice(12))
    model = bs.SAR("y ~ x + z", simulate(W, 0.3), W, family="t")
    table = model.prior_study({"default": None}, seed=1).table.set_index("parameter")
    assert set(table.sampler) == {"metropolis"}
    assert table.loc["rho", "mean"] == sample(model, "metropolis").summary().loc["rho", "mean"]


@pytest.mark.parametrize(
    ("priors", "densities"),
    [
        (
            {"rho": "Normal(0.1, 0.05)", "beta": "Normal(0, 0.1)", "sigma": "LogNormal(2.5, 0.05)"},
            [
                stats.norm(0.1, 0.05).pdf,
                stats.norm(0, 0.1).pdf,
                stats.lognorm(0.05, 0, np.exp(2.5)).pdf,
            ],
        ),
        (
            {"rho": "Beta(2, 5)", "beta": "Laplace(0, 0.1)", "sigma": "HalfCauchy(1)"},
            [stats.beta(2, 5).pdf, stats.laplace(0, 0.1).pdf, stats.halfcauchy().pdf],
        ),
        (
            {
                "rho": pm.Triangular.dist(-2, 1, 0),
                "beta": pm.Truncated.dist(pm.Logistic.dist(0, 1), upper=-1),
                "sigma": pm.Weibull.dist(3, 9),
            },
            [
                stats.triang(2 / 3, -2, 3).pdf,
                lambda b: stats.logistic.pdf(b) * (b < -1),
                stats.weibull_min(3, 0, 9).pdf,
            ],
        ),
    ],
    ids=["tight", "heavy", "pymc"],
)
def test_direct_matches_brute_force_under_informative_priors(priors, densities):
    data, W = dataset("columbus")
    model = bs.SAR("CRIME ~ INC", data, W, priors=priors | {"beta[Intercept]": "flat"})
    axes = {"rho": (-0.5, 1, 100), "beta[INC]": (-4, 1, 250), "sigma": (6, 22, 80)}
    axes = {k: a + (b - a) * (np.arange(n) + 0.5) / n for k, (a, b, n) in axes.items()}
    rho, beta, sigma = np.ix_(*axes.values())
    C = 48 * np.cov([data.CRIME, model.W @ data.CRIME.to_numpy(), data.INC])
    squares = C[0, 0] + rho**2 * C[1, 1] + beta**2 * C[2, 2]
    squares += 2 * (rho * beta * C[1, 2] - rho * C[0, 1] - beta * C[0, 2])
    density = np.prod(1 - rho[..., None] * np.linalg.eigvals(model.W.toarray()).real, axis=-1)
    density = density * sigma**-48 * np.exp(-squares / (2 * sigma**2))
    density *= densities[0](rho) * densities[1](beta) * densities[2](sigma)
    expected = {}
    for label, values in zip(axes, np.broadcast_arrays(rho, beta, sigma), strict=True):
        mean = np.average(values, weights=density)
        expected[label] = {
            "mean": mean,
            "sd": np.sqrt(np.average((values - mean) ** 2, weights=density)),
        }
    post = sample(model, "direct", draws=5000)
    assert post.sampler == "direct"
    assert_moments(post, expected)


@pytest.fixture(scope="module")
def two_modes():
    W = standardise(networks.lattice(7))
    data = simulate(W, 0.85, -0.5, seed=2, slope=0.1).drop(columns="z")
    grid = np.linspace(-1, 1, 801)[1::2]
    return bs.SARAR("y ~ x", data, W, priors="flat"), grid, flat_posterior(data, W, W, grid)


def test_two_modes_get_their_right_masses_by_default(two_modes):
    model, grid, mass = two_modes
    with pytest.warns(bs.BayesarWarning, match="several modes.*direct sampler was used"):
        post = sample(model, "auto", draws=5000)
    share = np.tril(mass).sum()
    assert 0.05 < share < 0.95
    draws = post.idata.posterior
    assert float((draws["rho"] > draws["lam"]).mean()) == pytest.approx(
        share, abs=4 * np.sqrt(0.25 / 16000)
    )
    expected = {}
    for label, weights in [("rho", mass.sum(axis=1)), ("lam", mass.sum(axis=0))]:
        mean = weights @ grid
        expected[label] = {"mean": mean, "sd": np.sqrt(weights @ (grid - mean) ** 2)}
    assert_moments(post, expected)


@pytest.mark.parametrize(
    ("prior", "density"),
    [("HalfCauchy(5)", stats.halfcauchy(0, 5)), ("StudentT(3, 0, 2)", stats.t(3, 0, 2))],
)
def test_two_modes_under_an_intercept_prior_that_tells_them_apart(prior, density):
    W = standardise(networks.lattice(20))
    data = simulate(W, 0.85, -0.3, slope=0).drop(columns="z")
    flat = {"beta": "flat", "sigma": "flat"}
    # A wide normal prior is handled exactly, and its draws can be reweighted to the other.
    wide = bs.SARAR("y ~ x", data, W, priors=flat | {"beta[Intercept]": "Normal(0, 100)"})
    draws = sample(wide, "direct", draws=20_000).idata.posterior
    intercept = draws["beta"].sel(beta_term="Intercept")
    weights = density.pdf(intercept) / stats.norm(0, 100).pdf(intercept)
    share = np.average(draws["rho"] < draws["lam"], weights=weights)

    model = bs.SARAR("y ~ x", data, W, priors=flat | {"beta[Intercept]": prior})
    with pytest.warns(bs.BayesarWarning, match="several modes"):
        draws = sample(model, "auto", draws=5000).idata.posterior
    allowance = 4 * np.sqrt(share * (1 - share) / 8000)
    assert float((draws["rho"] < draws["lam"]).mean()) == pytest.approx(share, abs=allowance)
    assert model.variant.sampler.modes.masses.min() == pytest.approx(
        min(share, 1 - share), abs=allowance
    )


def test_nuts_warns_when_it_misweighs_modes():
    W = standardise(networks.lattice(20))
    model = bs.SARAR("y ~ x + z", simulate(W, 0.8, -0.5, slope=0), W, priors="flat")
    with pytest.warns(bs.BayesarWarning, match="several modes.*sampler='direct'"):
        sample(model, "nuts")


def test_poor_chains_give_one_warning():
    with warnings.catch_warnings(
        record=True, action="always", category=bs.BayesarWarning
    ) as caught:
        sample(model_of("columbus", priors="flat"), "nuts", draws=30)
    (message,) = [str(w.message) for w in caught if w.category is bs.BayesarWarning]
    assert "(ESS)" in message
    assert "more draws" in message


def test_every_fault_is_in_the_one_warning():
    rho, sigma = np.random.default_rng(0).normal(size=(2, 4, 500))
    values, stats = {"rho": rho, "sigma": sigma}, {"diverging": np.zeros((4, 500), dtype=bool)}
    assert Samples(values, stats, "nuts", None).convergence_warning(True) is None
    sigma[0] += 2
    stats["diverging"][0, :3] = True
    message = Samples(values, stats, "nuts", None).convergence_warning(True)
    assert re.search("3 of 2,000 draws diverged.*sigma .R-hat.*ESS.*Try target_accept", message)


def test_priors_as_pymc_distributions_give_both_samplers_one_posterior():
    W = standardise(networks.lattice(10))
    priors = {"rho": pm.Normal.dist(0.6, 0.1), "sigma": "LogNormal(0, 1)"}
    model = bs.SAR("y ~ x + z", simulate(W, 0.3), W, priors=priors)
    assert_moments(sample(model, "nuts"), sample(model, "direct").summary())


def test_a_prior_that_only_pymc_evaluates_says_that_it_is_slower():
    model = model_of("columbus", priors={"sigma": pm.Weibull.dist(3, 9)})
    post = sample(model, "nuts", draws=400, tune=100)
    assert "Only PyMC can evaluate the prior of 'sigma'" in repr(post.summary())
    assert_moments(post, sample(model, "direct").summary())


@pytest.mark.parametrize("sampler", ["direct", "nuts"])
def test_a_seed_fixes_the_draws(sampler):
    first, again, other = (
        bs.SAR(FORMULA, *dataset("columbus"))
        .sample(seed=seed, sampler=sampler, progressbar=False)
        .summary()
        for seed in (5, 5, 6)
    )
    pd.testing.assert_frame_equal(first, again, check_exact=True)
    assert not first.equals(other)


def test_diagnostics_match_arviz():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(4, 501))
    sticky = np.repeat(noise[:, :167], 3, axis=1)
    draws = np.array(
        [noise, sticky, noise.cumsum(axis=1), np.diff(noise, prepend=0), np.exp(3 * noise)]
    )
    found = diagnose(draws)
    assert found["ess_bulk"] == pytest.approx(
        [float(arviz.ess(d, method="bulk")) for d in draws], rel=0.01
    )
    tails = [float(arviz.ess(d, method="tail", prob=(0.05, 0.95))) for d in draws]
    assert found["ess_tail"] == pytest.approx(tails, rel=0.01)
    assert found["r_hat"] == pytest.approx([float(arviz.rhat(d)) for d in draws], abs=1e-3)


@pytest.mark.parametrize(("cls", "sets"), [(bs.SAR, 120), (bs.SEM, 60), (bs.SARAR, 60)])
def test_simulation_based_calibration(cls, sets):
    ranks = calibration.ranks(partial(calibration.gaussian, cls), "direct", sets, seed=0)
    assert ranks.apply(calibration.uniformity).min() > 0.001


@pytest.mark.parametrize(
    ("slope", "noise", "nu"), [(100, 50, 7), (200, 100, 7), (50, 10, 30), (120, 120, 7)]
)
def test_a_heavy_tailed_prior_in_conflict_with_the_data(slope, noise, nu):
    W, rng = model_of("columbus").W.toarray(), np.random.default_rng(0)
    x, errors = rng.normal(size=(2, 49))
    y = np.linalg.solve(np.eye(49) - 0.4 * W, 1 + slope * x + noise * errors)
    priors = {"beta[x]": f"StudentT({nu}, 0, 1)", "beta[Intercept]": "flat", "sigma": "flat"}
    post = sample(bs.SAR("y ~ x", {"y": y, "x": x}, W, priors=priors), "direct", draws=5000)

    rho, beta = np.ix_(np.linspace(-1, 1, 201)[1::2], np.arange(-30, 400, 0.05))
    C = np.cov([y, W @ y, x])
    squares = C[0, 0] + rho**2 * C[1, 1] + beta**2 * C[2, 2]
    squares += 2 * (rho * beta * C[1, 2] - rho * C[0, 1] - beta * C[0, 2])
    density = np.prod(1 - rho * np.linalg.eigvals(W).real, axis=1, keepdims=True)
    mass = np.sum(density * (squares / squares.min()) ** -24 * stats.t.pdf(beta, nu), axis=0)
    share = mass[beta[0] > 10].sum() / mass.sum()
    found = float((post.idata.posterior["beta"].sel(beta_term="x") > 10).mean())
    assert post.sampler == "direct"
    assert found == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / 10_000))
    assert ("several modes" in repr(post.summary())) == (0.001 < share < 0.999)


@pytest.mark.parametrize("prior", ["Cauchy(-0.5, 1e-6)", "Gamma(0.001, 0.001)", "Beta(0.01, 0.01)"])
def test_a_spike_that_the_table_misses_is_reported(prior):
    with pytest.warns(bs.BayesarWarning, match="spike|Do not rely|modes") as caught:
        sample(model_of("columbus", priors={"rho": prior}), "direct")
    assert any("spike" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("prior", ["Normal(-0.5, 1e-5)", "Cauchy(0.4, 0.001)", "Beta(0.5, 0.5)"])
def test_a_narrow_prior_that_the_table_resolves_is_not(prior):
    assert (
        sample(model_of("columbus", priors={"rho": prior}), "direct").summary().ess_bulk.min()
        > 3000
    )


def test_a_posterior_piled_against_the_edge_says_so():
    W = standardise(networks.lattice(12, queen=True))
    with pytest.warns(bs.BayesarWarning, match="piled against -1"):
        sample(bs.SAR("y ~ x + z", simulate(W, -1.4), W), "direct")
