"""The PyMC models against dense formulas, the plain scripts and the Gibbs sampler."""

import runpy

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import bayesar as bs
from tests.cases import ROOT, jacobian, weights_of_kind
from tests.limited_cases import (
    CENSOR,
    FAMILIES,
    latent_moments,
    limited_data,
    limited_model,
    probability,
)
from tests.variant_cases import plain_logp

W = weights_of_kind("nearest", 5)


def point_for(data, family):
    """Values of z that could have given the outcomes."""
    y, gaps = data.y.fillna(0).to_numpy(), np.random.default_rng(1).exponential(size=len(data))
    if family == "tobit":
        return y + gaps * (1.0 * (y == CENSOR[1]) - (y == CENSOR[0]))
    return gaps * (2 * y - 1) if family == "probit" else gaps - 1


@pytest.mark.filterwarnings("ignore:The rows of W have different sums")
@pytest.mark.parametrize(
    ("family", "cls"), [*zip(FAMILIES, [bs.SAR, bs.SEM, bs.SEM, bs.SAR], strict=True)]
)
def test_the_density_its_transform_and_its_draws(family, cls):
    data = limited_data(W, family, cls)
    data.loc[3, "y"], (name,) = np.nan, cls.spatial
    model = limited_model(data, W, family, cls, missing="integrate").pymc_model
    z, sigma, beta = (
        point_for(data, family),
        0.8 if "sigma" in model.named_vars else 1.0,
        [0.1, 0.5],
    )
    point = {name: 0.4, "beta": beta, "z": z} | ({} if sigma == 1 else {"sigma": sigma})
    moments = latent_moments(W, np.column_stack([np.ones(25), data.x]), beta, sigma, **{name: 0.4})
    given = probability(family, data.y, z + data.offset * (family == "poisson"))
    exact = stats.multivariate_normal.logpdf(z, *moments) + np.log(np.delete(given, 3)).sum()
    assert plain_logp(model, ["z", "y"])(point) == pytest.approx(exact)

    transform, inputs = model.rvs_to_transforms[model["z"]], model["z"].owner.inputs
    free = model.rvs_to_values[model["z"]].type()
    outputs = transform.backward(free, *inputs), transform.log_jac_det(free, *inputs)
    outputs += (transform.forward(outputs[0], *inputs),)
    fixed = {model[k]: np.array(point[k]) for k in point if k != "z"}
    mapped = pytensor.function(
        [free], outputs, givens=fixed, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    size = 25 - np.sum((data.y > CENSOR[0]) & (data.y < CENSOR[1])) * (family == "tobit")
    x = np.random.default_rng(2).normal(size=size)
    slopes = jacobian(lambda x: mapped(x)[0], x)
    assert mapped(x)[1] == pytest.approx(np.linalg.slogdet(slopes.T @ slopes)[1] / 2, abs=1e-6)
    assert mapped(x)[2] == pytest.approx(x)
    assert np.isfinite(plain_logp(model, ["y"])(point | {"z": mapped(x)[0]}))

    latent, y = pm.draw([model["z"], model["y"]], 200, random_seed=1, mode="FAST_COMPILE")
    assert np.ptp(y) > 0
    shifted = np.delete(latent + data.offset.to_numpy() * (family == "poisson"), 3, 1)
    far = np.abs(shifted) > 8  # The prior is wide, and there even a random outcome follows z.
    assert far.any()
    assert np.mean((y > 0)[far] == (shifted > 0)[far]) > 0.99
    assert family in ("logit", "poisson") or probability(family, y, shifted).all()


@pytest.mark.filterwarnings("ignore:The rows of W have different sums")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_script_has_the_same_posterior(family):
    data = limited_data(W, family)
    if family == "tobit":
        data["y"] = data.y + data.offset.abs() * (data.y > 0)
    keywords = {"censor": (0, None)} if family == "tobit" else {}
    model = limited_model(data, W, family, **keywords)
    more = [data.offset.to_numpy()] * (family == "poisson")
    build = runpy.run_path(ROOT / f"models/sar_{family}.py")[f"sar_{family}"]
    script = build(data.y.to_numpy(), data[["x"]].to_numpy(), model.W, *more)
    start = script.compile_logp(mode="FAST_COMPILE")(script.initial_point())
    assert np.isfinite(start)
    script.rvs_to_initial_values = dict.fromkeys(script.free_RVs)  # PyMC cannot copy them.
    ours, theirs, gaps = plain_logp(model.pymc_model), plain_logp(script), []
    for rho, level, slope, sigma in [(0.4, 0.2, 0.5, 0.8), (-0.3, 2.0, -1.5, 1.3)]:
        z = np.where(data.y > 0, data.y if family == "tobit" else sigma, -(sigma**2))
        shared = {"rho": rho} | ({"sigma": sigma} if family in ("tobit", "poisson") else {})
        own = shared | {"level": level, "beta": [slope]}
        intercept = script.compile_fn(
            script["intercept"],
            inputs=[script[k] for k in ("rho", "level", "beta")],
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )({k: own[k] for k in ("rho", "level", "beta")})
        own |= {"depth": -z[data.y == 0]} if family == "tobit" else {"z": z}
        gaps.append(ours(shared | {"beta": [intercept, slope], "z": z}) - theirs(own))
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-8)


@pytest.mark.xdist_group("limited")
@pytest.mark.filterwarnings("ignore:The rows of W have different sums")
def test_pymc_samples_what_gibbs_does():
    weights = weights_of_kind("nearest", 7)
    model = limited_model(limited_data(weights, "tobit"), weights, "tobit")
    post = model.sample(800, 2, seed=1, sampler="pymc", progressbar=False)
    ours, theirs = model.sample(seed=1).summary(), post.summary()
    assert post.sampler == "pymc"
    assert np.all(
        np.abs(ours["mean"] - theirs["mean"]) < 4 * ours.sd / np.sqrt(theirs.ess_bulk / 1.5)
    )
    assert theirs.sd.to_numpy() == pytest.approx(ours.sd, rel=0.15)
