"""`missing="integrate"`, against the dense marginal density of the observed outcomes."""

import pickle
from functools import cache

import arviz
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import optimize, special, stats

import bayesar as bs
from bayesar.simulate import networks
from tests.analysis_cases import each_draw
from tests.cases import assert_moments, jacobian, simulate, standardise
from tests.variant_cases import plain_logp, pymc_point, typical_parameters

QUIET = {"progressbar": False}
W = standardise(networks.lattice(8))
M = standardise(networks.nearest_neighbours(64, 5, np.random.default_rng(0)))
GAPS = {
    "random": np.random.default_rng(1).random(64) < 0.3,
    "block": np.arange(64) >= 40,
}
KINDS = {"sar": (bs.SAR, 0.6, 0), "sem": (bs.SEM, 0, 0.6), "sarar": (bs.SARAR, 0.5, 0.3)}


class Dense:
    """A model with Durbin terms and a large mean, and its density from dense matrices."""

    def __init__(self, kind, gaps="random", **keywords):
        cls, rho, lam = KINDS[kind]
        self.M, self.seen = M if kind == "sarar" else W, ~GAPS[gaps]
        data = simulate(W, rho, lam, self.M).drop(columns="z")
        self.y, self.X = data.y.to_numpy() + 500, np.column_stack([np.ones(64), data.x, W @ data.x])
        self.data = data.assign(y=np.where(self.seen, self.y, np.nan))
        weights = (W, M) if kind == "sarar" else (W,)
        self.model = cls("y ~ x", self.data, *weights, durbin=True, missing="integrate", **keywords)
        self.labels = self.model.variant.inputs.labels

    def moments(self, v):
        inverse = np.linalg.inv(np.eye(64) - v.get("rho", 0) * W)
        root = inverse @ np.linalg.inv(np.eye(64) - v.get("lam", 0) * self.M)
        return inverse @ self.X, root @ root.T

    def normal(self, v):
        design, covariance = self.moments(v)
        return design @ [v[k] for k in self.labels], v["sigma2"] * covariance

    def log_likelihood(self, v):
        (mean, covariance), seen = self.normal(v), self.seen
        return stats.multivariate_normal.logpdf(self.y[seen], mean[seen], covariance[seen][:, seen])

    def whitened(self, v):
        """The observed design and outcomes with independent errors, and their log-Jacobian."""
        (design, covariance), seen = self.moments(v), self.seen
        root = np.linalg.cholesky(covariance[seen][:, seen])
        both = np.linalg.solve(root, np.column_stack([design, self.y])[seen])
        return both[:, :-1], both[:, -1], -np.log(np.diag(root)).sum()


@cache
def posterior(kind):
    case = Dense(kind)
    return case, case.model.sample(300, seed=0, sampler="direct", **QUIET)


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_is_the_dense_maximum_with_its_observed_information(kind, gaps):
    case = Dense(kind, gaps)
    found = case.model.estimate()
    root, labels = np.linalg.cholesky(found.cov_params()), found.params.index

    def dense(z):
        return np.array(
            [case.log_likelihood(dict(zip(labels, found.params + root @ z, strict=True)))]
        )

    zero = np.zeros(len(root))
    # The table aims at 1e-6 with one spatial parameter, and at 1e-4 with two.
    assert found.llf == pytest.approx(dense(zero)[0], abs=1e-4 if kind == "sarar" else 1e-6)
    assert jacobian(dense, zero, 1e-3)[0] == pytest.approx(zero, abs=1e-3)
    hessian = jacobian(lambda z: jacobian(dense, z, 1e-3)[0], zero, 1e-3)
    assert -hessian == pytest.approx(np.eye(len(root)), abs=5e-3)
    assert list(found.resid.notna()) == list(case.seen)


