"""SARME's mixing, time and memory."""

import argparse
import sys
from pathlib import Path
from subprocess import check_call

import numpy as np
import pandas as pd

import bayesar as bs
from bayesar.linalg.network import forget_networks
from benchmarks.sarme_tables import lattice
from benchmarks.scale import factorisation
from benchmarks.shared import REAL_DATA, health, in_new_process, peak_gigabytes, publish, timed


def sampled(name, model):
    seconds, post = timed(lambda: model.sample(seed=1, progressbar=False))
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


def elections_by_unit():
    (data, W), rng = bs.datasets.elect80(), np.random.default_rng(0)
    sd = data.log_college.std() * rng.uniform(0.2, 1, len(data))
    data = data.assign(log_college=data.log_college + sd * rng.normal(size=len(data)), sd=sd)
    return bs.SARME(REAL_DATA["elect80"], data, W, bs.KnownError({"log_college": "sd"}))


def georgia(folder):
    data, links = (pd.read_csv(Path(folder) / f"georgia{part}.csv.gz") for part in ("", "_edges"))
    errors = bs.KnownError({"ICE": "ICE_se", "college": "college_se"})
    return bs.SARME("np.log(rate_male) ~ ICE + college", data.set_index("id"), links, errors)


def lattice_model(n, unequal):
    return lattice(n, np.random.default_rng(0), unequal)[0]


def posterior(name, make, *arguments):
    model = make(*arguments)
    post = model.sample(seed=1, progressbar=False)
    row = {"case": name, "units": model.W.shape[0], "GB": peak_gigabytes()}
    return row | {"shift, SDs": post.accuracy.shift} | health(post)


def whole_process(*case):
    """Time a process from its start, and beside it I or F."""
    seconds, row = timed(lambda: in_new_process(posterior, *case))
    if row["units"] > 10_000:
        unit, each = "F", np.median([factorisation(row["units"]) for _ in range(3)])
    else:
        command = [sys.executable, "-c", "import pymc"]
        unit, each = "I", np.median([timed(lambda: check_call(command))[0] for _ in range(3)])
    return row | {"seconds": seconds, "time": f"{seconds / each:.3g} {unit}"}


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
    parser.add_argument("--georgia", help="a folder with georgia.csv.gz and georgia_edges.csv.gz")
    parser.add_argument("--out")
    arguments = parser.parse_args()
    healthy = mixing()
    cases = [
        ("lattice, one error variance", lattice_model, 100_000, False),
        ("lattice, errors by unit", lattice_model, 100_000, True),
        ("elect80, errors by unit", elections_by_unit),
    ]
    if arguments.georgia:
        cases.append(("georgia, two covariates", georgia, arguments.georgia))
    scale = pd.DataFrame([whole_process(*case) for case in cases])
    publish(
        "sarme_speed",
        "SARME: mixing and speed",
        "The lattices are those of [the coverage study](sarme_tables_lattice.md). In elect80, the "
        "college share gains noise with half of its variance. The ESS is the least for rho, beta "
        "and sigma.",
        "Default NUTS, 4,000 draws, with one error variance:",
        healthy,
        "The default posterior with a spatial exposure, each a whole process with its imports and "
        "any simulation. I is the time of `import pymc` in a new process, and F is as in "
        "[time and memory at scale](scale.md). The ESS is the least in the summary. With errors by "
        "unit, elect80's error SDs are 0.2 to 1 of the covariate's. The data on Georgia's counties "
        "are geostan's, with the survey's own standard errors:",
        scale,
        "Estimates with standard errors, the median of three ratios of time:",
        pd.DataFrame(map(estimates, (400, 3600, 100_000))),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
