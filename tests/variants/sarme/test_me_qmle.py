"""The corrected QMLE against a dense transcription of its likelihood, and its inputs."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.linalg import embedding
from tests.cases import jacobian, model_of, weights_of_kind
from tests.latent_cases import ERRORS, dot_product_graph, latent_data

W = weights_of_kind("nearest", 14)
DATA, N = latent_data(W), len(W)
FORMULA = "y ~ u + v + x"
REPLICATES = {name: [f"{name}_{k}" for k in (1, 2, 3)] for name in "uv"}
TRUE = {"u": "u_true", "v": "v_true"}


def by_unit(params, seen, errors):
    """Each unit's corrected log-likelihood, but for the Jacobian."""
    rho, *beta, sigma2 = params
    r = DATA.y - rho * W @ DATA.y - np.column_stack([np.ones(N), seen, DATA.x]) @ beta
    return (-np.log(2 * np.pi * sigma2) - (r**2 - errors @ beta[1:3] @ beta[1:3]) / sigma2) / 2


def likelihood(params, seen, errors):
    return by_unit(params, seen, errors).sum() + np.linalg.slogdet(np.eye(N) - params[0] * W)[1]


def nuisance(source):
    """The source's statistic, each group's influence on it, and what the model makes of it."""
    seen = DATA[["u", "v"]].to_numpy()
    if source == "known":
        errors = DATA.sd.to_numpy()[:, None, None] * ERRORS
        return (
            bs.KnownError(["u", "v"], cov=errors),
            np.zeros(1),
            np.zeros((1, 1)),
            lambda _: (seen, errors),
        )
    if source == "replicates":
        repeats = np.stack([DATA[columns] for columns in REPLICATES.values()], axis=-1)
        means, counts = np.nanmean(repeats, axis=1), np.isfinite(repeats[..., 0]).sum(axis=1)
        gaps = np.nan_to_num(repeats - means[:, None])
        scatter = (gaps.mT @ gaps).reshape(N, 4)
        Delta = scatter.sum(axis=0) / (counts - 1).sum()
        influence = (scatter - np.outer(counts - 1, Delta)) / (counts - 1).sum()
        return (
            bs.Replicates(REPLICATES),
            Delta,
            influence,
            lambda s: (means, s.reshape(2, 2) / counts[:, None, None]),
        )
    true = DATA[["u_true", "v_true"]].to_numpy()
    errors, exact = (seen - true)[::4], np.isfinite(true)
    gaps = errors - errors.mean(axis=0)
    terms = np.column_stack([errors, (gaps[:, None] * gaps[..., None]).reshape(-1, 4)])
    return (
        bs.Validation(TRUE, bias=True),
        np.append(errors.mean(axis=0), np.cov(errors.T)),
        (terms - terms.mean(axis=0)) / (len(terms) - 1),
        lambda s: (np.where(exact, true, seen - s[:2]), s[2:].reshape(2, 2) * ~exact[..., None]),
    )


@pytest.mark.parametrize("source", ["known", "replicates", "validation"])
def test_the_estimate_and_its_sandwich(source):
    errors, statistic, influence, measured = nuisance(source)
    estimate = bs.SARME(FORMULA, DATA, W, errors).estimate()
    params, se, fixed = estimate.params.to_numpy(), estimate.bse.to_numpy(), measured(statistic)
    assert estimate.llf == pytest.approx(likelihood(params, *fixed), abs=1e-8)
    best = optimize.minimize(lambda z: -likelihood(params + se * z, *fixed), 0.1 + 0 * se)
    assert np.abs(best.x).max() < 1e-3

    def score(params, statistic):
        return jacobian(lambda p: likelihood(p, *measured(statistic))[None], params, 1e-4)[0]

    G = W @ np.linalg.inv(np.eye(N) - params[0] * W)
    scores = jacobian(lambda p: by_unit(p, *fixed).to_numpy(), params)
    scores[:, 0] -= np.diag(G)
    others = influence @ jacobian(lambda s: score(params, s), statistic, 1e-4).T
    if source == "replicates":
        scores, others = scores + others, 0 * others
    variance = scores.T @ scores
    variance[0, 0] += np.trace(G @ G) - np.sum(np.diag(G) ** 2)
    bread = np.linalg.inv(jacobian(lambda p: score(p, statistic), params, 1e-4))
    expected = bread @ (variance * N / (N - 5) + others.T @ others) @ bread
    np.testing.assert_allclose(se, np.sqrt(np.diag(expected)), rtol=2e-3)