@pytest.mark.parametrize(
    ("kind", "gaps", "sampler"),
    [
        ("sar", "random", "nuts"),
        ("sar", "block", "direct"),
        ("sem", "block", "direct"),
        ("sarar", "random", "direct"),
        ("sarar", "random", "nuts"),
    ],
)
def test_the_flat_posterior_matches_quadrature(kind, gaps, sampler):
    case = Dense(kind, gaps, priors="flat")
    grid, spatial = np.linspace(-1, 1, 101 if kind == "sarar" else 801)[1::2], case.model.spatial
    rows, freedom = [], case.seen.sum() - 3
    for point in np.stack(np.meshgrid(*[grid] * len(spatial)), -1).reshape(-1, len(spatial)):
        X, y, log_jacobian = case.whitened(dict(zip(spatial, point, strict=True)))
        beta, (squares,) = np.linalg.lstsq(X, y)[:2]
        height = log_jacobian - np.linalg.slogdet(X.T @ X)[1] / 2 - freedom / 2 * np.log(squares)
        variance = squares / (freedom - 2) * np.linalg.inv(X.T @ X)[1, 1]
        rows.append([height, *point, beta[1], *point**2, beta[1] ** 2 + variance])
    means, squares = np.split(special.softmax(np.array(rows)[:, 0]) @ np.array(rows)[:, 1:], 2)
    expected = pd.DataFrame(
        {"mean": means, "sd": (squares - means**2) ** 0.5}, [*spatial, "beta[x]"]
    )
    post = case.model.sample(seed=0, sampler=sampler, target_accept=0.95, **QUIET)
    assert post.sampler == sampler
    assert_moments(post, expected)


def test_the_evidence_matches_quadrature():
    priors = {"beta": "Normal(0, 2)", "gamma": "Normal(0, 2)", "sigma": "LogNormal(0, 0.5)"}
    case = Dense("sar", priors=priors | {"beta[Intercept]": "Normal(0, 300)"})
    sigma, terms = np.exp(np.linspace(-1, 1, 101)), []
    for rho in np.linspace(-1, 1, 401)[1::2]:
        X, y, log_jacobian = case.whitened({"rho": rho})
        values, vectors = np.linalg.eigh(X * [300**2, 4, 4] @ X.T)
        sds = np.sqrt(values.clip(0) + sigma[:, None] ** 2)
        terms.append(stats.norm.logpdf(y @ vectors, 0, sds).sum(axis=1) + log_jacobian)
    expected = special.logsumexp(terms + stats.norm.logpdf(np.log(sigma), 0, 0.5), b=0.02 / 200)
    post = case.model.sample(seed=0, sampler="direct", **QUIET)
    assert post.log_evidence() == pytest.approx(expected, abs=1e-3)
    bridged = post.log_evidence("bridge")
    assert bridged == pytest.approx(expected, abs=4 * bridged.error)


@pytest.mark.parametrize("kind", KINDS)
def test_conditional_densities_and_predictions_match_dense_conditioning(kind):
    case, post = posterior(kind)
    seen, densities, means, variances = case.seen, [], [], []
    for v in each_draw(post):
        mean, covariance = case.normal(v)
        precision = np.linalg.inv(covariance[seen][:, seen])
        g, diagonal = precision @ (case.y - mean)[seen], np.diag(precision)
        densities.append(stats.norm.logpdf(g / diagonal, 0, diagonal**-0.5))
        cross = covariance[~seen][:, seen]
        means.append(mean[~seen] + cross @ g)
        variances.append(np.diag(covariance)[~seen] - np.diag(cross @ precision @ cross.T))
    found = post.log_likelihood()
    assert list(found.unit) == list(np.flatnonzero(seen))
    assert found.values.reshape(-1, seen.sum()) == pytest.approx(np.array(densities), abs=1e-3)
    predicted = post.predict()
    assert list(predicted.index) == list(np.flatnonzero(~seen))
    assert predicted["mean"].values == pytest.approx(np.mean(means, axis=0), abs=1e-2)
    sds = np.sqrt(np.var(means, axis=0) + np.mean(variances, axis=0))
    assert predicted.sd.values == pytest.approx(sds, rel=0.05)


