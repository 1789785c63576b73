"""Every public object survives pickle and deepcopy."""

import copy
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayesar as bs
from tests.variant_cases import DATA, LATENT, MODELS, W

pytestmark = pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")  # The data are few.
T_LAG = {"t lag": lambda: bs.SAR("y ~ x + z", DATA, W, family="t")}


def copies(thing):
    return pickle.loads(pickle.dumps(thing)), copy.deepcopy(thing)


@pytest.mark.parametrize("name", ["sar", "sem", "sarar", "t lag", "quantile", "sarg", "sarme"])
def test_estimates_before_and_after_their_standard_errors(name):
    model = (MODELS | T_LAG)[name]()
    for method in model.methods:
        estimate = model.estimate(method)
        before, table = copies(estimate), estimate.summary()
        for other in (*before, *copies(estimate)):
            pd.testing.assert_frame_equal(other.summary(), table)
            pd.testing.assert_frame_equal(other.impacts(), estimate.impacts())


@pytest.mark.parametrize("name", ["sarar", "t", "sarg", "sarme prior", "sarme by unit"])
def test_models_and_posteriors_after_they_have_been_used(name):
    model = MODELS[name]()
    post = model.sample(60, 1, 0, progressbar=False, tune=30)
    loo, _ = post.loo(), model.pymc_model
    for other in copies(post):
        pd.testing.assert_frame_equal(other.summary(), post.summary())
        pd.testing.assert_series_equal(other.model.priors, model.priors)
        assert other.loo().elpd == loo.elpd
    for other in (*copies(loo), copy.copy(loo)):
        assert (other.elpd, other.p, other.se) == (loo.elpd, loo.p, loo.se)
        np.testing.assert_array_equal(other.elpd_i, loo.elpd_i)


def test_a_model_with_priors_that_only_pymc_knows():
    priors = {"sigma": pm.Weibull.dist(2, 10), "beta": pm.Truncated.dist(pm.Gumbel.dist(0, 1), -5)}
    model = MODELS["sar"](priors=priors)
    table = model.sample(seed=0, sampler="direct").summary()
    for other in copies(model):
        pd.testing.assert_frame_equal(other.sample(seed=0, sampler="direct").summary(), table)


def test_the_other_public_objects():
    model, stream = MODELS["sar"](), bs.Stream("y ~ x")
    post = model.sample(seed=0, sampler="direct")
    stream.partial_fit(DATA, W)
    things = [
        post.summary(),
        post.log_evidence(),
        post.accuracy,
        post.idata,
        model.prior_study({"default": None, "flat": "flat"}, draws=100),
        MODELS["sarg"]().select(),
        MODELS["quantile"]().across([0.4, 0.6]),
        stream,
        stream.estimate(),
        bs.LogDet(W),
        bs.Homophily(2),
        bs.InputError("text"),
        bs.simulate.study(lambda _: (model, {"rho": 0.4}), ["qmle"], 2),
    ]
    for thing in things:
        assert [repr(other) for other in copies(thing)] == [repr(thing)] * 2
    sources = bs.KnownError({"u": 0.5}), bs.ErrorPrior({"u": pm.Weibull.dist(9, 0.5)})
    for errors in (*sources, bs.Replicates({"u": ["u_1", "u_2"]}), bs.Validation({"u": "u_true"})):
        models = [bs.SARME("y ~ u + x", LATENT, W, own) for own in (errors, *copies(errors))]
        assert len({m.estimate().params["rho"] for m in (*models, *copies(models[0]))}) == 1
