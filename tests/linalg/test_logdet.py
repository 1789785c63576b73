import numpy as np
import pytest
from scipy import sparse

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.linalg import factor, fill
from bayesar.linalg.logdet import LogDetEngine, Plan, WeightedPoints
from bayesar.linalg.network import Network, forget_networks
from bayesar.linalg.series import trace_series
from bayesar.linalg.solve import Resolvent
from bayesar.simulate import networks
from benchmarks.shared import simulated
from tests.cases import weights_of_kind

REAL = ["symmetric", "row-standardised", "distances"]
COMPLEX = ["nearest", "directed", "unscaled directed"]


def dense(W, rhos):
    return np.array([np.linalg.slogdet(np.eye(len(W)) - rho * W)[1] for rho in rhos])


def torus(side):
    """A wrapped lattice, whose eigenvalues are known in closed form."""
    ring = sparse.diags_array([1.0] * 4, offsets=[1 - side, -1, 1, side - 1], shape=(side, side))
    waves = np.cos(2 * np.pi * np.arange(side) / side)
    return sparse.csr_array(sparse.kronsum(ring, ring)), (waves[:, None] + waves).ravel() / 2


@pytest.mark.parametrize("kind", REAL + COMPLEX)
@pytest.mark.parametrize("method", ["auto", "eigen", "cholesky", "lu", "trace"])
def test_values_match_dense(kind, method):
    W = weights_of_kind(kind)
    if method == "cholesky" and kind in COMPLEX:
        with pytest.raises(bs.InputError, match="similar to a symmetric"):
            bs.LogDet(W, method)
        return
    logdet = bs.LogDet(W, method)
    rhos = np.array([-0.9, -0.3, 0.0, 0.4, 0.9, 0.995]) * logdet.bounds[1]
    assert np.all(np.abs(logdet.evaluate(rhos) - dense(W, rhos)) <= logdet.error(rhos) + 1e-9)
    assert logdet.error(rhos[3]) < 0.01
    assert logdet.evaluate(1.001 * logdet.bounds[1]) == -np.inf


@pytest.mark.parametrize("side", [9, 20])
@pytest.mark.parametrize("kind", ["symmetric", "unscaled directed", "row-standardised"])
def test_bounds_come_from_the_spectral_radius(kind, side):
    W = weights_of_kind(kind, side)
    radius = np.abs(np.linalg.eigvals(W)).max()
    assert bs.LogDet(W).bounds == pytest.approx((-1 / radius, 1 / radius), rel=1e-8)


def test_a_network_without_cycles_has_a_zero_logdet():
    W = np.triu(np.random.default_rng(0).random((30, 30)), 1)
    logdet = bs.LogDet(W)
    assert logdet.evaluate(0.9 * logdet.bounds[1]) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("cholmod", [True, False])
def test_both_cholesky_backends_match_known_eigenvalues(cholmod, monkeypatch):
    links, eigenvalues = torus(100)
    forget_networks()
    monkeypatch.setattr(factor, "has_cholmod", lambda: cholmod)
    monkeypatch.setattr(factor, "_qdldl" if cholmod else "_cholmod", None)
    rhos = np.array([-0.7, 0.5, 0.999])
    expected = np.log(1 - np.outer(rhos, eigenvalues)).sum(axis=1)
    assert bs.LogDet(links / 4, "cholesky").evaluate(rhos) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("rho", [-0.6, 0.5, 0.9])
@pytest.mark.parametrize("method", ["trace", "cholesky"])
def test_the_reported_shift_bounds_the_true_one(rho, method):
    links, eigenvalues = torus(80)
    data = simulated(links, np.random.default_rng(1), rho)
    model = bs.SAR("y ~ x", data, links, logdet=method)
    estimate = model.estimate()
    found, se = estimate.params["rho"], estimate.bse["rho"]
    X, grid = np.column_stack([np.ones(len(data)), data.x]), found + se * np.array([-0.2, 0, 0.2])
    outcomes = data.y.to_numpy()[:, None] - np.outer(model.W @ data.y.to_numpy(), grid)
    squares = np.linalg.lstsq(X, outcomes)[1]
    heights = np.log(1 - np.outer(grid, eigenvalues)).sum(axis=1) - len(data) / 2 * np.log(squares)
    a, b, _ = np.polyfit([-0.2, 0, 0.2], heights, 2)
    assert estimate.accuracy.method == method
    assert abs(b / (2 * a)) <= estimate.accuracy.shift + 0.001  # The parabola's own error.
    assert estimate.accuracy.shift <= {"trace": 0.05, "cholesky": 0.005}[method]


def test_the_99_percent_bound_on_the_probes_error_holds_over_200_networks():
    rng, exceeded = np.random.default_rng(0), 0
    for _ in range(200):
        W = row_standardised(networks.nearest_neighbours(100, 4, rng))
        curve = LogDetEngine(Network(W), "trace").curve(Plan(order=32, probes=16))
        exceeded += abs(curve(0.6) - dense(W.toarray(), [0.6])[0]) > curve.cumulative_error(
            np.array(0.6)
        )
    assert exceeded <= 7  # More has a chance of 0.1%.


