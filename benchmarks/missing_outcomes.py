"""Coverage with missing outcomes, integrated out or dropped, and the cost at 100,000 units."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import sparse

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.linalg.factor import sparse_lu
from bayesar.simulate import networks
from benchmarks.shared import health, in_new_process, peak_gigabytes, publish, simulated, timed

SIDE = 20
LINKS = networks.lattice(SIDE)
MODELS = {
    "SAR": (bs.SAR, {"rho": 0.8}, {}),
    "SEM, Durbin": (bs.SEM, {"lam": 0.8}, {"durbin": True}),
    "SARAR": (bs.SARAR, {"rho": 0.5, "lam": 0.5}, {"M": networks.lattice(SIDE, queen=True)}),
    "SAR, t errors": (bs.SAR, {"rho": 0.8}, {"family": "t"}),
}
PATTERNS = [(how, share) for how in ("random", "block") for share in (0.1, 0.3, 0.6)]
SETTINGS = [
    *(("SAR", *pattern, ["drop", "qmle", "posterior"]) for pattern in PATTERNS),
    *(("SEM, Durbin", *pattern, ["qmle"]) for pattern in PATTERNS),
    ("SARAR", "random", 0.3, ["qmle"]),
]
T_ERRORS = ("SAR, t errors", "random", 0.3, ["qmle"])
#: The settings that covered least, each with the number of further data sets that it is run on.
AGAIN = [
    ("SEM, Durbin", "random", 0.3, ["qmle"], 800),
    ("SAR", "random", 0.6, ["qmle"], 600),
    ("SAR", "block", 0.6, ["qmle"], 600),
]
COLUMNS = ["model", "missing", "fit", "rho", "lam", "beta[x]", "sigma2"]


def gaps(how, share, n, rng):
    return rng.random(n) < share if how == "random" else np.arange(n) < share * n


def interval(name, data, method, rng):
    cls, _, keywords = MODELS[name]
    model = cls(
        "y ~ x", data, LINKS, missing="drop" if method == "drop" else "integrate", **keywords
    )
    if method == "posterior":
        return model.sample(500, 1, rng, "direct", progressbar=False).summary()
    return model.estimate().summary()


def coverage(name, how, share, methods, sets, rng):
    (_, spatial, keywords), covered = MODELS[name], {method: [] for method in methods}
    truth = pd.Series(spatial | {"beta[x]": 1.0, "sigma2": 1.0})
    for _ in range(sets):
        errors = rng.standard_t(4, SIDE**2) if "family" in keywords else None
        data = simulated(LINKS, rng, **spatial, M=keywords.get("M"), errors=errors)
        data["y"] = data.y.mask(gaps(how, share, len(data), rng))
        for method in methods:
            with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
                table = interval(name, data, method, rng).loc[truth.index]
            covered[method].append((table.lower < truth) & (truth < table.upper))
    about = {"model": name, "missing": f"{share:.0%}, {how}", "data sets": sets}
    rows = [about | {"fit": k, **100 * pd.DataFrame(v).mean()} for k, v in covered.items()]
    print(rows, flush=True)
    return rows


def cost(how, sampler):
    links, rng = networks.lattice(316), np.random.default_rng(0)
    data = simulated(links, rng, 0.5)
    data["y"] = data.y.mask(gaps(how, 0.3, len(data), rng))
    S = (sparse.eye_array(len(data)) - 0.5 * row_standardised(links)).tocsc()
    unit = np.median([timed(lambda: sparse_lu(S))[0] for _ in range(5)])
    seconds, post = timed(
        lambda: bs.SAR("y ~ x", data, links, missing="integrate").sample(
            seed=0, sampler=sampler, progressbar=False
        )
    )
    about = {"missing": f"30%, {how}", "sampler": post.sampler, "F, seconds": unit}
    found = {"time / F": seconds / unit, "GB": peak_gigabytes(), "shift": post.accuracy.shift}
    return about | found | {"rho": post.summary().loc["rho", "mean"]} | health(post)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    rng, sets = np.random.default_rng(0), arguments.sets
    costs = [in_new_process(cost, how, "auto") for how in ("random", "block")]
    rows = [row for own in SETTINGS for row in coverage(*own, sets, rng)]
    rows += coverage(*T_ERRORS, sets, np.random.default_rng(1))
    rng = np.random.default_rng(7)
    again = [row for own in AGAIN for row in coverage(*own, rng)]
    publish(
        "missing_outcomes",
        "Missing outcomes",
        f"Coverage of 95% intervals, in percent, on a {SIDE} x {SIDE} rook lattice, from {sets} "
        f"data sets a row. Its Monte Carlo SE is {100 * np.sqrt(0.0475 / sets):.1f} points. The "
        "slope and sigma are 1. rho or lam is 0.8; in SARAR both are 0.5, and M is the queen "
        "lattice. The t errors have 4 degrees of freedom. A block is the lattice's first rows. "
        '"drop" is the QMLE with `missing="drop"`, and the other fits have `missing="integrate"`.',
        pd.DataFrame(rows)[COLUMNS],
        "Among so many cells some are low by chance, so the lowest are run on further data sets.",
        pd.DataFrame(again)[[*COLUMNS, "data sets"]],
        "The default posterior of SAR on 99,856 units with rho = 0.5, from the table to the draws, "
        "in a new process. F is one SuperLU factorisation of I - 0.5 W, and shift is the bound on "
        "what approximations can move, in posterior SDs.",
        pd.DataFrame(costs),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
