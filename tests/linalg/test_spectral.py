"""Lanczos quadrature and Chebyshev series against dense eigendecompositions."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander
from scipy import sparse, stats

from bayesar.linalg import chebyshev
from bayesar.linalg.network import Network
from bayesar.linalg.spectral import Integrand, Lanczos, symmetric_part
from tests.cases import weights_of_kind


@pytest.fixture(params=["row-standardised", "directed", "symmetric"], scope="module")
def case(request):
    W = weights_of_kind(request.param, 24)
    network = symmetric_part(Network(sparse.csr_array(W / np.abs(W).sum(axis=1).max())))
    return network, *np.linalg.eigh(network.W.toarray())


def f(x):
    return 1 / (0.1 + (x - 0.2) ** 2)


def test_the_interval_holds_the_spectrum_closely(case):
    network, x, _ = case
    low, high = Lanczos(network, np.ones((network.n, 1))).interval
    assert -1e-12 < x[0] - low < 2e-3 and -1e-12 < high - x[-1] < 2e-3


def test_exact_traces(case):
    network, x, _ = case
    traces = chebyshev.exact_traces(network.W, (-1.5, 2))
    expected = chebvander(chebyshev.to_unit(x, (-1.5, 2)), len(traces) - 1).sum(axis=0)
    assert len(traces) > 8
    np.testing.assert_allclose(traces, expected, atol=1e-8)


def test_forms_and_products_even_for_dependent_columns(case):
    network, x, U = case
    y = np.random.default_rng(0).normal(size=network.n)
    Z = np.column_stack([U[:, -1], 1e6 * y, network.W @ y, np.ones(network.n)])
    spectral, matrix = Lanczos(network, Z, steps=50), (U * f(x)) @ U.T
    nodes, rows = spectral.forms
    expected = Z.T @ matrix @ Z
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs(((rows.T * f(nodes)) @ rows - expected) / scale).max() < 1e-9
    np.testing.assert_allclose(spectral.apply(lambda x: f(x)[:, None], y)[0], matrix @ y, atol=1e-9)


def test_the_bound_on_the_probes_noise_is_calibrated(case):
    network, x, _ = case
    spectral = Lanczos(network, np.ones((network.n, 1)), steps=120, probes=64)

    def waves(x):  # Their errors are nearly independent.
        return chebvander(chebyshev.to_unit(x, spectral.interval), 230)[:, 30:]

    nodes, weights = spectral.rule
    errors = weights @ waves(nodes) - waves(x).sum(axis=0)
    noise = spectral.errors(Integrand(waves, lambda *_: np.zeros(201)))[1]
    sds = np.sqrt(np.mean(noise**2, axis=0)) / stats.t.ppf(0.995, 63)
    assert np.std(errors / sds) == pytest.approx(1, abs=0.25)
