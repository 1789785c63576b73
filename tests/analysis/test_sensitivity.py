import numpy as np
import pytest
from scipy import special, stats

import bayesar as bs
from bayesar.variants.sarme.prior import Correlations
from tests.analysis_cases import Case
from tests.cases import model_of


def sensitivity(priors):
    return model_of("columbus", priors=priors).sample(seed=0, sampler="direct").prior_sensitivity()


def test_power_scaling_tells_a_weak_prior_from_a_conflict_and_from_a_dominant_one():
    assert set(sensitivity(None).verdict) == {"insensitive to the prior"}
    table = sensitivity({"beta[INC]": "Normal(0.5, 0.3)"})
    assert table.verdict["beta[INC]"] == "prior and data pull apart"
    table = sensitivity({"rho": "Normal(0.4, 0.005)"})
    assert table.verdict["rho"].startswith("the prior dominates")
    assert table.verdict["beta[HOVAL]"] == "insensitive to the prior"


def test_prior_predictive_draws_follow_the_priors_and_the_model():
    priors = {
        "rho": "Normal(0.8, 0.5)",
        "beta[INC]": "Laplace(1, 2)",
        "sigma": "HalfStudentT(4, 3)",
    }
    model = model_of("columbus", priors=priors)
    found = model.prior_predictive(1000, seed=0)
    (rho,), (sigma,), (beta,) = (found.prior[name].values for name in ("rho", "sigma", "beta"))
    X, y, W = model.variant.inputs.X, model.variant.inputs.y, model.W.toarray()
    (new,) = found.prior_predictive["y"].values
    disturbance = y.mean() - rho * (W @ y).mean() - beta @ X.mean(axis=0)
    errors = (new - rho[:, None] * new @ W.T - beta @ X.T) / sigma[:, None]
    for sample, cdf in [
        (rho, stats.truncnorm(-3.6, 0.4, 0.8, 0.5).cdf),
        (beta[:, 1], stats.laplace(1, 2).cdf),
        (sigma, lambda x: 2 * stats.t.cdf(x / 3, 4) - 1),
        (disturbance, stats.norm(0, 2.5 * y.std()).cdf),
        (errors.ravel(), stats.norm.cdf),
    ]:
        assert stats.kstest(sample, cdf).pvalue > 0.001
    with pytest.raises(bs.InputError, match="improper"):
        model_of("columbus", priors="flat").prior_predictive()


@pytest.mark.parametrize(
    "priors",
    [{}, {"theta[1]": "Normal(0, 0.5)"}, {"theta[0]": "Gamma(4, 4)"}, "correlations"],
    ids=str,
)
def test_a_blocks_density_integrates_to_one_and_agrees_with_its_draws(priors):
    rng, count = np.random.default_rng(0), 100_000
    if priors == "correlations":
        block, box = Correlations("abc", 3), np.ones(3)
    else:
        case, scale = Case("sarg"), {} if "theta[0]" in priors else {"sigma": "Gamma(20, 20)"}
        model = bs.SARg("y ~ x + z", case.data, case.W, priors=priors | scale)
        block, box = model.variant.prior.blocks[0], np.array([3, 3, 4])
    points, log = box * rng.uniform(-1, 1, (count, 3)), np.full(count, -np.inf)
    allowed = block.contains(points)
    log[allowed] = np.array([block(row)[0] for row in points[allowed]]) - block.log_mass()[0]
    draws = block.draw(count, rng).T
    inside = (np.abs(draws) < box[:, None]).all(axis=0)
    assert np.exp(log).mean() * np.prod(2 * box) == pytest.approx(inside.mean(), rel=0.04)
    squares = points.T**2 @ special.softmax(log)
    assert squares == pytest.approx(np.mean(draws[:, inside] ** 2, axis=1), rel=0.05)
