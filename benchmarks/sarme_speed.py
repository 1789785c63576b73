"""SARME's mixing, time and memory."""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayesar as bs
from bayesar.linalg.network import forget_networks
from benchmarks.sarme_tables import lattice
from benchmarks.shared import REAL_DATA, health, in_new_process, peak_gigabytes, publish, timed


def sampled(name, model, **options):
    seconds, post = timed(lambda: model.sample(seed=1, progressbar=False, **options))
    labels = [label for label in post.summary().index if label.startswith(("rho", "beta", "sigma"))]
    row = {"case": name, "units": model.W.shape[0], "seconds": seconds} | health(post, labels)
    print(row, flush=True)
    return row


def mixing():
    (data, W), rng = bs.datasets.elect80(), np.random.default_rng(0)
    sd = data.log_college.std() * 0.5**0.5
    data = data.assign(log_college=data.log_college + sd * rng.normal(size=len(data)))
    elections = bs.SARME(REAL_DATA["elect80"], data, W, bs.KnownError({"log_college": sd}))
    rows = [sampled("lattice", lattice(3600, rng)[0]), sampled("elect80", elections)]
    return pd.DataFrame(rows).drop(columns="seconds")


def posterior(n, unequal):
    model = lattice(n, np.random.default_rng(0), unequal)[0]
    options = {"draws": 250, "chains": 2, "tune": 150} if unequal and n > 10_000 else {}
    with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
        row = sampled("errors by unit" if unequal else "one error variance", model, **options)
    return row | {"GB": peak_gigabytes()}


def estimates(n):
    ratios = []
    for _ in range(3):
        seconds = []
        for method in ("me_qmle", "qmle"):
            forget_networks()
            model = lattice(n, np.random.default_rng(0))[0]
            seconds.append(timed(lambda: model.estimate(method).bse)[0])  # noqa: B023
        ratios.append(seconds[0] / seconds[1])
    return {"units": model.W.shape[0], "me_qmle / qmle": np.median(ratios)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    healthy = mixing()
    cases = [(1000, False), (100_000, False), (3600, True), (30_000, True)]
    scale = pd.DataFrame([in_new_process(posterior, *case) for case in cases])
    scale.insert(3, "time / first", scale.seconds / scale.seconds[0])
    publish(
        "sarme_speed",
        "SARME: mixing and speed",
        "The lattices are those of [the coverage study](sarme_tables_lattice.md). In elect80, the "
        "college share gains noise with half of its variance. The ESS is the least for rho, beta "
        "and sigma.",
        "Default NUTS, 4,000 draws, with one error variance:",
        healthy,
        "The posterior, each in a new process, imports and compilation included (targets for the "
        "second row: 5 times the first, and 2 GB). The last row is 2 chains of 250 draws after 150 "
        "of tuning, and the others the default:",
        scale,
        "Estimates with standard errors, the median of three ratios of time (target 2):",
        pd.DataFrame(map(estimates, (400, 3600, 100_000))),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
