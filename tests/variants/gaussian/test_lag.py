"""SAR's estimators, against the papers' formulas in dense matrices."""

import numpy as np
import pytest
from scipy import optimize

import bayesar as bs
from bayesar.linalg import probes
from bayesar.simulate import networks
from tests.cases import design, form_covariance, jacobian, simulate, standardise, weights_of_kind


class Dense:
    """Liang and Zou's scores at an estimate, as forms (A, b) in the errors."""

    def __init__(self, data, W, estimate):
        self.X, y = design(data)
        self.W, self.theta, self.I = W, estimate.params.to_numpy(), np.eye(len(W))
        rho, *beta, self.s2 = self.theta
        self.S = self.I - rho * W
        self.G, self.mean = W @ np.linalg.inv(self.S), np.linalg.solve(self.S, self.X @ beta)
        self.errors = self.S @ y - self.X @ beta
        self.errors *= np.sqrt(self.s2 / np.mean(self.errors**2))

    def likelihood_scores(self):
        s2, zero = self.s2, 0 * self.I
        slopes = [(zero, x / s2) for x in self.X.T]
        return [(self.G / s2, self.W @ self.mean / s2), *slopes, (self.I / (2 * s2**2), zero[0])]

    def qsm_scores(self):
        s4, P, zero = self.s2**2, self.S @ self.S.T, 0 * self.I
        first = ((P @ self.G + self.S @ self.W.T) / s4, P @ self.W @ self.mean / s4)
        return [first, *((zero, P @ x / s4) for x in self.X.T), (P / (s4 * self.s2), zero[0])]

    def expected_hessian(self, objective):
        """By differences, of an objective's expectation under the estimate."""
        root = np.linalg.inv(self.S) * np.sqrt(self.s2)

        def expected(theta):
            S = self.I - theta[0] * self.W
            errors = np.column_stack([S @ self.mean - self.X @ theta[1:-1], S @ root])
            return np.array([objective(S, errors, theta[-1])])

        return jacobian(lambda theta: jacobian(expected, theta, 3e-5)[0], self.theta, 3e-5)

    def information(self):
        return self.expected_hessian(
            lambda S, e, s2: (
                len(S) / 2 * np.log(s2) - np.linalg.slogdet(S)[1] + np.sum(e**2) / (2 * s2)
            )
        )

    def qsm_hessian(self):
        return self.expected_hessian(
            lambda S, e, s2: -np.sum(S**2) / s2 + np.sum((S.T @ e) ** 2) / (2 * s2**2)
        )


def assert_covariance(estimate, expected, tolerance=1e-4):
    se = np.sqrt(np.diag(expected))
    assert (
        np.abs((estimate.cov_params().to_numpy() - expected) / np.outer(se, se)).max() < tolerance
    )


@pytest.mark.parametrize("kind", ["distances", "directed", "symmetric"])
@pytest.mark.parametrize("method", ["qmle", "qsm", "qsm_improved"])
def test_sandwich_with_skewed_errors(kind, method):
    W = weights_of_kind(kind)
    data = simulate(W, 0.5 * bs.LogDet(W).bounds[1], skewed=True)
    options = {"cov": "sandwich"} if method == "qmle" else {}
    estimate = bs.SAR("y ~ x + z", data, W).estimate(method, **options)
    dense = Dense(data, W, estimate)
    k, information = len(dense.theta), dense.information()
    influence = np.hstack([np.linalg.inv(dense.qsm_hessian()), np.zeros((k, k))])
    if method == "qmle":
        influence = np.hstack([np.zeros((k, k)), np.linalg.inv(information)])
    if method == "qsm_improved":
        rest = np.eye(k - 1, 2 * k, k + 1) - np.outer(information[1:, 0], influence[0])
        influence[1:] = np.linalg.solve(information[1:, 1:], rest)
    scores = form_covariance(dense.qsm_scores() + dense.likelihood_scores(), dense.errors)
    assert_covariance(estimate, influence @ scores @ influence.T)


@pytest.mark.parametrize("method", ["qmle", "qsm", "qsm_improved", "root"])
def test_estimated_traces_agree_with_exact_ones_within_their_stated_error(method, monkeypatch):
    W = standardise(networks.nearest_neighbours(1200, 4, np.random.default_rng(0)))
    model = bs.SAR("y ~ x + z", simulate(W, 0.6, skewed=True, slope=0.5), W)
    estimated = model.estimate(method)
    error = estimated._covariance[1]
    monkeypatch.setattr(probes, "EXACT_UP_TO", 2000)
    assert 0 < error < 0.005
    assert (estimated.bse / model.estimate(method).bse - 1).abs().max() < 4 * error


@pytest.mark.parametrize("side", [9, 30])
def test_amle_maximises_the_truncated_likelihood(side):
    W = weights_of_kind("row-standardised", side)
    data = simulate(W, 0.6)
    X, y = design(data)
    traces = [np.trace(np.linalg.matrix_power(W, k)) for k in range(1, 5)]

    def loss(rho):
        series = sum(rho**k * trace / k for k, trace in enumerate(traces, 1))
        return series + len(y) / 2 * np.log(np.linalg.lstsq(X, y - rho * W @ y)[1][0])

    with pytest.warns(bs.BayesarWarning, match="order 4 moves rho"):
        estimate = bs.SAR("y ~ x + z", data, W).estimate("amle", order=4)
    best = optimize.minimize_scalar(loss, bounds=(-1, 1), options={"xatol": 1e-9}).x
    assert estimate.params["rho"] == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(("kind", "rho"), [("row-standardised", 0.7), ("directed", 0.2)])
def test_amle_chooses_an_order_that_leaves_no_bias(kind, rho):
    W = weights_of_kind(kind, 30)
    model = bs.SAR("y ~ x + z", simulate(W, rho), W)
    amle, qmle = model.estimate("amle"), model.estimate("qmle")
    assert abs(amle.params["rho"] - qmle.params["rho"]) < 0.1 * qmle.bse["rho"]
    assert amle.details["order"] > 6 if rho > 0.5 else amle.details["order"] <= 2


def test_an_estimate_at_the_edge_says_so():
    W = standardise(networks.lattice(12, queen=True))
    with pytest.warns(bs.BayesarWarning, match="edge of its stable interval"):
        bs.SAR("y ~ x + z", simulate(W, -1.5), W).estimate()


def test_an_estimate_outside_the_interval_is_returned_with_a_warning():
    W = standardise(networks.lattice(12, queen=True))
    with pytest.warns(bs.BayesarWarning, match="outside the stable interval"):
        estimate = bs.SAR("y ~ x + z", simulate(W, -1.5, slope=3), W).estimate("2sls")
    assert estimate.params["rho"] == pytest.approx(-1.5, abs=4 * estimate.bse["rho"])
    assert estimate.llf == -np.inf
