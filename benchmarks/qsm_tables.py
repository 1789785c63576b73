"""Tables 1 and 2 of Liang and Zou, and the coverage of 95% intervals under both error laws."""

import argparse
import itertools

import numpy as np
import pandas as pd

import bayesar as bs
from bayesar.simulate import networks
from bayesar.simulate.outcomes import mixture_errors
from benchmarks.shared import on_all_cores, publish, rows_of, simulated, tabulate

TRUTH = {"rho": 0.3, "beta[Intercept]": 2.0, "beta[x]": 1.0, "sigma2": 1.0}
METHODS = ["qmle", "qsm", "qsm_improved"]
NETWORKS = {
    "Bernoulli": lambda n, rng: networks.bernoulli(n, 5 / n, rng),
    "blocks": lambda n, rng: networks.blocks(n, 5, n**-0.4, n**-0.8, rng),
}
ERRORS = {"normal": lambda n, rng: rng.normal(size=n), "mixture": mixture_errors}
SETS_A_NETWORK = 20

# The paper's SDs times 100 under normal errors, by method and then in the order of TRUTH.
PAPER = {
    ("Bernoulli", 500): [6.03, 17.67, 4.47, 6.30, 6.68, 19.55, 4.60, 6.37, 6.68, 19.48, 4.47, 6.30],
    ("Bernoulli", 1000): [4.05, 11.93, 3.11, 4.5, 4.26, 12.56, 3.22, 4.54, 4.26, 12.54, 3.11, 4.5],
    ("blocks", 500): [9.48, 27.32, 4.47, 6.31, 10.58, 30.48, 4.52, 6.33, 10.58, 30.53, 4.47, 6.31],
    ("blocks", 1000): [8.25, 23.93, 3.11, 4.5, 8.89, 25.76, 3.14, 4.51, 8.89, 25.73, 3.11, 4.5],
}


def study(network, n, sets, seed):
    rng, rows = np.random.default_rng(seed), []
    for k, law in itertools.product(range(sets), ERRORS):
        if k % SETS_A_NETWORK == 0 and law == "normal":
            links = NETWORKS[network](n, rng)
        model = bs.SAR("y ~ x", simulated(links, rng, 0.3, errors=ERRORS[law](n, rng)), links)
        for method in METHODS:
            keys = {"errors": law, "network": network, "n": n, "method": method}
            rows += rows_of(model.estimate(method, cov="sandwich"), TRUTH, **keys)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    cases = [(network, n, arguments.sets, seed) for seed, (network, n) in enumerate(PAPER)]
    rows = itertools.chain(*on_all_cores(study, cases))
    table = tabulate(list(rows), ["errors", "network", "n", "method"])
    normal = table.loc["normal"].drop(columns="coverage") * 100
    normal["paper's sd"] = np.concatenate(list(PAPER.values()))
    normal["ratio"] = normal.sd / normal["paper's sd"]
    coverage = table.coverage.unstack("parameter")[list(TRUTH)]
    publish(
        "qsm_tables",
        "QMLE and quasi-score matching on Liang and Zou's designs",
        f"rho = 0.3, beta = (2, 1), sigma2 = 1. {arguments.sets:,} data sets a setting, with a new "
        f"network for every {SETS_A_NETWORK}. The Monte Carlo SE is "
        f"{100 / np.sqrt(2 * arguments.sets):.1f}% of an SD, and "
        f"{100 * np.sqrt(0.0475 / arguments.sets):.1f} points of coverage.",
        "## Bias and SD, times 100, under normal errors (their Tables 1 and 2)",
        pd.DataFrame(normal).reset_index(),
        "## Coverage of 95% intervals, in percent, with sandwich covariances",
        coverage.reset_index(),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
