"""Bias and coverage with latent covariates, on Paul and Nath's designs and on harder ones."""

import argparse
import warnings
from functools import cache, partial
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg, sparse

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
    formula = "y ~ 0 + u1 + u2 + z1 + z2"
    return bs.SARME(formula, data, links, errors, "independent", logdet="eigen"), truth


FOUR_BLOCKS = np.array([[0.7, 0.2], [0.1, 0.6], [0.2, 0.2], [0.5, 0.5]])
TWO_BLOCKS = np.array([[0.46, 0.1], [0.1, 0.46]])


def homophily(n, rng, slopes=(1, 2), blocks=FOUR_BLOCKS, formula="y ~ 0 + z1 + z2"):
    """With the defaults, this is `bs.simulate.homophily_data`, which is section 5.2."""
    U = blocks[np.arange(n) % len(blocks)]
    upper = np.triu(rng.random((n, n)) < U @ U.T, 1)
    links, Z = sparse.csr_array(1.0 * (upper | upper.T)), U + rng.normal(size=(n, 2))
    y = outcome(row_standardised(links), U @ slopes + Z @ [0.2, -0.3], rng.normal(0, 0.8, n), 0.4)
    data = pd.DataFrame({"y": y, "z1": Z[:, 0], "z2": Z[:, 1]})
    model = bs.SARME(formula, data, links, bs.Homophily(2), logdet="eigen")
    return model, {"rho": 0.4, "beta[z1]": 0.2, "beta[z2]": -0.3}


def few(n, rng, source, count, heavy=False):
    """`count` units are validated, have a second replicate, or form an outside sample."""
    links, x = networks.lattice(round(n**0.5)), rng.normal(size=n)
    true, chosen = 0.5 * x + rng.normal(size=n), np.arange(n) < count
    errors = 0.6 * (rng.standard_t(5, (2, n)) * 0.6**0.5 if heavy else rng.normal(size=(2, n)))
    y = outcome(row_standardised(links), 1 + true + x, rng.normal(size=n), 0.4)
    data = pd.DataFrame({"y": y, "x": x, "u": true + errors[0], "first": true + errors[0]})
    data = data.assign(true=np.where(chosen, true, np.nan))
    data = data.assign(second=data.true + errors[1])
    outside = pd.DataFrame({"true": 0.0, "u": errors[1, :count]})
    sources = {
        "validation": bs.Validation({"u": "true"}),
        "replicates": bs.Replicates({"u": ["first", "second"]}),
        "outside": bs.Validation({"u": "true"}, outside, bias=True),
    }
    model = bs.SARME("y ~ u + x", data, links, sources[source], "independent")
    return model, {"rho": 0.4, "beta[u]": 1.0, "beta[x]": 1.0}


def lattice_data(links, rng, unequal):
    W, n = row_standardised(links), links.shape[0]
    true = outcome(W, 0.0, rng.normal(size=n), 0.9)
    true /= true.std()
    sd = rng.uniform(0.2, 1.2, n) if unequal else np.full(n, 0.5**0.5)
    y = outcome(W, 1 + true, rng.normal(size=n), 0.4)
    return pd.DataFrame({"y": y, "u": true + sd * rng.normal(size=n), "sd": sd})


def lattice(n, rng, unequal=False, **keywords):
    links = networks.lattice(round(n**0.5))
    data = lattice_data(links, rng, unequal)
    model = bs.SARME("y ~ u", data, links, bs.KnownError({"u": "sd"}), **keywords)
    return model, {"rho": 0.4, "beta[u]": 1.0}


def scaled(tau):
    return partial(covariates, cov=tau * np.array([[1, 0.8], [0.8, 1]]))


def two_blocks(n, rng):
    return homophily(n, rng, (3, -3), TWO_BLOCKS, "y ~ z1 + z2")