@pytest.mark.filterwarnings("ignore:LOO is unreliable", "ignore:Estimated shape")
def test_all_that_follows_a_fit(tmp_path):
    case, post = posterior("sar")
    post.save(tmp_path / "fit.nc")
    for copy in (bs.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(post))):
        pd.testing.assert_frame_equal(copy.predict(), post.predict())
        pd.testing.assert_frame_equal(copy.predict(case.data, W), post.predict(case.data, W))
        pd.testing.assert_frame_equal(copy.impacts(), post.impacts())
        assert copy.log_evidence() == pytest.approx(post.log_evidence())
    assert post.predict(case.data, W).values == pytest.approx(post.predict().values, rel=1e-4)
    found = arviz.loo(post.to_arviz())
    elpd = found.elpd if hasattr(found, "elpd") else found.elpd_loo
    assert elpd == pytest.approx(post.loo().elpd, abs=0.3)
    assert post.check(200).p_value.between(0.01, 0.99).all()
    assert post.compare_estimates().qmle_distance.abs().max() < 1.5
    assert set(post.prior_sensitivity().verdict) == {"insensitive to the prior"}
    study = case.model.prior_study({"default": None, "far": {"rho": "Normal(-0.5, 0.01)"}}).table
    assert study.query("parameter == 'rho'")["mean"].iloc[1] == pytest.approx(-0.5, abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_the_pymc_model_has_the_dense_density_and_the_numpy_gradient(kind):
    case = posterior(kind)[0]
    graph, density = case.model.pymc_model, case.model.variant.sampler.whitened[0]
    labels, logp = case.model.variant.prior.labels, plain_logp(graph, ["y"])
    for row in typical_parameters(case.model, 2):
        v = dict(zip(labels, row, strict=True)) | {"sigma2": row[-1] ** 2}
        assert logp(pymc_point(case.model, row)) == pytest.approx(case.log_likelihood(v), abs=1e-4)
    z = np.random.default_rng(0).normal(size=density.size)
    slopes = jacobian(lambda z: np.array(density(z)[:1]), z, 1e-4)[0]
    assert density(z)[1] == pytest.approx(slopes, abs=1e-4)
    with pytensor.config.change_flags(mode="FAST_COMPILE"), graph:
        assert pm.sample_prior_predictive(3).prior_predictive["y"].shape == (1, 3, case.seen.sum())
        found = pm.find_MAP(**QUIET)
    estimate = case.model.estimate()
    for name in case.model.spatial:
        assert found[name] == pytest.approx(estimate.params[name], abs=0.2 * estimate.bse[name])


def test_a_large_network_with_a_part_that_is_wholly_missing():
    links = networks.lattice(46).tolil()
    links[:92, 92:] = links[92:, :92] = 0
    data, _ = bs.simulate.data(links.tocsr(), rho=0.8, seed=0)
    gaps = (np.random.default_rng(0).random(len(data)) < 0.3) | (data.index < 92)
    model = bs.SAR("y ~ x1", data.assign(y=data.y.mask(gaps)), links.tocsr(), missing="integrate")
    found, seen = model.estimate(), ~gaps
    rho, *beta, sigma2 = found.params
    inverse = np.linalg.inv(np.eye(len(data)) - rho * model.W.toarray())[seen]
    root = np.linalg.cholesky(sigma2 * inverse @ inverse.T)
    z = np.linalg.solve(root, data.y[seen] - inverse @ (beta[0] + beta[1] * data.x1))
    assert found.llf == pytest.approx(
        stats.norm.logpdf(z).sum() - np.log(np.diag(root)).sum(), abs=0.01
    )
    assert abs(rho - 0.8) < 3.5 * found.bse["rho"]
    assert found.accuracy.shift < found.accuracy.tolerance


@cache
def student_case():
    """Three missing outcomes, far enough apart that the likelihood has three separate integrals."""
    rng = np.random.default_rng(0)
    x, lost = rng.normal(size=64), [0, 27, 62]
    y = np.linalg.solve(np.eye(64) - 0.6 * W, 1 + x + rng.standard_t(2, 64))
    data = pd.DataFrame({"y": y, "x": x})
    data.loc[lost, "y"] = np.nan
    t = np.linspace(-8, 8, 401)

    def log_likelihood(rho, intercept, slope, nu, sigma2):
        S = np.eye(64) - rho * W
        errors, error = S @ y - intercept - slope * x, stats.t(nu, scale=np.sqrt(sigma2))
        total = error.logpdf(errors).sum() + np.linalg.slogdet(S)[1]
        for unit in lost:
            rows = np.flatnonzero(W[:, unit] + np.eye(64)[unit])
            moved = error.logpdf(errors[rows] + np.outer(np.sinh(t), S[rows, unit])).sum(axis=1)
            total += (
                special.logsumexp(moved, b=0.04 * np.cosh(t)) - error.logpdf(errors[rows]).sum()
            )
        return total

    return data, log_likelihood


def test_the_t_estimate_is_the_maximum_of_the_likelihood_by_quadrature():
    data, log_likelihood = student_case()
    found = bs.SAR("y ~ x", data, W, family="t", missing="integrate").estimate()
    root = np.linalg.cholesky(found.cov_params())

    def loss(z):
        return -log_likelihood(*(found.params + root @ z))

    best = optimize.minimize(loss, np.zeros(5), method="BFGS", options={"gtol": 1e-3})
    assert np.abs(best.x).max() < 0.05
    assert found.llf == pytest.approx(-best.fun, abs=0.05)
    hessian = jacobian(lambda z: jacobian(lambda z: np.array([loss(z)]), z, 1e-2)[0], best.x, 1e-2)
    assert hessian == pytest.approx(np.eye(5), abs=0.1)
    assert pickle.loads(pickle.dumps(found)).llf == found.llf


@pytest.mark.filterwarnings("ignore:LOO is unreliable")
def test_the_t_posterior_and_evidence_match_importance_sampling(tmp_path):
    data, log_likelihood = student_case()
    priors = {"beta[Intercept]": "Normal(0, 3)", "beta": "Normal(0, 3)"}
    priors |= {"nu": "LogNormal(1, 0.3)", "sigma": "LogNormal(0, 0.5)"}
    model = bs.SAR("y ~ x", data, W, family="t", missing="integrate", priors=priors)
    post = model.sample(400, seed=0, tune=300, **QUIET)
    labels = ["rho", "beta[Intercept]", "beta[x]", "nu", "sigma"]
    draws = pd.DataFrame(each_draw(post))[labels].to_numpy()
    draws = np.column_stack([draws[:, :3], np.log(draws[:, 3:])])
    proposal = stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T), df=10)
    points = proposal.rvs(1000, random_state=0)
    values = np.column_stack([points[:, :3], np.exp(points[:, 3:])])
    ratios = np.array([log_likelihood(*v[:4], v[4] ** 2) if v[0] < 1 else -np.inf for v in values])
    ratios += stats.norm.logpdf(points[:, 1:], [0, 0, 1, 0], [3, 3, 0.3, 0.5]).sum(axis=1)
    ratios -= proposal.logpdf(points) + np.log(2)
    weights = special.softmax(ratios)
    expected = pd.DataFrame({"mean": weights @ values, "ess_bulk": 1 / (weights @ weights)}, labels)
    assert_moments(post, expected.assign(sd=np.sqrt(weights @ (values - weights @ values) ** 2)))
    found, error = post.log_evidence(), np.sqrt(weights @ weights - 1 / 1000)
    assert found == pytest.approx(
        special.logsumexp(ratios, b=1e-3), abs=4 * np.hypot(found.error, error)
    )

    post.save(tmp_path / "fit.nc")
    assert list(bs.load(tmp_path / "fit.nc").predict().index) == [0, 27, 62]
    assert post.loo().n_data_points == 61
    with pytest.raises(bs.InputError, match="prior_study"):
        post.prior_sensitivity()


