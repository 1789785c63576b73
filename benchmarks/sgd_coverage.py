"""SGD on Luan's design: coverage with and without the dependence between units, time and memory."""

import argparse

import numpy as np
import pandas as pd

import bayesar as bs
from bayesar.estimation.problem import Problem
from bayesar.inputs.weights.reading import row_standardised
from bayesar.linalg.logdet import LogDetEngine
from bayesar.linalg.network import Network, forget_networks
from bayesar.linalg.solve import Resolvent
from bayesar.simulate import networks
from bayesar.variants.gaussian.qmle import maximise
from bayesar.variants.gaussian.sgd import one_pass, online_fit
from benchmarks.scale import factorisation
from benchmarks.shared import (
    in_new_process,
    on_all_cores,
    peak_gigabytes,
    publish,
    simulated,
    timed,
)

SIDE, BETA = 300, [0.5, 0.5, -0.5]
LINKS = {
    4: networks.lattice,
    8: lambda n: networks.window(n, 1),
    24: lambda n: networks.window(n, 2),
}
SETTINGS = [(4, 0.3), (8, 0.3), (24, 0.3), (4, -0.3), (4, 0.7)]


def coverage(name, neighbours, truth, sets, seed):
    """The network is prepared once, and one pass gives both kinds of interval."""
    network = Network.of(row_standardised(LINKS[neighbours](SIDE)))
    solver, rng, rows = Resolvent(network, truth), np.random.default_rng(seed), []
    for k in range(sets):
        X = np.column_stack([np.ones(SIDE**2), rng.uniform(-1, 1, (SIDE**2, 2))])
        errors = rng.normal(size=SIDE**2)
        y = solver.solve(X @ BETA + errors) if name == "rho" else X @ BETA + solver.solve(errors)
        problem = Problem(X, y, {name: LogDetEngine(network)}, 0)
        online = one_pass(problem, 200, k)[0]
        default, paper = online_fit(online, "dependent"), online_fit(online, "independent")
        error, (low, high) = (
            getattr(default.point, name) - truth,
            np.quantile(default.deviations[:, 0], [0.025, 0.975], method="weibull"),
        )
        ses = [np.sqrt(np.diag(fit.covariance()[0])) for fit in (default, paper)]
        rows.append(
            {
                "error": error,
                "qmle": getattr(maximise(problem)[0][0], name),
                "default": abs(error) < 1.96 * ses[0][0],
                "by quantiles": low < -error < high,
                "independent": abs(error) < 1.96 * ses[1][0],
                "slope": abs(default.point.beta[1] - BETA[1]) < 1.96 * ses[0][2],
            }
        )
    found = pd.DataFrame(rows)
    row = {"model": "SAR" if name == "rho" else "SEM", "neighbours": neighbours, "truth": truth}
    row |= {"bias / SD": found.error.mean() / found.error.std(), "SD": found.error.std()}
    row |= {"SD / QMLE's": found.error.std() / found.qmle.std(), **(100 * found.iloc[:, 2:].mean())}
    print(row, flush=True)
    return row


def speed():
    links = networks.lattice(SIDE)
    data, ratios = simulated(links, np.random.default_rng(0), 0.3), []
    bs.SAR("y ~ x", data[:3000], links[:3000, :3000]).estimate("sgd")  # Numba compiles, or loads.
    for _ in range(3):
        forget_networks()
        seconds = timed(lambda: bs.SAR("y ~ x", data, links).estimate("sgd").bse)[0]
        ratios.append(seconds / factorisation(SIDE**2))
    return np.median(ratios)


def stream(batches):
    """Each batch is a 250 x 400 lattice of its own."""
    links, rng, fitted = networks.lattice(250, 400), np.random.default_rng(0), bs.Stream("y ~ x")
    peaks = []
    for _ in range(batches):
        fitted.partial_fit(simulated(links, rng, 0.3), links)
        peaks.append(1000 * peak_gigabytes())
    estimate = fitted.estimate()
    return {
        "units": f"{fitted.n:,}",
        "peak MB after a tenth": peaks[batches // 10],
        "peak MB": peaks[-1],
        "(rho - truth) / SE": (estimate.params["rho"] - 0.3) / estimate.bse["rho"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    ratio, streamed = speed(), in_new_process(stream, 100)
    print(ratio, streamed, flush=True)
    designs = [(name, *setting) for name in ("rho", "lam") for setting in SETTINGS]
    cases = [(*design, arguments.sets, seed) for seed, design in enumerate(designs)]
    rows = on_all_cores(coverage, cases, on_warning="error")
    publish(
        "sgd_coverage",
        "SGD: coverage, time and memory",
        f"A {SIDE} x {SIDE} lattice, 200 replicates, and {arguments.sets} data sets a row. The "
        "last four columns are the coverage of 95% intervals in percent (Monte Carlo SE "
        f"{100 * (0.0475 / arguments.sets) ** 0.5:.1f}): three kinds for the spatial parameter, "
        "and the default for a slope.",
        pd.DataFrame(rows),
        f"From the DataFrame to standard errors, one such pass takes {ratio:.2g} F, where F is one "
        "SuperLU factorisation of I - 0.5 W (the median of three, once compiled).",
        "A stream, in a new process whose peak includes the simulation:",
        pd.DataFrame([streamed]),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
