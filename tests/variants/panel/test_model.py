"""A panel's PyMC model against the plain scripts in `models/`, and with latent values."""

import runpy

import numpy as np
import pytest
from scipy import stats

import bayesar as bs
from bayesar.simulate import networks
from tests.cases import ROOT, standardise
from tests.panel_cases import dense_normal, panel_data, panel_model
from tests.variant_cases import plain_logp, pymc_point, typical_parameters

W = standardise(networks.lattice(7))
DATA = panel_data(W, 6, 0.3, psi=0.2)
Y, X = DATA.y.to_numpy().reshape(49, 6), DATA[["x", "z"]].to_numpy().reshape(49, 6, 2)


@pytest.mark.parametrize("kind", ["fixed", "random", "dynamic"])
def test_the_script_and_the_class_have_the_same_density(kind):
    model = panel_model(
        bs.SAR, DATA, W, "random" if kind == "random" else "unit", kind == "dynamic"
    )
    script = runpy.run_path(ROOT / f"models/panel_{kind}.py")[f"panel_{kind}"](Y, X, model.W)
    plain, ours, gaps = plain_logp(script), plain_logp(model.pymc_model), []
    if kind == "dynamic":  # Their priors differ.
        plain, ours = (
            plain_logp(script, ["y", "jacobian", "adjustment"]),
            plain_logp(model.pymc_model, ["y"]),
        )
    for parameters in typical_parameters(model, 4):
        point = theirs = pymc_point(model, parameters)
        spread = 0.0
        if kind == "random":  # The joint density at the effects' mean, over their density there.
            (intercept, *slopes), centre = point["beta"], X.mean(axis=(0, 1))
            level, left = (
                intercept + centre @ slopes,
                Y - point["rho"] * W @ Y - (X - centre) @ slopes,
            )
            precision = 6 / point["sigma"] ** 2 + point["sigma_unit"] ** -2
            effects = level + (left - level).sum(axis=1) / point["sigma"] ** 2 / precision
            theirs, spread = (
                point | {"beta": slopes, "level": level, "effects": effects},
                49 / 2 * np.log(2 * np.pi / precision),
            )
        gaps.append(ours(point) - plain(theirs) - spread)
    assert gaps == pytest.approx(np.zeros(4), abs=1e-6)


def test_unit_effects_and_missing_outcomes_are_variables_where_they_have_no_closed_form():
    missing = DATA.index % 40 == 3
    model = panel_model(
        bs.SEM, DATA.assign(y=DATA.y.mask(missing)), W, "random", missing="integrate"
    )
    point, effects = (
        pymc_point(model, typical_parameters(model, 1)[0]),
        np.random.default_rng(0).normal(size=49),
    )
    values = dict(zip(model.variant.inputs.labels, point["beta"], strict=True))
    mean, covariance, _ = dense_normal(
        values | {"lam": point["lam"], "sigma2": point["sigma"] ** 2}, DATA, W, "none"
    )
    expected = stats.multivariate_normal.logpdf(DATA.y, mean + np.repeat(effects, 6), covariance)
    logp = plain_logp(model.pymc_model, ["y_observed", "y_unobserved"])
    assert logp(
        point | {"unit_effect": effects, "y_unobserved": DATA.y[missing].to_numpy()}
    ) == pytest.approx(expected)
