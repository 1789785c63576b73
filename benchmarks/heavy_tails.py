"""Student's t errors against normal ones, with and without gross outliers."""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayesar as bs
from bayesar.simulate import networks
from benchmarks.shared import publish, simulated

LINKS = networks.lattice(20)


def fits(outliers, sets, posteriors):
    rng, rows = np.random.default_rng(0), []
    for k in range(sets):
        errors = rng.normal(size=400) * np.where(rng.random(400) < outliers, 10, 1)
        data = simulated(LINKS, rng, 0.4, errors=errors)
        for family in ("normal", "t"):
            model = bs.SAR("y ~ x", data, LINKS, family=family)
            tables = {"qmle": model.estimate().summary()}
            if k < posteriors:
                sampler = "nuts" if family == "t" else "direct"
                tables["posterior"] = model.sample(600, 1, rng, sampler, False, tune=200).summary()
            for method, table in tables.items():
                slope = table.loc["beta[x]"]
                rows.append(
                    [method, family, k, slope.iloc[0], slope.iloc[1], slope.lower < 1 < slope.upper]
                )
    found = pd.DataFrame(rows, columns=["method", "family", "set", "slope", "sd", "covered"])
    for method, part in found.groupby("method", sort=False):
        wide = part.pivot(index="set", columns="family")
        row = {"outliers, %": round(100 * outliers), "method": method, "data sets": len(wide)}
        for family in ("normal", "t"):
            row[f"RMSE, {family}"] = np.sqrt(np.mean((wide.slope[family] - 1) ** 2))
        gaps = (wide.slope["t"] - wide.slope["normal"]) / wide.sd["normal"]
        yield row | {
            "coverage, t": 100 * wide.covered["t"].mean(),
            "RMS gap, SDs": np.sqrt(np.mean(gaps**2)),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--posteriors", type=int, default=20)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
        rows = [
            row for share in (0, 0.05) for row in fits(share, arguments.sets, arguments.posteriors)
        ]
    publish(
        "heavy_tails",
        "Student's t errors",
        "The slope in SAR on a 20 x 20 rook lattice. An outlier's error has ten times the SD. The "
        "gap is between the two families' answers, in the normal model's SDs.",
        pd.DataFrame(rows),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
