"""Quantile SAR on Luan's five settings: Table 3.2, and bias and coverage."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bayesar as bs
from bayesar.inputs.weights import row_standardised
from bayesar.simulate import networks
from benchmarks.shared import publish

NORMAL, SKEWED = stats.norm(), stats.chi2(3, -3 / 6**0.5, 6**-0.5)
# The law of the shock, how much of it the slopes take, and how much rho takes.
SETTINGS = {
    1: (NORMAL, 0.0, 0.0),
    2: (NORMAL, 0.1, 0.0),
    3: (NORMAL, 0.1, 0.1),
    4: (SKEWED, 0.1, 0.0),
    5: (SKEWED, 0.1, 0.1),
}


def parameters(setting, shock):
    _, slopes, lag = SETTINGS[setting]
    return {
        "rho": 0.3 + lag * shock,
        "beta[Intercept]": 0.5 + shock,
        "beta[x1]": 0.5 + slopes * shock,
        "beta[x2]": -0.5 + slopes * shock,
    }


def paper_data(setting, W, rng):
    """Each unit has the parameters of its own shock (equation 3.17)."""
    X = rng.uniform(-1, 1, (2, W.shape[0]))
    rho, *beta = parameters(setting, SETTINGS[setting][0].rvs(W.shape[0], rng)).values()
    y = own = beta[0] + beta[1] * X[0] + beta[2] * X[1]
    for _ in range(40):
        y = own + rho * (W @ y)
    return pd.DataFrame({"y": y, "x1": X[0], "x2": X[1]})


def study(setting, side, taus, methods, sets):
    W, rng, rows = row_standardised(networks.lattice(side)), np.random.default_rng(setting), []
    for _ in range(sets):
        data = paper_data(setting, W, rng)
        for tau in taus:
            model = bs.QuantileSAR("y ~ x1 + x2", data, W, tau)
            truth = pd.Series(parameters(setting, SETTINGS[setting][0].ppf(tau)))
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
    table = found.groupby(
        ["method", "tau"] if setting == 1 and side == 300 else "method", sort=False
    ).agg(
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
    with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
        first = study(1, 300, (0.1, 0.25, 0.5, 0.75, 0.9), ("1sqr", "2sqr"), few)
        second, third = (
            pd.concat(
                study(setting, side, (tau,), methods, sets).assign(tau=tau)
                for setting in SETTINGS
                for tau in (0.1, 0.75)
            ).pipe(lambda table: table[list(first)])
            for side, methods, sets in (
                (80, ("2sqr", "ivqr", "2sqr_sgd"), many),
                (30, ("posterior",), some),
            )
        )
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
