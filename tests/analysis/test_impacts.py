from functools import partial

import numpy as np
import pytest

import bayesar as bs
from bayesar.inputs.weights.reading import canonical_matrix
from bayesar.linalg.domain import Domain
from bayesar.linalg.network import Network
from bayesar.linalg.row_sums import mean_row_sums
from tests.analysis_cases import BETA, each_draw, posterior_at
from tests.cases import ANSWERS, jacobian, model_of, simulate, weights_of_kind


def dense(W, v, term):
    eye = np.eye(len(W))
    change = v[f"beta[{term}]"] * eye + v.get(f"gamma[{term}]", 0) * W
    effects = np.linalg.solve(eye - v.get("rho", 0) * W, change) / len(W)
    return np.array([effects.trace(), effects.sum() - effects.trace(), effects.sum()])


@pytest.mark.parametrize("name", ["columbus", "boston", "elect80"])
@pytest.mark.parametrize("kind", ["sar", "sdm", "sarar"])
@pytest.mark.filterwarnings("ignore:.*maxim")
def test_at_the_qmle_they_are_spatialregs(name, kind):
    model = model_of(name, bs.SARAR if kind == "sarar" else bs.SAR, durbin=kind == "sdm")
    found = model.estimate().impacts().estimate
    expected = [ANSWERS[name][kind]["impacts"][effect][term] for term, effect in found.index]
    assert found.to_numpy() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", ["row-standardised", "symmetric", "directed", "unscaled directed"])
@pytest.mark.parametrize("cls", [bs.SAR, bs.SEM, bs.SARg, bs.QuantileSAR])
@pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")
def test_an_estimates_and_its_errors_match_a_dense_inverse(kind, cls):
    W = weights_of_kind(kind)
    data = simulate(W, 0.5 / np.abs(np.linalg.eigvals(W)).max()).assign(g=list("abc") * 27)
    estimate = cls("y ~ x + z + g", data, W, durbin=["x", "g"]).estimate()
    table, params = estimate.impacts(0.1), estimate.params
    assert list(table.index.unique("term")) == ["x", "z", "g[T.b]", "g[T.c]"]

    def at(term, x):
        return dense(W, dict(zip(params.index, x, strict=True)), term)

    for term in table.index.unique("term"):
        slopes = jacobian(partial(at, term), params.values)
        se = np.sqrt(np.diag(slopes @ estimate.cov_params().values @ slopes.T))
        assert table.loc[term].estimate.values == pytest.approx(dense(W, params, term), rel=1e-6)
        assert table.loc[term].se.values == pytest.approx(se, rel=1e-4, abs=1e-9)
    assert (table.upper - table.estimate).values == pytest.approx(1.644854 * table.se.values)


def test_a_posteriors_match_a_dense_inverse_at_each_draw():
    W = weights_of_kind("directed")
    model = bs.SAR("y ~ x + z", simulate(W, 0.4), W, durbin=["z"])
    post = posterior_at(model, BETA | {"rho": 0.6, "gamma[z]": 0.4, "sigma": 1}, 40, 0.2)
    for term in "xz":
        draws = np.array([dense(W, v, term) for v in each_draw(post)])
        expected = [draws.mean(0), draws.std(0, ddof=1), *np.quantile(draws, [0.025, 0.975], 0)]
        assert pytest.approx(np.array(expected), rel=1e-6) == post.impacts().loc[term].values.T


@pytest.mark.parametrize("u", [[0.999], np.linspace(-0.99, 0.9999, 400), np.linspace(-0.9, 0.9, 9)])
def test_row_sums_up_to_the_edge(u):
    W = weights_of_kind("symmetric")
    network = Network(canonical_matrix(W))
    rho = np.array(u) / network.radius
    expected = [np.linalg.solve(np.eye(len(W)) - r * W, W.sum(axis=1)).mean() for r in rho]
    assert mean_row_sums(network, Domain.of(network), rho) == pytest.approx(expected, rel=1e-6)


def test_estimated_traces_are_within_the_error_that_they_report():
    estimate = model_of("boston", logdet="trace").estimate()
    table, v = estimate.impacts(), estimate.params
    exact = dense(estimate.model.W.toarray(), v, "CRIM")[0]
    bound = float(table.attrs["notes"][-1].split("at most ")[1].split()[0])
    assert abs(table.estimate["CRIM", "direct"] - exact) < 1.5 * bound * abs(
        v.rho * v["beta[CRIM]"]
    )
    assert bound < 0.01


def test_where_they_have_no_meaning():
    W = weights_of_kind("row-standardised")
    with pytest.raises(bs.InputError, match="no covariates"):
        bs.SAR("y ~ 1", simulate(W), W).estimate().impacts()
    with pytest.warns(bs.BayesarWarning, match="outside the stable|weak"):
        estimate = bs.SAR("y ~ x + z", simulate(W, 1.3, slope=5), W).estimate("2sls")
    with pytest.raises(bs.InputError, match="outside its stable"):
        estimate.impacts()
