"""The specification tests, against R and against dense formulas."""

import numpy as np
import pytest
from scipy import optimize

import bayesar as bs
from bayesar.simulate import networks
from tests.cases import (
    WORKFLOW,
    design,
    endogenous_data,
    model_of,
    simulate,
    standardise,
    weights_of_kind,
)


@pytest.mark.parametrize("name", WORKFLOW)
def test_they_match_r(name):
    theirs, found = WORKFLOW[name], model_of(name, bs.OLS).estimate().diagnostics()
    assert found.statistic["moran"] == pytest.approx(theirs["moran"]["I"])
    assert found.p_value["moran"] == pytest.approx(theirs["moran"]["p_two_sided"])
    error = model_of(name, bs.SEM).estimate().diagnostics()
    pairs = [
        *zip(found.iloc[1:6].to_numpy(), theirs["lm_tests"].values(), strict=True),
        (found.loc["breusch_pagan"], theirs["breusch_pagan"]["ols"]),
        (error.loc["breusch_pagan"], theirs["breusch_pagan"]["sem"]),
        (error.loc["hausman"], theirs["hausman"]),
    ]
    for row, expected in pairs:
        assert list(row) == pytest.approx(list(expected.values()), 1e-4)
    assert list(found.index[1:6]) == [
        "lm_error",
        "lm_lag",
        "robust_lm_error",
        "robust_lm_lag",
        "lm_sarma",
    ]


@pytest.mark.filterwarnings("ignore:The rows of W have different sums")
@pytest.mark.parametrize("kind", ["nearest", "symmetric"])
def test_the_likelihood_tests_match_dense_formulas(kind):
    W = weights_of_kind(kind)
    W = W / np.abs(np.linalg.eigvals(W)).max()
    data = simulate(W, 0.3, 0.3)
    (X, y), n, identity = design(data), len(W), np.eye(len(W))

    def height(X, rho=0.0, lam=0.0):
        S, R = identity - rho * W, identity - lam * W
        return np.linalg.slogdet(R @ S)[1] - n / 2 * np.log(np.linalg.lstsq(R @ X, R @ S @ y)[1][0])

    def best(f):
        return -optimize.minimize_scalar(lambda x: -f(x), bounds=(-0.99, 0.99)).fun

    durbin = bs.SAR("y ~ x + z", data, W, durbin=True).estimate().diagnostics()
    wide, whole = np.hstack([X, W @ X[:, 1:]]), np.hstack([X, W @ X])
    assert durbin.statistic["lr"] == pytest.approx(
        2 * (best(lambda r: height(wide, r)) - height(wide)), 1e-5
    )
    gain = best(lambda rho: height(whole, rho)) - best(lambda lam: height(X, 0, lam))
    assert list(durbin.loc["common_factor"])[:2] == pytest.approx([2 * gain, 3], 1e-5)
    assert (
        "common_factor"
        not in bs.SAR("y ~ x + z", data, W, durbin=["x"]).estimate().diagnostics().index
    )

    lag = bs.SAR("y ~ x + z", data, W).estimate()
    e, G = lag.resid.to_numpy(), W @ np.linalg.inv(identity - lag.params["rho"] * W)
    variance = np.sum(W * (W + W.T)) - np.sum(G * (W + W.T)) ** 2 * lag.bse["rho"] ** 2
    assert lag.diagnostics().statistic["lm_error"] == pytest.approx(
        (n * e @ W @ e / (e @ e)) ** 2 / variance
    )


def test_the_tests_after_2sls_match_dense_formulas():
    W = standardise(networks.lattice(9))
    data = endogenous_data(W, 0.4)
    model = bs.SAR("y ~ x + z", data, W, instruments={"x": ["q", "r"]})
    found, base = model.estimate(), data[["z", "q", "r"]].to_numpy()
    H, e = np.column_stack([np.ones(81), base, W @ base, W @ W @ base]), found.resid.to_numpy()
    P, Z = H @ np.linalg.pinv(H), np.column_stack([np.ones(81), data.x, data.z, W @ data.y])
    tests, s2 = found.diagnostics(), e @ e / 81
    assert list(tests.loc["overidentification"])[:2] == pytest.approx([e @ P @ e / s2, 6])
    slope = e @ (W + W.T) @ Z
    variance = s2**2 * np.sum(W * (W + W.T)) + s2 * slope @ np.linalg.solve(Z.T @ P @ Z, slope)
    assert tests.statistic["lm_error"] == pytest.approx((e @ W @ e) ** 2 / variance)

    # Wooldridge's form: regress ones on the residuals times what the fitted regressors leave of H.
    left = H[:, 4:] - P @ Z @ np.linalg.lstsq(P @ Z, H[:, 4:])[0]
    expected = 81 - np.linalg.lstsq(left * e[:, None], np.ones(81))[1][0]
    assert model.estimate(robust=True).diagnostics().statistic[
        "overidentification"
    ] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        ({}, "this model would do"),
        ({"rho": 0.5}, "lag model, SAR"),
        ({"lam": 0.5}, "error model, SEM"),
    ],
)
def test_the_note_points_to_the_true_model(truth, words):
    W = standardise(networks.lattice(20))
    table = bs.OLS("y ~ x + z", simulate(W, **truth), W).estimate().diagnostics(alpha=0.001)
    assert words in table.attrs["notes"][1]


def test_tests_that_do_not_exist_are_left_out():
    W = standardise(networks.lattice(9))
    data = simulate(W, 0.4)
    assert list(bs.OLS("y ~ 1", data, W).estimate().diagnostics().index) == [
        "moran",
        "lm_error",
        "lm_lag",
    ]
    assert "breusch_pagan" not in bs.SAR("y ~ 1", data, W).estimate().diagnostics().index
    with pytest.raises(bs.InputError, match="family='normal'"):
        bs.SAR("y ~ x", data, W, family="t").estimate().diagnostics()
