import arviz
import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import bayesar as bs
from bayesar.analysis.loo import psis_loo
from bayesar.simulate import networks
from tests.analysis_cases import posterior_at
from tests.cases import (
    FORMULA,
    dataset,
    design,
    model_of,
    simulate,
    standardise,
    weights_of_kind,
)
from tests.latent_cases import latent_data

NORMAL = {"beta": "Normal(0, 2)", "beta[Intercept]": "Normal(1, 3)", "sigma": "Gamma(3, 2)"}
high_k = pytest.mark.filterwarnings("ignore:LOO is unreliable")


def direct(model, **options):
    return model.sample(seed=0, sampler="direct", **options)


@pytest.mark.parametrize("width", [7, 150, 2500])
def test_psis_in_blocks_agrees_with_arviz(width):
    # The tail is then 150 draws, whichever way a release of ArviZ rounds.
    rng = np.random.default_rng(0)
    densities = -((rng.normal(size=(12, 2500)) * np.linspace(0.1, 1, 12)[:, None] + 1) ** 2) / 2
    found = psis_loo(np.array_split(densities, range(width, 2500, width), axis=1), 12, 2500, 1.0)
    if hasattr(arviz, "psislw"):
        weights, shape = arviz.psislw(-densities)
    else:
        from arviz_stats.base import array_stats

        weights, shape = array_stats.psislw(densities)
    assert found.pareto_k == pytest.approx(shape, abs=1e-6)
    assert found.left_out == pytest.approx(special.logsumexp(weights + densities, axis=1), abs=1e-6)
    assert found.fitted == pytest.approx(np.log(np.exp(densities).mean(axis=1)))


def exact_loo(y, X, W):
    """Under flat priors, as the integral of the evidence over y_i, with beta and sigma out."""
    (n, p), rho = X.shape, np.linspace(-0.999, 0.999, 400)
    rest = np.eye(n) - X @ np.linalg.pinv(X)
    logdet = np.log(np.abs(1 - np.outer(rho, np.linalg.eigvals(W)))).sum(axis=1)

    def log_evidence(Y):
        own, lag = Y @ rest, Y @ W.T @ rest
        a, b, c = (np.sum(u * v, axis=1)[:, None] for u, v in ((own, own), (own, lag), (lag, lag)))
        return special.logsumexp(
            logdet - (n - p) / 2 * np.log(a - 2 * b * rho + c * rho**2), axis=1
        )

    d = np.linspace(-150, 150, 301)
    ratios = [log_evidence(y + np.outer(d, unit)) - log_evidence(y[None]) for unit in np.eye(n)]
    return -np.log(np.trapezoid(np.exp(ratios), d))


def test_loo_agrees_with_exact_leave_one_out_on_columbus():
    post = direct(model_of("columbus", priors="flat"))
    with pytest.warns(bs.BayesarWarning, match=r"unreliable for 1 of the 49 .*Pareto k"):
        loo = post.loo()
    exact = exact_loo(
        post.model.variant.inputs.y, post.model.variant.inputs.X, post.model.W.toarray()
    )
    good = loo.pareto_k.values < 0.7
    assert loo.elpd_i.values[good] == pytest.approx(exact[good], abs=0.05)
    assert loo.elpd == pytest.approx(exact.sum(), abs=1)
    assert (loo.elpd_loo, loo.p_loo, loo.warning) == (loo.elpd, loo.p, True)
    assert "Pareto k" in repr(loo)


def dense_evidence(data, W, M, rho_prior, lams=(0.0,), slope_sd=2.0):
    """Under NORMAL: beta is integrated out in the covariance, and the rest by Simpson's rule."""
    (X, y), eye = design(data), np.eye(len(W))
    rho, sigma = np.linspace(-0.9995, 0.9995, 201), np.linspace(0.2, 4, 191)
    by_lam = []
    for lam in lams:
        R = eye - lam * M
        values, U = np.linalg.eigh(R @ X * [9, slope_sd**2, 4] @ (R @ X).T)
        gaps = (U.T @ R @ (y[:, None] - np.outer(W @ y, rho) - 1)) ** 2
        variances = values + sigma[:, None] ** 2
        log = -((1 / variances) @ gaps + np.log(2 * np.pi * variances).sum(axis=1)[:, None]) / 2
        log += (
            np.log(np.abs(1 - np.outer(rho, np.linalg.eigvals(W)))).sum(1) + np.linalg.slogdet(R)[1]
        )
        density = np.exp(log) * stats.gamma.pdf(sigma, 3, 0, 0.5)[:, None] * rho_prior.pdf(rho)
        by_lam.append(integrate.simpson(integrate.simpson(density, x=rho), x=sigma))
    total = by_lam[0] if len(lams) == 1 else integrate.simpson(by_lam, x=lams) / 2
    return np.log(total / (rho_prior.cdf(1) - rho_prior.cdf(-1)))


@pytest.fixture(scope="module")
def small():
    W, M = weights_of_kind("row-standardised", 6), weights_of_kind("nearest", 6)
    return simulate(W, 0.3), W, M


@pytest.mark.parametrize("kind", ["sar", "sarar", "custom"])
def test_the_evidence_matches_a_dense_integral(small, kind):
    data, W, M = small
    rho, lams = ("Normal(0.5, 0.6)", stats.norm(0.5, 0.6)), np.linspace(-0.9995, 0.9995, 61)
    rho = (pm.Gumbel.dist(0.2, 0.5), stats.gumbel_r(0.2, 0.5)) if kind == "custom" else rho
    cls, more = (bs.SARAR, [M]) if kind == "sarar" else (bs.SAR, [])
    post = direct(cls("y ~ x + z", data, W, *more, priors=NORMAL | {"rho": rho[0]}))
    expected = dense_evidence(data, W, M, rho[1], lams if more else [0])
    found, bridged = post.log_evidence(), post.log_evidence("bridge")
    assert (found.method, bridged.method) == ("quadrature", "bridge sampling")
    assert found == pytest.approx(expected, abs=1e-3)
    assert abs(bridged - expected) < 4 * bridged.error < 0.1
    assert found.error < 0.01


