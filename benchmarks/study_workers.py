"""A prior study that is sampled by NUTS, on one Dask worker process and on two."""

import argparse
import os

import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import bayesar as bs
from benchmarks.shared import publish, timed

FITS = 6


def study(model, client, count):
    grid = bs.prior_grid({"rho": "Normal({mu}, 0.3)"}, mu=np.linspace(0, 0.7, count))
    return model.prior_study(grid, executor=client, sampler="nuts", chains=1, cores=1)


def measure(workers):
    model = bs.SARg("CRIME ~ INC + HOVAL", *bs.datasets.columbus(), degree=1)
    local = {"host": "127.0.0.1", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        study(model, client, workers)  # This pays for each worker's imports.
        load = os.getloadavg()[0]
        seconds = timed(lambda: study(model, client, FITS))[0]
    return {"workers": workers, "seconds": seconds, "load average before": load}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    table = pd.DataFrame([measure(1), measure(2)])
    table.insert(2, "speed / first", table.seconds[0] / table.seconds)
    publish(
        "study_workers",
        "A prior study on Dask workers",
        f"SARg of degree 1 on Columbus under {FITS} priors, each with 1,000 draws by NUTS, on a "
        f"`LocalCluster` of processes. The machine has {os.cpu_count()} cores. The time leaves out "
        "the start of the workers and their imports.",
        table,
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
