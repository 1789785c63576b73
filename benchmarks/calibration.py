"""Simulation-based calibration: truths drawn from the prior must rank uniformly among the draws.

A variant joins by adding a line to VARIANTS.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bayesar as bs
from bayesar.simulate import networks
from benchmarks.shared import publish, simulated

# Each prior as bayesar is told it, and as NumPy draws it.
PRIORS = {
    "rho": ("Uniform(-0.9, 0.9)", lambda rng: rng.uniform(-0.9, 0.9)),
    "lam": ("Beta(2, 2)", lambda rng: rng.beta(2, 2)),
    "beta[Intercept]": ("Normal(1, 2)", lambda rng: rng.normal(1, 2)),
    "beta[x]": ("Normal(0, 0.5)", lambda rng: rng.normal(0, 0.5)),
    "sigma": ("LogNormal(0, 0.5)", lambda rng: rng.lognormal(0, 0.5)),
}
VARIANTS = {"SAR": (bs.SAR, ["lam"]), "SEM": (bs.SEM, ["rho"]), "SARAR": (bs.SARAR, [])}
KEPT, BINS = 99, 10


def ranks(variant, sampler, sets, seed):
    """A row a data set of 49 units: how many of 99 thinned draws lie under each true value."""
    cls, absent = VARIANTS[variant]
    priors = {label: prior for label, prior in PRIORS.items() if label not in absent}
    rng, links, rows = np.random.default_rng(seed), networks.lattice(7), []
    for _ in range(sets):
        truth = {label: draw(rng) for label, (_, draw) in priors.items()}
        spatial = {name: truth.get(name, 0.0) for name in ("rho", "lam")}
        beta = truth["beta[Intercept]"], truth["beta[x]"]
        data = simulated(links, rng, **spatial, errors=rng.normal(0, truth["sigma"], 49), beta=beta)
        model = cls(
            "y ~ x", data, links, priors={label: text for label, (text, _) in priors.items()}
        )
        with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
            post = model.sample(5 * KEPT, 1, rng, sampler, progressbar=False)
        draws = dict(zip(post._labels, post._values[:, 0, ::5], strict=True))
        rows.append({label: np.sum(draws[label] < value) for label, value in truth.items()})
    return pd.DataFrame(rows)


def uniformity(column):
    """The p-value of a chi-squared test on ten bins."""
    return stats.chisquare(np.bincount(column * BINS // (KEPT + 1), minlength=BINS)).pvalue


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    rows = []
    for variant in VARIANTS:
        for sampler in ("direct", "auto"):
            p_values = ranks(variant, sampler, arguments.sets, len(rows)).apply(uniformity)
            rows.append({"model": variant, "sampler": sampler, **p_values})
            print(rows[-1], flush=True)
    table = pd.DataFrame(rows)[["model", "sampler", *PRIORS]]
    tests = table[list(PRIORS)].stack().dropna()
    publish(
        "calibration",
        "Simulation-based calibration",
        f"{arguments.sets:,} data sets a row, on a 7 x 7 rook lattice, with parameters drawn from "
        + "; ".join(f"{label} ~ {text}" for label, (text, _) in PRIORS.items())
        + '. "auto" is NUTS, or direct where there are several modes. A cell is the p-value of a '
        "chi-squared test that the truth's rank among 99 draws is uniform over ten bins.",
        table,
        f"The least of these {len(tests)} p-values is {tests.min():.3g}. With a correct sampler it "
        f"is over {0.05 / len(tests):.2g} in 95% of runs.",
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
