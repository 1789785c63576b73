"""The "ep" estimate against exact likelihoods, and its impacts against dense differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats

import bayesar as bs
from bayesar.variants.limited import gaussian, marginals
from tests.cases import jacobian, weights_of_kind
from tests.limited_cases import (
    CENSOR,
    FAMILIES,
    expected_outcome,
    latent_moments,
    limited_data,
    limited_model,
    probability,
)

W = weights_of_kind("nearest")


def in_pairs(family, data, cls, params):
    """The exact log-likelihood when units are linked only in pairs, by quadrature in each pair."""
    rho, intercept, slope, sigma2 = (*params, 1.0)[:4]
    pair, y = np.array([[0.0, 1], [1, 0]]), data.y.to_numpy().reshape(-1, 2)
    inverse = np.linalg.inv(np.eye(2) - rho * pair)
    means = (intercept + slope * data.x.to_numpy()).reshape(-1, 2)
    means = means @ inverse if cls is bs.SAR else means
    means = means + data.offset.to_numpy().reshape(-1, 2) * (family == "poisson")
    root = np.linalg.cholesky(sigma2 * inverse @ inverse)
    if family == "probit":  # The first z is drawn within its limit, and the second is integrated.
        nodes, weights = np.polynomial.legendre.leggauss(60)
        signs = 2 * y - 1
        first = special.ndtr(signs[:, :1] * means[:, :1] / root[0, 0])
        x = -signs[:, :1] * special.ndtri(first * (nodes + 1) / 2)
        second = special.ndtr(signs[:, 1:] * (means[:, 1:] + root[1, 0] * x) / root[1, 1])
        return np.log(first * second @ weights / 2).sum()
    nodes = np.linspace(-5, 5, 41)
    x = np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    joint = probability(family, y[..., None], means[..., None] + root @ x).prod(axis=1)
    return np.log(joint @ special.softmax(-np.sum(x**2, axis=0) / 2)).sum()


@pytest.mark.parametrize(
    ("family", "cls"),
    [("probit", bs.SAR), ("probit", bs.SEM), ("logit", bs.SAR), ("poisson", bs.SEM)],
)
def test_the_estimate_is_near_the_exact_maximum(family, cls):
    weights = linalg.block_diag(*[[[0.0, 1], [1, 0]]] * 80)
    data = limited_data(weights, family, cls, rho=0.3)
    found = limited_model(data, weights, family, cls).estimate()
    point, se = found.params.to_numpy(), found.bse.to_numpy()

    def exact(steps):
        return np.array([in_pairs(family, data, cls, point + se * steps)])

    score = jacobian(exact, 0 * point, 0.01).ravel()
    covariance = np.linalg.inv(
        -jacobian(lambda x: jacobian(exact, x, 0.02).ravel(), 0 * point, 0.02)
    )
    assert found.llf == pytest.approx(exact(0)[0], abs=0.1)
    assert np.abs(covariance @ score).max() < 0.05
    assert np.sqrt(np.diag(covariance)) == pytest.approx(1, abs=0.03)


def test_tobit_with_missing_outcomes_against_the_exact_likelihood():
    """With one censored unit, the likelihood is a normal density times a normal probability."""
    data = limited_data(W, "tobit", seed=1)
    data = data.assign(y=(data.y + data.offset).where(data.index % 9 != 4))
    limit = data.y.nsmallest(2).mean()
    data["y"], X = data.y.clip(limit), np.column_stack([np.ones(81), data.x])
    (censored,), seen = np.flatnonzero(data.y == limit), np.flatnonzero(data.y > limit)

    def loss(params):
        mean, C = latent_moments(W, X, params[1:3], np.sqrt(params[3]), params[0])
        gaps, within = data.y.to_numpy()[seen] - mean[seen], C[np.ix_(seen, seen)]
        slopes = np.linalg.solve(within, C[seen, censored])
        sd = np.sqrt(C[censored, censored] - slopes @ C[seen, censored])
        last = stats.norm.logcdf(limit, mean[censored] + slopes @ gaps, sd)
        return -last - stats.multivariate_normal.logpdf(gaps, cov=within)

    found = limited_model(data, W, "tobit", censor=(limit, None), missing="integrate").estimate()
    best = optimize.minimize(loss, found.params + found.bse / 2)
    assert found.params.to_numpy() == pytest.approx(best.x, abs=1e-4)
    assert found.llf == pytest.approx(-best.fun, abs=1e-6)
    curvature = jacobian(lambda x: optimize.approx_fprime(x, loss, 1e-6), best.x, 1e-3)
    assert found.bse.to_numpy() == pytest.approx(np.diag(np.linalg.inv(curvature)) ** 0.5, rel=0.01)


@pytest.mark.filterwarnings("ignore:The rows of W have different sums")
@pytest.mark.parametrize("family", ["probit", "tobit", "poisson"])
def test_probes_give_what_dense_matrices_do(family, monkeypatch):
    weights = weights_of_kind("row-standardised", 18)
    model = limited_model(limited_data(weights, family), weights, family)
    dense = model.estimate()
    se, llf, impacts = dense.bse, dense.llf, dense.impacts()
    monkeypatch.setattr(gaussian, "DENSE_UP_TO", 0)
    monkeypatch.setattr(marginals, "DENSE_LIMIT", 0)
    probed = model.estimate()
    assert "Probes for the latent variances" in str(probed.summary())
    assert np.abs((probed.params - dense.params) / se).max() < 0.05
    assert probed.bse.to_numpy() == pytest.approx(se, rel=0.03)
    assert probed.llf == pytest.approx(llf, abs=0.05)
    assert np.abs((probed.impacts().estimate - impacts.estimate) / impacts.se).max() < 0.05


@pytest.mark.filterwarnings("ignore:The rows of W have different sums")
@pytest.mark.parametrize("cls", [bs.SAR, bs.SEM])
@pytest.mark.parametrize("family", FAMILIES)
def test_impacts_are_changes_in_the_expected_outcome(family, cls):
    weights = weights_of_kind("nearest", 12)
    data, formula = limited_data(weights, family, cls), "y ~ x + I(x**2) + group"
    found = limited_model(data, weights, family, cls, formula, durbin=["x"]).estimate()
    beta, n = found.params.filter(regex="beta|gamma").to_numpy(), len(data)
    spatial = found.params.filter(["rho", "lam"]).to_dict()
    sigma = np.sqrt(found.params.get("sigma2", 1))
    spread, covariance = latent_moments(weights, np.eye(n), np.eye(n), sigma, **spatial)
    offset = data.offset.to_numpy() * (family == "poisson")

    x, step, b, c = data.x.to_numpy(), 1e-4, data.group == "b", data.group == "c"

    def means(x=x, square=None, b=b, c=c):
        X = np.column_stack([np.ones(n), x, x**2 if square is None else square, b, c, weights @ x])
        return spread @ X @ beta + offset

    def effects(before, after):
        """The arguments take a mask of the units that are changed."""
        own = [
            np.array([side(mask)[i] for i, mask in enumerate(np.eye(n))])
            for side in (before, after)
        ]
        low, high = ([own[k], side(np.ones(n))] for k, side in enumerate((before, after)))
        gaps = [expected_outcome(family, np.array(m), np.diag(covariance)) for m in (low, high)]
        direct, total = (gaps[1] - gaps[0]).mean(axis=1)
        return np.array([direct, total - direct, total])

    by_term = effects(lambda m: means(x - step * m, x**2), lambda m: means(x + step * m, x**2))
    by_variable = effects(lambda m: means(x - step * m), lambda m: means(x + step * m))
    level = effects(
        lambda m: means(b=b * (1 - m), c=c * (1 - m)),
        lambda m: means(b=np.maximum(b, m), c=c * (1 - m)),
    )
    ours = pd.concat(
        [found.impacts().loc["x"], found.impacts(by="variable").loc[["x", "group[b]"]]]
    )
    exact = np.concatenate([by_term / step / 2, by_variable / step / 2, level])
    assert ours.estimate.to_numpy() == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("family", ["probit", "tobit"])
def test_a_scenario_is_the_expected_outcome_at_the_estimate(family):
    data = limited_data(W, family)
    found = limited_model(data, W, family).estimate()
    rho, *beta, sigma2 = (*found.params, 1.0)[:4]
    X = np.column_stack([np.ones(81), data.x + 1])
    mean, covariance = latent_moments(W, X, beta, np.sqrt(sigma2), rho)
    table = found.predict(data.drop(columns="y").assign(x=data.x + 1), W)
    assert table["mean"].to_numpy() == pytest.approx(
        expected_outcome(family, mean, np.diag(covariance))
    )
    assert table.lower.min() == 0
    assert table.upper.max() == (1 if family == "probit" else CENSOR[1])