# For each page, a row: the design, n, and the data sets for the estimators and for the posterior.
PAGES = {
    "paper": [
        ("5.1", covariates, 100, 200, 0),
        ("5.1", covariates, 200, 200, 20),
        ("5.1, tau = 0.2", scaled(0.2), 200, 200, 0),
        ("5.1, tau = 1", scaled(1.0), 200, 200, 0),
        ("5.3", partial(covariates, replicates=True), 200, 400, 100),
    ],
    "lattice": [
        ("error variance 0.5", lattice, 3600, 200, 100),
        ("error SDs 0.2 to 1.2", partial(lattice, unequal=True), 3600, 200, 40),
    ],
    "homophily": [
        ("5.2", homophily, 100, 200, 0),
        ("5.2", homophily, 200, 200, 100),
        ("slopes 4 and 8", partial(homophily, slopes=(4, 8)), 200, 200, 100),
        ("slopes 6 and -6", partial(homophily, slopes=(6, -6)), 200, 200, 100),
        ("two blocks", two_blocks, 200, 200, 100),
    ],
    "few": [
        ("10 validated", partial(few, source="validation", count=10), 400, 300, 100),
        ("20 replicated", partial(few, source="replicates", count=20), 400, 300, 100),
        ("12 outside", partial(few, source="outside", count=12), 400, 300, 0),
        ("30 validated, t", partial(few, source="validation", count=30, heavy=True), 400, 300, 0),
    ],
}
ABOUT = {
    "paper": "Designs are named by their section in Paul and Nath. beta[u] pools the two latent "
    "covariates, and beta[z] the two exact ones. The exposure is independent, as it is in those "
    "designs. Section 5.2 is on [the page for homophily](sarme_tables_homophily.md).",
    "lattice": "A 60 x 60 rook lattice, rho = 0.4 and beta = 1. The latent covariate has "
    "spatial autocorrelation 0.9 and variance 1.",
    "homophily": "Section 5.2 of Paul and Nath has four blocks, rho = 0.4, and positions with the "
    "slopes 1 and 2. The next designs change those slopes. The last has an intercept, the slopes 3 "
    "and -3, and two blocks, with links at 0.22 within and 0.09 between. beta[z] pools the two "
    "exact covariates. The data sets on which me_qmle warned of its rho have rows of their own.",
    "few": "A 20 x 20 rook lattice, rho = 0.4, and slopes of 1. The latent u is x / 2 plus a "
    "standard normal, and its errors have the SD 0.6. Their size is learnt from a few validated "
    "units, a few units with a second replicate, or an outside sample with `bias=True`. The last "
    'design has t errors with 5 degrees of freedom. "normal" is `conf_int(kind="normal")`.',
}


def fits(model, page, with_posterior, rng):
    """For each method, by label: the estimate, its SD, and the 95% interval."""
    for method in ("qmle", "me_qmle")[page == "few" :]:
        try:
            estimate = model.estimate(method)
            table = estimate.summary()
        except bs.InputError:
            continue
        warned = any("rho is then unreliable" in note for note in table.attrs["notes"])
        table = table.rename(columns={"estimate": "mean", "se": "sd"})
        yield method + ", warned" * warned, table
        if page == "few":
            yield f"{method}, normal", table.assign(**estimate.conf_int(kind="normal"))
    if with_posterior:
        sampler = "auto" if page == "lattice" else "metropolis"
        yield "posterior", model.sample(600, 1, rng, sampler, progressbar=False, tune=200).summary()


def study(page, design, n, sets, posteriors, rng):
    rows = []
    for k in range(sets):
        model, truth = design(n, rng)
        for method, table in fits(model, page, k < posteriors, rng):
            for label, value in truth.items():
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


def marginal_likelihood(W):
    """For `lattice`: the log-likelihood given the data, with the true covariate integrated out.

    It shares no code with SARME's density. Its parameters are kappa, tau, beta^2 / sigma^2, rho,
    beta, the intercept and the covariate's mean. Only the first three change the banded precision.
    """
    n, A = W.shape[0], (W + W.T) / 2

    def bands(matrix):
        return np.array([np.pad(matrix.diagonal(k), (0, k)) for k in range(2 * round(n**0.5) + 1)])

    of_A, of_W = (linalg.eigvals_banded(bands(m), True) for m in (A, W.multiply(W.T).sqrt()))
    first, second = bands(A), bands(A @ A)

    def given(y, seen, variances):
        @cache
        def factor(kappa, tau, ratio):
            precision = (kappa**2 * second - 2 * kappa * first) / tau**2
            precision[0] += tau**-2 + 1 / variances + ratio
            return linalg.cholesky_banded(precision, lower=True, check_finite=False)

        def at(parameters):
            kappa, tau, ratio, rho, beta, intercept, mean = parameters
            root, sigma2, h = factor(kappa, tau, ratio), beta**2 / ratio, seen - mean
            r = y - rho * (W @ y) - intercept - beta * mean
            g = h / variances + beta * r / sigma2
            explained = g @ linalg.cho_solve_banded((root, True), g, check_finite=False)
            logs = np.log((1 - rho * of_W) * (1 - kappa * of_A) / (tau * sigma2**0.5 * root[0]))
            return logs.sum() - (h @ (h / variances) + r @ r / sigma2 - explained) / 2

        return at

    return given