def test_a_wider_prior_on_the_error_widens_the_standard_errors():
    known, narrow, wide = (
        bs.SARME(FORMULA, DATA, W, errors).estimate()
        for errors in (
            bs.KnownError({"u": np.exp(-0.6)}),
            *(bs.ErrorPrior({"u": f"LogNormal(-0.6, {sd})"}) for sd in (1e-4, 0.3)),
        )
    )
    np.testing.assert_allclose(wide.params, known.params, rtol=1e-4)
    np.testing.assert_allclose(narrow.bse, known.bse, rtol=1e-4)
    assert wide.bse["beta[u]"] > 1.5 * known.bse["beta[u]"]


def test_zero_error_and_the_uncorrected_estimate_are_sars():
    plain = model_of("columbus").estimate(cov="sandwich")
    zero, tiny, large = (
        model_of("columbus", bs.SARME, errors=bs.KnownError({"INC": sd})) for sd in (0, 1e-6, 2)
    )
    for estimate in (zero.estimate(), large.estimate("qmle", cov="sandwich")):
        pd.testing.assert_frame_equal(estimate.summary(), plain.summary())
    np.testing.assert_allclose(tiny.estimate().params, plain.params, rtol=1e-6)


def test_dropped_rows_take_their_errors_with_them():
    data, cov = DATA.assign(x=DATA.x.mask(DATA.index == 9)), DATA.sd.to_numpy()[:, None, None] ** 2
    with pytest.warns(bs.BayesarWarning, match="dropped"):
        first, second = (
            bs.SARME(FORMULA, frame, W, errors, missing="drop").estimate().params
            for frame, errors in (
                (data, bs.KnownError(["u"], cov=cov)),
                (DATA.assign(sd=DATA.sd.mask(DATA.index == 9)), bs.KnownError({"u": "sd"})),
            )
        )
    np.testing.assert_allclose(first, second)


def test_too_large_an_error_gives_the_reliability():
    rest = DATA.u - np.polyval(np.polyfit(DATA.x, DATA.u, 1), DATA.x)
    with pytest.raises(bs.InputError, match=f"reliability.* is {1 - 4 / np.var(rest):.3g}"):
        bs.SARME("y ~ u + x", DATA, W, bs.KnownError({"u": 2})).estimate()
    with pytest.raises(bs.InputError, match="sigma2 is not positive"):
        bs.SARME("y ~ u + x", DATA, W, bs.KnownError({"u": 0.97 * rest.std()})).estimate()


@pytest.mark.parametrize(
    ("formula", "errors", "words"),
    [
        (FORMULA, lambda: bs.KnownError(["u", "v"], cov=[[1, 2], [2, 1]]), "semi-definite"),
        (FORMULA, lambda: bs.KnownError(["u", "v"], cov=[[1, 0], [0.5, 1]]), "symmetric"),
        (FORMULA, lambda: bs.KnownError(["u", "v"], cov=np.eye(3)), "wrong shape"),
        (FORMULA, lambda: bs.KnownError(["u"], cov=np.ones((5, 1, 1))), "wrong shape"),
        (FORMULA, lambda: bs.KnownError({"u": -1}), "not negative"),
        (FORMULA, lambda: bs.KnownError({"u": "x"}), "negative in rows"),
        (FORMULA, lambda: bs.KnownError({"u": "se"}), "Unknown column 'se'"),
        ("y ~ x", lambda: bs.KnownError({"u": 1}), "not in the formula"),
        ("y ~ u + I(u**2)", lambda: bs.KnownError({"u": 1}), "stands inside"),
        ("y ~ u * x", lambda: bs.KnownError({"u": 1}), "stands inside 'u:x'"),
        ("u ~ x", lambda: bs.KnownError({"u": 1}), "outcome"),
        (FORMULA, lambda: bs.ErrorPrior({"u": "flat"}), "proper prior"),
        (FORMULA, lambda: bs.Replicates({"u": ["u_1"]}), "two or more"),
        (FORMULA, lambda: bs.Validation({"u": "u"}), "no error"),
        (FORMULA, lambda: bs.Validation({"u": "u_true"}, DATA[:5]), "at least 3"),
        (FORMULA, lambda: bs.Homophily(dim=0), "at least 1"),
        (FORMULA, lambda: {"u": 0.7}, "must be a KnownError"),
    ],
)
def test_bad_errors(formula, errors, words):
    with pytest.raises(bs.InputError, match=words):
        bs.SARME(formula, DATA, W, errors())


def test_durbin_terms_are_for_exact_covariates():
    errors = bs.KnownError({"u": 0.5})
    assert "gamma[x]" in bs.SARME(FORMULA, DATA, W, errors, durbin=["x"]).estimate().params
    with pytest.raises(bs.InputError, match="error in its lag"):
        bs.SARME(FORMULA, DATA, W, errors, durbin=True)