@pytest.mark.parametrize("kind", KINDS)
def test_the_t_density_has_its_gradient_and_is_that_of_the_pymc_model(kind):
    case = Dense(kind, family="t")
    density, gaps = case.model.variant.sampler.whitened[0], []
    z = np.random.default_rng(0).normal(size=density.size)
    slopes = jacobian(lambda z: np.array(density(z)[:1]), z, 1e-4)[0]
    assert density(z)[1] == pytest.approx(slopes, abs=1e-4)

    joint, logp = (
        density.likelihood,
        plain_logp(case.model.pymc_model, ["y_observed", "y_unobserved"]),
    )
    for x in case.model.variant.sampler.approximate_draws(2):
        y = case.y[~case.seen] + x[-1]
        z = joint.latents_for(x, y - case.model.variant.problem.y[~case.seen])
        logdets = sum(curve(x[3 + j]) for j, curve in enumerate(density.curves.values()))
        ours = joint(np.append(x, z))[0] + logdets - len(z) * np.log(x[-1])
        gaps.append(logp(pymc_point(case.model, x) | {"y_unobserved": y}) - ours)
    assert np.ptp(gaps) < 1e-5


def test_transforms_of_the_outcome_learn_only_from_those_observed():
    data = Dense("sar").data
    model = bs.SAR("center(y) ~ scale(x)", data, W, missing="integrate")
    np.testing.assert_allclose(model.variant.inputs.y, data.y - data.y.mean())
    np.testing.assert_allclose(model.variant.inputs.X[:, 1], stats.zscore(data.x, ddof=1))


