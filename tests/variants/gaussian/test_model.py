"""The class's PyMC model against the plain scripts in `models/`, and under plain `pm.sample`."""

import runpy

import numpy as np
import pymc as pm
import pytensor
import pytest

import bayesar as bs
from tests.cases import ANSWERS, ROOT, assert_moments, dataset, model_of, weights_of_kind
from tests.variant_cases import plain_logp, pymc_point, typical_parameters


@pytest.mark.parametrize("kind", ["sar", "sem", "sarar"])
def test_the_script_and_the_class_have_the_same_density(kind):
    data, others = dataset("columbus")[0], {}
    if kind == "sarar":
        others["M"] = weights_of_kind("nearest", 7)
    model = model_of("columbus", getattr(bs, kind.upper()), **others)
    X = data[["INC", "HOVAL"]].to_numpy()
    script = runpy.run_path(ROOT / f"models/{kind}.py")[kind](
        data.CRIME.to_numpy(), X, model.W, **others
    )
    plain, ours, gaps = plain_logp(script), plain_logp(model.pymc_model), []
    for parameters in typical_parameters(model, 6, spread=2):
        point = pymc_point(model, parameters)
        intercept, *slopes = point["beta"]
        theirs = point | {"beta": slopes, "level": intercept + X.mean(axis=0) @ slopes}
        gaps.append(ours(point) - plain(theirs))
    assert gaps == pytest.approx(np.zeros(6), abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "priors"),
    [
        ("CRIME ~ 0", None),
        ("CRIME ~ 0 + INC", {"beta": "HalfNormal(1)", "rho": "TruncatedNormal(0, 1, lower=0)"}),
        ("CRIME ~ INC + HOVAL", {"beta": pm.Gumbel.dist(0, 1), "beta[Intercept]": "Gamma(9, 0.2)"}),
        (
            "CRIME ~ INC",
            {"beta": "TruncatedNormal(0, 1, upper=0)", "beta[Intercept]": "Normal(9, 9)"},
        ),
    ],
)
def test_the_pymc_density_is_the_direct_samplers_under_any_priors(formula, priors):
    model = bs.SAR(formula, *dataset("columbus"), priors=priors)
    sampler, logp, rows = (
        model.variant.sampler,
        plain_logp(model.pymc_model),
        typical_parameters(model, 4),
    )
    direct = (
        sampler.regression.log_posterior(sampler.curves, rows) - model.variant.prior.log_mass()[0]
    )
    assert [logp(pymc_point(model, row)) for row in rows] == pytest.approx(direct, abs=1e-6)


def test_with_rho_set_to_zero_the_slopes_are_those_of_least_squares():
    model = model_of("columbus", priors="flat")
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        found = pm.find_MAP(model=pm.do(model.pymc_model, {"rho": 0}), progressbar=False)
    assert found["beta"] == pytest.approx([68.619, -1.5973, -0.27393], rel=1e-3)


def test_the_map_under_flat_priors_is_the_maximum_likelihood_estimate():
    # "flat" is flat in log sigma, which find_MAP would count as a prior of 1 / sigma.
    level = dict.fromkeys(["beta", "beta[Intercept]"], "flat") | {"sigma": "Uniform(0, 100)"}
    for priors, tolerance in [(level, 1e-4), ("flat", 2e-3)]:
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            model = model_of("columbus", priors=priors).pymc_model
            found = pm.find_MAP(model=model, progressbar=False)
        assert found["rho"] == pytest.approx(0.40389, abs=tolerance)


@pytest.mark.once
def test_pymcs_own_sampler_matches_quadrature_on_boston():
    post = model_of("boston", priors="flat").sample(seed=1, sampler="pymc", progressbar=False)
    assert post.sampler == "pymc"
    assert_moments(post, ANSWERS["boston"]["sar_posterior"])
    assert post.summary().ess_bulk.min() > 1000
