"""Time and peak memory up to ten million units, each case in a process of its own.

Times are in F: one SuperLU factorisation, in symmetric mode, of I - 0.5 W on the rook lattice of
the same size, in the same run. They run from the DataFrame to the result, unless a row says not.
CHOLMOD is not used, even if it is installed.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.linalg.parallel import cores
from bayesar.simulate import networks
from benchmarks.shared import in_new_process, peak_gigabytes, publish, simulated, timed

NETWORKS = {
    "rook": lambda n, rng: networks.lattice(round(n**0.5)),
    "random, 5 links": lambda n, rng: networks.bernoulli(n, 5 / n, rng),
    "power law": lambda n, rng: networks.power_law(n, 2.5, rng, least=2),
    "10 nearest": lambda n, rng: networks.nearest_neighbours(n, 10, rng),
}
SMALL, LARGE, LARGEST = 100_000, 1_000_000, 10_000_000
# Task, network, units, rho and lam.
CASES = [
    ("SAR posterior", "rook", SMALL, 0.5, 0),
    ("SAR posterior", "rook", LARGE, 0.5, 0),
    ("SAR posterior", "rook", LARGEST, 0.5, 0),
    ("QSM, model built", "rook", LARGE, 0.5, 0),
    ("QSM with SEs", "rook", LARGE, 0.5, 0),
    ("QMLE with SEs", "rook", LARGE, 0.5, 0),
    ("SAR posterior", "random, 5 links", LARGE, 0.5, 0),
    ("SAR posterior", "power law", LARGE, 0.5, 0),
    ("SAR posterior", "10 nearest", SMALL, 0.5, 0),
    ("SAR posterior", "rook", SMALL, 0.95, 0),
    ("SAR posterior", "10 nearest", SMALL, 0.95, 0),
    ("SARAR root, order 5, with SEs", "rook", LARGE, 0.5, 0.5),
    ("SARAR posterior", "rook", LARGE, 0.5, 0.5),
]


def factorisation(n):
    W = row_standardised(networks.lattice(round(n**0.5)))
    S = (sparse.eye_array(W.shape[0]) - 0.5 * W).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
    return timed(lambda: splu(S, **options, options={"SymmetricMode": True}))[0]


def run(task, network, n, rho, lam):
    sys.modules["cvxopt"] = None
    rng = np.random.default_rng(0)
    links = NETWORKS[network](n, rng)
    data = simulated(links, rng, rho, lam)
    building, model = timed(lambda: (bs.SARAR if lam else bs.SAR)("y ~ x", data, links))

    def work():
        if "posterior" in task:
            post = model.sample(sampler="direct", seed=1, progressbar=False)
            return post.accuracy, *post.summary().loc["rho", ["mean", "sd"]]
        options = {"order": 5} if lam else {}
        estimate = model.estimate("root" if lam else task[:4].strip(" ,").lower(), **options)
        se = estimate.bse["rho"] if "SEs" in task else np.nan
        return estimate.accuracy, estimate.params["rho"], se

    with warnings.catch_warnings(action="error", category=bs.BayesarWarning):
        seconds, (accuracy, value, sd) = timed(work)
    return {
        "seconds": seconds + building * ("built" not in task),
        "GB": peak_gigabytes(),
        "log-determinant": accuracy.method if accuracy else "",
        "shift, SDs": accuracy.shift if accuracy else np.nan,
        "(rho - truth) / SD": (value - rho) / sd,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    rows = []
    F = {
        n: np.median([in_new_process(factorisation, n) for _ in range(repeats)])
        for n, repeats in ((SMALL, 5), (LARGE, 1))
    }
    for task, network, n, rho, lam in CASES:
        result = in_new_process(run, task, network, n, rho, lam)
        case = {"task": task, "network": network, "units": f"{n:,}", "rho": rho}
        rows.append(case | {"F": result["seconds"] / F.get(n, np.nan), **result})
        print(rows[-1], flush=True)
    table = pd.DataFrame(rows)
    publish(
        "scale",
        "Time and memory at scale",
        __doc__.split("\n\n")[1].strip(),
        f"F was {F[SMALL]:.3g} s at {SMALL:,} units and {F[LARGE]:.3g} s at {LARGE:,}. "
        "Posteriors are 4,000 direct draws with their summary. GB is the process's peak, the "
        f"simulation included. Cores in use: {cores()}.",
        table,
        *(
            f"From {table.units[k]} to {table.units[k + 1]} units, time grows "
            f"{table.seconds[k + 1] / table.seconds[k]:.1f}-fold and memory "
            f"{table.GB[k + 1] / table.GB[k]:.1f}-fold."
            for k in (0, 1)
        ),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
