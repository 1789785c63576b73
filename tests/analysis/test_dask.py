"""Studies on a Dask cluster whose workers are processes on this machine."""

import json
import os
import signal
import warnings
from dataclasses import dataclass
from pathlib import Path

import pytest
from distributed import Client, LocalCluster, get_task_stream

import bayesar as bs
from bayesar.analysis import runner
from tests.cases import FORMULA
from tests.cli_cases import gal, printed, refusal, run, table

pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@dataclass
class Recorded:
    """Work that leaves a file each time that it is unpickled or run, and may kill its process."""

    folder: Path

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.folder / f"received-{os.getpid()}", "a") as file:
            file.write("x")

    def __call__(self, item):
        with open(self.folder / f"ran-{item}", "a") as file:
            file.write("x")
        if item == "fatal" and (self.folder / "ran-fatal").read_text() == "x":
            os.kill(os.getpid(), signal.SIGKILL)
        return {"item": item}


def counts(folder, prefix):
    return {path.name: len(path.read_text()) for path in folder.glob(f"{prefix}-*")}


def test_the_data_reach_each_worker_once(client, tmp_path):
    runner.run(Recorded(tmp_path), {str(k): k for k in range(12)}, client, None)
    assert list(counts(tmp_path, "received").values()) == [1, 1]


def test_both_workers_fit_a_study_that_is_sampled_by_nuts(client):
    model = bs.SARg("CRIME ~ INC + HOVAL", *bs.datasets.columbus(), degree=1)
    grid = bs.prior_grid({"rho": "Normal({mu}, 0.3)"}, mu=[0, 0.2, 0.4, 0.6])
    with get_task_stream(client) as stream, warnings.catch_warnings(action="ignore"):
        study = model.prior_study(
            grid, executor=client, sampler="nuts", draws=100, chains=1, tune=100
        )
    assert set(study.table.sampler) == {"nuts"}
    fits = [task["worker"] for task in stream.data if "attempt" in str(task["key"])]
    assert (len(fits), len(set(fits))) == (4, 2)


def test_the_command_gives_the_same_study_on_a_scheduler(client, tmp_path):
    table().to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "w.gal").write_text(gal())
    (tmp_path / "sets.json").write_text(json.dumps({"default": None, "flat": "flat"}))
    model = ["study", tmp_path / "d.csv", "--weights", tmp_path / "w.gal", "--id", "id"]
    model += ["--formula", FORMULA]
    words = [*model, "--sets-file", tmp_path / "sets.json", "--set", "tight", "rho=Normal(0, 0.01)"]
    here = printed(*words)
    kept = ["--checkpoint", tmp_path / "study.jsonl"]
    assert printed(*words, *kept, "--scheduler", client.scheduler.address) == here
    assert list(here["study"]) == ["default", "flat", "tight"]
    assert here["study"]["tight"]["rho"]["mean"] == pytest.approx(0, abs=0.01)
    assert "The largest is" in run(*words, *kept)[1]
    assert "Name the sets" in refusal(*model)
    assert "name of its own" in refusal(*model, "--set", "rho=Normal(0, 1)")
    assert "Every fit failed" in refusal(*model, "--set", "a", "rho=Nomral(0, 1)")
    assert "not valid JSON" in refusal(*model, "--sets-file", tmp_path / "d.csv")


@pytest.mark.skipif(os.name != "posix", reason="It sends SIGKILL.")
@pytest.mark.parametrize("workers", [2, 1])
def test_a_killed_worker_loses_no_fit(client, tmp_path, workers):
    client.wait_for_workers(workers)
    if workers == 1:  # The data are then lost with it.
        client.cluster.scale(1)
        client.cluster.sync(client.cluster._correct_state)
    items = {key: key for key in ("a", "b", "c", "d", "fatal", "e", "f")}
    results = runner.run(Recorded(tmp_path), items, client, None)
    assert {key: result.get("item") for key, result in results.items()} == items
    assert counts(tmp_path, "ran")["ran-fatal"] == 2
