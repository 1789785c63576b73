"""SARAR's estimators, against Jin and Lee's formulas in dense matrices."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, ndimage

import bayesar as bs
from bayesar.errors import collected_warnings
from bayesar.inputs.weights.reading import row_standardised
from bayesar.linalg.network import Network
from bayesar.simulate import networks
from bayesar.variants.gaussian import quadratic
from bayesar.variants.gaussian.quadratic import roots
from benchmarks.shared import simulated
from tests.cases import (
    dataset,
    design,
    form_covariance,
    jacobian,
    simulate,
    standardise,
    weights_of_kind,
)

W = weights_of_kind("distances", 14)
M = weights_of_kind("nearest", 14)
EYE = np.eye(len(W))


def errors_at(phi, data, M):
    X, y = design(data)
    return (EYE - phi[1] * M) @ (y - phi[0] * W @ y - X @ phi[2:])


def moment_forms(phi, data, M, order, robust):
    """The (A, b) of (3.8), built at phi."""

    def inverse(A):
        if order is None:
            return np.linalg.inv(EYE - A)
        return sum(np.linalg.matrix_power(A, k) for k in range(order + 1))

    def centred(A):
        return A - (np.diag(np.diag(A)) if robust else np.trace(A) / len(A) * EYE)

    X, R = design(data)[0], EYE - phi[1] * M
    G, T = R @ W @ inverse(phi[0] * W) @ inverse(phi[1] * M), M @ inverse(phi[1] * M)
    mean = R @ W @ np.linalg.solve(EYE - phi[0] * W, X @ phi[2:])
    return [(centred(G), mean), (centred(T), 0 * mean), *((0 * G, x) for x in (R @ X).T)]


def moments(forms, data, M):
    def g(phi):
        e = errors_at(phi, data, M)
        return np.array([e @ A @ e + b @ e for A, b in forms])

    return g


@pytest.mark.parametrize("M", [W, M], ids=["same", "other"])
@pytest.mark.parametrize("order", [None, 3])
@pytest.mark.parametrize("robust", [False, True])
def test_root_and_theorem_2(M, order, robust):
    data = simulate(W, 0.4, 0.5, M, skewed=True)
    model = bs.SARAR("y ~ x + z", data, W, M)
    initial = model.estimate("root_initial").params.to_numpy()[:-1]
    estimate = model.estimate("root", order=order, robust=robust)
    g = moments(moment_forms(initial, data, M, order, robust), data, M)
    J = jacobian(g, initial)
    for k, name in enumerate(["rho", "lam"]):
        rest = np.arange(5) != k
        C = J[k, rest] @ np.linalg.inv(J[rest][:, rest])
        # A step in the parameter, with beta following rho by least squares.
        slopes = jacobian(lambda phi: errors_at(phi, data, M), initial)
        step = np.append(np.eye(2)[k], -np.linalg.lstsq(slopes[:, 2:], slopes[:, k] * (k == 0))[0])
        values = [g(initial + (x - initial[k]) * step) for x in (-1, 0, 1)]
        a, b, c = np.polyfit([-1, 0, 1], [v[k] - C @ v[rest] for v in values], 2)
        d = -(2 * a * initial[k] + b)
        assert estimate.params[name] == pytest.approx(
            (-b - np.sign(d) * np.sqrt(b * b - 4 * a * c)) / (2 * a)
        )

    phi = estimate.params.to_numpy()[:-1]
    forms, e = moment_forms(phi, data, M, order, robust), errors_at(phi, data, M)
    assert [b @ e for _, b in forms[2:]] == pytest.approx([0] * 3, abs=1e-9)  # Equation (3.5).
    omega = form_covariance(forms, e)
    if robust:
        V = np.diag(e**2)
        omega = np.array(
            [[np.trace((A + A.T) @ V @ B @ V) + a @ V @ b for B, b in forms] for A, a in forms]
        )
    inverse = np.linalg.inv(jacobian(moments(forms, data, M), phi))
    assert estimate.cov_params().to_numpy()[:-1, :-1] == pytest.approx(
        inverse @ omega @ inverse.T, rel=1e-5, abs=1e-10
    )


def test_root_initial_is_2sls_and_a_root_of_one_of_the_two_moments():
    data = simulate(W, 0.3, 0.6, M, skewed=True)
    estimate = bs.SARAR("y ~ x + z", data, W, M).estimate("root_initial")
    (X, y), phi = design(data), estimate.params.to_numpy()[:-1]
    H, Z = np.hstack([X, W @ X[:, 1:], W @ W @ X[:, 1:]]), np.column_stack([W @ y, X])
    fitted = H @ np.linalg.lstsq(H, Z)[0]
    assert np.delete(phi, 1) == pytest.approx(np.linalg.lstsq(fitted, y)[0])
    P = M + 0.6 * M @ M + 0.36 * M @ M @ M
    P, e = P - np.diag(np.diag(P)), errors_at(phi, data, M)
    assert e @ P @ e == pytest.approx(0, abs=1e-9)

    def g(phi):
        e = errors_at(phi, data, M)
        return np.append(e @ P @ e, fitted.T @ (y - Z @ np.delete(phi, 1)))

    linear = np.linalg.solve((EYE - phi[1] * M).T, fitted)
    omega = form_covariance([(P, 0 * y), *((0 * P, b) for b in linear.T)], e)
    inverse = np.linalg.inv(jacobian(g, phi))
    assert estimate.bse.to_numpy()[:-1] == pytest.approx(
        np.sqrt(np.diag(inverse @ omega @ inverse.T))
    )


def test_root_does_not_depend_on_the_origin_of_y():
    links = networks.lattice(20)
    data = simulated(links, np.random.default_rng(0), 0.5, 0.3)
    near, far = (
        bs.SARAR("y ~ x", data.assign(y=data.y + shift), links).estimate("root")
        for shift in (0, 100)
    )
    assert far.params[:2].to_numpy() == pytest.approx(near.params[:2].to_numpy())


@pytest.mark.parametrize("method", ["root", "mme", "qmle", "root_initial"])
@pytest.mark.parametrize("unit", [1e-10, 1e9])
def test_the_units_of_the_weights_do_not_matter(method, unit):
    data = simulate(W, 0.4, 0.5, M)
    plain, scaled = (bs.SARAR("y ~ x + z", data, c * W, c * M).estimate(method) for c in (1, unit))
    assert unit * scaled.params[:2].to_numpy() == pytest.approx(
        plain.params[:2].to_numpy(), abs=1e-5
    )
    assert unit * scaled.bse[:2].to_numpy() == pytest.approx(plain.bse[:2].to_numpy(), rel=1e-4)


def test_standard_errors_that_cannot_be_trusted_say_so():
    with pytest.warns(bs.BayesarWarning, match="near the edge"):
        bs.SEM("CRIME ~ 0 + INC", *dataset("columbus")).estimate("root")


@pytest.mark.parametrize("unit", [1, 3, 7.1])  # These round the variance to either sign.
def test_a_singular_covariance_is_refused(unit):
    data, W = dataset("columbus")
    estimate = bs.SARAR("CRIME ~ 1", data.assign(CRIME=unit * data.CRIME), W).estimate("mme")
    with pytest.raises(bs.InputError, match="not identified at this point"):
        estimate.summary()


def test_a_standard_error_wider_than_the_stable_interval_is_warned_of():
    x, errors = np.random.default_rng(0).normal(size=(2, len(W)))
    instruments = np.column_stack([np.ones(len(W)), x, W @ x, W @ W @ x])
    errors -= instruments @ np.linalg.lstsq(instruments, errors, rcond=None)[0]
    # The errors leave the estimate at the truth, where so faint a slope says little of rho.
    model = bs.SAR("y ~ x", pd.DataFrame({"y": 0.001 * x + errors, "x": x}), W)
    with pytest.warns(bs.BayesarWarning, match="are weak"):
        estimate = model.estimate("2sls")
    with pytest.warns(bs.BayesarWarning, match="hardly identified"):
        assert estimate.bse["rho"] > 2


def test_coloured_probes_find_a_diagonal_far_better_than_plain_ones(monkeypatch):
    W = row_standardised(networks.nearest_neighbours(2000, 6, np.random.default_rng(0)))
    G = np.linalg.solve(np.eye(2000) - 0.9 * W, W.toarray())

    def error():
        found = quadratic.diagonal(G.dot, Network(W), 0.9 ** np.arange(4), np.ones(2000), 256, 0)
        assert abs(found.values.sum() - np.trace(G)) < 4 * found.sums.std(ddof=1) / np.sqrt(8)
        return np.linalg.norm(found.values - np.diag(G))

    coloured = error()
    monkeypatch.setattr(quadratic, "_FEWEST_COLOURS", 256)
    assert coloured < error() / 3


def test_a_negative_discriminant_gives_the_vertex():
    assert roots(2.0, -3.0, 5.0) == (0.75, 0.75)
    assert roots(1.0, -3.0, 2.0) == (1.0, 2.0)


@pytest.mark.parametrize("M", [W, M], ids=["same", "other"])
def test_mme_solves_its_equations(M):
    data = simulate(W, 0.4, 0.5, M)
    phi = bs.SARAR("y ~ x + z", data, W, M).estimate("mme").params.to_numpy()[:-1]
    g = moments(moment_forms(phi, data, M, None, robust=True), data, M)
    assert np.abs(np.linalg.solve(jacobian(g, phi), g(phi))).max() < 1e-5


@pytest.mark.parametrize("robust", [False, True])
def test_estimated_diagonals_hardly_move_the_root(robust, monkeypatch):
    rng, W, M = np.random.default_rng(0), networks.lattice(40), networks.lattice(40, queen=True)
    model = bs.SARAR("y ~ x", simulated(W, rng, 0.5, 0.5, M), W, M)
    estimated = model.estimate("root", robust=robust)
    assert "Estimated diagonals" in repr(estimated.summary())
    monkeypatch.setattr(quadratic, "EXACT_UP_TO", 2000)
    exact = model.estimate("root", robust=robust)
    assert ((estimated.params - exact.params) / estimated.bse).abs().max() < 0.1


@pytest.mark.parametrize(("cls", "truth"), [(bs.SAR, {"rho": 0.5}), (bs.SEM, {"lam": -0.6})])
def test_root_serves_sar_and_sem(cls, truth):
    links = networks.lattice(60)
    model = cls("y ~ x", simulated(links, np.random.default_rng(0), **truth), links)
    root, qmle = model.estimate("root"), model.estimate("qmle")
    assert ((root.params - qmle.params) / qmle.bse).abs().max() < 0.3
    assert (root.bse / qmle.bse - 1).abs().max() < 0.1


def test_gs2sls_standard_errors_match_the_spread_over_200_data_sets():
    links, rng = networks.lattice(16), np.random.default_rng(0)
    fits = [
        bs.SARAR("y ~ x", simulated(links, rng, 0.3, 0.4, beta=(2, 2)), links).estimate("gs2sls")
        for _ in range(200)
    ]
    ratio = np.std([fit.params for fit in fits], axis=0) / np.mean(
        [fit.bse for fit in fits], axis=0
    )
    assert np.abs(ratio - 1).max() < 4 / np.sqrt(2 * 200)


@pytest.mark.parametrize("method", ["gs2sls", "root_initial"])
def test_the_stated_change_in_the_standard_error_matches_a_dense_computation(method):
    data = simulate(W, 0.7, 0.5, M, slope=0.5)
    with collected_warnings() as messages:
        estimate = bs.SARAR("y ~ x + z", data, W, M).estimate(method)
    (X, y), rho, se = design(data), estimate.params["rho"], estimate.bse["rho"]
    H = np.hstack([X, W @ X[:, 1:], W @ W @ X[:, 1:]])
    h = H @ np.linalg.lstsq(H, W @ y)[0] - X @ np.linalg.lstsq(X, W @ y)[0]
    # Residuals at rho + d are this matrix times the disturbances.
    lower, upper = (
        np.linalg.norm(h @ (EYE - (rho + d) * W) @ np.linalg.inv(EYE - rho * W))
        for d in (-1e-6, 1e-6)
    )
    (stated,) = re.findall(r"changes by about (\d+)%", " ".join(messages))
    assert int(stated) == pytest.approx(196 * se * np.log(lower / upper) / 2e-6, abs=0.51)


@pytest.mark.parametrize("method", ["gs2sls", "root_initial"])
@pytest.mark.parametrize(("dependence", "slope", "short"), [(0.7, 0.5, True), (0.2, 1, False)])
def test_instruments_are_warned_of_where_intervals_fall_short(method, dependence, slope, short):
    links, rng, warned = networks.lattice(20), np.random.default_rng(0), 0
    for _ in range(30):
        data = simulated(links, rng, dependence, dependence, beta=(2, slope))
        with collected_warnings() as messages:
            bs.SARAR("y ~ x", data, links).estimate(method)
        warned += bool(messages)
    assert warned >= 27 if short else warned == 0


def test_qmle_sandwich_with_two_matrices():
    data = simulate(W, 0.4, 0.5, M, skewed=True)
    estimate = bs.SARAR("y ~ x + z", data, W, M).estimate("qmle", cov="sandwich")
    *phi, s2 = estimate.params
    X, R, S = design(data)[0], EYE - phi[1] * M, EYE - phi[0] * W
    G, T = R @ W @ linalg.inv(R @ S), M @ linalg.inv(R)
    mean = R @ W @ linalg.solve(S, X @ phi[2:])
    forms = [(G, mean), (T, 0 * mean), *((0 * G, x) for x in (R @ X).T), (EYE / (2 * s2), 0 * mean)]
    normal = np.sqrt(3 * s2) * np.array([-1, 0, 0, 0, 0, 1])  # A normal's first four moments.
    inverse = linalg.inv(form_covariance(forms, normal))
    expected = s2**2 * inverse @ form_covariance(forms, errors_at(np.array(phi), data, M)) @ inverse
    assert estimate.cov_params().to_numpy() == pytest.approx(expected, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_qmle_finds_the_higher_of_two_maxima_and_names_the_other(seed):
    W = standardise(networks.lattice(8))
    data = simulate(W, 0.85, -0.4, seed=seed, slope=0.05)
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimate = bs.SARAR("y ~ x + z", data, W).estimate()
    (X, y), grid, eye = design(data), np.linspace(-0.99, 0.99, 199), np.eye(64)
    logdet = np.log(1 - np.outer(grid, np.linalg.eigvals(W).real)).sum(axis=1)
    squares = [
        np.linalg.lstsq(
            (eye - lam * W) @ X, (eye - lam * W) @ (y[:, None] - np.outer(W @ y, grid))
        )[1]
        for lam in grid
    ]
    heights = logdet + logdet[:, None] - 32 * (np.log(2 * np.pi * np.array(squares) / 64) + 1)
    assert 0 <= estimate.llf - heights.max() < 0.05
    maxima = np.sum(heights == ndimage.maximum_filter(heights, 15))
    assert len(estimate.details["maxima"]) == maxima
    assert sum("another local maximum" in str(warning.message) for warning in caught) == maxima - 1


@pytest.mark.parametrize("method", ["root_initial", "root", "gs2sls"])
def test_poor_instruments_are_named(method):
    data = simulate(W, 0.3, 0.3, slope=0)
    with pytest.raises(bs.InputError, match="needs instruments"):
        bs.SARAR("y ~ 1", data, W).estimate(method)
    with pytest.warns(bs.BayesarWarning) as caught:
        bs.SARAR("y ~ x", data, W).estimate(method)
    assert any("weak" in str(warning.message) for warning in caught)
    durbin = bs.SARAR("y ~ x + z", simulate(W, 0.5, 0.3, slope=20), W, durbin=["x"]).estimate(
        method
    )
    assert "2 collinear instruments" in repr(durbin.summary())
