"""Case weights, a regression for the variance, and robust estimates, against dense computations."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesar as bs
from bayesar.simulate import networks
from tests.cases import (
    WORKFLOW,
    assert_moments,
    jacobian,
    model_of,
    standardise,
    weights_of_kind,
)

QUIET = {"seed": 0, "progressbar": False}
W, M = weights_of_kind("nearest"), weights_of_kind("distances")
n = len(W)


def _data(W=W, M=M, seed=0):
    rng, n = np.random.default_rng(seed), len(W)
    x, z, w = rng.normal(size=n), rng.normal(size=n), rng.lognormal(3, 1, n)
    u = np.linalg.solve(np.eye(n) - 0.3 * M, 4 * rng.normal(size=n) * np.exp(0.4 * z) / np.sqrt(w))
    y = np.linalg.solve(np.eye(n) - 0.4 * W, 2 + 2 * x + u)
    return pd.DataFrame({"y": y, "x": x, "z": z, "w": w})


DATA = _data()
X = np.column_stack([np.ones(n), DATA.x])


def _normal(values, data=DATA, W=W, M=M):
    """The mean and the covariance of y under these parameters, by label."""
    get, n = lambda label: values.get(label, 0.0), len(data)
    S, R = np.eye(n) - get("rho") * W, np.eye(n) - get("lam") * M
    mean = np.linalg.solve(S, get("beta[Intercept]") + get("beta[x]") * data.x.to_numpy())
    variances = values["sigma2"] / data.w * np.exp(2 * get("delta[z]") * (data.z - DATA.z.mean()))
    root = np.linalg.inv(R @ S) * np.sqrt(variances.to_numpy())
    return mean, root @ root.T


def _model(cls, **keywords):
    weights = {bs.SARAR: (W, M), bs.SEM: (M,)}.get(cls, (W,))
    return cls("y ~ x", DATA, *weights, case_weights="w", **keywords)


@pytest.mark.parametrize("variance", [None, "z"])
@pytest.mark.parametrize("cls", [bs.OLS, bs.SAR, bs.SEM, bs.SARAR])
def test_the_estimate_maximises_the_dense_likelihood_and_has_its_information(cls, variance):
    found = _model(cls, variance=variance).estimate()
    labels, at = found.params.index, found.params.to_numpy()

    def normal(x):
        return _normal(dict(zip(labels, x, strict=True)))

    def height(x):
        return stats.multivariate_normal.logpdf(DATA.y, *normal(x))

    assert found.llf == pytest.approx(height(at))
    assert jacobian(lambda x: np.array([height(x)]), at)[0] * found.bse.to_numpy() == pytest.approx(
        0, abs=1e-3
    )
    precision = np.linalg.inv(normal(at)[1])
    means = jacobian(lambda x: normal(x)[0], at)
    changes = precision @ jacobian(lambda x: normal(x)[1].ravel(), at).T.reshape(-1, n, n)
    information = means.T @ precision @ means + np.einsum("aij,bji->ab", changes, changes) / 2
    expected, own = np.linalg.inv(information), found.cov_params().to_numpy()
    if found.cov_type == "classical":
        expected, own = expected[:2, :2] * n / (n - 2), own[:2, :2]
    assert own == pytest.approx(expected, rel=1e-4, abs=1e-8)


@pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")
@pytest.mark.parametrize(
    ("cls", "method"),
    [(cls, method) for cls in (bs.SAR, bs.SEM, bs.SARAR) for method in cls.methods],
)
def test_every_method_allows_for_case_weights_or_refuses(cls, method):
    """Its error is of the size of the weighted QMLE's, which is a tenth of the unweighted one's."""
    A = standardise(networks.lattice(20, queen=True))
    rng, x = np.random.default_rng(0), np.random.default_rng(1).normal(size=400)
    w = np.where(np.arange(400) % 7 == 0, 1e-3, 1.0)
    u = np.linalg.solve(np.eye(400) - 0.3 * ("lam" in cls.spatial) * A, rng.normal(0, w**-0.5))
    y = np.linalg.solve(np.eye(400) - 0.4 * ("rho" in cls.spatial) * A, 2 + 2 * x + u)
    model = cls("y ~ x", pd.DataFrame({"y": y, "x": x, "w": w}), A, case_weights="w")
    if method not in ("qmle", "2sls", "gs2sls"):
        with pytest.raises(bs.InputError, match="cannot serve with case_weights="):
            model.estimate(method)
        return
    found, best = model.estimate(method), model.estimate()
    truth = pd.Series({"rho": 0.4, "lam": 0.3, "beta[x]": 2, "sigma2": 1})
    assert ((found.params - truth) / found.bse).abs().max() < 4
    assert found.bse["beta[x]"] < 3 * best.bse["beta[x]"]


def test_the_scale_of_the_weights_changes_only_sigma():
    posts = [
        bs.SAR("y ~ x", DATA, W, case_weights=DATA.w * scale).sample(sampler="direct", **QUIET)
        for scale in (1, 1e6)
    ]
    ratios = posts[1].summary()["mean"] / posts[0].summary()["mean"]
    assert ratios.tolist() == pytest.approx([1, 1, 1, 1e3, 1e6], 1e-4)
    assert posts[1].log_evidence() == pytest.approx(posts[0].log_evidence(), abs=1e-4)


@pytest.mark.parametrize(("variance", "sampler"), [(None, "direct"), (None, "nuts"), ("z", "nuts")])
def test_the_posterior_matches_quadrature(variance, sampler):
    """Under flat priors the coefficients and sigma integrate out, which leaves rho and delta."""
    priors = dict.fromkeys(["beta", "beta[Intercept]", "sigma"], "flat")
    priors |= {"delta": "Normal(0, 0.5)"} if variance else {}
    post = _model(bs.SAR, variance=variance, priors=priors).sample(sampler=sampler, **QUIET)
    rho, delta = (
        np.linspace(-0.2, 0.95, 200),
        np.linspace(-0.2, 1.1, 99) if variance else np.zeros(1),
    )
    heights, variances = np.empty((2, len(rho), len(delta)))
    for j, value in enumerate(delta):
        d = (np.sqrt(DATA.w) * np.exp(-value * (DATA.z - DATA.z.mean()))).to_numpy()[:, None]
        Q, U = np.linalg.qr(d * X)
        outcomes = d * (DATA.y.to_numpy()[:, None] - np.outer(W @ DATA.y, rho))
        squares = np.sum((outcomes - Q @ (Q.T @ outcomes)) ** 2, axis=0)
        variances[:, j] = squares / (n - 4)  # The mean of sigma2 given rho and delta.
        heights[:, j] = -(n - 2) / 2 * np.log(squares) - np.linalg.slogdet(U)[1] - 2 * value**2
    logdets = np.array([np.linalg.slogdet(np.eye(n) - value * W)[1] for value in rho])
    mass, expected = special.softmax(heights + logdets[:, None]), {}
    for label, x, weights in (
        ("rho", rho, mass.sum(axis=1)),
        ("delta[z]", delta, mass.sum(axis=0)),
    ):
        if len(x) > 1:
            expected[label] = {"mean": weights @ x, "sd": np.sqrt(weights @ (x - weights @ x) ** 2)}
    mean, square = np.sum(mass * variances), np.sum(mass * variances**2) * (n - 4) / (n - 6)
    assert_moments(post, expected | {"sigma2": {"mean": mean, "sd": np.sqrt(square - mean**2)}})


@pytest.mark.parametrize("variance", [None, "z"])
def test_conditional_densities_and_predictions_are_those_of_the_dense_normal(variance):
    model = _model(bs.SARAR, variance=variance)
    post = model.sample(400, sampler="metropolis", **QUIET)
    draw = {label: values[0] for label, values in post._sampled.draws.items()}
    mean, covariance = _normal(draw)
    precision = np.linalg.inv(covariance)
    sds = np.diag(precision) ** -0.5
    expected = stats.norm.logpdf(precision @ (DATA.y - mean) * sds**2, 0, sds)
    assert post.log_likelihood().values[0, 0] == pytest.approx(expected)

    found, new = model.estimate(), np.arange(n) % 9 == 1
    changed = DATA.assign(z=DATA.z + new, w=DATA.w / (1 + 3 * new))
    mean, covariance = _normal(found.params, changed)
    slopes = covariance[np.ix_(new, ~new)] @ np.linalg.inv(covariance[np.ix_(~new, ~new)])
    sds = np.sqrt(np.diag(covariance[np.ix_(new, new)] - slopes @ covariance[np.ix_(~new, new)]))
    predicted = found.predict(changed.assign(y=DATA.y.mask(new)), W, M)
    assert predicted["mean"].tolist() == pytest.approx(
        mean[new] + slopes @ (DATA.y - mean)[~new], 1e-5
    )
    assert np.all(
        (sds < predicted.sd) & (predicted.sd < 1.2 * sds)
    )  # The estimate's error adds a little.


@pytest.mark.parametrize("name", WORKFLOW)
@pytest.mark.parametrize(
    ("key", "cls", "method"),
    [
        ("sar_2sls_hc0", bs.SAR, "2sls"),
        ("sarar_gmm_het", bs.SARAR, "gs2sls"),
        ("sem_gmm_het", bs.SEM, "gs2sls"),
    ],
)
@pytest.mark.filterwarnings("ignore:The instruments are too weak")
def test_robust_estimates_match_the_peers(name, key, cls, method):
    found, theirs = model_of(name, cls).estimate(method, robust=True), WORKFLOW[name][key]
    assert found.params.drop("sigma2").to_dict() == pytest.approx(theirs["params"], 1e-4)
    assert found.bse.drop("sigma2").to_dict() == pytest.approx(theirs["bse"], 1e-4)
    assert "robust to heteroskedasticity" in repr(found.summary())


def test_gs2sls_for_the_error_model_matches_spreg_and_has_the_error_of_its_moments():
    spreg, model = pytest.importorskip("spreg"), model_of("boston", bs.SEM)
    from libpysal.weights import WSP

    inputs, found = model.variant.inputs, model.estimate("gs2sls")
    w = WSP(model.W).to_W(silence_warnings=True)
    theirs = spreg.GM_Error(inputs.y[:, None], inputs.X[:, 1:], w=w)
    assert found.params[:-1].tolist() == pytest.approx(np.roll(theirs.betas.ravel(), 1), 1e-4)
    assert found.bse[1:-1].tolist() == pytest.approx(theirs.std_err, 5e-3)
    A, rng = standardise(networks.lattice(12)), np.random.default_rng(0)
    root, x = np.linalg.inv(np.eye(144) - 0.5 * A), rng.normal(size=144)
    fits = [
        bs.SEM("y ~ x", {"y": x + root @ rng.normal(size=144), "x": x}, A).estimate("gs2sls")
        for _ in range(100)
    ]
    ratio = np.mean([fit.bse["lam"] for fit in fits]) / np.std([fit.params["lam"] for fit in fits])
    assert ratio == pytest.approx(1, abs=3 / np.sqrt(200))


def test_variance_that_falls_with_the_degree_is_noticed_and_cured():
    rng, sizes = np.random.default_rng(0), np.tile([3, 12], 30)
    group, degree = np.repeat(np.arange(60), sizes), np.repeat(sizes - 1, sizes)
    A = standardise((group[:, None] == group) - np.eye(450))
    x = rng.normal(size=450)
    y = np.linalg.solve(np.eye(450) - 0.4 * A, 1 + x + rng.normal(0, 2 / np.sqrt(degree)))
    data = pd.DataFrame({"y": y, "x": x, "degree": degree})
    for keywords in ({}, {"case_weights": "degree"}, {"variance": "np.log(degree)"}):
        model = bs.SAR("y ~ x", data, A, **keywords)
        post = model.sample(500, sampler="metropolis", **QUIET)
        for table in (model.estimate().summary(), post.summary(), post.check()):
            notes = " ".join(table.attrs["notes"])
            assert ("by case_weights= or model them by variance=" in notes) == (not keywords)
    few = bs.SEM("y ~ x", data[group < 8], A[:60, :60]).estimate("gs2sls", robust=True)
    assert "pairs of neighbours, so its interval may be too short" in repr(few.summary())
    assert "changes with" not in repr(
        bs.SAR("y ~ x", data, A).estimate("2sls", robust=True).summary()
    )


def test_the_sandwich_says_that_it_is_not_robust():
    found = model_of("columbus").estimate(cov="sandwich")
    assert found.cov_type == "sandwich"
    assert "not robust to heteroskedasticity" in repr(found.summary())
    with pytest.raises(bs.InputError, match="Use the method '2sls' or 'root'"):
        model_of("columbus").estimate(robust=True)


def test_a_variance_that_can_go_to_zero_has_no_estimate():
    model = bs.OLS("y ~ x + lone", DATA.assign(lone=np.arange(n) == 3), W, variance="lone")
    with pytest.raises(bs.InputError, match="no maximum"):
        model.estimate()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"case_weights": "ww"}, "Did you mean 'w'"),
        ({"case_weights": "z"}, "zero or negative in rows"),
        ({"case_weights": np.ones(3)}, "one number for each"),
        ({"case_weights": DATA.w.sort_values()}, "another index"),
        ({"case_weights": "gaps"}, "'gaps' in rows 2"),
        ({"case_weights": np.append(np.nan, np.ones(n - 1))}, "'case_weights' in rows 0"),
        ({"case_weights": "g"}, "must be numbers"),
        ({"variance": "y"}, "in the outcome"),
        ({"variance": "zz"}, "In variance=: Unknown column 'zz'"),
        ({"variance": "z + I(2 * z)"}, "collinear"),
        ({"variance": "0 + g"}, "collinear"),
        ({"variance": "1 / w"}, "within I"),
        ({"variance": "z + np.log(w)**2"}, "within I"),
        ({"variance": "1"}, "names no column"),
        ({"variance": "y ~ z"}, "right side of a formula"),
        ({"variance": "np.log(z)"}, "NaN in rows"),
    ],
)
def test_bad_input_is_named(keywords, words):
    data = DATA.assign(gaps=DATA.w.mask(DATA.index == 2), g=np.resize(["a", "b"], n))
    with pytest.raises(bs.InputError, match=words):
        bs.SAR("y ~ x", data, W, **keywords)


def test_doubtful_input_is_warned_of():
    with pytest.warns(bs.BayesarWarning, match="outcome's own column"):
        bs.OLS("np.log(w) ~ x", DATA, W, case_weights="w")
    with pytest.warns(bs.BayesarWarning, match="that power was left out"):
        bs.OLS("y ~ x + x**2", DATA, W)
    bs.OLS("I(y / w) ~ (x + z)**2 + I(x**2)", DATA, W, case_weights="w", variance="np.log(1 / w)")
    with pytest.warns(bs.BayesarWarning, match="Rows dropped"):
        model = bs.OLS("y ~ x", DATA, W, case_weights=DATA.w.mask(DATA.index == 2), missing="drop")
    assert model.estimate().nobs == n - 1
