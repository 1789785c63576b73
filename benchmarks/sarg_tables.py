"""SARg on the design of Fang, Lan, Pu and Zhang: Table 1 and coverage, or Table 2 (selection)."""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.simulate import networks
from bayesar.simulate.outcomes import mixture_errors, outcome, polynomial_errors
from benchmarks.shared import publish, rows_of, tabulate

THETA = [0.1, 0.3, 0.7, 1.5, 2.0]
TRUTH = {
    "rho": 0.2,
    **{f"theta[{k}]": value for k, value in enumerate(THETA)},
    "beta[Intercept]": 3.0,
    "beta[x]": 6.0,
}
NETWORKS = {
    "random": lambda n, rng: networks.bernoulli(n, n**-0.8, rng),
    "blocks": lambda n, rng: networks.blocks(n, 5, 10 / n, 1 / n, rng),
    "power law": lambda n, rng: networks.power_law(n, 2.5, rng),
}
LAWS = {"normal": lambda n, rng: rng.normal(size=n), "mixture": mixture_errors}
# The paper's QMLE SDs on the random network with normal errors, in the order of TRUTH.
THEIR_SDS = {
    500: [0.005, 0.012, 0.080, 0.205, 0.459, 0.671, 0.053, 0.017],
    1000: [0.004, 0.008, 0.053, 0.149, 0.310, 0.440, 0.039, 0.011],
}
# Its rates of correct selection on the power-law network, for degrees 6, 9 and 12.
THEIR_RATES = {500: [0.41, 0.24, 0.21], 1000: [0.81, 0.67, 0.60], 1500: [0.95, 0.78, 0.64]}
A_NETWORK = 10
#: Fits at 1,000 units are slow, so only these networks and errors are run at that size by default.
LARGE = [("random", "normal"), ("blocks", "mixture")]


def paper_data(links, rng, law="normal"):
    W, n = row_standardised(links), links.shape[0]
    x, errors = rng.normal(size=n), polynomial_errors(W, THETA, LAWS[law](n, rng))
    return pd.DataFrame({"y": outcome(W, 3 + 6 * x, errors, TRUTH["rho"]), "x": x})


def links_for(network, n, sets, rng):
    for k in range(sets):
        if k % A_NETWORK == 0:
            links = NETWORKS[network](n, rng)
        yield links


def estimates(sets, every_cell):
    rows, rng = [], np.random.default_rng(0)
    for n in THEIR_SDS:
        for network in NETWORKS:
            for law in LAWS:
                if n > 500 and not (every_cell or (network, law) in LARGE):
                    continue
                for links in links_for(network, n, sets, rng):
                    model = bs.SARg("y ~ x", paper_data(links, rng, law), links, degree=4)
                    estimate = model.estimate(cov="sandwich")
                    floor = estimate.details["on_floor"]
                    rows += rows_of(estimate, TRUTH, n=n, network=network, errors=law, floor=floor)
                print(n, network, law, flush=True)
    table = tabulate(rows, ["n", "network", "errors"])
    ours = table.sd.xs(("random", "normal"), level=["network", "errors"]).unstack(sort=False)
    theirs = pd.DataFrame(THEIR_SDS, list(TRUTH)).T
    sds = pd.concat({"ours": ours, "paper": theirs, "ratio": ours / theirs}, names=["SD", "n"])
    coverage = table.coverage.unstack(sort=False)[list(TRUTH)]
    coverage["on floor, %"] = 100 * pd.DataFrame(rows).groupby(coverage.index.names).floor.mean()
    coverage["largest bias / SD"] = (
        (table.bias / table.sd).abs().groupby(coverage.index.names).max()
    )
    return (
        f"The QMLE's SDs on the random network with normal errors, over {sets} data sets:",
        sds[list(TRUTH)].reset_index(),
        f"Coverage of 95% sandwich intervals, in percent, over {sets} data sets a row (Monte Carlo "
        f"SE {100 * (0.0475 / sets) ** 0.5:.1f}). `--every-cell` runs all six rows at 1,000 units.",
        coverage.reset_index(),
    )


def selections(sets):
    rows, rng = [], np.random.default_rng(1)
    for n, rates in THEIR_RATES.items():
        for degree, rate in zip((6, 9, 12), rates, strict=True):
            right = np.mean(
                [
                    bs.SARg("y ~ x", paper_data(links, rng), links, degree=degree).select().powers
                    == [0, 1, 2, 3, 4]
                    for links in links_for("power law", n, sets, rng)
                ]
            )
            error = np.sqrt(rate * (1 - rate) * (1 / sets + 1 / 500))
            rows.append({"n": n, "degree": degree, "ours": right, "paper": rate})
            rows[-1]["difference, in Monte Carlo SEs"] = (right - rate) / error
            print(rows[-1], flush=True)
    return (
        f"How often EBIC selects exactly the true powers on the power-law network, over {sets} "
        "data sets a row (the paper has 500):",
        pd.DataFrame(rows),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["selection"])
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--every-cell", action="store_true")
    parser.add_argument("--selection-sets", type=int, default=40)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
        if arguments.part:
            name, title = "sarg_tables selection", "SARg's selection on the paper's design"
            parts = selections(arguments.selection_sets)
        else:
            name, title = "sarg_tables", "SARg on the paper's design"
            parts = estimates(arguments.sets, arguments.every_cell)
    publish(
        name,
        title,
        f"rho = 0.2, beta = (3, 6) and theta = {tuple(THETA)}. "
        f"A network serves {A_NETWORK} data sets.",
        *parts,
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
