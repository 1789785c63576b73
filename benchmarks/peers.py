"""bayesar beside spatialreg, spreg and a textbook PyMC model, on real data.

Each fit runs in a new process and is timed from the DataFrame to the result: imports apart,
compilation included. Samplers keep 4,000 draws, and ESS is ArviZ's least bulk ESS. A QMLE includes
its standard errors, and is the median of five fits with nothing kept between them. spreg is given
its arrays and weights ready made, so the rows marked "model built" time our fit alone beside it.
"""

import argparse
import multiprocessing
import os
import shutil
import subprocess
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.linalg.network import forget_networks
from benchmarks.shared import publish, timed

FORMULAS = {
    "columbus": "CRIME ~ INC + HOVAL",
    "boston": "log_value ~ CRIM + ZN + INDUS + CHAS + NOX2 + RM2 + AGE + log_DIS + log_RAD + TAX"
    " + PTRATIO + log_LSTAT",
    "elect80": "log_turnout ~ log_college + log_homeownership + log_income",
    "house": "log_price ~ age + age2 + log_lotsize + rooms + log_area + beds",
}
#: A chain with fewer effective samples has not mixed, and its ESS is too uncertain for a ratio.
LEAST_ESS = 100
# spData has `house`, which is too large to ship.
EXPORT_HOUSE = """
suppressMessages({library(spData); library(sp)}); data(house); h <- as.data.frame(house)
out <- commandArgs(trailingOnly = TRUE)
write.csv(with(h, data.frame(log_price = log(price), age, age2 = age^2, log_lotsize = log(lotsize),
  rooms, log_area = log(TLA), beds)), gzfile(out[1]), row.names = FALSE)
write.csv(data.frame(focal = rep(seq_along(LO_nb), lengths(LO_nb)), neighbor = unlist(LO_nb)),
  gzfile(out[2]), row.names = FALSE)
"""


def paths(name, scratch):
    folder = scratch if name == "house" else Path(bs.datasets.__file__).parent
    return folder / f"{name}.csv.gz", folder / f"{name}_edges.csv.gz"


def load(name, scratch):
    data, links = map(pd.read_csv, paths(name, scratch))
    pairs = links.focal - 1, links.neighbor - 1
    return data, sparse.csr_array((np.ones(len(links)), pairs), shape=(len(data),) * 2)


def arrays(name, data):
    outcome, terms = FORMULAS[name].split(" ~ ")
    return data[outcome].to_numpy(), data[terms.split(" + ")].to_numpy(dtype=float)


def least_ess(*variables):
    """Of arrays by chain, draw and perhaps parameter."""
    import arviz

    columns = np.dstack([np.asarray(values) for values in variables])
    return min(float(arviz.ess(columns[..., k])) for k in range(columns.shape[-1]))


def in_r(task, name, scratch):
    script, draws = Path(__file__).with_suffix(".R"), scratch / "draws.csv"
    command = ["Rscript", script, task, *paths(name, scratch), FORMULAS[name], draws]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # More would slow R down.
    done = subprocess.run(command, capture_output=True, check=True, timeout=1800, env=environment)
    seconds = done.stdout.split()[-1]
    return float(seconds), np.nan if task == "lagsarlm" else least_ess(
        pd.read_csv(draws).to_numpy()[None]
    )


def median_of_five(work):
    return np.median([timed(work)[0] for _ in range(5)]), np.nan


def our_qmle(name, scratch):
    data, links = load(name, scratch)
    return median_of_five(
        lambda: (forget_networks(), bs.SAR(FORMULAS[name], data, links).estimate().bse)
    )


def our_qmle_alone(name, scratch):
    data, links = load(name, scratch)
    models = [(forget_networks(), bs.SAR(FORMULAS[name], data, links))[1] for _ in range(5)]
    return median_of_five(lambda: models.pop().estimate().bse)


def spreg_qmle(name, scratch):
    import contextlib
    import io

    import libpysal
    import spreg

    data, links = load(name, scratch)
    y, X = arrays(name, data)
    with contextlib.redirect_stdout(io.StringIO()):
        weights = libpysal.weights.WSP(sparse.csr_matrix(links)).to_W(silence_warnings=True)
        weights.transform = "r"
        method = "ord" if len(y) < 1000 else "LU"  # Its quickest at each size.
        return median_of_five(
            lambda: spreg.ML_Lag(y[:, None], X, weights, method=method, spat_impacts=None)
        )


