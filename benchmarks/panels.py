"""Spatial panels: coverage and the tests' size in simulations, and speed.

`coverage` and `speed` each write a page. `speed --reference FOLDER` adds spreg's random-effects
fit, on the files produc and cigar of the R package plm, as NAME.csv.gz with NAME_edges.csv.gz.
"""

import argparse
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.linalg.network import Network, forget_networks
from bayesar.linalg.solve import Resolvent
from bayesar.simulate import networks
from benchmarks.scale import factorisation
from benchmarks.shared import in_new_process, peak_gigabytes, publish, timed

STATIC, DYNAMIC = {"rho": 0.4}, {"rho": 0.3, "psi": 0.5, "eta": -0.1}
REAL = {
    "produc": "log_gsp ~ log_pcap + log_pc + log_emp + unemp",
    "cigar": "log_sales ~ log_price + log_income",
}


def made(W, periods, truth, rng, time=0.0, related=0.0, serial=0.0, gaps=0.0):
    """A long frame for y ~ x. With `serial`, errors and x are AR(1) in time, with unequal SDs."""
    n, network, get = W.shape[0], Network.of(W), lambda name: truth.get(name, 0.0)
    lag, error = (
        Resolvent(network, get(name)).solve if get(name) else np.asarray for name in ("rho", "lam")
    )
    effects, y, shocks, rows = rng.normal(size=n), np.zeros(n), rng.normal(size=(2, n)), []
    sds = rng.lognormal(0, 0.3 * bool(serial), n)
    for _ in range(periods + 15 * ("psi" in truth)):
        shocks = serial * shocks + np.sqrt(1 - serial**2) * rng.normal(size=(2, n))
        x = shocks[0] + related * effects
        mean = 2 + x + effects + time * rng.normal() + get("psi") * y + get("eta") * (W @ y)
        rows.append([y := lag(mean + error(sds * shocks[1])), x])
    y, x = np.transpose(rows[-periods:], (1, 2, 0)).reshape(2, -1)
    unit, t = np.divmod(np.arange(n * periods), periods)
    hidden = (rng.random(len(y)) < gaps) & (t > 0)
    return pd.DataFrame({"unit": unit, "t": t, "y": np.where(hidden, np.nan, y), "x": x})


def model_of(cls, data, W, effects, truth):
    panel = bs.Panel("t", effects, "psi" in truth)
    return cls("y ~ x", data, W, ids="unit", panel=panel, missing="integrate", standardize=False)