def test_positions_have_the_error_that_is_claimed_for_them():
    true, A = dot_product_graph(600, np.random.default_rng(0))
    U = embedding.positions(A, 2)
    left, _, right = np.linalg.svd(true.T @ U)
    errors, covariances = U - true @ left @ right, embedding.position_covariances(U)
    white = np.linalg.solve(np.linalg.cholesky(covariances), errors[..., None])[..., 0]
    np.testing.assert_allclose(white.T @ white / 600, np.eye(2), atol=4 * np.sqrt(2 / 600))
    P, inverse = U @ U.T, np.diag(1 / embedding.expected_eigenvalues(U))
    np.testing.assert_allclose(covariances[7], inverse @ (U.T * P[7] * (1 - P[7])) @ U @ inverse)


def test_homophily_finds_the_dimension_and_says_what_can_be_read():
    rng = np.random.default_rng(0)
    _, A = dot_product_graph(300, rng)
    data = pd.DataFrame(rng.normal(size=(300, 2)), columns=["y", "x"])
    table = bs.SARME("y ~ 0 + x", data, A, bs.Homophily(), durbin=True).estimate("qmle").summary()
    assert list(table.index[1:-1]) == [
        "beta[x]",
        "beta[position_1]",
        "beta[position_2]",
        "gamma[x]",
    ]
    assert "up to rotation" in " ".join(table.attrs["notes"])
    with pytest.warns(bs.BayesarWarning, match="one-way links|no low dimension"):
        bs.SARME("y ~ x", DATA, W, bs.Homophily())


def test_with_like_degrees_the_intercept_takes_the_positions_constant():
    rng, block = np.random.default_rng(0), np.arange(300) % 2
    upper = np.triu(rng.random((300, 300)) < np.where(block == block[:, None], 0.2, 0.04), 1)
    data = pd.DataFrame({"x": rng.normal(size=300), "y": block + rng.normal(size=300)})
    near, far = (
        bs.SARME("y ~ x", data + level, upper | upper.T, bs.Homophily(2)).estimate()
        for level in (0, 170)
    )
    assert "beta[position_2]" not in near.params
    assert far.params["rho"] == pytest.approx(near.params["rho"], abs=1e-5)


def test_a_covariate_that_is_validated_everywhere_leaves_the_others_corrected():
    data = DATA.assign(u_true=DATA.u_1)
    with pytest.warns(bs.BayesarWarning, match="Only the 49 rows"):
        both = bs.SARME(FORMULA, data, W, bs.Validation(TRUE)).estimate()
    one = bs.SARME(FORMULA, data.assign(u=data.u_1), W, bs.Validation({"v": "v_true"})).estimate()
    pd.testing.assert_frame_equal(both.summary(), one.summary())


def test_one_absent_replicate_does_not_unpair_the_rest():
    first, second = (
        bs.SARME(
            FORMULA, DATA.assign(**{k: DATA[k].drop(1) for k in gone}), W, bs.Replicates(REPLICATES)
        )
        for gone in (["v_3"], ["u_3", "v_3"])
    )
    pd.testing.assert_series_equal(first.estimate().params, second.estimate().params)


def test_a_labelled_covariance_is_read_by_label():
    swapped = pd.DataFrame(ERRORS[::-1, ::-1], columns=["v", "u"])
    first, second = (
        bs.SARME(FORMULA, DATA, W, bs.KnownError(["u", "v"], c)) for c in (swapped, ERRORS)
    )
    pd.testing.assert_series_equal(first.estimate().params, second.estimate().params)


@pytest.mark.parametrize("errors", [bs.Replicates(REPLICATES), bs.Validation(TRUE)])
def test_an_offset_that_would_count_as_noise_warns(errors):
    with pytest.warns(bs.BayesarWarning, match="counts as error"):
        bs.SARME(FORMULA, DATA.assign(u=DATA.u + 1, u_2=DATA.u_2 + 1), W, errors)


def test_the_positions_covariance_with_the_lag_is_the_one_across_networks():
    rng = np.random.default_rng(0)
    true, _ = dot_product_graph(400, rng)
    y, products, claimed = true @ [3, -3] + rng.normal(size=400), [], []
    P = true @ true.T * (1 - np.eye(400))
    for _ in range(5):
        A = dot_product_graph(400, rng)[1]
        U, weights = embedding.positions(A, 2), row_standardised(A)
        left, _, right = np.linalg.svd(U.T @ true)
        products.append((weights @ y - P @ y / P.sum(axis=1)) @ (U @ left @ right - true))
        claimed.append(embedding.lag_covariances(weights, U, y).sum(axis=0) @ left @ right)
    np.testing.assert_allclose(np.mean(claimed, axis=0), np.mean(products, axis=0), rtol=0.15)
