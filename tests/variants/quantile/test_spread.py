"""Standard errors and posterior SDs against the sandwich that the errors' true densities give."""

import numpy as np
import pytest
from scipy import stats

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.simulate import networks
from bayesar.simulate.outcomes import outcome
from benchmarks.shared import simulated

W = row_standardised(networks.lattice(20))
SKEWED = np.random.default_rng(0).lognormal(0, 1.5, 400)
GROUP = 1.0 * (np.arange(400) % 33 == 7)


def spreads_over_the_true_one(method, x, sds, tau, outlier=0.0):
    """For the slope of x, in 15 data sets. z is a strong instrument, so rho's error adds little."""
    rng, quantile, found = np.random.default_rng(1), stats.norm.ppf(tau), []
    X = np.column_stack([x, np.ones(400), z := rng.normal(size=400)])
    bread = np.linalg.inv(X.T * stats.norm.pdf(quantile) / sds @ X)
    expected = np.sqrt(tau * (1 - tau) * (bread @ X.T @ X @ bread)[0, 0])
    for _ in range(15):
        errors = sds * (rng.normal(size=400) - quantile)
        errors[7] += outlier
        data = {"x": x, "z": z, "y": outcome(W, 1 + 0.2 * x + 30 * z, errors, 0.4)}
        model = bs.QuantileSAR("y ~ x + z", data, W, tau)
        if method == "posterior":
            found.append(model.sample(2000, 2, rng, "metropolis", False).summary().sd["beta[x]"])
        else:
            found.append(model.estimate(method).bse["beta[x]"])
    return np.array(found) / expected


@pytest.mark.parametrize("method", ["2sqr", "ivqr", "2sqr_sgd", "posterior"])
@pytest.mark.parametrize(
    ("x", "sds", "tau"),
    [(SKEWED, 1 + SKEWED / 10, 0.25), (SKEWED, 1.0, 0.1), (GROUP, 1 + 9 * GROUP, 0.5)],
    ids=["wider at high leverage", "a tail", "a small, wide group"],
)
def test_a_slope_that_depends_on_few_units(method, x, sds, tau):
    ratios = spreads_over_the_true_one(method, x, sds, tau)
    assert 0.75 < np.median(ratios) < 1.5
    assert ratios.min() > 0.4


def test_the_posteriors_spread_is_the_same_in_any_units():
    data = simulated(W, np.random.default_rng(0), 0.4)
    models = (bs.QuantileSAR("y ~ x", data.assign(y=data.y * k), W) for k in (1, 1e-10))
    usual, tiny = (model.sample(2000, 2, 1, "metropolis", False).summary().sd for model in models)
    np.testing.assert_allclose(tiny / usual, [1, 1e-10, 1e-10, 1e-10], rtol=0.1)


def test_one_outlier_in_a_small_group_adds_little():
    assert np.median(spreads_over_the_true_one("ivqr", GROUP, 1.0, 0.5, outlier=200)) < 2


def test_the_quantile_posterior_has_the_sandwichs_spread_and_a_strong_prior_keeps_its_own():
    links, tau = networks.lattice(50), 0.25
    data = simulated(links, np.random.default_rng(0), 0.4)
    table = bs.QuantileSAR("y ~ x", data, links, tau).sample(seed=1, progressbar=False).summary()
    truth = [0.4, 2 + stats.norm.ppf(tau), 1]
    assert ((table["mean"][:3] - truth).abs() / table.sd[:3]).max() < 3
    # For normal errors a slope's SD is this multiple of the QMLE's; unadjusted it would be 1.0.
    ratio = np.sqrt(tau * (1 - tau)) / stats.norm.pdf(stats.norm.ppf(tau))
    expected = ratio * bs.SAR("y ~ x", data, links).estimate().bse["beta[x]"]
    assert table.sd["beta[x]"] == pytest.approx(expected, rel=0.2)
    assert "sandwich-adjusted" in " ".join(table.attrs["notes"])
    strong = bs.QuantileSAR("y ~ x", data, links, tau, priors={"beta": "Normal(1, 0.002)"})
    sd = strong.sample(seed=1, progressbar=False).summary().sd["beta[x]"]
    assert sd == pytest.approx(0.002, rel=0.06)