def coverage(arguments):
    rook, rng = row_standardised(networks.lattice(10)), np.random.default_rng(0)
    uneven = networks.nearest_neighbours(100, 4, rng) * rng.uniform(0.05, 0.25, (100, 1))
    fixed, lam = {"related": 1.0, "time": 3.0}, {"lam": 0.4}
    persistent = DYNAMIC | {"psi": 0.7}
    # A label, the class, the weights, the effects, the periods, the truth, the design and the fit.
    cells = [
        ("", bs.SAR, rook, "both", 3, STATIC, fixed, {}),
        ("direct likelihood", bs.SAR, rook, "both", 3, STATIC, fixed, {"likelihood": "direct"}),
        ("unequal row sums", bs.SARAR, uneven.tocsr(), "both", 5, STATIC | lam, fixed, {}),
        ("serial errors", bs.SAR, rook, "unit", 8, STATIC, {"serial": 0.7}, {}),
        (
            "serial errors, clustered",
            bs.SAR,
            rook,
            "unit",
            8,
            STATIC,
            {"serial": 0.7},
            {"cov": "cluster"},
        ),
        ("", bs.SAR, rook, "random", 5, STATIC, {}, {}),
        ("20% missing", bs.SAR, rook, "unit", 5, STATIC, {"gaps": 0.25}, {}),
        (
            "dynamic, direct likelihood",
            bs.SAR,
            rook,
            "unit",
            11,
            DYNAMIC,
            {},
            {"likelihood": "direct"},
        ),
        ("dynamic", bs.SAR, rook, "unit", 11, DYNAMIC, {"related": 1.0}, {}),
        ("dynamic", bs.SAR, rook, "both", 5, persistent, fixed, {}),
        ("dynamic, posterior", bs.SAR, rook, "unit", 11, DYNAMIC, {"related": 1.0}, None),
    ]
    rows = []
    for label, cls, W, effects, periods, truth, design, options in cells:
        found, count = [], arguments.sets // (2 if options is None or "gaps" in design else 1)
        values = truth | {"beta[x]": 1.0, "sigma2": 1.0}
        for _ in range(count):
            with warnings.catch_warnings(record=True, action="always") as caught:
                model = model_of(cls, made(W, periods, truth, rng, **design), W, effects, truth)
                try:
                    if options is None:
                        table = model.sample(600, 1, rng, "metropolis", False).summary()
                    else:
                        table = model.estimate(**options).conf_int()
                except bs.InputError:
                    found.append({"warned or refused": 100.0})
                    continue
            row = {k: 100.0 * (table.lower[k] < v < table.upper[k]) for k, v in values.items()}
            doubts = any(
                "persistent" in str(own.message) or "few periods" in str(own.message)
                for own in caught
            )
            found.append(row | {"warned or refused": 100.0 * doubts})
        shares = dict(pd.DataFrame(found).mean().drop(["sigma2"] * ("serial" in design)))
        rows.append(
            {
                "model": cls.__name__,
                "effects": effects,
                "periods": periods,
                "case": label,
                "data sets": count,
            }
            | shares
        )
        print(rows[-1], flush=True)
    order = ["rho", "lam", "psi", "eta", "beta[x]", "sigma2", "warned or refused"]
    table = pd.DataFrame(rows)

    sizes = []
    for cls, effects, truth in [
        (bs.OLS, "both", {}),
        (bs.OLS, "random", {}),
        (bs.SAR, "random", STATIC),
    ]:
        models = (
            model_of(cls, made(rook, 5, truth, rng), rook, effects, truth)
            for _ in range(arguments.sets)
        )
        shares = pd.concat(
            [m.estimate().diagnostics().p_value < 0.05 for m in models], axis=1
        ).mean(axis=1)
        sizes.append(
            {"model": cls.__name__, "effects": effects}
            | dict(100 * shares.drop("lr", errors="ignore"))
        )
    return (
        "Panels: coverage and the size of the tests",
        "The coverage, in %, of 95% intervals on 100 units, by the QMLE unless the case says not. "
        "The weights are a rook lattice's, or 4 nearest neighbours with row sums from 0.2 to 1. "
        "rho and lam are 0.4. A dynamic panel has rho = 0.3, eta = -0.1, and psi = 0.5, or with 5 "
        "periods 0.7. Serial errors have a correlation of 0.7 over time, and SDs that differ by "
        "unit. The last column is how often the outcome was called too persistent, or the "
        f"posterior too narrow. The Monte Carlo SE is {100 * np.sqrt(0.0475 / arguments.sets):.1f} "
        f"points for {arguments.sets} data sets.",
        table[[*table.columns[:5], *order]],
        f"The rejections, in %, of true nulls at the 5% level, in {arguments.sets} data sets of 5 "
        "periods.",
        pd.DataFrame(sizes),
    )


LARGE = [
    (bs.SAR, "both", STATIC),
    (bs.SAR, "random", STATIC),
    (bs.SARAR, "unit", STATIC | {"lam": 0.4}),
    (bs.SAR, "unit", DYNAMIC),
    (bs.SEM, "random", {"lam": 0.4}),
]


