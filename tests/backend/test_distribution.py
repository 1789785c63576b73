import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesar as bs
from tests.cases import weights_of_kind

W, M = weights_of_kind("distances", 4), weights_of_kind("nearest", 4)
MU = np.linspace(-1, 2, 16)
CASES = {"sar": {"rho": 0.6}, "sem": {"lam": -0.4}, "same": {"rho": 0.6, "lam": 0.3}}
CASES["other"] = {"rho": -0.5, "lam": 0.7, "M": M}


def normal(rho=0.0, lam=0.0, M=W):
    S, R = np.eye(16) - rho * W, np.eye(16) - lam * M
    root = 1.5 * np.linalg.inv(R @ S)
    return stats.multivariate_normal(np.linalg.solve(S, MU), root @ root.T)


@pytest.mark.parametrize("case", CASES)
def test_logp_and_draws_are_the_multivariate_normals(case):
    dist, expected = bs.SARNormal.dist(mu=MU, sigma=1.5, W=W, **CASES[case]), normal(**CASES[case])
    y, free = expected.rvs(3, random_state=0), pt.dmatrix()
    assert pm.logp(dist, y[0]).eval(mode="FAST_COMPILE") == pytest.approx(expected.logpdf(y[0]))
    assert pm.logp(dist, free).eval({free: y}, mode="FAST_COMPILE") == pytest.approx(
        expected.logpdf(y)
    )

    many = bs.SARNormal.dist(mu=MU, sigma=1.5, W=W, size=4000, **CASES[case])
    draws = pm.draw(many, random_seed=0, mode="FAST_COMPILE")
    white = np.linalg.solve(np.linalg.cholesky(expected.cov), (draws - expected.mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(4000)
    assert np.abs(np.cov(white) - np.eye(16)).max() < 4.5 * np.sqrt(2 / 4000)


def test_outside_the_interval_logp_is_minus_infinity():
    dist = bs.SARNormal.dist(mu=MU, rho=1.2, W=W)
    assert pm.logp(dist, MU).eval(mode="FAST_COMPILE") == -np.inf


def test_a_users_model_samples_and_predicts():
    y = normal(0.6).rvs(random_state=1)
    with pm.Model(coords={"unit": range(16)}), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        rho = pm.Uniform("rho", -0.9, 0.9)
        bs.SARNormal("y", mu=MU, rho=rho, sigma=1.5, W=W, observed=y, dims="unit")
        prior = pm.sample_prior_predictive(300, random_seed=0)
        idata = pm.sample(500, chains=2, nuts_sampler="nutpie", random_seed=0, progressbar=False)
        predictive = pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False)

    grid = np.linspace(-0.9, 0.9, 181)
    density = np.array([normal(value).pdf(y) for value in grid])
    mean = np.average(grid, weights=density)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    assert float(idata.posterior["rho"].mean()) == pytest.approx(mean, abs=4 * sd / np.sqrt(250))
    for rhos, draws in [
        (prior.prior["rho"], prior.prior_predictive["y"]),
        (idata.posterior["rho"], predictive.posterior_predictive["y"]),
    ]:
        errors = draws.to_numpy() - rhos.to_numpy()[..., None] * (draws.to_numpy() @ W.T) - MU
        assert stats.kstest(errors.ravel() / 1.5, "norm").pvalue > 0.001


def test_wrong_sizes_are_named():
    with pytest.raises(bs.InputError, match="mu has 15 values"):
        bs.SARNormal.dist(mu=MU[1:], rho=0.5, W=W)
    with pm.Model(), pytest.raises(bs.InputError, match="observed has 15 values"):
        bs.SARNormal("y", rho=0.5, W=W, observed=MU[1:])
    with pytest.raises(bs.InputError, match=r"sigma has the shape \(15,\).*or 16 of them"):
        bs.SARNormal.dist(mu=MU, rho=0.5, sigma=np.ones(15), W=W)
    with pytest.raises(bs.InputError, match="rho must be a single number"):
        bs.SARNormal.dist(mu=MU, rho=np.full(16, 0.5), W=W)
    with pytest.raises(bs.InputError, match="a coefficient for each power"):
        bs.SARgNormal.dist(MU, 0.5, [1.0, 0.2], W, powers=[0, 1, 2])


SDS, A = np.linspace(0.5, 2, 16), (W + W.T) / 2


@pytest.mark.parametrize(
    ("dist", "covariance"),
    [
        (lambda: bs.SARNormal.dist(MU, 0.6, SDS, W), np.diag(SDS**2)),
        (lambda: bs.SARgNormal.dist(MU, 0.6, [0.5, 2], W, [0, 2]), np.eye(16) / 2 + 2 * A @ A),
    ],
    ids=["sigma by unit", "polynomial"],
)
def test_other_covariances_of_the_errors(dist, covariance):
    inverse = np.linalg.inv(np.eye(16) - 0.6 * W)
    expected = stats.multivariate_normal(inverse @ MU, inverse @ covariance @ inverse.T)
    y = expected.rvs(random_state=0)
    assert pm.logp(dist(), y).eval(mode="FAST_COMPILE") == pytest.approx(expected.logpdf(y))
    draws = pm.draw(dist(), 500, random_seed=0, mode="FAST_COMPILE")
    white = np.linalg.solve(np.linalg.cholesky(expected.cov), (draws - expected.mean).T)
    assert np.abs(np.cov(white) - np.eye(16)).max() < 4.5 * np.sqrt(2 / 500)


def test_student_errors():
    dist, S = bs.SARStudentT.dist(MU, 0.6, SDS, W, nu=3), np.eye(16) - 0.6 * W
    draws = pm.draw(dist, 300, random_seed=0, mode="FAST_COMPILE")
    assert stats.kstest(((draws @ S.T - MU) / SDS).ravel(), stats.t(3).cdf).pvalue > 0.001
    expected = stats.t.logpdf(S @ draws[0], 3, MU, SDS).sum() + np.linalg.slogdet(S)[1]
    assert pm.logp(dist, draws[0]).eval(mode="FAST_COMPILE") == pytest.approx(expected)


def test_inputs_that_would_give_a_wrong_density_in_silence():
    data, graph = bs.datasets.columbus()
    with pm.Model(), pytest.raises(bs.InputError, match="mu or beta is a column"):
        bs.SARNormal("y", mu=MU[:, None], rho=0.5, W=W, observed=MU)
    with pytest.raises(bs.InputError, match="X has values that are missing"):
        bs.SARNormal.dist(rho=0.5, W=W, X=np.full((16, 1), np.nan), beta=[1.0])
    with pm.Model(), pytest.warns(bs.BayesarWarning, match="in another order"):
        bs.SARNormal("y", rho=0.5, W=graph, observed=data.CRIME.sort_values())
