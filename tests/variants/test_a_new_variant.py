"""A new variant in one file: SAR with a variance for each half of the units.

It is a fair guide to what adding a model takes.
"""

import pickle
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesar as bs
from bayesar.analysis.outcome import DiagonalCovariance, OutcomeDistribution
from bayesar.api.model import Model
from bayesar.priors.families import NamedPrior
from bayesar.priors.joint import Parameter
from bayesar.sampling.density import Likelihood, LinearErrors
from bayesar.sampling.laplace import first_guess
from bayesar.sampling.mode_search import Mode
from bayesar.variants.base import Variant
from bayesar.variants.gaussian.qmle import fit_qmle
from tests.cases import standardise
from tests.variant_cases import plain_logp, pymc_point, typical_parameters


def upper_half(problem):
    """The errors' SD is sigma exp(delta) where the last covariate is positive, and else sigma."""
    return 1.0 * (problem.X[:, -1] > 0)


class TwoVariancesLikelihood(Likelihood):
    def __init__(self, problem):
        self.engines, self.upper = problem.engines, upper_half(problem)
        self.errors = LinearErrors.of(problem.engines, problem.Z)

    def __call__(self, parameters):
        (errors, pullback), (sigma, delta) = self.errors(parameters), parameters[-2:]
        sd = sigma * np.exp(delta * self.upper)
        z = errors / sd
        gradient = pullback(-z / sd)
        gradient[-2:] = np.sum(z**2 - 1) / sigma, (z**2 - 1) @ self.upper
        return -np.sum(z**2 / 2 + np.log(np.sqrt(2 * np.pi) * sd)), gradient


@dataclass(frozen=True)
class TwoVariancesOutcome(OutcomeDistribution):
    def covariance(self, v):
        sd = v["sigma"] * np.exp(np.outer(upper_half(self.problem), v["delta"]))
        return DiagonalCovariance(self.B, v, sd**2)


class TwoVariances(Variant):
    @classmethod
    def estimators(cls, spatial):
        return {"qmle": fit_qmle}

    @cached_property
    def prior(self):
        usual = super().prior
        return usual.with_others(
            *usual.others, Parameter.within("delta", NamedPrior("Normal", (0, 1)))
        )

    @cached_property
    def likelihood(self):
        return TwoVariancesLikelihood(self.problem)

    def find_modes(self, density):
        guess = first_guess(
            self.problem, self.prior, fit_qmle(self.problem).point, {"delta": (0, 0.2)}
        )
        return [Mode.near(guess, "qmle", density)]

    def build_pymc_model(self, parts):
        import pymc as pm

        with parts.model() as model:
            rho, sigma, delta = (parts.variable(name) for name in ("rho", "sigma", "delta"))
            sd, mu = (
                sigma * pm.math.exp(delta * upper_half(self.problem)),
                self.problem.X @ parts.coefficients(rho),
            )
            bs.SARNormal(
                "y", mu, rho, sd, parts.logdets["rho"], observed=self.problem.y, dims="unit"
            )
        return model

    def outcome(self, draws):
        return TwoVariancesOutcome(self.problem, self.inputs.labels, draws)


class UnevenSAR(Model, variants={"normal": TwoVariances}):
    pass


@pytest.fixture(scope="module")
def fitted():
    W, rng = standardise(bs.simulate.networks.lattice(15)), np.random.default_rng(0)
    x, z = rng.normal(size=(2, 225))
    y = np.linalg.solve(np.eye(225) - 0.5 * W, 1 + x + z * np.exp(1.0 * (x > 0)))
    data = pd.DataFrame({"y": y, "x": x})
    return data, W, UnevenSAR("y ~ x", data, W).sample(seed=0, progressbar=False)


def test_it_samples_and_has_impacts_and_loo(fitted):
    data, W, post = fitted
    table = post.summary().loc[["rho", "beta[x]", "sigma", "delta"]]
    assert (np.abs(table["mean"] - [0.5, 1, 1, 1]) < 3.5 * table.sd).all()
    total = post.impacts().loc[("x", "total")]
    assert abs(total["mean"] - 2) < 3.5 * total.sd
    plain = bs.SAR("y ~ x", data, W).sample(seed=0, sampler="direct")
    for by in ("loo", "evidence"):
        assert bs.compare({"plain": plain, "uneven": post}, by).index[0] == "uneven"


def test_its_pymc_model_has_the_dense_likelihood(fitted):
    (data, W, post), model = fitted, fitted[2].model
    point = pymc_point(model, typical_parameters(model, 1)[0])
    S, sd = np.eye(225) - point["rho"] * W, point["sigma"] * np.exp(point["delta"] * (data.x > 0))
    dense = stats.norm.logpdf(S @ data.y, np.polyval(point["beta"][::-1], data.x), sd).sum()
    assert plain_logp(post.model.pymc_model, ["y"])(point) == pytest.approx(
        dense + np.linalg.slogdet(S)[1]
    )


def test_it_predicts_and_is_saved(fitted, tmp_path):
    data, W, post = fitted
    new = data.index % 5 == 0
    predicted = post.predict(data.assign(y=data.y.mask(new)), W)
    by_half = predicted.sd.groupby(data.x > 0).mean()
    assert by_half[True] > 2 * by_half[False]
    assert data.y[new].between(predicted.lower, predicted.upper).mean() > 0.85

    post.save(tmp_path / "post.nc")
    for again in (bs.load(tmp_path / "post.nc"), pickle.loads(pickle.dumps(post))):
        assert isinstance(again.model, UnevenSAR)
        pd.testing.assert_frame_equal(again.summary(), post.summary())
        assert again.loo().elpd == pytest.approx(post.loo().elpd)
