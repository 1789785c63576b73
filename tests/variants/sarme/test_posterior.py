"""SARME's posterior against the dense joint normal distribution, and the plain script."""

import runpy

import numpy as np
import pandas as pd
import pytensor
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import bayesar as bs
from bayesar.draws import by_label
from bayesar.simulate import networks
from bayesar.variants.sarme.true_covariates import latent_moments
from tests.cases import (
    ROOT,
    assert_moments,
    model_of,
    standardise,
    weights_of_kind,
)
from tests.latent_cases import ERRORS, joint_normal, latent_data
from tests.variant_cases import plain_logp, pymc_point, typical_parameters

W = weights_of_kind("nearest", 6)
DATA, N = latent_data(W), len(W)
SEEN = DATA[["u", "v"]].to_numpy()
VALIDATED = DATA.u_true.notna().to_numpy()[:, None]
TRUE = {"u": "u_true", "v": "v_true"}


def Delta(values):
    sd = np.array([values["error_sd[u]"], values["error_sd[v]"]])
    return np.outer(sd, sd) * np.where(np.eye(2), 1, values.get("error_corr[u:v]", 0))


def shifted(values):
    return SEEN - [values["shift[u]"], values["shift[v]"]]


# The source; and from the parameters, the covariates as seen and each unit's error covariance.
CASES = {
    "known": (bs.KnownError(["u", "v"], cov=ERRORS), lambda _: (SEEN, [ERRORS] * N)),
    "by unit": (
        bs.KnownError(["u", "v"], cov=DATA.sd.to_numpy()[:, None, None] * ERRORS),
        lambda _: (SEEN, DATA.sd.to_numpy()[:, None, None] * ERRORS),
    ),
    "prior": (
        bs.ErrorPrior({"u": "LogNormal(-0.6, 0.2)", "v": "Uniform(0.3, 0.5)"}),
        lambda values: (SEEN, [Delta(values)] * N),
    ),
    "replicates": (
        bs.Replicates({name: [f"{name}_{k}" for k in (1, 2, 3)] for name in "uv"}),
        lambda values: (
            np.column_stack([DATA.filter(regex=rf"{name}_\d").mean(axis=1) for name in "uv"]),
            Delta(values) / (2 + DATA.u_3.notna().to_numpy()[:, None, None]),
        ),
    ),
    "external": (
        bs.Validation(TRUE, latent_data(W, seed=1), bias=True),
        lambda values: (shifted(values), [Delta(values)] * N),
    ),
    "internal": (
        bs.Validation(TRUE, bias=True),
        lambda values: (
            np.where(VALIDATED, DATA[["u_true", "v_true"]], shifted(values)),
            Delta(values) * ~VALIDATED[..., None],
        ),
    ),
}


