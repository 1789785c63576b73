import pickle
import warnings
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import bayesar as bs
from bayesar.backend.op import logdet
from tests.cases import weights_of_kind

MODES = {"python": Mode("py", None), "c": Mode("c", None), "numba": "NUMBA", "jax": "JAX"}


@cache
def compiled(backend):
    """The value and two derivatives. The "c" linker, and Numba's warning, catch any fall-back."""
    if backend == "c" and not pytensor.config.cxx:
        pytest.skip("There is no C compiler.")
    table, rho = pt.dmatrix(), pt.dscalar()
    slope = pt.grad(value := logdet(table, rho), rho)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        return pytensor.function(
            [table, rho], [value, slope, pt.grad(slope, rho)], mode=MODES[backend]
        )


@pytest.mark.xdist_group("op")
@pytest.mark.parametrize("backend", MODES)
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("symmetric", "cholesky"),
        ("row-standardised", "cholesky"),
        ("distances", "eigen"),
        ("nearest", "lu"),
        ("directed", "lu"),
        ("unscaled directed", "eigen"),
    ],
)
def test_value_and_derivatives_match_dense(backend, kind, method):
    W = weights_of_kind(kind)
    engine = bs.LogDet(W, method)
    table, bound = engine.curve.table, engine.bounds[1]
    for rho in np.array([-0.995, -0.6, 0, 0.3, 0.9, 0.995, 1 - 1e-7]) * bound:
        S = np.eye(len(W)) - rho * W
        G = np.linalg.solve(S, W)
        value, slope, bend = map(float, compiled(backend)(table, rho))
        assert value == pytest.approx(np.linalg.slogdet(S)[1], abs=1e-6)
        assert slope == pytest.approx(-np.trace(G), rel=1e-6, abs=1e-6)
        if rho < 0.999 * bound:  # Nearer the bound, rounding is magnified by 1 / (1 - rho)^2.
            assert bend == pytest.approx(-np.trace(G @ G), rel=1e-4)
    for rho in [-np.inf, -1.0001 * bound, 1.0001 * bound, 50.0, np.nan]:
        assert list(map(float, compiled(backend)(table, rho))) == [-np.inf, 0, 0]


def test_arrays_of_rho_and_pickling():
    engine, rhos = bs.LogDet(weights_of_kind("nearest")), np.array([[-0.5, 0.2], [0.7, 1.5]])
    graph = pickle.loads(pickle.dumps(engine(rhos)))
    assert graph.eval(mode="FAST_COMPILE") == pytest.approx(engine.evaluate(rhos))


def test_numpyro_samples_a_model_on_the_op():
    from pymc.sampling.jax import sample_numpyro_nuts

    W = weights_of_kind("row-standardised")
    with pm.Model():
        pm.Potential("determinant", bs.LogDet(W)(pm.Beta("rho", 2, 2)))
        draws = sample_numpyro_nuts(4000, tune=300, chains=1, random_seed=0, progressbar=False)
    grid = np.linspace(0, 1, 401)[1:-1]
    density = grid * (1 - grid) * np.prod(1 - np.outer(grid, np.linalg.eigvals(W).real), axis=1)
    # The SD is 0.1, so this is four standard errors at an ESS of 1,000.
    assert float(draws.posterior["rho"].mean()) == pytest.approx(
        grid @ density / density.sum(), abs=0.013
    )