def our_posterior(cls, sampler, name, scratch, fits=1):
    if sampler == "nuts":
        import bayesar.sampling.nuts  # noqa: F401
    data, links = load(name, scratch)
    results = []
    for k in range(fits):
        forget_networks()
        frame = data + k  # The second fit is to other data of the same shape.
        seconds, post = timed(
            lambda frame=frame: cls(FORMULAS[name], frame, links).sample(
                seed=1, sampler=sampler, progressbar=False
            )
        )
        results += [seconds, post.summary().ess_bulk.min()]
    return results


def textbook(name, scratch):
    import nutpie
    import pymc as pm

    data, links = load(name, scratch)

    def fit():
        (y, X), W = arrays(name, data), row_standardised(links)
        X, eigenvalues = np.column_stack([np.ones(len(y)), X]), np.linalg.eigvals(W.toarray()).real
        with pm.Model() as model:
            rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma", 2.5 * y.std())
            beta = pm.Normal("beta", 0, 10, shape=X.shape[1])
            pm.Normal("y", rho * (W @ y) + X @ beta, sigma, observed=y)
            pm.Potential("jacobian", pm.math.log(1 - rho * eigenvalues).sum())
        compiled = nutpie.compile_pymc_model(model)
        return nutpie.sample(
            compiled, draws=1000, tune=500, chains=4, seed=1, progress_bar=False
        ).posterior

    seconds, draws = timed(fit)
    return seconds, least_ess(draws["rho"], draws["sigma"], draws["beta"])


def quietly(work, *arguments):
    warnings.simplefilter("ignore")
    return work(*arguments)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    if not shutil.which("Rscript"):
        parser.error(
            "R is needed: apt-get install r-cran-spatialreg r-cran-spdep libopenblas0-pthread"
        )
    rows = []

    def add(task, name, peer, theirs, ours):
        ratio = theirs[0] / ours[0] * (1 if np.isnan(ours[1]) else ours[1] / theirs[1])
        rows.append([task, name, peer, *theirs, *ours, np.nan if theirs[1] < LEAST_ESS else ratio])
        print(rows[-1], flush=True)

    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        scratch = Path(folder)

        def run(work, *values):
            return pool.submit(quietly, work, *values).result()

        subprocess.run(
            ["Rscript", "-e", EXPORT_HOUSE.strip(), *paths("house", scratch)], check=True
        )
        for cls, peer in ((bs.SAR, "spBreg_lag"), (bs.SARAR, "spBreg_sac")):
            for name in FORMULAS:
                ours = run(our_posterior, cls, "direct", name, scratch)
                add(f"{cls.__name__}, direct", name, peer, run(in_r, peer, name, scratch), ours)
        for name in FORMULAS:
            ours = run(our_qmle, name, scratch)
            add("SAR, QMLE", name, "lagsarlm", run(in_r, "lagsarlm", name, scratch), ours)
            if name != "house":  # There spreg would invert a dense matrix of 5 GB.
                theirs, alone = run(spreg_qmle, name, scratch), run(our_qmle_alone, name, scratch)
                add("SAR, QMLE", name, "spreg", theirs, ours)
                add("SAR, QMLE, model built", name, "spreg", theirs, alone)
        for cache in ("empty", "warm"):
            results = []
            for k, work in enumerate(
                [
                    (textbook, "boston", scratch),
                    (our_posterior, bs.SAR, "nuts", "boston", scratch, 2),
                ]
            ):
                os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={scratch}/cache{k}"
                results.append(run(*work))
            theirs, ours = results
            add(f"SAR, NUTS, {cache} disk cache", "boston", "textbook PyMC", theirs, ours[:2])
            first, second = (ours[0], np.nan), (ours[2], np.nan)
            add("then a second fit", "boston", "the first fit", first, second)

    columns = ["task", "data", "peer", "its seconds", "its ESS", "our seconds", "our ESS", "ratio"]
    publish(
        "peers",
        "Speed beside the peers",
        __doc__.split("\n\n")[1].strip(),
        "The ratio is of effective samples a second where there is an ESS, and otherwise of time. "
        f"It is left out where the peer's chain did not mix, with an ESS under {LEAST_ESS}.",
        pd.DataFrame(rows, columns=columns),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
