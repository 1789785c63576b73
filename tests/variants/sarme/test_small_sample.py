"""The intervals of `me_qmle` when few units tell of the errors' size."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.simulate import networks
from bayesar.simulate.outcomes import outcome
from bayesar.variants.sarme.measurement import Measurement, Sample
from bayesar.variants.sarme.small_sample import draw_error_covariances, effective_freedom

LINKS, N = networks.lattice(100), 10_000


def noisy(sd, shift=0.0):
    x, true, errors, noise = np.random.default_rng(0).normal(size=(4, N))
    true += x
    y = outcome(row_standardised(LINKS), 1 + true + x, noise, 0.4)
    return pd.DataFrame({"y": y, "x": x, "u": true + sd * errors + shift})


def outside(count, sd, shift=0.0, **more):
    """A validation sample with light tails, so that it has all of its degrees of freedom."""
    errors = np.resize([sd, -sd], count) + shift
    return bs.Validation({"u": "true"}, pd.DataFrame({"true": 0.0, "u": errors}), **more)


def sample_of(errors, paired=True):
    scatter = errors[:, :, None] * errors[:, None] * (1 if paired else np.eye(errors.shape[1]))
    return Sample(scatter, np.ones_like(errors), paired)


def test_in_large_data_the_ends_are_the_fits_at_the_ends_of_the_variances_interval():
    data = noisy(0.35)
    estimate = bs.SARME("y ~ u + x", data, LINKS, outside(10, 0.35)).estimate()
    low, high = (
        bs.SARME("y ~ u + x", data, LINKS, bs.KnownError({"u": sd})).estimate()
        for sd in 0.35 * np.sqrt(10 / stats.chi2.ppf([0.95, 0.05], 10))
    )
    # The rest of the sampling error widens them a little.
    allowed, found = 1.5 * low.bse["beta[u]"], estimate.summary(0.1)[["lower", "upper"]]
    for label, ends in (("beta[u]", (low, high)), ("beta[x]", (high, low))):
        assert list(found.loc[label]) == pytest.approx([e.params[label] for e in ends], abs=allowed)
    total = estimate.impacts(0.1).loc[("u", "total"), ["lower", "upper"]]
    expected = [e.impacts().estimate["u", "total"] for e in (low, high)]
    assert list(total) == pytest.approx(expected, abs=1.5 * low.impacts().se["u", "total"])
    assert "10 effective degrees of freedom" in repr(estimate.summary())
    assert estimate.conf_int(0.1, "normal").upper["beta[u]"] < found.upper["beta[u]"] - 5 * allowed


def test_an_estimated_shift_gives_the_intercept_a_t_interval():
    data = noisy(0.1, 2)
    estimate = bs.SARME("y ~ u + x", data, LINKS, outside(6, 0.1, 2, bias=True)).estimate()
    known = bs.SARME("y ~ u + x", data.assign(u=data.u - 2), LINKS, bs.KnownError({"u": 0.1}))
    rng, own = np.random.default_rng(1), known.estimate().bse["beta[Intercept]"]
    errors = 0.1 / 5**0.5 * rng.standard_t(5, 10**5) + own * rng.normal(size=10**5)
    lower, upper = estimate.conf_int().loc["beta[Intercept]"]
    assert (upper - lower) / 2 == pytest.approx(np.quantile(errors, 0.975), rel=0.08)


def test_with_many_validation_units_the_intervals_are_the_normal_ones():
    data = noisy(0.35)
    below, above = (
        bs.SARME("y ~ u + x", data, LINKS, outside(count, 0.35)).estimate() for count in (198, 202)
    )
    pd.testing.assert_frame_equal(above.conf_int(), above.conf_int(kind="normal"))
    rest = ["rho", "beta[Intercept]"]  # The errors' variance hardly moves these.
    gaps = (below.conf_int() - above.conf_int()).div(above.bse, axis=0).loc[rest]
    assert 0 < gaps.abs().to_numpy().max() < 0.15


@pytest.mark.parametrize(
    ("paired", "b"), [(True, [1, -2, 1]), (True, [0, 0, 1]), (False, [0, 1, 0])]
)
def test_a_combination_of_the_drawn_covariances_has_the_chi_squared_pivot(paired, b):
    rng = np.random.default_rng(0)
    sample = sample_of(linalg.hadamard(8)[:, 1:4] @ (np.eye(3) + 0.1), paired)
    pivots = 8 * (sample.estimate @ b @ b) / (draw_error_covariances(sample, 5000, rng) @ b @ b)
    assert stats.kstest(pivots, stats.chi2(8).cdf).pvalue > 0.001


def test_heavy_tails_reduce_the_freedom():
    errors = np.random.default_rng(0).laplace(size=(50_000, 1))  # Their kurtosis is 6.
    assert effective_freedom(sample_of(errors))[0] == pytest.approx(50_000 * 2 / 5, rel=0.12)


def test_too_few_units_for_many_covariates_warn():
    rng, names = np.random.default_rng(0), [f"u{k}" for k in range(10)]
    data = pd.DataFrame(rng.normal(size=(400, 11)), columns=["y", *names])
    other = pd.DataFrame(0.68 * 12**0.5 * np.linalg.qr(rng.normal(size=(12, 10)))[0], columns=names)
    other = other.assign(true=0.0)
    errors = bs.Validation(dict.fromkeys(names, "true"), other)
    estimate = bs.SARME(f"y ~ {' + '.join(names)}", data, networks.lattice(20), errors).estimate()
    with pytest.warns(bs.BayesarWarning, match="only normal intervals"):
        pd.testing.assert_frame_equal(estimate.conf_int(), estimate.conf_int(kind="normal"))


@pytest.mark.parametrize(
    ("count", "sd", "priors", "warns"),
    [
        (10, 0.6, None, True),
        (100, 0.6, None, False),
        (10, 0.2, None, False),
        (10, 0.6, {"error_sd": "LogNormal(-0.5, 0.2)"}, False),
    ],
)
def test_the_posterior_warns_only_of_large_errors_that_few_units_tell_of(count, sd, priors, warns):
    model = bs.SARME("y ~ u + x", noisy(sd), LINKS, outside(count, sd), priors=priors)
    assert any("the priors matter" in text for text in model.variant.sampler.warnings) == warns


def test_known_and_estimated_errors_cannot_be_mixed():
    with pytest.raises(ValueError, match="wholly known or wholly estimated"):
        Measurement(["u", "v"], np.ones((5, 2)), np.diag([1.0, 0])[None], np.array([[0, 1.0]]))