def integrated_logp(model, parameters, names):
    """The log-density of these variables of the PyMC model, with any latent values integrated out.
    It is quadratic in those, so its gradient gives that integral exactly."""
    graph, size = model.pymc_model, len(model.variant.prior.labels)
    point = pymc_point(model, parameters[:size])
    if "noise" not in graph.named_vars:
        return plain_logp(graph, names)(point)
    graph = remove_value_transforms(graph)
    logp = graph.logp([graph[name] for name in [*names, "noise"]])
    outputs = [logp, pytensor.grad(logp, graph.rvs_to_values[graph["noise"]]).ravel()]
    at = graph.compile_fn(
        outputs, inputs=graph.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    value, slope = at(point | {"noise": np.zeros((N, 2))})
    curvature = slope - [at(point | {"noise": unit.reshape(N, 2)})[1] for unit in np.eye(2 * N)]
    value += slope @ np.linalg.solve(curvature, slope) / 2
    return value - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2


def values_of(model, parameters):
    labels = model.variant.prior.labels
    return by_label(labels, parameters[: len(labels)])


@pytest.mark.parametrize(
    ("case", "exposure"),
    [*((case, "spatial") for case in CASES), ("known", "independent"), ("internal", "independent")],
)
def test_the_likelihood_and_the_latents_are_those_of_the_joint_normal(case, exposure):
    errors, dense = CASES[case]
    model = bs.SARME("y ~ u + v + x", DATA, W, errors, exposure)
    (parameters,) = typical_parameters(model, 1)
    values = values_of(model, parameters)
    seen, covariances = dense(values)
    mean, V, observed = joint_normal(DATA, W, values, seen, np.array(covariances))
    true, rest = slice(2 * N), slice(2 * N, None)
    expected = stats.multivariate_normal.logpdf(observed, mean[rest], V[rest, rest])
    expected += np.linalg.slogdet(np.eye(N) - values["rho"] * W)[1]
    assert integrated_logp(model, parameters, ["measured", "y"]) == pytest.approx(
        expected, abs=1e-6
    )

    gain = np.linalg.solve(V[rest, rest], V[rest, true]).T
    sds = np.sqrt(np.diag(V[true, true] - gain @ V[rest, true]).clip(0))
    repeated = {label: np.full(2000, value) for label, value in values.items()}
    found = latent_moments(model.variant.exposure, repeated, np.random.default_rng(0))
    np.testing.assert_allclose(
        found[0].T.ravel(), mean[true] + gain @ (observed - mean[rest]), atol=1e-5
    )
    np.testing.assert_allclose(found[1].T.ravel(), sds, rtol=4 / np.sqrt(4000), atol=1e-6)


def test_the_priors_and_the_validation_sample_enter_as_documented():
    outside = latent_data(W, seed=1)
    errors = (outside[["u", "v"]] - outside[["u_true", "v_true"]].to_numpy()).dropna()
    constants = ["beta[Intercept]", "alpha[u:Intercept]", "alpha[v:Intercept]"]
    priors = dict.fromkeys(["beta", "alpha", *constants], "flat")
    priors |= {"sigma": "Gamma(3, 2)", "tau": "LogNormal(0, 1)", "kappa[u]": "Beta(2, 2)"}
    model = bs.SARME("y ~ u + v + x", DATA, W, CASES["external"][0], priors=priors)
    others = [v.name for v in model.pymc_model.basic_RVs if v.name not in ("measured", "y")]
    logp, gaps = plain_logp(model.pymc_model, others), []
    for parameters in typical_parameters(model, 4):
        v = values_of(model, parameters)
        expected = stats.gamma.logpdf(v["sigma"], 3, 0, 0.5) + stats.beta.logpdf(
            v["kappa[u]"], 2, 2
        )
        for name in "uv":
            expected += stats.lognorm.logpdf(v[f"tau[{name}]"], 1) - np.log(v[f"error_sd[{name}]"])
        expected += np.log((1 - v["tau_corr[u:v]"] ** 2) * (1 - v["error_corr[u:v]"] ** 2))
        shift = [v["shift[u]"], v["shift[v]"]]
        expected += stats.multivariate_normal.logpdf(errors, shift, Delta(v)).sum()
        gaps.append(logp(pymc_point(model, parameters)) - expected)
    assert np.ptp(gaps) < 1e-5


def test_the_script_which_samples_the_latents_has_the_same_posterior():
    model = bs.SARME("y ~ u + x", DATA, W, bs.KnownError({"u": 0.5}))
    build = runpy.run_path(ROOT / "models/sar_measurement_error.py")["sar_measurement_error"]
    script = build(DATA.y.to_numpy(), DATA.u.to_numpy(), 0.5, DATA[["x"]].to_numpy(), model.W)
    plain, ours, gaps = plain_logp(script), plain_logp(model.pymc_model), []
    for parameters in typical_parameters(model, 4):
        v = values_of(model, parameters)
        beta = np.array([v["beta[u]"], v["beta[x]"]])
        mean, V, observed = joint_normal(DATA, W, v, SEEN[:, :1], np.full((N, 1, 1), 0.25), ["u"])
        gain = np.linalg.solve(V[N:, N:], V[N:, :N]).T
        point = {"rho": v["rho"], "sigma": v["sigma"], "kappa": v["kappa[u]"], "tau": v["tau[u]"]}
        point |= {"beta": beta, "level": v["beta[Intercept]"] + DATA[["u", "x"]].mean() @ beta}
        point |= {"mean": v["alpha[u:Intercept]"], "alpha": v["alpha[u:x]"][None]}
        point["true"] = mean[:N] + gain @ (observed - mean[N:])
        marginal = plain(point) + np.linalg.slogdet(V[:N, :N] - gain @ V[N:, :N])[1] / 2
        gaps.append(ours(pymc_point(model, parameters)) - marginal)
    assert np.ptp(gaps) < 1e-5


@pytest.mark.once
def test_integrating_by_eigenvalues_or_quadrature_and_sampling_the_latents_agree():
    links = networks.lattice(16)
    data = latent_data(standardise(links)).assign(sd=lambda f: 0.55 + 1e-9 * f.sd)
    posts = [
        bs.SARME("y ~ u + x", data, links, bs.KnownError({"u": sd}), logdet=logdet).sample(
            seed=1, progressbar=False
        )
        for sd, logdet in ((0.55, "auto"), (0.55, "trace"), ("sd", "auto"))
    ]
    assert "lanczos" in posts[1].accuracy.method
    assert "noise" in posts[2].model.pymc_model.named_vars
    for post in posts[1:]:
        assert_moments(post, posts[0].summary())
    assert "around the me_qmle" in " ".join(posts[0].summary().attrs["notes"])
    table = posts[0].compare_estimates(["me_qmle", "qmle"]).loc["beta[u]"]
    assert table.qmle_distance < -1 < table.me_qmle_distance < 1
    latent = posts[0].latent().loc["u"]
    assert ((latent["mean"] - data.u_true) / latent.sd).std() == pytest.approx(1, abs=0.3)


def test_with_zero_error_the_posterior_is_sars():
    zero = model_of("columbus", bs.SARME, errors=bs.KnownError({"INC": 0}))
    ours, plain = (m.sample(seed=1, sampler="direct") for m in (zero, model_of("columbus")))
    pd.testing.assert_frame_equal(ours.summary(), plain.summary())
    np.testing.assert_array_equal(ours.latent().lower, bs.datasets.columbus()[0].INC)
    with pytest.raises(bs.InputError, match="no latent covariates"):
        plain.latent()
