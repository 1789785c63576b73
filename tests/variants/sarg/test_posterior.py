"""SARg's posterior against dense densities, the plain script and SAR."""

import re
import runpy

import numpy as np
import pytest
from scipy import stats

import bayesar as bs
from tests.cases import (
    ROOT,
    assert_moments,
    covariance_of,
    model_of,
    polynomial_data,
    sarg_log_likelihood,
    weights_of_kind,
)
from tests.variant_cases import plain_logp, pymc_point, typical_parameters


@pytest.mark.parametrize("kind", ["row-standardised", "directed"])
def test_the_density_is_the_dense_one_and_the_scripts(kind):
    W = weights_of_kind(kind, 7)
    data = polynomial_data(W)
    model = bs.SARg("y ~ x + z", data, W)
    ours, likelihood = plain_logp(model.pymc_model), plain_logp(model.pymc_model, ["y"])
    X = data[["x", "z"]].to_numpy()
    plain = plain_logp(
        runpy.run_path(ROOT / "models/sarg.py")["sarg"](data.y.to_numpy(), X, model.W)
    )
    R = np.linalg.qr(np.vander(np.linalg.eigvalsh((W + W.T) / 2), 3, True) / 7, mode="r")
    gaps = []
    for parameters in typical_parameters(model, 6):
        beta, rho, theta = (own := pymc_point(model, parameters)).values()
        expected = sarg_log_likelihood(data, W, rho, beta, dict(enumerate(theta)))
        assert likelihood(own) == pytest.approx(expected, abs=1e-6)
        c = np.sign(np.diag(R)) * (R @ theta)
        point = {"rho": rho, "sigma": np.sqrt(c[0]), "added": c[1:] / c[0], "beta": beta[1:]}
        point["level"] = beta[0] + X.mean(axis=0) @ beta[1:]
        gaps.append(ours(own) + 2.5 * np.log(c[0]) - plain(point))
    assert np.ptp(gaps) < 1e-5


def test_priors_on_theta_are_in_the_datas_units_and_every_point_is_positive_definite():
    W = weights_of_kind("nearest", 7)
    data = polynomial_data(W)
    priors = {"theta[0]": "Gamma(3, 2)", "theta": "Normal(0, 0.3)", "theta[3]": "Uniform(0.1, 0.4)"}
    priors |= dict.fromkeys(["beta", "beta[Intercept]"], "flat")
    model = bs.SARg("y ~ x + z", data, W, degree=3, priors=priors)
    logp, gaps = plain_logp(model.pymc_model, ["theta"]), []
    for parameters in typical_parameters(model, 5):
        theta = parameters[4:]
        prior = (
            stats.gamma.logpdf(theta[0], 3, 0, 0.5) + stats.norm.logpdf(theta[1:3], 0, 0.3).sum()
        )
        gaps.append(logp(pymc_point(model, parameters)) - prior)
    assert np.ptp(gaps) < 1e-5
    for theta in typical_parameters(model, 50, spread=30)[:, 4:]:
        assert 0.1 - 1e-9 < theta[3] < 0.4 + 1e-9
        assert np.linalg.eigvalsh(covariance_of(W, dict(enumerate(theta))))[0] > -1e-9


def test_degree_zero_is_sars_posterior():
    post = model_of("columbus", bs.SARg, degree=0).sample(seed=1, progressbar=False)
    plain = model_of("columbus").sample(10_000, seed=1, sampler="direct").summary()
    assert_moments(post, plain.rename({"sigma2": "theta[0]"}))


def test_boston_mixes_and_agrees_with_the_qmle():
    model = model_of("boston", bs.SARg)
    post = model.sample(seed=1, progressbar=False)  # Any fault would warn.
    assert post.summary().ess_bulk.min() > 1000
    assert "around the qmle" in " ".join(post.summary().attrs["notes"])
    assert post.compare_estimates().qmle_distance.abs().max() < 0.7
    assert list(post.idata.posterior["theta"].coords["theta_term"]) == ["0", "1", "2"]

    line = post.plot("covariance").axes[0].lines[0]
    theta = post.idata.posterior["theta"].to_numpy().reshape(-1, 3)
    curves = np.vander(line.get_xdata(), 3, True) @ theta.T
    np.testing.assert_allclose(line.get_ydata(), np.median(curves, axis=1))
    assert post.plot("qq").axes[0].lines[1].get_ydata().std() == pytest.approx(1, abs=0.05)
    with pytest.raises(bs.InputError, match="sampler='nuts'"):
        model.sample(sampler="direct")


def test_quadrature_gives_the_same_posterior():
    exact, post = (
        model_of("boston", bs.SARg, logdet=logdet).sample(seed=2, progressbar=False)
        for logdet in ("eigen", "trace")
    )
    assert "lanczos" in post.accuracy.method
    assert_moments(post, exact.summary())


def test_a_prior_on_theta_0_leaves_the_others_student_in_their_ratio_to_it():
    W = weights_of_kind("nearest", 7)
    priors = {"theta[0]": "LogNormal(0, 1)", "theta[1]": "Uniform(0.5, 1e5)"}
    priors |= dict.fromkeys(["beta", "beta[Intercept]"], "flat")
    model = bs.SARg("y ~ x + z", polynomial_data(W), W, priors=priors)
    logp, gaps = plain_logp(model.pymc_model, ["theta"]), []
    scale = float(re.search(r"0, (.*)\), over theta\[0]", model.priors["theta[2]"])[1])
    for parameters in typical_parameters(model, 5):
        first, _, last = parameters[4:]
        prior = stats.lognorm.logpdf(first, 1) + stats.t.logpdf(last, 3, 0, scale * first)
        gaps.append(logp(pymc_point(model, parameters)) - prior)
    assert np.ptp(gaps) < 2e-3  # The scale is printed to four digits.
