"""Endogenous covariates, against spreg, a dense joint density and a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesar as bs
from bayesar.draws import by_label
from bayesar.simulate import networks
from tests.cases import FORMULA, WORKFLOW, dataset, endogenous_data, standardise, weights_of_kind
from tests.variant_cases import typical_parameters

QUIET = {"seed": 0, "progressbar": False}
BY_Q = {"x": ["q", "r"]}
W, M = weights_of_kind("nearest", 7), weights_of_kind("distances", 7)
DATA = endogenous_data(W, 0.4, 0.3, M)


@pytest.mark.parametrize(
    ("key", "cls", "robust", "bse"),
    [
        ("sar_2sls_endogenous", bs.SAR, False, "bse"),
        ("sar_2sls_endogenous", bs.SAR, True, "bse_hc0"),
        ("sarar_gmm_het_endogenous", bs.SARAR, True, "bse"),
    ],
)
@pytest.mark.filterwarnings("ignore:The instruments are too weak for this much")
def test_estimates_match_spreg_and_warn_of_a_weak_instrument(key, cls, robust, bse):
    (data, graph), answers = dataset("columbus"), WORKFLOW["columbus"]
    model = cls(
        FORMULA, data.assign(DISCBD=answers["DISCBD"]), graph, instruments={"HOVAL": ["DISCBD"]}
    )
    with pytest.warns(bs.BayesarWarning, match=r"weak for beta\[HOVAL\] \(first-stage F = 3.1,"):
        found = model.estimate(robust=robust)
    assert found.params.drop("sigma2").to_dict() == pytest.approx(answers[key]["params"], 1e-4)
    assert found.bse.drop("sigma2").to_dict() == pytest.approx(answers[key][bse], 1e-4)
    F = answers["sar_2sls_endogenous"]["first_stage_F"]
    assert found.diagnostics().statistic["first_stage_f"] == pytest.approx(F)


def _joint_normal(v, data):
    """The mean and covariance of (x, z, y) under SARAR, with a Durbin term for x."""
    n, identity, zero = len(data), np.eye(len(data)), np.zeros((len(data),) * 2)
    outside = (data - DATA.mean())[["q", "r", "s"]]
    H = outside.join((W @ outside).set_axis(["W q", "W r", "W s"], axis=1)).assign(Intercept=1.0)
    shifts, R = [], identity - v["lam"] * M
    for name in "xz":
        fitted = sum(v[f"pi[{name}:{k}]"] * H[k] for k in H)
        shifts.append(fitted + (identity - v[f"phi[{name}]"] * W) @ np.full(n, DATA[name].mean()))
    A = np.block(
        [
            [identity - v["phi[x]"] * W, zero, zero],
            [zero, identity - v["phi[z]"] * W, zero],
            [
                -R @ (v["beta[x]"] * identity + v["gamma[x]"] * W),
                -v["beta[z]"] * R,
                R @ (identity - v["rho"] * W),
            ],
        ]
    )
    a, b = v["corr[x]"], v["corr[z]"]
    c = a * b + v["partial_corr[x, z]"] * np.sqrt((1 - a * a) * (1 - b * b))
    sds = [v["tau[x]"], v["tau[z]"], v["sigma"]]
    errors = np.kron(np.outer(sds, sds) * [[1, c, a], [c, 1, b], [a, b, 1]], identity)
    spread = np.eye(3 * n)
    spread[: 2 * n, 2 * n :] = np.vstack([v["spillover[x]"] * W, v["spillover[z]"] * W])
    inverse, errors = np.linalg.inv(A), spread @ errors @ spread.T
    constant = R @ np.full(n, v["beta[Intercept]"])
    return inverse @ np.concatenate([*shifts, constant]), inverse @ errors @ inverse.T


def test_the_likelihood_and_the_conditionals_are_those_of_the_dense_joint_normal():
    model = bs.SARAR("y ~ x + z", DATA, W, M, durbin=["x"], instruments={"x": ["q", "r"], "z": "s"})
    variant, observed = model.variant, DATA[["x", "z", "y"]].to_numpy().T.ravel()
    for parameters in typical_parameters(model, 2):
        v = by_label(variant.prior.labels, parameters)
        mean, covariance = _joint_normal(v, DATA)
        pairs = ("rho", W), ("lam", M), ("phi[x]", W), ("phi[z]", W)
        logdets = sum(np.linalg.slogdet(np.eye(49) - v[name] * A)[1] for name, A in pairs)
        expected = stats.multivariate_normal.logpdf(observed, mean, covariance)
        assert variant.likelihood(parameters)[0] + logdets == pytest.approx(expected)

        precision, draw = (
            np.linalg.inv(covariance)[-49:],
            by_label(variant.prior.labels, parameters[None]),
        )
        sds = np.diag(precision[:, -49:]) ** -0.5
        expected = stats.norm.logpdf(precision @ (observed - mean) * sds**2, 0, sds)
        assert variant.outcome(draw).log_conditional(draw)[:, 0] == pytest.approx(expected)


@pytest.mark.parametrize("cls", [bs.OLS, bs.SLX, bs.SAR, bs.SEM, bs.SARAR])
def test_instruments_remove_the_bias(cls):
    A = standardise(networks.lattice(30, queen=True))
    truth = {"rho": 0.4, "lam": 0.3}
    truth = {name: truth[name] for name in cls.spatial}
    data = endogenous_data(A, **truth, phi=0.5)
    truth = pd.Series(truth | {"beta[x]": 1, "beta[z]": -0.5, "sigma2": 1})
    naive, model = cls("y ~ x + z", data, A).estimate(), cls("y ~ x + z", data, A, instruments=BY_Q)
    assert (naive.params - truth)["beta[x]"] > 5 * naive.bse["beta[x]"]
    for found in (model.estimate(), model.estimate(robust=True)):
        assert ((found.params - truth) / found.bse).abs().max() < 3.5
    table = model.sample(500, sampler="metropolis", **QUIET).summary()
    assert ((table["mean"] - truth) / table.sd).abs().max() < 3.5
    assert table.lower["corr[x]"] > 0.3


@pytest.mark.parametrize("cls", [bs.SAR, bs.SEM])
def test_a_smooth_part_of_the_covariate_does_not_bias_the_posterior(cls):
    A, rng = standardise(networks.lattice(30)), np.random.default_rng(0)
    q, z, e, smooth, v = rng.normal(size=(5, 900))
    x = q + 0.8 * e + 0.5 * np.linalg.solve(np.eye(900) - 0.9 * A, smooth) + 0.3 * v
    inverse, mean = np.linalg.inv(np.eye(900) - 0.4 * A), 1 + x + z
    y = inverse @ (mean + e) if cls is bs.SAR else mean + inverse @ e
    model = cls("y ~ x + z", {"y": y, "x": x, "z": z, "q": q}, A, instruments={"x": "q"})
    row = model.sample(500, sampler="metropolis", **QUIET).summary().loc[cls.spatial[0]]
    assert row["mean"] == pytest.approx(0.4, abs=3 * row.sd)


def test_draws_given_the_covariates_have_the_conditional_covariance():
    variant = bs.SAR(
        "y ~ x + z", DATA.assign(w=1 + DATA.s**2), W, instruments=BY_Q, case_weights="w"
    ).variant
    point = by_label(variant.prior.labels, variant.sampler.start[0]) | {"spillover[x]": 1.0}
    draws = {label: np.full(4000, value) for label, value in point.items()}
    covariance = variant.outcome(draws).covariance(draws)
    noise = covariance.draw(np.random.default_rng(0))
    scaled = np.sqrt(1 + DATA.s.to_numpy()[:, None] ** 2)
    product = covariance.solve(noise) / scaled @ (noise * scaled).T / 4000
    assert product == pytest.approx(np.eye(49), abs=6 / np.sqrt(4000))


def test_instruments_that_cannot_tell_two_covariates_apart_are_called_weak():
    A = standardise(networks.lattice(20))
    data = endogenous_data(A).eval("twin = x + 0.3 * z")
    with pytest.warns(bs.BayesarWarning, match="weak for beta"):
        found = bs.OLS("y ~ x + twin", data, A, instruments={"x": "q", "twin": "r"}).estimate()
    tests = found.diagnostics()
    assert tests.statistic["conditional_f"] < 10 < tests.statistic["first_stage_f"]
    assert "the instruments are weak" in tests.attrs["notes"][1]
    assert (
        bs.table({"IV": found}).to_frame().IV["First-stage F"]
        == f"{tests.statistic['conditional_f']:.1f}"
    )


def test_a_scenario_has_the_causal_effect_and_a_gap_uses_the_first_stage():
    A = standardise(networks.lattice(30))
    data = endogenous_data(A)
    post = bs.OLS("y ~ x + z", data, A, instruments=BY_Q).sample(500, sampler="metropolis", **QUIET)
    means = post.summary()["mean"]

    def effect(table):
        before, after = (
            post.predict(table.assign(x=table.x + k * table.y.isna()), A) for k in (0, 1)
        )
        return (after - before)["mean"].mean()

    assert effect(data.assign(y=np.nan)) == pytest.approx(means["beta[x]"], 1e-6)
    assert effect(data.assign(y=data.y.mask(data.index < 5))) == pytest.approx(1 + 0.6, abs=0.1)
    assert post.resid.std() == pytest.approx(means["sigma"], 0.01)


def test_a_posterior_far_from_2sls_is_flagged():
    priors = {"corr": "Normal(0, 0.01)"}  # It denies the endogeneity.
    A = standardise(networks.lattice(30))
    model = bs.OLS("y ~ x + z", endogenous_data(A), A, instruments=BY_Q, priors=priors)
    with pytest.warns(bs.BayesarWarning, match="further from the 2sls estimate"):
        model.sample(500, sampler="metropolis", **QUIET)


def test_every_term_of_a_named_variable_is_endogenous():
    keywords = {"durbin": ["x"], "instruments": {"I(x ** 2)": ["q", "r", "I(q**2)", "q:z"]}}
    model = bs.SAR("y ~ x * z + I(x**2)", DATA, W, **keywords)
    assert set(model.variant.problem.endogenous) == {
        "beta[x]",
        "beta[I(x ** 2)]",
        "beta[x:z]",
        "gamma[x]",
    }


@pytest.mark.filterwarnings("ignore:The instruments")
def test_what_would_ignore_the_endogeneity_refuses():
    model = bs.SAR("y ~ x + z", DATA, W, instruments=BY_Q)
    assert model.methods == ("2sls",)
    for method in set(bs.SAR.methods) - {"2sls"}:
        with pytest.raises(bs.InputError, match=r"would ignore the endogeneity.*Use '2sls'"):
            model.estimate(method)
    with pytest.raises(bs.InputError, match="no log-likelihood"):
        _ = model.estimate().aic


@pytest.mark.parametrize(
    ("instruments", "words"),
    [
        (["q"], "must be a dict"),
        ({"x": []}, "at least one instrument"),
        ({"xx": "q"}, "Did you mean 'x'"),
        ({"x": "qq"}, "In instruments=: Unknown column 'qq'"),
        ({"x": "z"}, "repeats the exogenous covariates"),
        ({"x": ["q", "r - q"]}, "within I"),
        ({"x": "y"}, "in the outcome"),
        ({"x": "I(x**2)"}, "is endogenous, so it cannot"),
        ({"x": "q", "z": "q"}, "only 1 outside"),
        ({"x": "copy"}, "fit 'x' exactly"),
    ],
)
def test_bad_input_is_named(instruments, words):
    with pytest.raises(bs.InputError, match=words):
        bs.SAR("y ~ x + z", DATA.assign(copy=2 * DATA.x), W, instruments=instruments)
