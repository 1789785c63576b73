"""A panel's likelihood, estimates and posteriors, against dense algebra and quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import bayesar as bs
from bayesar.simulate import networks
from tests.cases import assert_moments, jacobian, standardise, weights_of_kind
from tests.panel_cases import (
    contrasts_of,
    dense_log_likelihood,
    dense_normal,
    panel_data,
    panel_model,
)

QUIET = {"seed": 0, "progressbar": False}
W = standardise(networks.nearest_neighbours(30, 4, np.random.default_rng(0)))
UNEVEN = weights_of_kind("unscaled directed", 5) / 6
DATA = panel_data(W, 4, 0.3, 0.3)
GAPS = DATA.assign(y=DATA.y.mask(np.random.default_rng(0).random(120) < 0.15))
CASES = [
    *((cls, effects, False) for cls in (bs.OLS, bs.SAR, bs.SEM) for effects in ("both", "random")),
    *((bs.SARAR, effects, False) for effects in ("unit", "time", "none")),
    (bs.SEM, "random", True),
]


@pytest.mark.filterwarnings("ignore:The likelihood has another local maximum")
@pytest.mark.parametrize("data", [DATA, GAPS], ids=["balanced", "gaps"])
@pytest.mark.parametrize(("cls", "effects", "spatial_effects"), CASES)
def test_the_estimate_maximises_the_dense_likelihood(cls, effects, spatial_effects, data):
    shuffled = data.sample(frac=1, random_state=0).sort_values("unit", kind="stable")
    found = panel_model(
        cls, shuffled, W, effects, False, spatial_effects, missing="integrate"
    ).estimate()
    at, se = found.params.to_numpy(), found.bse.to_numpy()

    def height(z):
        values = dict(zip(found.params.index, at + z * se, strict=True))
        return np.array([dense_log_likelihood(values, data, W, effects, spatial_effects)])

    assert jacobian(height, 0 * at, 1e-3)[0] == pytest.approx(0, abs=0.01)
    if data is DATA or effects in ("random", "none"):  # Otherwise the contrasts' scale differs.
        assert found.llf == pytest.approx(height(0)[0], abs=0.01)
    if found.cov_type == "observed information" and len(cls.spatial) < 2:
        hessian = jacobian(lambda z: jacobian(height, z, 1e-2)[0], 0 * at, 1e-2)
        assert np.diag(np.linalg.inv(-hessian)) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("effects", ["unit", "both", "none"])
def test_the_standard_errors_are_from_the_expected_information(effects):
    found = panel_model(bs.SARAR, DATA, W, effects).estimate()
    at = found.params.to_numpy()
    F = contrasts_of(dense_normal(found.params, DATA, W, effects)[2])

    def normal(x):
        mean, covariance, _ = dense_normal(
            dict(zip(found.params.index, x, strict=True)), DATA, W, effects
        )
        return F.T @ mean, F.T @ covariance @ F

    precision, means = np.linalg.inv(normal(at)[1]), jacobian(lambda x: normal(x)[0], at)
    changes = precision @ jacobian(lambda x: normal(x)[1].ravel(), at).T.reshape(
        -1, *precision.shape
    )
    information = means.T @ precision @ means + np.einsum("aij,bji->ab", changes, changes) / 2
    assert found.cov_params().to_numpy() == pytest.approx(np.linalg.inv(information), 1e-4, 1e-8)


@pytest.mark.filterwarnings("ignore:The likelihood has another local maximum")
@pytest.mark.parametrize("cls", [bs.SAR, bs.SEM])
def test_the_direct_likelihood_is_that_of_the_model_with_dummies(cls):
    data = panel_data(UNEVEN, 4, 0.3, time=3)
    found = panel_model(cls, data, UNEVEN, "both").estimate(likelihood="direct")
    dummies = cls("y ~ x + z + C(unit) + C(t)", data, np.kron(UNEVEN, np.eye(4))).estimate()
    assert found.params.tolist() == pytest.approx(dummies.params[found.params.index].tolist(), 1e-5)
    assert found.bse.tolist() == pytest.approx(dummies.bse[found.params.index].tolist(), 1e-5)
    assert found.llf == pytest.approx(dummies.llf)


@pytest.mark.parametrize(
    ("cls", "effects", "dynamic"),
    [
        (bs.SAR, "both", False),
        (bs.SEM, "both", False),
        (bs.SARAR, "unit", True),
        (bs.SAR, "both", True),
    ],
)
def test_the_scores_have_a_mean_of_zero_when_rows_have_unequal_sums(cls, effects, dynamic):
    """The scores are quadratic in the errors, so signed unit vectors give their exact mean."""
    truth = {"rho": 0.5, "lam": 0.4}
    truth = {k: truth[k] for k in cls.spatial} | ({"psi": 0.4, "eta": 0.2} if dynamic else {})
    data, A = panel_data(UNEVEN, 4, **truth), UNEVEN
    variant = panel_model(cls, data, A, effects, dynamic).variant
    values = truth | {"beta[x]": 1.0, "beta[z]": -0.5, "sigma": 1.0, "sigma2": 1.0}
    mean, covariance, fixed = dense_normal(values, data, A, effects)
    mean = mean + fixed @ np.random.default_rng(0).normal(0, 3, fixed.shape[1])
    root, x = (
        np.linalg.cholesky(covariance) * np.sqrt(len(mean)),
        np.array([values[k] for k in variant.prior.labels]),
    )
    best, rows, scores = (
        variant.estimator_data.maxima().found[0],
        (data.t >= dynamic).to_numpy(),
        [],
    )
    for y in (mean + sign * column for column in root.T for sign in (1, -1)):
        whole = data.y.to_numpy().copy()
        whole[rows] = y
        X = variant.problem.X.copy()
        if dynamic:
            X[:, -2] = whole[(data.t < 3).to_numpy()]
            X[:, -1] = np.kron(A, np.eye(3)) @ X[:, -2]
        reduction = type(best.likelihood.reduction)(replace(variant.problem, X=X, y=y))
        scores.append(
            replace(best, likelihood=replace(best.likelihood, reduction=reduction)).evaluate(x)[1]
        )
    assert np.mean(scores, axis=0) == pytest.approx(0, abs=1e-3)


def test_large_period_effects_do_not_bias_rho_when_rows_have_unequal_sums():
    data = panel_data(UNEVEN, 6, 0.4, 0.3, time=100)
    found = panel_model(bs.SARAR, data, UNEVEN, "both").estimate()
    assert found.params["rho"] == pytest.approx(0.4, abs=3 * found.bse["rho"])
    assert found.bse["rho"] < 0.01  # The effects spread unevenly, which tells of rho.


def test_clustered_errors_match_their_formulas():
    found = panel_model(bs.OLS, DATA, W).estimate(cov="cluster")
    X = (DATA[["x", "z"]] - DATA.groupby("unit")[["x", "z"]].transform("mean")).to_numpy()
    scores = (X * found.resid.to_numpy()[:, None]).reshape(30, 4, 2).sum(axis=1) @ np.linalg.inv(
        X.T @ X
    )
    assert found.cov_params().to_numpy()[:2, :2] == pytest.approx(scores.T @ scores * 30 / 29)

    A = standardise(networks.lattice(20))  # With independent errors they agree with the usual ones.
    model = panel_model(bs.SARAR, panel_data(A, 5, 0.4, 0.3), A, "both")
    assert (model.estimate(cov="cluster").bse / model.estimate().bse).tolist() == pytest.approx(
        [1] * 5, abs=0.12
    )


@pytest.mark.parametrize("sampler", ["direct", "nuts"])
@pytest.mark.parametrize("effects", ["both", "random"])
def test_the_posterior_matches_quadrature(effects, sampler):
    """The coefficients integrate out under flat priors, which leaves rho, sigma and sigma_unit."""
    priors = dict.fromkeys(["beta", "sigma"], "flat")
    priors |= (
        {"beta[Intercept]": "flat", "sigma_unit": "HalfNormal(1)"} if effects == "random" else {}
    )
    post = panel_model(bs.SAR, DATA, W, effects, priors=priors).sample(sampler=sampler, **QUIET)
    assert post.sampler == sampler
    rho, sigma = np.linspace(-0.3, 0.95, 120), np.linspace(0.6, 1.7, 60)
    ratios = np.linspace(0.2, 2.6, 60) if effects == "random" else np.zeros(1)
    X = DATA[["x", "z"]].assign(**({"one": 1.0} if effects == "random" else {})).to_numpy()
    F = contrasts_of(dense_normal({"sigma2": 1}, DATA, W, effects)[2])
    lags = [np.kron(np.eye(30) - value * W, np.eye(4)) for value in rho]
    logdets = np.array([np.linalg.slogdet(F.T @ S @ F)[1] for S in lags])
    outcomes, heights = F.T @ np.transpose([S @ DATA.y for S in lags]), []
    for ratio in ratios:
        L = np.linalg.cholesky(
            F.T @ (np.eye(120) + ratio**2 * np.kron(np.eye(30), np.ones((4, 4)))) @ F
        )
        (Q, U), Y = np.linalg.qr(np.linalg.solve(L, F.T @ X)), np.linalg.solve(L, outcomes)
        squares = np.sum((Y - Q @ (Q.T @ Y)) ** 2, axis=0)[:, None]
        rest = logdets[:, None] - np.linalg.slogdet(U)[1] - np.linalg.slogdet(L)[1]
        powers = len(L) - X.shape[1] + (effects != "random")
        heights.append(
            rest - squares / (2 * sigma**2) - powers * np.log(sigma) - (ratio * sigma) ** 2 / 2
        )
    mass, expected = special.softmax(heights), {}
    for label, x in (
        ("rho", rho[:, None]),
        ("sigma", sigma),
        ("sigma_unit", ratios[:, None, None] * sigma),
    ):
        if mean := np.sum(mass * x):
            expected[label] = {"mean": mean, "sd": np.sqrt(np.sum(mass * (x - mean) ** 2))}
    assert_moments(post, expected)


def test_the_dynamic_posterior_is_lancasters():
    """With no spatial parameter and flat priors, it is a function of psi and eta in closed form."""
    W = standardise(networks.lattice(10))
    data = panel_data(W, 6, psi=0.4, eta=0.2)
    post = panel_model(bs.OLS, data, W, dynamic=True, priors="flat").sample(
        sampler="direct", **QUIET
    )
    y = data.y.to_numpy().reshape(100, 6)
    columns = [data[k].to_numpy().reshape(100, 6)[:, 1:] for k in "xz"] + [
        y[:, :-1],
        W @ y[:, :-1],
        y[:, 1:],
    ]
    R = np.linalg.qr(
        np.transpose([(c - c.mean(axis=1, keepdims=True)).ravel() for c in columns]), mode="r"
    )
    grid, heights = np.linspace(-0.2, 0.7, 46), np.empty((46, 46))
    for (i, j), _ in np.ndenumerate(heights):
        A = grid[i] * np.eye(100) + grid[j] * W
        traces = [(5 - k) / (5 * k) * np.trace(np.linalg.matrix_power(A, k)) for k in range(1, 5)]
        heights[i, j] = sum(traces) - (400 - 2) / 2 * np.log(
            np.sum((R[2:, 2:] @ [-grid[i], -grid[j], 1]) ** 2)
        )
    mass, expected = special.softmax(heights), {}
    for label, x in (("psi", grid[:, None]), ("eta", grid)):
        expected[label] = {
            "mean": (mean := np.sum(mass * x)),
            "sd": np.sqrt(np.sum(mass * (x - mean) ** 2)),
        }
    assert_moments(post, expected)


@pytest.mark.parametrize("links", ["lattice", "nearest"])
def test_a_short_dynamic_panel_has_no_bias_and_traces_serve_for_eigenvalues(links):
    rng = np.random.default_rng(0)
    A = standardise(
        networks.lattice(24) if links == "lattice" else networks.nearest_neighbours(576, 5, rng)
    )
    truth = {"rho": 0.3, "psi": 0.5, "eta": -0.1}
    data = panel_data(A, 5, **truth, time=1)
    exact, traced = (
        panel_model(bs.SAR, data, A, "both", True, logdet=k) for k in ("eigen", "trace")
    )
    found, rough = exact.estimate(), traced.estimate()
    for label, value in truth.items():
        assert found.params[label] == pytest.approx(value, abs=3.5 * found.bse[label])
    assert ((rough.params - found.params) / found.bse).abs().max() < rough.accuracy.shift < 0.1
    with pytest.warns(bs.BayesarWarning, match="biases psi"):
        assert exact.estimate(likelihood="direct").params["psi"] < 0.5 - 5 * found.bse["psi"]


def test_too_persistent_an_outcome_is_refused_or_warned_of():
    data = panel_data(W, 4, psi=1.0).assign(x=np.arange(120) % 7, z=np.arange(120) % 5)
    data["y"] = np.random.default_rng(0).normal(size=(30, 4)).cumsum(axis=1).ravel()
    with pytest.raises(bs.InputError, match="too persistent"):
        panel_model(bs.OLS, data, W, dynamic=True).estimate()


def test_random_effects_with_no_variance():
    data = DATA.assign(
        y=DATA.y
        - DATA.groupby("unit").y.transform("mean")
        + DATA.groupby("unit").x.transform("mean")
    )
    model = panel_model(bs.SEM, data, W, "random")
    found = model.estimate()
    assert found.params["sigma2_unit"] < 1e-4 and found.bse["sigma2_unit"] == np.inf
    assert found.params["lam"] == pytest.approx(
        panel_model(bs.SEM, data, W, "none").estimate().params["lam"], abs=1e-3
    )
    assert model.sample(sampler="direct", **QUIET).summary().upper["sigma_unit"] < 0.5


def test_the_lm_tests_match_spreg_and_the_hausman_test_tells_the_cases_apart():
    spreg = pytest.importorskip("spreg")
    from libpysal.weights import full2W

    tests, by_period = (
        panel_model(bs.OLS, DATA, W, "none").estimate().diagnostics(),
        DATA.sort_values(["t", "unit"]),
    )
    arguments = (
        by_period[["y"]].to_numpy(),
        by_period[["x", "z"]].assign(one=1.0).to_numpy(),
        full2W(W),
    )
    # spreg divides the variance by n - k. Its other tests are checked by way of a cross-section.
    assert tests.statistic["lm_error"] * (117 / 120) ** 2 == pytest.approx(
        spreg.panel_LMerror(*arguments)[0]
    )
    pooled = bs.OLS("y ~ x + z", DATA, np.kron(W, np.eye(4))).estimate().diagnostics()
    assert tests.statistic.tolist() == pytest.approx(pooled.statistic[tests.index].tolist())
    for related in (0, 1):
        table = (
            panel_model(bs.SAR, panel_data(W, 6, 0.3, related=related), W, "random")
            .estimate()
            .diagnostics(0.001)
        )
        assert ("use fixed effects" in table.attrs["notes"][1]) == bool(related)


def test_random_effects_under_strong_dependence_need_few_factorisations():
    W, T = standardise(networks.lattice(40).toarray()), 10
    data = panel_data(W, T, lam=0.8)
    found = panel_model(bs.SEM, data, W, "random").estimate()
    assert len(found.model.variant.likelihood.reduction.exact.known) < 300

    lam, intercept, x, z, between, within = found.params
    u = (data.y - intercept - x * data.x - z * data.z).to_numpy().reshape(-1, T)

    def log_likelihood(lam):
        errors = (B := np.eye(len(W)) - lam * W) @ u
        V, means = np.eye(len(W)) + T * between / within * B @ B.T, errors.mean(axis=1)
        squares = np.sum((errors - means[:, None]) ** 2) + T * means @ np.linalg.solve(V, means)
        logdets = T * np.linalg.slogdet(B)[1] - np.linalg.slogdet(V)[1] / 2
        return logdets - squares / (2 * within) - u.size / 2 * np.log(2 * np.pi * within)

    below, at, above = map(log_likelihood, lam + np.array([-0.02, 0, 0.02]) * found.bse["lam"])
    assert at > max(below, above)
    assert at == pytest.approx(found.llf, abs=0.01)
