"""The wait for a first posterior in a new process with every cache empty, and for the next one."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

from benchmarks.shared import REAL_DATA, health, publish, simulated, timed

MODELS = {
    "SAR": "bs.SAR(formula, data, W)",
    "SEM": "bs.SEM(formula, data, W)",
    "SARAR": "bs.SARAR(formula, data, W)",
    "t errors": "bs.SAR(formula, data, W, family='t')",
    "SARg": "bs.SARg(formula, data, W)",
    "SARME, one error variance": "bs.SARME(formula, data, W, bs.KnownError({'u': 0.5}))",
    "quantile": "bs.QuantileSAR(formula, data, W, 0.25)",
}

SCRIPT = """
import json, time
import numpy as np, pandas as pd
import bayesar as bs

W, rng = bs.simulate.networks.lattice(20), np.random.default_rng(0)
x, z, true, errors, noise = rng.normal(size=(5, 400))
S = np.eye(400) - 0.5 * W.toarray() / W.sum(axis=1)[:, None]
y = np.linalg.solve(S, 2 + x + true + errors)
data, times, ess = pd.DataFrame(dict(y=y, x=x, z=z, u=true + 0.5 * noise)), [], []
data = data.assign(w=rng.uniform(1, 2, 400), q=true + rng.normal(size=400))
for formula in ("y ~ u + x + z", "y ~ u + x"):
    ess.append({model}.sample(seed=1, progressbar=False).summary().ess_bulk.min())
    times.append(time.time())
print(json.dumps([*times, min(ess)]))
"""


def in_fresh_process(code):
    """Return when it started and what it printed. Nothing compiled earlier is within its reach."""
    with tempfile.TemporaryDirectory() as cache:
        empty = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        start = time.time()
        done = subprocess.run(
            [sys.executable, "-c", code], env=os.environ | empty, capture_output=True, check=True
        )
    return start, done.stdout


def first_and_next(name, repeats, models=MODELS):
    rows = []
    for _ in range(repeats):
        unit = timed(lambda: subprocess.run([sys.executable, "-c", "import pymc"], check=True))[0]
        start, printed = in_fresh_process(SCRIPT.format(model=models[name]))
        first, second, ess = json.loads(printed)
        rows.append([unit, (first - start) / unit, (second - first) / unit, ess])
    columns = ["I, seconds", "first / I", "next / I", "least bulk ESS"]
    row = {"model": name} | dict(zip(columns, np.median(rows, axis=0), strict=True))
    print(row, flush=True)
    return row


def by_pymc():
    import bayesar as bs

    def row(name, model):
        seconds, post = timed(lambda: model.sample(seed=1, sampler="pymc", progressbar=False))
        found = {"model": name, "units": model.W.shape[0], "seconds": seconds} | health(post)
        print(found, flush=True)
        return found

    boston = REAL_DATA["boston"], *bs.datasets.boston()
    noisy = bs.KnownError({boston[0].split()[2]: 0.2 * boston[1][boston[0].split()[2]].std()})
    rows = [
        row(f"{cls.__name__}, Boston", cls(*boston)) for cls in (bs.SAR, bs.SEM, bs.SARAR, bs.SARg)
    ]
    rows.append(row("t errors, Boston", bs.SAR(*boston, family="t")))
    rows.append(row("SARME, Boston", bs.SARME(*boston, noisy)))
    rows.append(row("quantile, Boston", bs.QuantileSAR(*boston)))
    for side in (32, 316):
        links = bs.simulate.networks.lattice(side)
        data = simulated(links, np.random.default_rng(0), 0.5)
        if side == 32:  # Compile first, so that both rows find the same cache.
            bs.SAR("y ~ x", data, links).sample(seed=1, sampler="pymc", progressbar=False)
        rows.append(row("SAR, lattice", bs.SAR("y ~ x", data, links)))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    publish(
        "first_fit",
        "The wait for a posterior",
        "The default `sample()`, 4 chains of 1,000 draws, on a rook lattice of 400 units, in a new "
        "process whose Numba and PyTensor caches are empty. The first time runs from the start of "
        "the process to the summary, and the next is for a formula with one covariate fewer. I is "
        f"the time of `import pymc`. Each figure is the median of {arguments.repeats} runs.",
        pd.DataFrame([first_and_next(name, arguments.repeats) for name in MODELS]),
        'With `sampler="pymc"`, 4 chains of 1,000 draws. The seconds include what PyTensor had yet '
        "to compile. In SARME the first covariate is given an error of a fifth of its SD.",
        pd.DataFrame(by_pymc()),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
