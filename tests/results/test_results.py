import subprocess
import sys
import tracemalloc

import arviz
import numpy as np
import pytest
from scipy import stats

import bayesar as bs
from bayesar.simulate import networks
from benchmarks.shared import simulated
from tests.cases import FORMULA, dataset, model_of


def test_an_estimate_reads_as_in_statsmodels():
    data, model = dataset("columbus")[0], model_of("columbus")
    estimate = model.estimate()
    rho, intercept, inc, hoval, sigma2 = estimate.params
    y = data.CRIME.to_numpy()
    expected = y - rho * (model.W @ y) - intercept - inc * data.INC - hoval * data.HOVAL
    assert estimate.resid.to_numpy() == pytest.approx(expected.to_numpy())
    assert np.mean(expected**2) == pytest.approx(sigma2)
    interval = stats.norm.interval(0.9, estimate.params, estimate.bse)
    assert (
        pytest.approx(np.array(interval)) == estimate.conf_int(0.1)[["lower", "upper"]].to_numpy().T
    )
    assert estimate.pvalues["rho"] == pytest.approx(2 * stats.norm.sf(rho / estimate.bse["rho"]))
    assert list(estimate.summary()) == ["estimate", "se", "z", "p_value", "lower", "upper"]


def test_a_posterior_agrees_with_its_idata_and_compares_estimates():
    model = model_of("columbus", bs.SARAR, durbin=["INC"])
    post = model.sample(sampler="direct", seed=0)
    summary, draws = post.summary(), post.idata.posterior
    assert draws["gamma"].shape == (4, 1000, 1)
    assert summary.loc["gamma[INC]", "mean"] == pytest.approx(float(draws["gamma"].mean()))
    hoval = draws["beta"].sel(beta_term="HOVAL")
    assert summary.loc["beta[HOVAL]", "upper"] == pytest.approx(float(hoval.quantile(0.975)))
    assert set(arviz.summary(post.idata).index) == set(summary.index)
    assert draws.attrs["logdet_method"] == "eigen"

    with pytest.warns(bs.BayesarWarning, match="weak|outside|no real root"):
        table = post.compare_estimates(["qmle", "root_initial", "root", "mme", "gs2sls"])
    distance = (model.estimate().params["lam"] - summary.loc["lam", "mean"]) / summary.loc[
        "lam", "sd"
    ]
    assert table.loc["lam", "qmle_distance"] == pytest.approx(distance)
    assert table.notna().all(axis=None)


@pytest.mark.parametrize("formula", ["CRIME ~ 0", "CRIME ~ 1", "CRIME ~ 0 + INC"])
def test_small_formulas(formula):
    model = bs.SAR(formula, *dataset("columbus"))
    table = model.sample(sampler="direct", seed=0).compare_estimates()
    assert table.qmle_distance.abs().max() < 1


def test_sorted_example_data_stays_matched_to_its_weights():
    data, W = dataset("columbus")
    found = bs.SAR(FORMULA, data.sort_values("INC"), W).estimate().params
    assert found.to_numpy() == pytest.approx(model_of("columbus").estimate().params.to_numpy())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: model.estimate("qmel"), "Did you mean 'qmle'"),
        (lambda model: model.estimate("qmle", cov="sandwhich"), "Did you mean 'sandwich'"),
        (lambda model: model.estimate("root", ordr=3), "Did you mean 'order'"),
        (lambda model: model.estimate("amle", order=0), "order must be"),
        (lambda model: model.estimate().conf_int(95), "alpha must be"),
        (lambda model: model.sample(sampler="nut"), "Did you mean 'nuts'"),
        (lambda model: model.sample(draws=0), "draws must be"),
        (lambda model: model.sample(seed=-1), "seed must be"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(bs.InputError, match=words):
        call(model_of("columbus"))


def test_estimates_and_the_direct_sampler_need_no_pymc_and_no_compiler():
    code = """if True:
        import sys, bayesar as bs
        from benchmarks.shared import np, simulated
        from bayesar.simulate.networks import lattice
        data = simulated(lattice(20), np.random.default_rng(0), 0.4)
        model = bs.SAR("y ~ x", data, lattice(20), priors={"beta": "StudentT(3, 0, 1)"})
        post = model.sample(sampler="direct")
        post.compare_estimates([m for m in model.methods if "sgd" not in m])
        post.impacts(), post.log_evidence(), post.check()
        assert not {"pymc", "pytensor", "numba", "arviz", "matplotlib"} & set(sys.modules)
        data, W = bs.datasets.boston()
        formula, errors = "log_value ~ CRIM + RM2", bs.KnownError({"RM2": 1})
        bs.SAR(formula, data, W).estimate("sgd")
        for model in (bs.SARg(formula, data, W), bs.SARME(formula, data, W, errors)):
            model.estimate().summary()
        bs.QuantileSAR(formula, data, W).estimate("ivqr").summary()
        assert not {"pymc", "pytensor", "arviz", "matplotlib"} & set(sys.modules)
    """
    assert subprocess.run([sys.executable, "-c", code], cwd=bs.__path__[0] + "/..").returncode == 0


def test_nothing_is_dense_at_14400_units():
    links = networks.lattice(120)
    data = simulated(links, np.random.default_rng(0), 0.4, 0.2)
    tracemalloc.start()
    for model in (bs.SAR("y ~ x", data, links), bs.SARAR("y ~ x", data, links)):
        model.sample(sampler="direct", seed=0).compare_estimates(
            [m for m in model.methods if "sgd" not in m]
        )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(data) ** 2  # An eighth of one dense matrix.
