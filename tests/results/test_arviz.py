"""What ArviZ's own functions make of `to_arviz`."""

import arviz as az
import numpy as np
import pytest
from matplotlib import pyplot

import bayesar as bs
from tests.variant_cases import MODELS

pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto")


def test_loo_compare_and_predictive_plots():
    posts = {name: MODELS[name]().sample(seed=0, sampler="direct") for name in ("sar", "sem")}
    trees = {name: post.to_arviz() for name, post in posts.items()}
    theirs = az.loo(trees["sar"])
    elpd = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    assert elpd == pytest.approx(posts["sar"].loo().elpd, abs=0.02)
    assert list(az.compare(trees).index) == list(bs.compare(posts).index)
    (az.plot_ppc_dist if hasattr(az, "plot_ppc_dist") else az.plot_ppc)(trees["sar"])
    pyplot.close("all")

    # Each predictive draw belongs with its own draw of the parameters.
    draws, inputs = trees["sar"].posterior, posts["sar"].model.variant.inputs
    y = trees["sar"].posterior_predictive["y"].values
    errors = y - draws["rho"].values[..., None] * (y @ inputs.weights["W"].toarray().T)
    z = (errors - draws["beta"].values @ inputs.X.T) / draws["sigma"].values[..., None]
    assert z.std() == pytest.approx(1, abs=4 / np.sqrt(2 * z.size))
    assert not hasattr(posts["sar"].idata, "log_likelihood")
    assert not hasattr(posts["sar"].to_arviz(predictive=False), "posterior_predictive")