def newton(function, x, step=1e-4):
    """Return the maximum and the SDs that its curvature gives, by finite differences."""
    moves = step * np.eye(len(x))
    for _ in range(20):
        centre = function(x)
        ahead, behind = (np.array([function(x + s * m) for m in moves]) for s in (1, -1))
        H = np.diag(own := ahead + behind - 2 * centre)
        for i, j in combinations(range(len(x)), 2):
            both = function(x + moves[i] + moves[j]) + function(x - moves[i] - moves[j])
            H[i, j] = H[j, i] = (both - 2 * centre - own[i] - own[j]) / 2
        covariance = np.linalg.inv(-H / step**2)
        change, sds = covariance @ (ahead - behind) / (2 * step), np.sqrt(np.diag(covariance))
        x = x + change
        if np.all(np.abs(change) < 0.5 * sds):
            return x, sds
    raise RuntimeError("Newton's method did not converge.")


def by_unit(sets, posteriors, out):
    """With errors by unit NUTS is slow, so the study is of the exact posterior's normal limit."""
    links, rng, rows = networks.lattice(60), np.random.default_rng(0), []
    likelihood = marginal_likelihood(row_standardised(links))
    for k in range(sets):
        data = lattice_data(links, rng, unequal=True)
        function = likelihood(data.y.to_numpy(), data.u.to_numpy(), data.sd.to_numpy() ** 2)
        mode, sds = newton(function, np.array([0.9, 0.52, 1, 0.4, 1, 1, data.u.mean()]))
        if k < posteriors:
            model = bs.SARME("y ~ u", data, links, bs.KnownError({"u": "sd"}))
            with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
                table = model.sample(250, 1, k, progressbar=False, tune=100).summary()
        for label, j, truth in (("rho", 3, 0.4), ("beta[u]", 4, 1.0)):
            rows.append({"of": label, "error": mode[j] - truth, "sd": sds[j]})
            if k < posteriors:
                rows[-1]["gap"] = (table["mean"][label] - mode[j]) / sds[j]
                rows[-1]["ratio"] = table.sd[label] / sds[j]
    frame = pd.DataFrame(rows).assign(covered=lambda f: 100 * (f.error.abs() < 1.959964 * f.sd))
    columns = {"data sets": ("error", "count"), "bias": ("error", "mean"), "SD": ("error", "std")}
    columns |= {"median SE": ("sd", "median"), "coverage": ("covered", "mean")}
    checks = {"data sets": ("gap", "count"), "mean gap": ("gap", "mean")}
    checks |= {"largest gap": ("gap", lambda gap: gap.abs().max()), "SD ratio": ("ratio", "mean")}
    publish(
        "sarme_tables by_unit",
        "Coverage with errors that differ by unit",
        f"{ABOUT['lattice']} Its errors' SDs are uniform from 0.2 to 1.2. NUTS takes seconds for "
        "each such data set, so this table is for the posterior's normal approximation: the "
        "maximum and the curvature of the exact likelihood, with the true covariate integrated out "
        "by a banded Cholesky factor. Coverage is of 95% intervals, in percent.",
        frame.groupby("of").agg(**columns).reset_index(),
        "On the first few data sets, one chain of 250 draws is set beside it. The gap is the "
        "posterior mean less the maximum, in SEs, and the ratio is the posterior SD over the SE.",
        frame.groupby("of").agg(**checks).reset_index(),
        out=out,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", choices=[*PAGES, "by_unit"])
    parser.add_argument("--times", type=float, default=1, help="multiplies the data sets")
    parser.add_argument("--out")
    arguments = parser.parse_args()
    if arguments.page == "by_unit":
        return by_unit(*(int(np.ceil(arguments.times * k)) for k in (300, 6)), arguments.out)
    tables = []
    for seed, (name, design, n, *sets) in enumerate(PAGES[arguments.page]):
        with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
            counts = (round(arguments.times * count) for count in sets)
            tables.append(study(arguments.page, design, n, *counts, np.random.default_rng(seed)))
        tables[-1].insert(0, "n", n)
        tables[-1].insert(0, "design", name)
        print(tables[-1].round(3).to_string(), flush=True)
    publish(
        f"sarme_tables {arguments.page}",
        "Bias and coverage with latent covariates",
        ABOUT[arguments.page],
        "Coverage is of 95% intervals, in percent; its Monte Carlo SE is 22 over the root of the "
        "number of data sets. me_qmle has fewer where it refused one. A posterior is one chain of "
        "600 draws, and its SE is its SD.",
        pd.concat(tables),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
