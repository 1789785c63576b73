"""OLS and SLX, against R and against the closed forms of the linear model."""

import numpy as np
import pytest
from scipy import integrate, stats

import bayesar as bs
from tests.cases import FORMULA, WORKFLOW, assert_moments, dataset, model_of

DATA, GRAPH = dataset("columbus")
W, y = GRAPH.sparse.toarray(), DATA.CRIME.to_numpy()
X = np.column_stack([np.ones(49), DATA.INC, DATA.HOVAL])
QUIET = {"seed": 0, "progressbar": False}


@pytest.mark.filterwarnings("ignore:The rows of W have different sums")
@pytest.mark.parametrize("name", WORKFLOW)
@pytest.mark.parametrize("key", ["ols", "slx", "sdem"])
def test_estimates_match_r(name, key):
    cls, keywords = {"ols": (bs.OLS, {}), "slx": (bs.SLX, {}), "sdem": (bs.SEM, {"durbin": True})}[
        key
    ]
    found, theirs = model_of(name, cls, **keywords).estimate(), WORKFLOW[name][key]
    assert found.params.to_dict() == pytest.approx(theirs["params"], 1e-4)
    exact = [label for label in theirs["bse"] if label != "lam" or name != "elect80"]  # By probes.
    assert found.bse[exact].tolist() == pytest.approx([theirs["bse"][k] for k in exact], 1e-4)
    assert found.llf == pytest.approx(theirs["llf"], abs=1e-6)
    for column, table in (("estimate", "impacts"), ("se", "impacts_se")):
        for effect, values in theirs.get(table, {}).items():
            own = found.impacts()[column].xs(effect, level="effect")
            assert own.to_dict() == pytest.approx(values, 1e-4)


def test_least_squares_has_students_intervals_and_whites_errors():
    model, inverse = bs.OLS(FORMULA, DATA, GRAPH), np.linalg.pinv(X)
    usual, e = model.estimate(), y - X @ inverse @ y
    reach = stats.t.ppf(0.975, 46) * np.sqrt(e @ e / 46 * np.sum(inverse**2, axis=1))
    assert (usual.conf_int().upper - usual.params)[:3].tolist() == pytest.approx(reach)
    assert usual.pvalues.iloc[2] == pytest.approx(
        2 * stats.t.sf(abs(usual.summary().z.iloc[2]), 46)
    )
    robust = model.estimate(robust=True).cov_params().to_numpy()[:3, :3]
    assert robust == pytest.approx(inverse * e**2 @ inverse.T)
    assert "R-squared 0.552, log-likelihood -187.38, AIC 382.75" in repr(usual.summary())


@pytest.mark.parametrize("sampler", ["direct", "nuts"])
def test_the_flat_posterior_is_students_t(sampler):
    wide = np.hstack([X, W @ X[:, 1:]])
    post = bs.SLX(FORMULA, DATA, GRAPH, priors="flat").sample(sampler=sampler, **QUIET)
    beta, squares = np.linalg.lstsq(wide, y)[:2]
    sds = np.sqrt(squares / (44 - 2) * np.diag(np.linalg.inv(wide.T @ wide)))
    expected = {
        k: {"mean": m, "sd": s} for k, m, s in zip(post.summary().index, beta, sds, strict=False)
    }
    assert_moments(post, expected)


@pytest.mark.parametrize("weights", [None, "INC"])
@pytest.mark.parametrize("method", ["auto", "bridge"])
def test_the_evidence_is_the_integral_over_sigma(weights, method):
    priors = {
        "beta[Intercept]": "Normal(50, 20)",
        "beta": "Normal(0, 2)",
        "sigma": "HalfNormal(40)",
    }
    post = bs.OLS(FORMULA, DATA, GRAPH, priors=priors, case_weights=weights).sample(
        sampler="direct", **QUIET
    )
    noise = np.diag(1 / DATA[weights]) if weights else np.eye(49)

    def density(sigma):
        normal = stats.multivariate_normal(
            np.full(49, 50), X * [400, 4, 4] @ X.T + sigma**2 * noise
        )
        return np.exp(normal.logpdf(y) + 200) * stats.halfnorm.pdf(sigma, scale=40)

    found = post.log_evidence(method)
    expected = np.log(integrate.quad(density, 3, 100, points=[11, 40])[0]) - 200
    assert found == pytest.approx(expected, abs=4 * found.error + 1e-6)


@pytest.mark.filterwarnings("ignore:LOO is unreliable", "ignore:This ranking by evidence")
def test_least_squares_stands_beside_the_spatial_models():
    models = {cls.__name__: cls(FORMULA, DATA, GRAPH) for cls in (bs.OLS, bs.SLX, bs.SAR)}
    posts = {name: model.sample(sampler="direct", **QUIET) for name, model in models.items()}
    assert set(bs.compare(posts).index) == set(bs.compare(posts, "evidence").index) == set(models)
    draws = posts["OLS"].idata.posterior.isel(chain=0, draw=0)
    expected = stats.norm.logpdf(y, X @ draws.beta.values, float(draws.sigma))
    assert posts["OLS"].log_likelihood().values[0, 0] == pytest.approx(expected)

    estimates = {name: model.estimate() for name, model in models.items()}
    by_aic, by_bic = bs.compare(estimates), bs.compare(estimates, by="bic")
    assert list(by_aic.index) == ["SAR", "SLX", "OLS"]
    assert by_bic.bic["OLS"] == pytest.approx(
        4 * np.log(49) - 2 * WORKFLOW["columbus"]["ols"]["llf"]
    )
    for fits, words in [
        ({"a": posts["OLS"], "b": estimates["SAR"]}, "two kinds"),
        (estimates | {"b": models["SAR"].estimate("2sls")}, "maximum of the outcome's likelihood"),
        (estimates | {"b": bs.OLS("np.log(CRIME) ~ INC", DATA, GRAPH).estimate()}, "same outcome"),
    ]:
        with pytest.raises(bs.InputError, match=words):
            bs.compare(fits)


def test_a_unit_with_no_outcome_stays_in_the_lags():
    gaps = np.arange(49) % 5 == 0
    model = bs.SLX(FORMULA, DATA.assign(CRIME=DATA.CRIME.mask(gaps)), GRAPH, missing="integrate")
    wide, found = np.hstack([X, W @ X[:, 1:]]), model.estimate()
    beta, (squares,) = np.linalg.lstsq(wide[~gaps], y[~gaps])[:2]
    assert found.params.tolist() == pytest.approx([*beta, squares / 39])
    assert found.llf == pytest.approx(-39 / 2 * (np.log(2 * np.pi * squares / 39) + 1))
    predicted = found.predict()
    assert predicted["mean"].tolist() == pytest.approx(wide[gaps] @ beta)
    post = model.sample(sampler="direct", **QUIET)
    assert post.log_likelihood().shape[-1] == found.nobs == 39
    assert ((post.predict()["mean"] - predicted["mean"]).abs() < 0.05 * predicted.sd).all()


def test_slx_needs_something_to_lag():
    for formula, keywords in (("CRIME ~ 1", {}), (FORMULA, {"durbin": False})):
        with pytest.raises(bs.InputError, match="or use OLS"):
            bs.SLX(formula, DATA, GRAPH, **keywords)