@pytest.mark.parametrize("kind", ["directed", "two-way"])
@pytest.mark.parametrize("anchors", [(0.89, 0.91), (0.89, 0.91, 0.9), (-0.91, -0.89)])
@pytest.mark.parametrize("order", [16, 128])
def test_the_bound_on_an_anchored_series_holds_over_50_networks(kind, anchors, order):
    rng, exceeded = np.random.default_rng(0), 0
    mass = WeightedPoints.around(np.mean(anchors), 0.01, (-1, 1))
    for _ in range(50):
        links = networks.nearest_neighbours(100, 4, rng)
        W = row_standardised(links if kind == "directed" else links + links.T)
        curve = LogDetEngine(Network(W)).curve(Plan(order=order, anchors=anchors))
        errors = curve(mass.points) - dense(W.toarray(), mass.points)
        exceeded += mass.sd(errors) > mass.sd(curve.cumulative_error(mass.points))
        assert curve(np.array(anchors)) == pytest.approx(dense(W.toarray(), anchors), abs=1e-6)
    assert exceeded <= 3  # More has a chance of 0.2%.


@pytest.mark.parametrize("rho", [-0.95, 0.95])
def test_a_narrow_posterior_takes_two_factorisations(rho):
    links, eigenvalues = torus(220)
    data = simulated(links, np.random.default_rng(0), rho)
    forget_networks()
    model = bs.SAR("y ~ x", data, links)
    post = model.sample(sampler="direct", seed=0, progressbar=False)
    assert len(Network.of(model.W).memo["cholesky"].keys() - {0.0}) == 2
    draws = post.idata.posterior["rho"].to_numpy().ravel()[::20]
    exact = np.array([np.log1p(-draw * eigenvalues).sum() for draw in draws])
    assert np.std(model.variant.sampler.curves["rho"](draws) - exact) <= post.accuracy.shift < 0.005


@pytest.mark.parametrize("kind", ["directed", "two-way"])
def test_reordering_the_units_changes_no_trace_and_no_determinant(kind, monkeypatch):
    monkeypatch.setattr("bayesar.linalg.network._UNITS_IN_CACHE", 100)
    monkeypatch.setattr("bayesar.linalg.series._PRODUCTS_AT_ONCE", 1000)
    links = networks.nearest_neighbours(1100, 5, np.random.default_rng(0))
    network = Network(W := row_standardised(links if kind == "directed" else links + links.T))
    assert (network.banded != network.spectral_form).nnz
    expected = [np.trace(np.linalg.matrix_power(W.toarray(), k)) for k in (1, 2, 3, 4)]
    assert trace_series(network, 4, 8).power_traces()[0] == pytest.approx(expected, abs=1e-9)
    found = factor.exact_logdets(network, "cholesky" if network.similar else "lu", np.array([0.9]))
    assert found == pytest.approx(dense(W.toarray(), [0.9]))


def test_a_series_that_cannot_reach_its_target_warns(monkeypatch):
    monkeypatch.setattr("bayesar.linalg.logdet._MOST_PROBES", 8)
    links = networks.lattice(30)
    model = bs.SAR("y ~ x", simulated(links, np.random.default_rng(0), 0.99), links, logdet="trace")
    with pytest.warns(bs.BayesarWarning, match="can move the parameters"):
        model.estimate()
    with pytest.warns(bs.BayesarWarning, match="can move the parameters"):
        model.sample(sampler="direct", seed=0)


def test_a_curve_does_not_depend_on_what_was_computed_before():
    W = row_standardised(networks.lattice(25))
    fresh, used = LogDetEngine(Network(W), "trace"), LogDetEngine(Network(W), "trace")
    used.curve(Plan(order=64, probes=40))
    assert np.array_equal(fresh.curve(Plan()).table, used.curve(Plan()).table)


def test_models_with_the_same_weights_share_factorisations(monkeypatch):
    links = networks.lattice(25)
    data = simulated(links, np.random.default_rng(0), 0.4)
    first = bs.SAR("y ~ x", data, links).estimate().params["rho"]
    monkeypatch.setattr(factor, "_qdldl", None)
    again = bs.SAR("y ~ x", 3 * data, links.copy()).estimate().params["rho"]
    assert again == pytest.approx(first)


@pytest.mark.parametrize("seed", range(4))
def test_the_likelihood_of_two_way_links_has_one_peak_which_is_found(seed):
    rng = np.random.default_rng(seed)
    links = networks.nearest_neighbours(300, 4, rng)
    links = (links + links.T).sign()
    data = simulated(links, rng, 0.5)
    model, grid = bs.SAR("y ~ x", data, links), np.linspace(-0.999, 0.999, 2000)
    y, W = data.y.to_numpy(), model.W.toarray()
    X = np.column_stack([np.ones(300), data.x])
    squares = np.linalg.lstsq(X, y[:, None] - np.outer(W @ y, grid))[1]
    logdets = np.log(1 - np.outer(grid, np.linalg.eigvals(W).real)).sum(axis=1)
    heights = logdets - 150 * np.log(squares)
    assert np.count_nonzero(np.diff(np.diff(heights) > 0)) == 1
    (found,) = model.estimate().details["maxima"]
    assert found["rho"] == pytest.approx(grid[heights.argmax()], abs=1e-3)


