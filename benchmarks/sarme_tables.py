"""Bias and coverage with latent covariates: Paul and Nath's designs, and a spatial covariate."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.simulate import networks
from bayesar.simulate.outcomes import outcome
from benchmarks.shared import publish


def covariates(n, rng, cov=((0.5, 0.4), (0.4, 0.5)), replicates=False):
    """Section 5.1; or with four replicates, section 5.3."""
    data, links, truth = bs.simulate.noisy_data(n, cov, rng)
    errors = bs.KnownError(["u1", "u2"], cov=cov)
    if replicates:
        errors = bs.Replicates({u: [f"{u}_{k}" for k in range(1, 5)] for u in ("u1", "u2")})
    return bs.SARME("y ~ 0 + u1 + u2 + z1 + z2", data, links, errors), truth


def homophily(n, rng):
    data, links, truth = bs.simulate.homophily_data(n, rng)
    return bs.SARME("y ~ 0 + z1 + z2", data, links, bs.Homophily(2), exposure="independent"), truth


def lattice(n, rng, unequal=False, **keywords):
    links = networks.lattice(round(n**0.5))
    W, n = row_standardised(links), links.shape[0]
    true = outcome(W, 0.0, rng.normal(size=n), 0.9)
    true /= true.std()
    sd = rng.uniform(0.2, 1.2, n) if unequal else np.full(n, 0.5**0.5)
    y = outcome(W, 1 + true, rng.normal(size=n), 0.4)
    data = pd.DataFrame({"y": y, "u": true + sd * rng.normal(size=n), "sd": sd})
    model = bs.SARME("y ~ u", data, links, bs.KnownError({"u": "sd"}), **keywords)
    return model, {"rho": 0.4, "beta[u]": 1.0}


def scaled(tau):
    return partial(covariates, cov=tau * np.array([[1, 0.8], [0.8, 1]]))


# For each page, a row: the design, n, and the data sets for the estimators and for the posterior.
PAGES = {
    "paper": [
        ("5.1", covariates, 100, 100, 0),
        ("5.1", covariates, 200, 200, 50),
        ("5.1", covariates, 400, 50, 0),
        ("5.1", covariates, 800, 25, 10),
        ("5.1, tau = 0.2", scaled(0.2), 200, 100, 0),
        ("5.1, tau = 1", scaled(1.0), 200, 100, 0),
        ("5.2", homophily, 100, 100, 0),
        ("5.2", homophily, 200, 100, 20),
        ("5.2", homophily, 600, 20, 0),
        ("5.3", partial(covariates, replicates=True), 200, 200, 50),
        ("5.3", partial(covariates, replicates=True), 800, 20, 0),
    ],
    "lattice": [
        ("error variance 0.5", lattice, 3600, 200, 100),
        ("error SDs 0.2 to 1.2", partial(lattice, unequal=True), 3600, 200, 40),
    ],
}


def fits(model, with_posterior, rng):
    """For each method, by label: the estimate, its SD, and the 95% interval."""
    for method in ("qmle", "me_qmle"):
        try:
            table = model.estimate(method).summary()
            yield method, table.rename(columns={"estimate": "mean", "se": "sd"})
        except bs.InputError:
            yield method, None
    if with_posterior:
        yield "posterior", model.sample(600, 1, rng, progressbar=False, tune=200).summary()


def study(design, n, sets, posteriors, rng):
    rows = []
    for k in range(sets):
        model, truth = design(n, rng)
        for method, table in fits(model, k < posteriors, rng):
            for label, value in truth.items() if table is not None else ():
                found = table.loc[label]
                rows.append(
                    {
                        "method": method,
                        "of": label if label == "rho" else f"beta[{label[5]}]",
                        "set": k,
                        "error": found["mean"] - value,
                        "sd": found.sd,
                        "covered": 100 * (found.lower < value < found.upper),
                    }
                )
    return (
        pd.DataFrame(rows)
        .groupby(["of", "method"], sort=False)
        .agg(
            **{
                "data sets": ("set", "nunique"),
                "bias": ("error", "mean"),
                "median bias": ("error", "median"),
                "SD": ("error", "std"),
                "median SE": ("sd", "median"),
                "coverage": ("covered", "mean"),
            }
        )
        .sort_index(level="of", sort_remaining=False)
        .reset_index()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", choices=PAGES)
    parser.add_argument("--times", type=float, default=1, help="multiplies the data sets")
    parser.add_argument("--out")
    arguments = parser.parse_args()
    tables = []
    for seed, (name, design, n, *sets) in enumerate(PAGES[arguments.page]):
        with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
            counts = (round(arguments.times * count) for count in sets)
            tables.append(study(design, n, *counts, np.random.default_rng(seed)))
        tables[-1].insert(0, "n", n)
        tables[-1].insert(0, "design", name)
        print(tables[-1].round(3).to_string(), flush=True)
    about = {
        "paper": "Designs are named by their section in Paul and Nath. beta[u] pools the two "
        "latent covariates, and beta[z] the two exact ones. In 5.2 the exposure is independent, "
        "as it is in that design; elsewhere it is the default.",
        "lattice": "A 60 x 60 rook lattice, rho = 0.4 and beta = 1. The latent covariate has "
        "spatial autocorrelation 0.9 and variance 1.",
    }
    publish(
        f"sarme_tables {arguments.page}",
        "Bias and coverage with latent covariates",
        about[arguments.page],
        "Coverage is of 95% intervals, in percent; its Monte Carlo SE is 22 over the root of the "
        "number of data sets. me_qmle has fewer where it refused one. A posterior is one chain of "
        "600 draws, and its SE is its SD.",
        pd.concat(tables),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
