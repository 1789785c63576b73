"""Impacts, LOO, the evidence, prediction and a prior study: accuracy, time and memory."""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import io

import bayesar as bs
from bayesar.linalg.network import forget_networks
from benchmarks.shared import REAL_DATA, in_new_process, peak_gigabytes, publish, timed

HOUSE = "log_price ~ age + age2 + log_lotsize + rooms + log_area + beds"
PEER = """
suppressMessages({library(spatialreg); library(spdep)})
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
W <- mat2listw(as.matrix(Matrix::readMM(arguments[2])), style = "W")
control <- list(ndraw = 4500L, nomit = 500L)
run <- function() spBreg_lag(as.formula(arguments[3]), data, W, control = control)
cat(median(replicate(3, system.time(run())[["elapsed"]])))
"""


def direct(model, **options):
    return model.sample(seed=1, sampler="direct", progressbar=False, **options)


def impacts(network):
    links = (
        bs.simulate.lattice(1000) if network == "rook" else bs.simulate.bernoulli(10**6, 5e-6, 0)
    )
    data, row = bs.simulate.data(links, 0.5, seed=0)[0], {"network": network}
    fits = {"QMLE": lambda model: (found := model.estimate(), found.bse)[0], "posterior": direct}
    for name, fit in fits.items():
        forget_networks()
        seconds, found = timed(lambda: fit(bs.SAR("y ~ x1", data, links)))  # noqa: B023
        row[f"impacts / {name}"] = timed(found.impacts)[0] / seconds
    return row


def loo():
    links = bs.simulate.lattice(250, 400)
    post = direct(bs.SAR("y ~ x1", bs.simulate.data(links, 0.5, seed=0)[0], links))
    return timed(post.loo)[0], peak_gigabytes()


def right_weights(rho, sets):
    rivals = [
        bs.simulate.lattice(15),
        bs.simulate.lattice(15, queen=True),
        bs.simulate.window(15, 2),
    ]
    picks = []
    for k in range(sets):
        data = bs.simulate.data(rivals[k % 3], rho, seed=k)[0]
        posts = {j: direct(bs.SAR("y ~ x1", data, W), draws=250) for j, W in enumerate(rivals)}
        picks.append([bs.compare(posts, by).index[0] == k % 3 for by in ("evidence", "loo")])
    return {"rho": rho} | dict(zip(("evidence", "LOO"), 100 * np.mean(picks, axis=0), strict=True))


def held_out(cls, formula, data, W, share, rng):
    outcome, new = formula.split()[0], rng.random(len(data)) < share
    some = data.assign(**{outcome: data[outcome].mask(new)})
    post = direct(cls(formula, some, W, missing="drop"), draws=250)
    found = post.predict(some, W)
    return post, found.assign(truth=data[outcome][new])


def coverage(cls, spatial, share, sets):
    links, rng, rows = bs.simulate.lattice(20), np.random.default_rng(0), []
    for _ in range(sets):
        data = bs.simulate.data(links, **spatial, seed=rng)[0]
        post, found = held_out(cls, "y ~ x1", data, links, share, rng)
        means = post.summary()["mean"]
        rows.append(
            [
                100 * found.truth.between(found.lower, found.upper).mean(),
                means.iloc[0],
                means["sigma"],
            ]
        )
    covered, first, sigma = np.transpose(rows)
    row = {"model": cls.__name__, "truth": ", ".join(map(str, spatial.values())), "held out": share}
    row |= {"coverage": covered.mean(), "its SE": covered.std() / sets**0.5}
    return row | {"mean of the first": first.mean(), "mean sigma": sigma.mean()}


def house(folder):
    data, links = (pd.read_csv(Path(folder) / f"house{part}.csv.gz") for part in ("", "_edges"))
    data, rows = data.set_index("id"), []
    mean, prices = data.log_price.mean(), data.log_price
    for cls, centred in product((bs.SAR, bs.SEM, bs.SARAR), (False, True)):
        data = data.assign(log_price=prices - mean * centred)
        found = held_out(cls, HOUSE, data, links, 0.1, np.random.default_rng(0))[1]
        X, old = data[HOUSE.split()[2::2]].assign(one=1), ~data.index.isin(found.index)
        line = X[~old] @ np.linalg.lstsq(X[old], data.log_price[old])[0]
        errors = (np.sqrt(np.mean((guess - found.truth) ** 2)) for guess in (found["mean"], line))
        rows.append(
            [
                cls.__name__,
                centred,
                *errors,
                100 * found.truth.between(found.lower, found.upper).mean(),
            ]
        )
    return pd.DataFrame(rows, columns=["model", "centred", "RMSE", "the regression's", "coverage"])


def prior_study():
    (data, W), formula = bs.datasets.boston(), REAL_DATA["boston"]
    grid = bs.prior_grid(
        {"rho": "Normal({mu}, {sd})"}, mu=np.linspace(0, 0.9, 10), sd=[0.05, 0.1, 0.2, 0.5, 1]
    )
    seconds, _ = timed(lambda: bs.SAR(formula, data, W).prior_study(grid))
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/data.csv", f"{folder}/W.mtx"]
        data.to_csv(files[0])
        io.mmwrite(files[1], W.sparse)
        Path(folder, "peer.R").write_text(PEER)
        command = [shutil.which("Rscript"), f"{folder}/peer.R", *files, formula]
        return seconds / float(subprocess.check_output(command, text=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("house", help="a folder with spData's house.csv.gz and house_edges.csv.gz")
    parser.add_argument("--sets", type=int, default=150)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    sets, (seconds, peak) = arguments.sets, in_new_process(loo)
    designs = [(bs.SAR, {"rho": 0.5}), (bs.SEM, {"lam": 0.7}), (bs.SARAR, {"rho": 0.5, "lam": 0.3})]
    with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
        publish(
            "after_the_fit",
            "Impacts, comparison, prediction and prior studies",
            f"A study of 50 priors on boston, impacts included, takes {prior_study():.2g} times "
            "one run of spatialreg's `spBreg_lag`. Each has 4,000 draws.",
            f"LOO on 100,000 units and 4,000 draws takes {seconds:.0f} s, in a new process that "
            f"peaks at {peak:.2g} GB.",
            "The time of impacts over that of the fit, on a million units:",
            pd.DataFrame([in_new_process(impacts, network) for network in ("rook", "random")]),
            "How often the true one of three weight matrices (rook, queen, a window of 24) is "
            f"ranked first, in percent of {sets} data sets of 225 units:",
            pd.DataFrame([right_weights(rho, sets) for rho in (0.3, 0.6)]),
            f"Coverage of predictive 95% intervals, in percent, over {sets} data sets of 400 "
            "units with sigma = 1. The fit sees only the observed units' links.",
            pd.DataFrame(
                [coverage(*design, share, sets) for share in (0.1, 0.3) for design in designs]
            ),
            "House sales in Lucas County, with a tenth held out. That leaves islands, which hold "
            "SAR's rho near zero unless the log prices are centred, and the fit warns of it.",
            house(arguments.house),
            out=arguments.out,
        )


if __name__ == "__main__":
    main()
