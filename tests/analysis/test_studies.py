import multiprocessing
import os
import shutil
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from distributed import Client, LocalCluster

import bayesar as bs
from bayesar.analysis import runner
from bayesar.results.sampled import SampledModel
from tests.cases import FORMULA, ROOT, dataset, model_of

PRIORS = {"default": None, "flat": "flat"} | bs.prior_grid(
    {"rho": "Normal(0, {sd})"}, sd=[0.1, 0.3]
)


def study(priors=PRIORS, executor=None, **options):
    return model_of("columbus").prior_study(priors, executor, draws=300, **options).table


@pytest.fixture(scope="module")
def serial():
    return study()


def test_each_row_is_a_separate_fit(serial):
    assert list(serial.prior.unique()) == ["default", "flat", "sd=0.1", "sd=0.3"]
    table = serial.set_index(["prior", "parameter"])
    post = model_of("columbus", priors={"rho": "Normal(0, 0.1)"}).sample(
        300, seed=0, sampler="direct"
    )
    summary, own = post.summary(), table.loc["sd=0.1"]
    assert own.loc[summary.index, summary.columns].values == pytest.approx(summary.values)
    assert own["mean"]["total[INC]"] == pytest.approx(post.impacts()["mean"]["INC", "total"])
    base = table.loc["default", "rho"]
    assert own["shift"]["rho"] == pytest.approx((own["mean"]["rho"] - base["mean"]) / base.sd)
    assert study(baseline="sd=0.1").query("prior == 'sd=0.1'")["shift"].abs().max() == 0


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_executors_give_the_same_table(serial, kind):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) if kind == "threads" else ProcessPoolExecutor(1, spawn) as pool:
        pd.testing.assert_frame_equal(study(executor=pool), serial)


def generate(rng):
    links = bs.simulate.lattice(12)
    data, truth = bs.simulate.data(links, rho=0.4, seed=rng)
    return bs.SAR("y ~ x1", data, links), truth


def test_a_dask_cluster_gives_the_same_tables(serial):
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        for executor in (client, client.get_executor()):
            pd.testing.assert_frame_equal(study(executor=executor), serial)
        found = bs.simulate.study(lambda rng: generate(rng), ["qmle"], 4, client)
        by_pymc = {"weibull": {"sigma": pm.Weibull.dist(2, 10)}}
        pd.testing.assert_frame_equal(study(by_pymc, client), study(by_pymc))
    pd.testing.assert_frame_equal(found.table, bs.simulate.study(generate, ["qmle"], 4).table)


class Recording(Executor):
    """Runs each task at once, and keeps the sizes of its arguments."""

    def __init__(self, sees_files=True):
        self.sizes, self.sees_files = [], sees_files

    def submit(self, work, *arguments):
        self.sizes.append(sum(map(len, arguments)))
        if not self.sees_files and isinstance(arguments[1], str):
            Path(arguments[1]).unlink(missing_ok=True)
        future = Future()
        future.set_result(work(*arguments))
        return future


def test_the_data_do_not_travel_with_each_task(serial):
    study(executor=(executor := Recording()))
    assert max(executor.sizes) < 500
    pd.testing.assert_frame_equal(study(executor=Recording(sees_files=False)), serial)


def test_a_failed_fit_has_a_row_and_loses_no_other(serial):
    with pytest.warns(bs.BayesarWarning, match="'bad' failed"):
        table = study({"default": None, "bad": {"rho": "Uniform(2, 3)"}, "flat": "flat"})
    (error,) = table[table.prior == "bad"].error
    assert "no mass" in error
    rest = table[table.prior != "bad"].reset_index(drop=True)
    pd.testing.assert_frame_equal(rest, pd.DataFrame(serial[: len(rest)]))


def test_a_worker_that_dies_is_a_failure_and_not_a_crash():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = runner.run(lambda k: {"k": k} if k else os._exit(1), {"a": 1, "b": 0}, pool, None)
    assert found["a"]["k"] == 1
    assert "BrokenProcessPool" in found["b"]["error"]


def test_a_study_that_was_killed_goes_on_where_it_stopped(serial, tmp_path, monkeypatch):
    path, calls, sample = tmp_path / "study.jsonl", [], SampledModel.of

    def dying(self, *arguments, **options):
        calls.append(self)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return sample(self, *arguments, **options)

    monkeypatch.setattr(SampledModel, "of", dying)
    with pytest.raises(KeyboardInterrupt):
        study(checkpoint=path)
    path.write_bytes(path.read_bytes()[:-20])  # The second fit was cut short as it was written.
    pd.testing.assert_frame_equal(study(checkpoint=path), serial, check_exact=True)
    study(checkpoint=path)
    assert len(calls) == 3 + 3
    study(PRIORS | {"sd=0.1": {"rho": "Normal(0, 0.100001)"}}, checkpoint=path)
    assert len(calls) == 7

    before, (data, W) = path.read_bytes(), dataset("columbus")
    other = bs.SAR(FORMULA, data.assign(CRIME=data.CRIME[::-1].values), W)
    for call in (
        lambda: study(checkpoint=path, seed=1),
        lambda: other.prior_study(PRIORS, draws=300, checkpoint=path),
    ):
        with pytest.raises(bs.InputError, match="different study"):
            call()
    assert path.read_bytes() == before
    path.write_text("notes")
    with pytest.raises(bs.InputError, match="not a study's checkpoint"):
        study(checkpoint=path)


