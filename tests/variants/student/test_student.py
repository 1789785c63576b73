"""Student's t and the asymmetric Laplace against SciPy's densities and the plain scripts."""

import runpy

import numpy as np
import pytest
from scipy import optimize, stats

import bayesar as bs
from bayesar.simulate import networks
from benchmarks.shared import simulated
from tests.cases import (
    ROOT,
    design,
    jacobian,
    simulate,
    weights_of_kind,
)
from tests.variant_cases import plain_logp, pymc_point, typical_parameters

W, M = weights_of_kind("nearest", 10), weights_of_kind("row-standardised", 10)
DATA = simulate(W, 0.4, 0.3, M, skewed=True)
MODELS = {
    "SAR": lambda: bs.SAR("y ~ x + z", DATA, W, family="t"),
    "SEM": lambda: bs.SEM("y ~ x + z", DATA, M, family="t"),
    "SARAR": lambda: bs.SARAR("y ~ x + z", DATA, W, M, family="t"),
}


def student(values):
    (X, y), eye = design(DATA), np.eye(len(W))
    S, R = eye - values.get("rho", 0) * W, eye - values.get("lam", 0) * M
    errors = R @ (S @ y - X @ [values[f"beta[{k}]"] for k in ("Intercept", "x", "z")])
    densities = stats.t.logpdf(errors, values["nu"], 0, np.sqrt(values["sigma2"]))
    return densities.sum() + np.linalg.slogdet(R @ S)[1]


@pytest.mark.parametrize("kind", MODELS)
def test_the_t_estimate_and_the_pymc_likelihood_are_the_dense_ones(kind):
    model = MODELS[kind]()
    estimate = model.estimate()
    params, se = estimate.params, estimate.bse
    assert estimate.llf == pytest.approx(student(params), abs=1e-8)

    def depth(z):
        return -np.array([student(params + se * z)])

    assert np.abs(optimize.minimize(depth, np.full(len(se), 0.1)).x).max() < 1e-3
    hessian = jacobian(lambda z: jacobian(depth, z, 1e-3)[0], np.zeros(len(se)), 1e-3)
    np.testing.assert_allclose(np.diag(np.linalg.inv(hessian)), 1, rtol=1e-3)

    (parameters,) = typical_parameters(model, 1)
    values = dict(zip(model.variant.prior.labels, parameters, strict=True))
    found = plain_logp(model.pymc_model, ["y"])(pymc_point(model, parameters))
    assert found == pytest.approx(student(values | {"sigma2": values["sigma"] ** 2}), abs=1e-6)


@pytest.mark.parametrize("name", ["sar_student", "quantile_sar"])
def test_the_script_and_the_class_have_the_same_density(name):
    X, quantile = DATA[["x", "z"]].to_numpy(), name == "quantile_sar"
    model = bs.QuantileSAR("y ~ x + z", DATA, W, 0.3) if quantile else MODELS["SAR"]()
    build = runpy.run_path(ROOT / f"models/{name}.py")[name]
    script = build(DATA.y.to_numpy(), X, model.W, *[0.3] * quantile)
    plain, ours = plain_logp(script), plain_logp(model.pymc_model)
    for parameters in typical_parameters(model, 5):
        point = pymc_point(model, parameters)
        intercept, *slopes = point["beta"]
        theirs = point | {"beta": slopes, "level": intercept + X.mean(axis=0) @ slopes}
        assert ours(point) == pytest.approx(plain(theirs), abs=1e-6)


@pytest.mark.once
def test_t_errors_resist_outliers_and_agree_on_clean_data():
    links, rng = networks.lattice(30), np.random.default_rng(0)
    errors = rng.normal(size=900)
    clean, dirty = (
        simulated(links, rng, 0.4, errors=errors * np.where(rng.random(900) < share, 20, 1))
        for share in (0, 0.05)
    )
    post = bs.SAR("y ~ x", dirty, links, family="t").sample(seed=1, progressbar=False)
    slope, normal = post.summary().loc["beta[x]"], bs.SAR("y ~ x", dirty, links).estimate()
    assert abs(slope["mean"] - 1) < 3 * slope.sd < normal.bse["beta[x]"]
    assert post.summary().upper["nu"] < 3
    assert post.compare_estimates().qmle_distance.abs().max() < 0.5
    post, normal = (
        bs.SAR("y ~ x", clean, links, family="t").sample(seed=1, progressbar=False),
        bs.SAR("y ~ x", clean, links).estimate(),
    )
    assert post.compare_estimates([normal]).qmle_distance[:3].abs().max() < 0.7


@pytest.mark.once
def test_bad_families():
    with pytest.raises(bs.InputError, match="Unknown SARg family"):
        bs.SARg("y ~ x", DATA, W, family="t")
    with pytest.raises(bs.InputError, match="flat prior on 'nu'"):
        bs.SAR("y ~ x", DATA, W, family="t", priors={"nu": "flat"})