def test_auto_takes_the_series_on_an_expander_and_a_factor_on_a_map():
    rng = np.random.default_rng(0)
    for links, method in [
        (networks.bernoulli(20_000, 5 / 20_000, rng), "trace"),
        (networks.lattice(60), "cholesky"),
    ]:
        estimate = bs.SAR("y ~ x", simulated(links, rng, 0.5), links).estimate()
        assert estimate.accuracy.method == method
        assert abs(estimate.params["rho"] - 0.5) < 4 * estimate.bse["rho"]


def test_auto_takes_the_eigenvalues_of_dense_weights():
    places = np.random.default_rng(0).random((400, 2))
    W = np.exp(-5 * np.linalg.norm(places[:, None] - places, axis=-1)) - np.eye(400)
    logdet = bs.LogDet(W := W / W.sum(axis=1, keepdims=True))
    assert logdet.method == "eigen"
    assert logdet.evaluate(0.7) == pytest.approx(np.linalg.slogdet(np.eye(400) - 0.7 * W)[1])


@pytest.mark.parametrize("has_memory", [True, False])
def test_standard_errors_on_dense_directed_weights_match_the_information(has_memory, monkeypatch):
    n, rng = 700, np.random.default_rng(0)
    links = networks.nearest_neighbours(n, n // 5, rng)
    data = simulated(links, rng, 0.5)
    forget_networks()
    if not has_memory:
        monkeypatch.setattr(fill, "available_memory", lambda: 8 * n**2)
    model = bs.SAR("y ~ x", data, links)
    estimate = model.estimate()
    rho, *beta, sigma2 = estimate.params
    W, X = model.W.toarray(), np.column_stack([np.ones(n), data.x])
    G = np.linalg.solve(np.eye(n) - rho * W, W)
    slopes = np.column_stack([G @ X @ beta, X, np.zeros(n)])
    information = slopes.T @ slopes / sigma2
    information[0, 0] += np.trace(G @ G + G.T @ G)
    information[0, -1] = information[-1, 0] = np.trace(G) / sigma2
    information[-1, -1] = n / (2 * sigma2**2)
    assert estimate.bse.to_numpy() == pytest.approx(np.diag(np.linalg.inv(information)) ** 0.5)
    assert sparse.issparse(Network.of(model.W).for_products[0]) != has_memory


def test_what_would_exhaust_memory_is_refused(monkeypatch):
    monkeypatch.setattr(fill, "available_memory", lambda: 2e9)
    W = networks.bernoulli(50_000, 1e-4, np.random.default_rng(0))
    with pytest.raises(bs.InputError, match=r"GB.*'trace'"):
        bs.LogDet(W, "lu")
    with pytest.raises(bs.InputError, match=r"dense 50,000 x 50,000"):
        bs.LogDet(W, "eigen")


@pytest.mark.parametrize("kind", ["rook", "nearest", "random", "power law"])
def test_predicted_fill_is_not_below_the_real_one(kind):
    rng = np.random.default_rng(0)
    links = {
        "rook": networks.lattice(70),
        "nearest": networks.nearest_neighbours(4000, 10, rng),
        "random": networks.bernoulli(2000, 0.0025, rng),
        "power law": networks.power_law(4000, 2.5, rng),
    }[kind]
    W = row_standardised(links)
    lu = factor.sparse_lu((sparse.eye_array(W.shape[0]) - 0.5 * W).tocsc())
    assert Network(W).cost.entries >= lu.L.nnz + (0 if kind == "rook" else lu.U.nnz)


def test_predicted_fill_of_nearest_neighbours_is_within_twice_the_real_one():
    W = row_standardised(networks.nearest_neighbours(20_000, 10, np.random.default_rng(0)))
    lu = factor.sparse_lu((sparse.eye_array(W.shape[0]) - 0.5 * W).tocsc())
    assert 1 <= Network(W).cost.entries / (lu.L.nnz + lu.U.nnz) <= 2


@pytest.mark.parametrize("kind", ["distances", "directed"])
@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.97])
@pytest.mark.parametrize("direct", [True, False])
def test_solves_match_dense(kind, rho, direct):
    W, B = weights_of_kind(kind), np.random.default_rng(0).normal(size=(81, 3))
    resolvent = Resolvent(Network(sparse.csr_array(W)), rho)
    resolvent._direct = direct
    S = np.eye(81) - rho * W
    assert resolvent.solve(B) == pytest.approx(np.linalg.solve(S, B), abs=1e-7)
    assert resolvent.solve(B[:, 0], True) == pytest.approx(np.linalg.solve(S.T, B[:, 0]), abs=1e-7)