def test_a_checkpoint_of_format_1_is_read(tmp_path, monkeypatch):
    path = shutil.copy(ROOT / "tests/saved/study_1.jsonl", tmp_path)
    monkeypatch.delattr(SampledModel, "of")
    assert set(study(checkpoint=path).error) == {""}


def test_a_study_by_nuts():
    priors = bs.prior_grid({"beta[INC]": "Normal({mu}, 0.5)"}, mu=[-2, -1, 0])
    table = model_of("columbus").prior_study(priors, sampler="nuts").table
    assert set(table.sampler) == {"nuts"}
    assert table.query("parameter == 'beta[INC]'")["mean"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: study(["flat"]), "dict of named sets"),
        (lambda: study(baseline="flatt"), "Did you mean 'flat'"),
        (lambda: study(executor=4), "executor must be"),
        (lambda: study(chain=2), "Did you mean 'chains'"),
        (lambda: study(chains=0), "chains must be"),
        (lambda: bs.prior_grid({"rho": "Normal({m}, {s})"}, s=[1]), "'m' has no values"),
        (lambda: bs.prior_grid({"rho": "Normal(0, 1)"}, s=[1]), "No prior has the blank"),
        (lambda: bs.simulate.study(lambda rng: 1), "must return a model"),
        (lambda: bs.simulate.study(generate, ["qmel"]), "Did you mean 'qmle'"),
        (lambda: bs.simulate.data(bs.simulate.lattice(4), rho=1), "must be inside"),
        (lambda: bs.simulate.data(bs.simulate.lattice(4), theta=[0.1, 1]), "positive from"),
        (lambda: bs.simulate.bernoulli(10, 2), "from 0 to 1"),
        (lambda: bs.simulate.lattice(10**6), "more than is free"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(bs.InputError, match=words):
        call()


def test_a_simulation_study_tabulates_its_fits(tmp_path):
    methods = {
        "posterior": ("posterior", {"draws": 300}),
        "qmle": ("qmle", {}),
        "bad": ("qmle", {"cov": "?"}),
    }
    with pytest.warns(bs.BayesarWarning, match="20 by bad"):
        found = bs.simulate.study(generate, methods, 20, seed=3, checkpoint=tmp_path / "sets")
    fits = [generate(np.random.default_rng([3, k]))[0].estimate() for k in range(20)]
    gaps, ses = np.array([(fit.params["rho"] - 0.4, fit.bse["rho"]) for fit in fits]).T
    expected = (
        gaps.mean(),
        gaps.std(ddof=1),
        np.mean(gaps**2) ** 0.5,
        ses.mean(),
        np.mean(abs(gaps) < 1.96 * ses),
        20,
    )
    assert found.table.loc["rho", "qmle"].values == pytest.approx(expected)
    assert found.table.loc["rho", "posterior"].bias == pytest.approx(gaps.mean(), abs=0.02)
    with pytest.warns(bs.BayesarWarning, match="21 by bad"):
        more = bs.simulate.study(generate, methods, 21, seed=3, checkpoint=tmp_path / "sets")
    pd.testing.assert_frame_equal(more.fits[: len(found.fits)], found.fits)


def test_simulated_data_satisfy_their_equation():
    links, queen, e = (
        bs.simulate.lattice(6),
        bs.simulate.lattice(6, queen=True),
        np.sin(np.arange(36)),
    )
    W, M = (A.toarray() / A.sum(axis=1)[:, None] for A in (links, queen))
    data, truth = bs.simulate.data(
        links,
        0.4,
        -0.3,
        [1, 2, 3],
        gamma=[0.5, 0],
        M=queen,
        sigma=2,
        errors=e,
        error_sd=0.1,
        seed=0,
    )
    u = data.y - 0.4 * W @ data.y - 1 - 2 * data.x1_true - 3 * data.x2 - 0.5 * W @ data.x1_true
    assert (u + 0.3 * M @ u).values == pytest.approx(2 * e)
    assert (truth["gamma[x1]"], truth["lam"]) == (0.5, -0.3)
    assert 0.05 < (data.x1 - data.x1_true).std() < 0.15


def test_simulated_data_carry_the_weights_ids():
    links = bs.simulate.lattice(6)
    names = np.random.default_rng(0).permutation(36)
    W = pd.DataFrame(links.toarray(), names, names)
    for make in (bs.simulate.data, bs.simulate.quantile_data):
        data = make(W, seed=0)[0]
        assert data.values == pytest.approx(make(links, seed=0)[0].values)
        assert list(data.index) == list(names)
