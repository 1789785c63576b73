"""Jin and Lee's root estimator beside the QMLE, under equal and unequal error variances.

Their own design is in a supplement that we do not have. Here y = rho W y + 2 + x + u and
u = lam M u + e, with x standard normal.

- Equal variances: W is the rook lattice, M is W or the queen lattice, and e is standard normal.
- Unequal variances: half the units have 2 neighbours along a line and half have 10, M is W, and
  each error's variance is in proportion to the unit's number of neighbours.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import sparse

import bayesar as bs
from bayesar.simulate import networks
from benchmarks.shared import publish, rows_of, simulated, tabulate

PARAMETERS = [(0.2, 0.2), (0.5, 0.5), (-0.3, 0.7)]
SIZES = [400, 2500]


def uneven(n):
    """Units on a line: in the first half each has 2 neighbours, and in the second 10."""
    halves = [
        sparse.diags_array(
            [1.0] * 2 * k, offsets=[*range(-k, 0), *range(1, k + 1)], shape=(n // 2,) * 2
        )
        for k in (1, 5)
    ]
    return sparse.block_diag(halves, format="csr")


def study(design, n, rho, lam, sets, rng):
    side, robust = round(n**0.5), design == "unequal variances"
    W = uneven(n) if robust else networks.lattice(side)
    M = networks.lattice(side, queen=True) if design == "M is queen" else None
    sd = np.sqrt(W.sum(axis=1) / W.sum(axis=1).mean()) if robust else 1.0
    truth, rows = {"rho": rho, "lam": lam, "beta[x]": 1.0}, []
    keys = {"design": design, "n": n, "rho, lam": f"{rho}, {lam}"}
    for _ in range(sets):
        data = simulated(W, rng, rho, lam, M, errors=sd * rng.normal(size=n))
        model = bs.SARAR("y ~ x", data, W, M)
        rows += rows_of(model.estimate("root", robust=robust), truth, **keys, method="root")
        qmle = model.estimate("qmle").params
        rows += [
            {**keys, "method": "qmle", "parameter": k, "error": qmle[k] - v, "se": np.nan}
            for k, v in truth.items()
        ]
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=400)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bs.BayesarWarning)  # Every data set counts, warned of or not.
    rows = []
    cases = [
        *itertools.product(["M is W", "M is queen"], SIZES, PARAMETERS),
        *itertools.product(["unequal variances"], SIZES[1:], PARAMETERS),
    ]
    for k, (design, n, (rho, lam)) in enumerate(cases):
        rows += (new := study(design, n, rho, lam, arguments.sets, np.random.default_rng(k)))
        print(tabulate(new, ["design", "n", "rho, lam", "method"]), flush=True)
    table = tabulate(rows, ["design", "n", "rho, lam", "method"])
    root, qmle = (table.xs(method, level="method") for method in ("root", "qmle"))
    columns = {"root bias": root.bias, "QMLE bias": qmle.bias, "root SD": root.sd}
    columns |= {"SD / QMLE's": root.sd / qmle.sd, "root coverage": root.coverage}
    publish(
        "root_estimators",
        "The root estimator beside the QMLE",
        __doc__.split("\n\n", 1)[1].strip(),
        "With unequal variances, root has `robust=True`. "
        f"{arguments.sets:,} data sets a setting: the "
        f"Monte Carlo SE is {100 * np.sqrt(0.0475 / arguments.sets):.1f} points of coverage, and "
        f"{1 / np.sqrt(arguments.sets):.3f} SDs of bias.",
        pd.DataFrame(columns).reset_index(),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
