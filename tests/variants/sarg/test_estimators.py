"""SARg's estimators against dense matrices and a general optimiser."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import bayesar as bs
from bayesar.linalg import spectral
from bayesar.simulate import networks
from tests.cases import (
    covariance_of,
    design,
    form_covariance,
    model_of,
    polynomial_data,
    sarg_log_likelihood,
    standardise,
    weights_of_kind,
)


def fitted(kind, side=14, skewed=False, **keywords):
    W = weights_of_kind(kind, side)
    W = W / np.abs(np.linalg.eigvals(W)).max()
    data = polynomial_data(W, skewed=skewed)
    return data, W, bs.SARg("y ~ x + z", data, W, standardize=False, **keywords)


def dense(data, W, powers, params):
    theta = dict(zip(powers, params[4:], strict=True))
    return sarg_log_likelihood(data, W, params[0], params[1:4], theta)


@pytest.mark.parametrize(
    ("kind", "powers"),
    [("symmetric", [0, 1, 2]), ("directed", [0, 1, 2]), ("row-standardised", [0, 2])],
)
def test_the_qmle_maximises_the_dense_likelihood(kind, powers):
    data, W, model = fitted(kind, powers=powers)
    estimate = model.estimate()
    params, se = estimate.params.to_numpy(), estimate.bse.to_numpy()
    assert list(estimate.params.index[4:]) == [f"theta[{k}]" for k in powers]
    assert estimate.llf == pytest.approx(dense(data, W, powers, params), abs=1e-8)
    assert estimate.aic == pytest.approx(2 * len(params) - 2 * estimate.llf)
    best = optimize.minimize(lambda z: -dense(data, W, powers, params + se * z), 0.1 + 0 * se)
    assert np.abs(best.x).max() < 1e-3


@pytest.mark.parametrize(
    ("kind", "side", "logdet"),
    [("directed", 14, "auto"), ("symmetric", 14, "trace"), ("nearest", 25, "auto")],
)
def test_information_and_sandwich(kind, side, logdet):
    data, W, model = fitted(kind, side, skewed=True, logdet=logdet)
    params, (X, y), A = model.estimate().params.to_numpy(), design(data), (W + W.T) / 2
    root = linalg.sqrtm(covariance_of(W, dict(enumerate(params[4:])))).real
    inverse, G = np.linalg.inv(root), W @ np.linalg.inv(np.eye(len(W)) - params[0] * W)
    z = inverse @ (y - params[0] * W @ y - X @ params[1:4])
    forms = [(inverse @ G @ root, inverse @ G @ X @ params[1:4])]
    forms += [(0 * W, inverse @ x) for x in X.T]
    forms += [(inverse @ np.linalg.matrix_power(A, k) @ inverse / 2, 0 * y) for k in range(3)]
    # These six points have the normal's first four moments.
    bread = np.linalg.inv(form_covariance(forms, np.sqrt(3) * np.array([-1, 0, 0, 0, 0, 1])))
    sandwich = bread @ form_covariance(forms, stats.zscore(z)) @ bread
    # The fourth moment is raised by the standard error of the variance of z^2.
    diagonals = np.array([np.diag(form) for form, _ in forms])
    margin = stats.sem((stats.zscore(z) ** 2 - 1) ** 2, ddof=0)
    sandwich += margin * bread @ diagonals @ diagonals.T @ bread
    assert np.diag(sandwich)[4] > 1.2 * np.diag(bread)[4]
    for cov, expected in (("information", bread), ("sandwich", sandwich)):
        found = model.estimate(cov=cov).cov_params().to_numpy()
        scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        assert np.abs((found - expected) / scale).max() < (
            1e-5 if side == 14 and logdet == "auto" else 0.02
        )


@pytest.mark.parametrize(("method", "cov"), [("qmle", "information"), ("amle", "sandwich")])
def test_degree_zero_is_sar(method, cov):
    ours = model_of("boston", bs.SARg, degree=0).estimate(method, cov=cov)
    plain = model_of("boston").estimate(method, cov=cov)
    assert np.abs((ours.params.to_numpy() - plain.params) / plain.bse).max() < 1e-4
    np.testing.assert_allclose(ours.bse, plain.bse, rtol=1e-4)
    assert ours.llf == pytest.approx(plain.llf, abs=1e-6)


@pytest.mark.parametrize(
    "links", [networks.lattice(22), networks.power_law(500, 2.5, np.random.default_rng(0))]
)
def test_quadrature_agrees_with_eigenvalues_within_its_reported_error(links, monkeypatch):
    W = standardise(links)
    data = polynomial_data(W, theta=[0.1, 0.3, 0.7, 1.5, 2])
    exact = bs.SARg("y ~ x + z", data, links, degree=4).estimate()
    monkeypatch.setattr(spectral, "DENSE_LIMIT", 100)
    found = bs.SARg("y ~ x + z", data, links, degree=4).estimate()
    assert "lanczos" in found.accuracy.method and "lanczos" not in exact.accuracy.method
    assert ((found.params - exact.params).abs() / exact.bse).max() < found.accuracy.shift + 1e-4
    assert found.accuracy.shift < 0.1
    np.testing.assert_allclose(found.bse, exact.bse, rtol=0.02)
    assert found.llf == pytest.approx(dense(data, W, range(5), found.params.to_numpy()), abs=1e-6)


def test_the_amle_maximises_the_truncated_likelihood():
    data, W, model = fitted("row-standardised")
    exact = model.estimate()
    assert ((model.estimate("amle").params - exact.params).abs() / exact.bse).max() < 0.05
    with pytest.warns(bs.BayesarWarning, match="order 1 moves rho"):
        params = model.estimate("amle", order=1).params.to_numpy()

    def truncated(z):
        at = params + exact.bse.to_numpy() * z
        return np.linalg.slogdet(np.eye(len(W)) - at[0] * W)[1] - dense(data, W, range(3), at)

    assert np.abs(optimize.minimize(truncated, 0.1 + 0 * params).x).max() < 1e-3


def test_the_estimate_is_free_of_units():
    data, W, model = fitted("symmetric")
    other = bs.SARg("y ~ x + z", data * [1e6, 1e-3, 1], 50 * W, standardize=False)
    units = [1 / 50, 1e6, 1e9, 1e6, 1e12, 1e12 / 50, 1e12 / 2500]
    for member in ("params", "bse"):
        ours, theirs = (getattr(m.estimate(), member) for m in (model, other))
        np.testing.assert_allclose(theirs / units, ours, rtol=1e-4)


def test_an_estimate_on_the_floor_says_so_and_is_still_positive():
    model = model_of("columbus", bs.SARg)
    with pytest.warns(bs.BayesarWarning, match="positivity floor"):
        estimate = model.estimate()
    theta = dict(enumerate(estimate.params.filter(like="theta")))
    variances = np.linalg.eigvalsh(covariance_of(model.W.toarray(), theta))
    assert estimate.details["on_floor"]
    assert variances[0] / variances.mean() == pytest.approx(1e-4, rel=1e-3)


def test_selection_finds_the_true_powers_and_tabulates_their_fits():
    links = networks.lattice(25)
    data = polynomial_data(standardise(links), theta=[0.2, 0, 2])
    selection = bs.SARg("y ~ x + z", data, links, degree=4).select(gamma=1)
    table = selection.table.set_index("powers")
    assert selection.powers == [0, 2]
    assert table.ebic.is_monotonic_increasing
    for powers in [(0,), (0, 2), (0, 1, 2)]:
        llf = bs.SARg("y ~ x + z", data, links, powers=powers).estimate().llf
        expected = -2 * llf + (len(powers) - 1) * (np.log(625) + 2 * np.log(4))
        assert table.ebic[[powers]].item() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("logdet", ["auto", "trace"])
def test_too_few_distinct_eigenvalues(logdet):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(120, 2)), columns=["y", "x"])
    # Groups of 3 and of 4 have the eigenvalues 1, -1/2 and -1/3.
    groups = linalg.block_diag(*[1 - np.eye(3)] * 20, *[1 - np.eye(4)] * 15)
    assert bs.SARg("y ~ x", data, groups, degree=2, logdet=logdet).powers == [0, 1, 2]
    with pytest.raises(bs.InputError, match="largest possible is degree=2"):
        bs.SARg("y ~ x", data, groups, degree=5, logdet=logdet)
    with pytest.raises(bs.InputError, match=r"theta\[2\].*powers=\[0\]"):
        bs.SARg(
            "y ~ x", data, linalg.block_diag(*[1 - np.eye(2)] * 60), powers=[0, 2], logdet=logdet
        )


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"degree": -1}, "degree must be"),
        ({"degree": 99}, "at most 16"),
        ({"degree": 2, "powers": [0]}, "not both"),
        ({"powers": [1, 2]}, "must include 0"),
        ({"powers": [0, 1, 1]}, "twice"),
        ({"powers": 2}, "a list"),
        ({"priors": {"theta[3]": "Normal(0, 1)"}}, "Unknown prior label"),
        ({"priors": {"theta[0]": "Gamma(2, 1)", "sigma": "HalfNormal(1)"}}, "only one"),
        ({"priors": {"theta[0]": "Uniform(0, 1)", "theta[2]": "Uniform(-9, -8)"}}, "no polynomial"),
    ],
)
def test_bad_arguments(keywords, words):
    with pytest.raises(bs.InputError, match=words):
        model_of("columbus", bs.SARg, **keywords)


@pytest.mark.parametrize("cls", [bs.SAR, bs.SARg])
def test_standard_errors_do_not_depend_on_the_origin_of_y(cls):
    links = networks.lattice(14)
    data = polynomial_data(standardise(links))
    near, far = (cls("y ~ x + z", data.assign(y=data.y + a), links).estimate() for a in (0, 1e8))
    np.testing.assert_allclose(
        far.bse.drop("beta[Intercept]"), near.bse.drop("beta[Intercept]"), 1e-3
    )


def test_vague_priors_and_the_highest_degree_are_accepted():
    priors = {"sigma": "Uniform(0, 1e5)", "theta[1]": "Uniform(0.5, 1)"}
    assert model_of("columbus", bs.SARg, priors=priors).priors["theta[1]"] == "Uniform(0.5, 1)"
    assert len(model_of("boston", bs.SARg, degree=16, logdet="trace").powers) == 17
