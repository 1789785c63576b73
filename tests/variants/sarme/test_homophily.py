"""The positions' errors against their truth, and the posterior that allows for them."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesar as bs
from bayesar.draws import by_label
from bayesar.linalg import embedding
from tests.latent_cases import dot_product_graph, homophily_data
from tests.variant_cases import LINKED, MODELS, plain_logp, pymc_point, typical_parameters

QUICK = {"draws": 1000, "chains": 2, "seed": 0, "sampler": "metropolis", "progressbar": False}


def test_a_weak_position_has_the_eigenvalue_and_the_error_that_are_claimed():
    """Here the observed eigenvalue is a quarter too large, and would understate the error."""
    rng, ratios = np.random.default_rng(0), []
    for _ in range(20):
        true, A = dot_product_graph(200, rng)
        U = embedding.positions(A, 2)
        squares = np.linalg.lstsq(true, U)[1]
        ratios.append(
            [
                embedding.expected_eigenvalues(U)[1] / np.linalg.eigvalsh(true.T @ true)[0],
                embedding.position_covariances(U).sum(axis=0)[1, 1] / squares[1],
            ]
        )
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.1)


def test_the_likelihood_is_the_normal_one_given_the_adjusted_lag():
    model, (data, _) = MODELS["sarme homophily"](), LINKED
    (parameters,) = typical_parameters(model, 1)
    v, seen = by_label(model.variant.prior.labels, parameters), model.variant.inputs.measurement
    W, E, names = model.W.toarray(), seen.known.mean(axis=0), ["position_1", "position_2"]
    adjusted = W @ data.y - seen.observed @ np.linalg.solve(E, seen.with_lag.mean(axis=0))
    Z = np.column_stack([np.ones(60), data.x - data.x.mean(), adjusted - adjusted.mean()])
    mean = Z @ [[v[f"alpha[{k}:{term}]"] for k in names] for term in ("Intercept", "x", "(Wy)")]
    tau, b = (np.array([v[f"{part}[{k}]"] for k in names]) for part in ("tau", "beta"))
    Psi = np.outer(tau, tau) * np.where(np.eye(2), 1, v["tau_corr[position_1:position_2]"])
    V = np.block([[Psi + E, Psi @ b[:, None]], [b @ Psi, b @ Psi @ b + v["sigma"] ** 2]])
    S = np.eye(60) - v["rho"] * W
    rest = S @ data.y - v["beta[Intercept]"] - v["beta[x]"] * data.x - mean @ b
    dense = stats.multivariate_normal.logpdf(np.column_stack([seen.observed - mean, rest]), cov=V)
    found = plain_logp(model.pymc_model, ["measured", "y"])(pymc_point(model, parameters))
    assert found == pytest.approx(dense.sum() + np.linalg.slogdet(S)[1], abs=1e-6)


def test_with_strong_positions_the_posterior_follows_me_qmle_and_does_not_warn():
    model = bs.SARME("y ~ 0 + x", *homophily_data(300, [4, 8]), bs.Homophily(2), logdet="eigen")
    with warnings.catch_warnings(action="error", category=bs.BayesarWarning):
        found = model.sample(**QUICK).summary().loc["rho"]
    corrected, plain = (model.estimate(method).params["rho"] for method in ("me_qmle", "qmle"))
    assert abs(found["mean"] - corrected) < 0.4 * found.sd
    assert plain - found["mean"] > 1.5 * found.sd


@pytest.mark.parametrize("given", [{"exposure": "spatial"}, {"priors": {"kappa": "Beta(2, 2)"}}])
def test_a_spatial_exposure_warns(given):
    sampler = MODELS["sarme homophily"](**given).variant.sampler
    with pytest.warns(bs.BayesarWarning, match="exposure='independent'"):
        sampler.warn_before_sampling()


def test_both_warn_before_me_qmle_refuses_as_the_positions_grow_stronger():
    outcomes = []
    for slope in range(1, 16):
        data, links = homophily_data(200, [slope, -slope])
        model = bs.SARME("y ~ 0 + x", data, links, bs.Homophily(2), logdet="eigen")
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                model.estimate()
        except bs.InputError:
            break
        outcomes.append(any("rho is then unreliable" in str(w.message) for w in caught))
        assert bool(model.variant.posterior_warnings) == outcomes[-1]
    assert outcomes == sorted(outcomes)
    assert (outcomes[0], outcomes[-1]) == (False, True)
    with pytest.warns(bs.BayesarWarning, match="rho is then unreliable"):
        model.variant.sampler.warn_before_sampling()


@pytest.mark.parametrize("earlier", [False, True])
def test_a_saved_posterior_keeps_its_own_model(earlier, tmp_path):
    model = MODELS["sarme homophily"]()
    if earlier:  # Files of earlier releases have no adjusted lag.
        inputs = model.variant.inputs
        inputs = replace(inputs, measurement=replace(inputs.measurement, adjusted_lag=None))
        model.variant = replace(model.variant, inputs=inputs)
    with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
        post = model.sample(**QUICK | {"draws": 100, "chains": 1, "tune": 50})
        post.save(tmp_path / "post.nc")
        again = bs.load(tmp_path / "post.nc")
    assert ("alpha[position_1:(Wy)]" in again.model.priors) != earlier
    assert ("earlier release" in repr(again.summary())) == earlier
    pd.testing.assert_frame_equal(again.latent(), post.latent())
    np.testing.assert_allclose(again.log_likelihood(), post.log_likelihood())
