"""How each model's time and memory grow from 3,000 units to 30,000."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.simulate import networks
from bayesar.simulate.outcomes import outcome, polynomial_errors
from benchmarks.shared import in_new_process, peak_gigabytes, publish, timed

SIDES = 55, 174
MODELS = {
    "SAR": bs.SAR,
    "SEM": bs.SEM,
    "SARAR": bs.SARAR,
    "SAR, t errors": partial(bs.SAR, family="t"),
    "SARg": bs.SARg,
    "SARME": partial(bs.SARME, errors=bs.KnownError({"x": 0.5})),
    "SARME, errors by unit": partial(bs.SARME, errors=bs.KnownError({"x": "sd"})),
    "QuantileSAR": partial(bs.QuantileSAR, tau=0.25),
}


def simulate(name, side):
    links, rng = networks.lattice(side), np.random.default_rng(0)
    W, n = row_standardised(links), side**2
    x = outcome(W, 0.0, rng.normal(size=n), 0.7)
    errors = rng.standard_t(5, n) if "t errors" in name else rng.normal(size=n)
    errors = polynomial_errors(W, [1, 0.5, 0.5], errors) if name == "SARg" else errors
    y = outcome(W, 1 + x, errors, 0.4 * (name != "SEM"), 0.4 * (name in ("SEM", "SARAR")), W)
    sd = rng.uniform(0.2, 1, n) if "by unit" in name else np.full(n, 0.5 * (name == "SARME"))
    data = pd.DataFrame({"y": y, "x": x + sd * rng.normal(size=n), "sd": sd})
    return data, links, data.assign(y=data.y.mask(rng.random(n) < 0.1))


def steps(name, side, draws):
    """Return the seconds of each step that the model has."""
    data, links, some = simulate(name, side)
    row = {}
    row["posterior"], post = timed(
        lambda: MODELS[name]("y ~ x", data, links).sample(draws, 2, seed=1, progressbar=False)
    )
    row["impacts"] = timed(post.impacts)[0]
    if name != "QuantileSAR":
        row["LOO"], row["prediction"] = (
            timed(work)[0] for work in (post.loo, lambda: post.predict(some, links))
        )
    return row


def measure(name, side):
    with warnings.catch_warnings(action="ignore"):
        steps(name, 12, 50)  # This pays for the imports.
        return steps(name, side, 100) | {"GB": peak_gigabytes()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    small, large = (
        pd.DataFrame({name: in_new_process(measure, name, side) for name in MODELS}).T
        for side in SIDES
    )
    tables = [table.rename_axis("model").reset_index() for table in (small, large, large / small)]
    publish(
        "growth",
        "Time and memory at ten times the size",
        "Each row is a new process on a rook lattice, after a small fit that pays for the imports. "
        "The posterior is by NUTS, from the DataFrame, with 2 chains of 100 draws after the usual "
        "tuning, so LOO and prediction take a twentieth of the usual 4,000 draws. The prediction "
        "is for a tenth of the units, given the others. GB is the process's peak. QuantileSAR has "
        "no LOO or prediction.",
        f"Seconds at {SIDES[0] ** 2:,} units:",
        tables[0],
        f"Seconds at {SIDES[1] ** 2:,} units:",
        tables[1],
        "The second over the first, where 10 is growth in proportion to the units:",
        tables[2],
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
