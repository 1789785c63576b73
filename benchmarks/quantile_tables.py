"""Quantile SAR on Luan's five settings: Table 3.2, and bias and coverage."""

import argparse

import numpy as np
import pandas as pd

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.simulate import networks
from benchmarks.shared import on_all_cores, publish


def study(setting, side, taus, methods, sets):
    W, rng, rows = row_standardised(networks.lattice(side)), np.random.default_rng(setting), []
    for _ in range(sets):
        data = bs.simulate.quantile_data(W, setting, seed=rng)[0]
        for tau in taus:
            model = bs.QuantileSAR("y ~ x1 + x2", data, W, tau)
            truth = pd.Series(bs.simulate.quantile_data(networks.lattice(2), setting, tau)[1])
            for method in methods:
                if method == "posterior":
                    table = model.sample(600, 1, rng, progressbar=False, tune=200).summary()
                else:
                    table = model.estimate(method).summary()
                table = table.loc[truth.index]
                error, covered = (
                    table.iloc[:, 0] - truth,
                    (table.lower < truth) & (truth < table.upper),
                )
                rows.append(
                    [
                        method,
                        tau,
                        error["rho"],
                        error["beta[x1]"],
                        covered["rho"],
                        covered.iloc[1:].mean(),
                    ]
                )
    found = pd.DataFrame(rows, columns=["method", "tau", "rho", "slope", "holds", "hold"])
    table = found.groupby(["method", "tau"], sort=False).agg(
        **{
            "rho's bias": ("rho", "mean"),
            "SD": ("rho", "std"),
            "coverage": ("holds", lambda held: 100 * held.mean()),
            "slope's bias": ("slope", "mean"),
            "betas' coverage": ("hold", lambda held: 100 * held.mean()),
        }
    )
    table = table.reset_index()
    table.insert(0, "setting", setting)
    print(table.round(3).to_string(), flush=True)
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=float, default=1, help="multiplies the data sets")
    parser.add_argument("--out")
    arguments = parser.parse_args()
    few, many, some = (round(arguments.times * count) for count in (6, 50, 20))
    designs = [(setting, tau) for setting in range(1, 6) for tau in (0.1, 0.75)]
    cases = [(1, 300, (0.1, 0.25, 0.5, 0.75, 0.9), ("1sqr", "2sqr"), few)]
    cases += [(k, 80, (tau,), ("2sqr", "ivqr", "2sqr_sgd"), many) for k, tau in designs]
    cases += [(k, 30, (tau,), ("posterior",), some) for k, tau in designs]
    first, *rest = on_all_cores(study, cases)
    second, third = pd.concat(rest[: len(designs)]), pd.concat(rest[len(designs) :])
    publish(
        "quantile_tables",
        "Quantile SAR on the paper's settings",
        "Rook lattices. In setting 1 only the intercept changes with tau; in 2 and 4 the slopes "
        "too; in 3 and 5 rho too. The errors are skewed in 4 and 5. Coverage is of 95% intervals, "
        "in percent, and its Monte Carlo SE is 22 over the root of the number of data sets.",
        f"Table 3.2, at its size of 90,000 units, over {few} data sets. There 1sqr's bias in rho "
        "is 0.214 to 0.217, and 2sqr's 0 to 0.009:",
        first.drop(columns=["coverage", "betas' coverage"]),
        f"The two-stage estimators, at 6,400 units, over {many} data sets a row:",
        second,
        f"The posterior, at 900 units, over {some} data sets a row, each one chain of 600 draws:",
        third,
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