def test_what_cannot_be_done_says_so():
    data, more = Dense("sar").data, {"missing": "integrate"}
    level = np.where(GAPS["random"], "new", np.resize(["a", "b"], 64))
    for call, words in [
        (lambda: bs.SARg("y ~ x", data, W, **more), "SARg cannot integrate"),
        (lambda: bs.QuantileSAR("y ~ x", data, W, **more), "cannot integrate"),
        (lambda: bs.SAR("x ~ y", data, W, **more), "covariates are missing. Impute.*'drop'"),
        (lambda: bs.SAR("y ~ x", data, W), "missing='integrate'"),
        (lambda: bs.SAR("y ~ g", data.assign(g=level), W, **more), "units that have an outcome"),
        (lambda: bs.SAR("y ~ x", data.assign(y=np.nan), W, **more), "missing for every unit"),
        (lambda: bs.SAR("y ~ x", data, W, **more).estimate("root", order=3), "needs every outcome"),
        (lambda: bs.SAR("y ~ x", data, W, **more).estimate(cov="sandwich"), "observed information"),
        (lambda: bs.SAR("x ~ 1", data, W, **more).sample(sampler="direct").predict(), "no missing"),
    ]:
        with pytest.raises(bs.InputError, match=words):
            call()
    with pytest.warns(bs.BayesarWarning, match="rho and lam are biased.*missing='integrate'"):
        bs.SAR("y ~ x", data.assign(y=data.x.mask(data.index == 9) ** 3), W, missing="drop")


@pytest.mark.filterwarnings("ignore:Rows dropped", "ignore:LOO is unreliable")
def test_compare_tells_apart_fits_that_lack_different_units_whose_outcomes_tie():
    data = simulate(W, 0.4)
    data.loc[21, "y"] = data.y[20]

    def fit(unit, missing):
        gaps = data.assign(y=data.y.mask(data.index == unit))
        return bs.SAR("y ~ x", gaps, W, missing=missing).sample(seed=0, sampler="direct")

    for missing in ("drop", "integrate"):
        with pytest.raises(bs.InputError, match="same units"):
            bs.compare({"a": fit(20, missing), "b": fit(21, missing)})
    assert len(bs.compare({"a": fit(20, "drop"), "b": fit(20, "integrate")})) == 2


def test_no_two_observed_units_need_be_neighbours():
    lattice = standardise(networks.lattice(20))
    data, dark = simulate(lattice, 0.7), np.indices((20, 20)).sum(axis=0).ravel() % 2 == 0
    found = bs.SAR(
        "y ~ x + z", data.assign(y=data.y.mask(dark)), lattice, missing="integrate"
    ).estimate()
    assert abs(found.params["rho"] - 0.7) < 3.5 * found.bse["rho"] < 0.2