def one_large_fit(k):
    (cls, effects, truth), W = LARGE[k], row_standardised(networks.lattice(316))
    data = made(
        W, 10 + ("psi" in truth), truth, np.random.default_rng(0), related=effects != "random"
    )
    forget_networks()

    def estimate():
        found = model_of(cls, data, W, effects, truth).estimate()
        return found, found.bse

    fitting, (found, _) = timed(estimate)
    truth = pd.Series(truth)
    if cls is bs.SEM:
        return fitting, np.nan, peak_gigabytes(), (found.params - truth).abs().max(), np.nan
    sampling, post = timed(lambda: found.model.sample(seed=1, sampler="direct", progressbar=False))
    errors = [(own - truth).abs().max() for own in (found.params, post.summary()["mean"])]
    return fitting, sampling, peak_gigabytes(), *errors


def beside_spreg(folder, name, import_time):
    import spreg
    from libpysal.weights import full2W

    data, links = (
        pd.read_csv(folder / f"{name}.csv.gz"),
        pd.read_csv(folder / f"{name}_edges.csv.gz"),
    )
    size = data.id.nunique()
    W = row_standardised(
        sparse.csr_array((np.ones(len(links)), (links.focal - 1, links.neighbor - 1)), (size, size))
    )
    outcome, _, *terms = REAL[name].replace("+", "").split()
    by_period, w = data.sort_values(["year", "id"]), full2W(W.toarray())

    def ours(cls=bs.SAR, effects="random"):
        forget_networks()
        return cls(REAL[name], data, W, ids="id", panel=bs.Panel("year", effects))

    def best(work):
        return min(timed(work)[0] for _ in range(5))

    theirs = best(
        lambda: spreg.Panel_RE_Lag(by_period[[outcome]].to_numpy(), by_period[terms].to_numpy(), w)
    )
    row = {"data": name, "spreg / bayesar": theirs / best(lambda: ours().estimate().bse)}
    for cls, effects in ((bs.SAR, "both"), (bs.SAR, "random"), (bs.SEM, "random")):
        seconds = timed(
            lambda c=cls, e=effects: ours(c, e).sample(seed=1, sampler="direct", progressbar=False)
        )[0]
        row[f"{cls.__name__}, {effects} / I"] = seconds / import_time
    return row


def speed(arguments):
    F, rows, parts = in_new_process(factorisation, 10**6), [], []
    for k, (cls, effects, truth) in enumerate(LARGE):
        fitting, sampling, *rest = in_new_process(one_large_fit, k)
        names = "estimate / F", "posterior / F", "GB", "estimate's error", "posterior's error"
        row = {"model": cls.__name__, "effects": effects + ", dynamic" * ("psi" in truth)}
        rows.append(row | dict(zip(names, [fitting / F, sampling / F, *rest], strict=True)))
        print(rows[-1], flush=True)
    if arguments.reference:
        import_time = timed(
            lambda: subprocess.run([sys.executable, "-c", "import pymc"], check=True)
        )[0]
        parts = [
            "On real panels: how many times as fast SAR's random-effects estimate with its "
            "standard errors is as spreg's `Panel_RE_Lag`, each from its data and the best of "
            "five; and the time of a direct posterior from the data, where I, `import pymc`, took "
            f"{import_time:.1f} s.",
            pd.DataFrame([beside_spreg(arguments.reference, name, import_time) for name in REAL]),
        ]
    return (
        "Panels: speed",
        "A million rows: a rook lattice of 99,856 units in 10 periods, each in a process of its "
        f"own. F, one sparse LU factorisation for a million units, took {F:.1f} s. The estimate's "
        "time includes building the model and the standard errors. The posterior's is the further "
        "time of "
        '`sampler="direct"`. An error is the largest among rho, lam, psi and eta. '
        "SEM's posterior takes minutes more, and is left out.",
        pd.DataFrame(rows),
        *parts,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["coverage", "speed"])
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
        title, *parts = (coverage if arguments.study == "coverage" else speed)(arguments)
    publish(f"panels {arguments.study}", title, *parts, out=arguments.out)


if __name__ == "__main__":
    main()
