"""SAR's estimators, against the papers' formulas in dense matrices."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayesar as bs
from bayesar.errors import collected_warnings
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
    estimate = bs.SAR("y ~ x + z", data, W).estimate(method, cov="sandwich")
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


def score_statistic(data, W, rho):
    """QSM's score test of rho: the objective's slope by differences, over the paper's variance."""
    X, y = design(data)

    def profile(rho):
        S = np.eye(len(W)) - rho * W
        beta, (squares,) = np.linalg.lstsq(S.T @ X, S.T @ S @ y)[:2]
        s2 = squares / np.sum(S**2)
        return -np.sum(S**2) / s2 + squares / (2 * s2**2), pd.Series([rho, *beta, s2])

    dense = Dense(data, W, SimpleNamespace(params=profile(rho)[1]))
    row = np.linalg.inv(dense.qsm_hessian())[0]
    variance = row @ form_covariance(dense.qsm_scores(), dense.errors) @ row / row[0] ** 2
    return (profile(rho - 1e-5)[0] - profile(rho + 1e-5)[0]) / 2e-5 / np.sqrt(variance)


@pytest.mark.parametrize("rho", [0.85, -0.85])
def test_qsm_widens_its_interval_to_the_score_tests_or_else_keeps_the_sandwich(rho):
    W, widened = standardise(networks.lattice(10)), []
    for seed in range(12):
        data = simulate(W, rho, seed=seed, skewed=True, slope=0.5)
        with collected_warnings():  # Some estimates are at the edge.
            model = bs.SAR("y ~ x + z", data, W)
            ours, paper = model.estimate("qsm"), model.estimate("qsm", cov="sandwich")
            improved = model.estimate("qsm_improved")
        assert ours.params.equals(paper.params)
        widened.append("was raised" in repr(ours.summary()))
        reach = 1.96 * ours.bse["rho"] * (1 if widened[-1] else 1.1)
        z = np.sign(rho) * score_statistic(data, W, ours.params["rho"] - np.sign(rho) * reach)
        if widened[-1]:
            assert z == pytest.approx(1.96, abs=0.05)
            assert improved.bse["rho"] == pytest.approx(ours.bse["rho"], rel=0.02)
            # The other parameters keep their regression on rho.
            first, second = (fit.cov_params()["rho"] / fit.bse["rho"] ** 2 for fit in (ours, paper))
            assert first.to_numpy() == pytest.approx(second.to_numpy())
        else:
            assert z > 1.95
            assert ours.cov_params().equals(paper.cov_params())
    assert any(widened) and not all(widened)


def test_qsm_covers_under_strong_dependence_over_200_data_sets():
    W, covered = standardise(networks.lattice(10)), {"score": 0, "sandwich": 0}
    with collected_warnings():
        for seed in range(200):
            model = bs.SAR("y ~ x + z", simulate(W, 0.9, seed=seed), W)
            for cov in covered:
                low, high = model.estimate("qsm", cov=cov).conf_int().loc["rho"]
                covered[cov] += low < 0.9 < high
    assert covered["sandwich"] < 190 - 3 * np.sqrt(200 * 0.95 * 0.05) < covered["score"]


def test_qsm_names_its_covariances():
    W = standardise(networks.lattice(6))
    with pytest.raises(bs.InputError, match="'score', 'sandwich'"):
        bs.SAR("y ~ x", simulate(W, 0.3), W).estimate("qsm", cov="information")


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