def test_the_evidence_under_a_heavy_tailed_prior_is_that_of_its_mixture_of_normals(small):
    data, W, M = small
    post = direct(bs.SAR("y ~ x + z", data, W, priors=NORMAL | {"beta[x]": "Laplace(0, 1)"}))
    sds = np.linspace(0.01, 8, 41)
    each = [dense_evidence(data, W, M, stats.uniform(-1, 2), slope_sd=sd) for sd in sds]
    expected = np.log(integrate.simpson(np.exp(each) * stats.rayleigh.pdf(sds), x=sds))
    found = post.log_evidence()
    assert abs(found - expected) < 4 * found.error + 2e-3 < 0.02


def test_the_default_priors_evidence_is_the_same_both_ways_and_follows_the_units():
    data, W = dataset("columbus")
    post = direct(bs.SAR(FORMULA, data, W))
    found, bridged = post.log_evidence(), post.log_evidence("bridge")
    assert abs(found - bridged) < 4 * bridged.error
    rescaled = direct(
        bs.SAR(FORMULA, data.assign(CRIME=10 * data.CRIME + 500, INC=data.INC / 7), W)
    )
    assert rescaled.log_evidence() == pytest.approx(found - 49 * np.log(10), abs=1e-4)
    with pytest.raises(bs.InputError, match=r"'beta\[INC\]'.* improper"):
        direct(model_of("columbus", priors="flat")).log_evidence()


@pytest.mark.once
def test_sargs_evidence_is_its_dense_likelihood_averaged_over_its_prior(small):
    data, W, _ = small
    tight = {
        "beta[Intercept]": "Normal(2, 0.3)",
        "beta[x]": "Normal(1, 0.2)",
        "beta[z]": "Normal(-0.5, 0.2)",
    }
    model = bs.SARg(
        "y ~ x + z", data, W, priors=tight | {"sigma": "HalfNormal(1.5)", "rho": "Normal(0.3, 0.1)"}
    )
    found = model.sample(seed=0, progressbar=False).log_evidence()
    v, (X, y) = model.variant.prior.draw(200_000, np.random.default_rng(0)), design(data)
    values, U = np.linalg.eigh((W + W.T) / 2)
    variances = np.vander(values, 3, True) @ np.array([v[f"theta[{k}]"] for k in range(3)])
    errors = U.T @ (y[:, None] - np.outer(W @ y, v["rho"]) - X @ np.array([v[k] for k in tight]))
    log = stats.norm.logpdf(errors, 0, np.sqrt(variances)).sum(axis=0)
    each = np.exp(log) * np.abs(1 - np.outer(v["rho"], np.linalg.eigvals(W))).prod(axis=1)
    error = each.std() / each.mean() / len(each) ** 0.5
    assert abs(found - np.log(each.mean())) < 4 * np.hypot(found.error, error) < 0.15


@high_k
@pytest.mark.parametrize("by", ["loo", "evidence"])
def test_compare_picks_the_true_weights_whatever_the_order_of_the_rows(by):
    rivals = {
        "rook": networks.lattice(20),
        "queen": networks.lattice(20, queen=True),
        "wide": networks.window(20, 2),
    }
    data = simulate(standardise(rivals["queen"]), 0.6)
    posts = {name: direct(bs.SAR("y ~ x + z", data, W)) for name, W in rivals.items()}
    table = bs.compare(posts, by)
    assert table.index[0] == "queen"
    posts["rook"] = direct(bs.SAR("y ~ x + z", data[::-1], rivals["rook"].toarray()[::-1, ::-1]))
    assert bs.compare(posts, by).values == pytest.approx(table.values, rel=0.01, abs=0.01)
    if by == "loo":
        gaps = (posts["queen"].loo().elpd_i - posts["wide"].loo().elpd_i).values
        assert table.dse["wide"] == pytest.approx(20 * gaps.std())
    posts["other"] = direct(bs.SAR("x ~ z", data, rivals["rook"]))
    with pytest.raises(bs.InputError, match="not for the same outcome"):
        bs.compare(posts, by)


def test_evidence_for_different_data_is_not_compared(small):
    W = small[1]
    data = latent_data(W).eval("u = (u_1 + u_2) / 2")
    sources = bs.Replicates({"u": ["u_1", "u_2"]}), bs.KnownError({"u": 0.4})
    models = [*(bs.SARME("y ~ u", data, W, errors) for errors in sources), bs.SAR("y ~ u", data, W)]
    posts = [posterior_at(model, {"rho": 0.4}) for model in models]
    for pair in (posts[:2], posts[1:]):
        with pytest.raises(bs.InputError, match="do not model the same"):
            bs.compare(dict(zip("ab", pair, strict=True)), "evidence")


def test_pymc_priors_that_are_random_or_improper(tmp_path):
    with pytest.raises(bs.InputError, match="hierarchical"):
        model_of("columbus", priors={"sigma": pm.Weibull.dist(pm.HalfNormal.dist(20), 0.5)})
    direct(model_of("columbus", priors={"sigma": pm.HalfFlat.dist()})).save(tmp_path / "fit.nc")
    with pytest.raises(bs.InputError, match=r"'sigma' are improper"):
        bs.load(tmp_path / "fit.nc").log_evidence()
