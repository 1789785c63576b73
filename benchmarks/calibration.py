"""Simulation-based calibration: truths drawn from the prior must rank uniformly among the draws.

A variant joins by adding a line to FAMILIES. Each family has a page of its own.
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.results.groups import from_dataset
from bayesar.simulate import networks
from benchmarks.shared import on_all_cores, publish, simulated

# Each prior as bayesar is told it, and as NumPy draws it.
PRIORS = {
    "rho": ("Uniform(-0.9, 0.9)", lambda rng: rng.uniform(-0.9, 0.9)),
    "lam": ("Beta(2, 2)", lambda rng: rng.beta(2, 2)),
    "beta[Intercept]": ("Normal(1, 2)", lambda rng: rng.normal(1, 2)),
    "beta[x]": ("Normal(0, 0.5)", lambda rng: rng.normal(0, 0.5)),
    "sigma": ("LogNormal(0, 0.5)", lambda rng: rng.lognormal(0, 0.5)),
    "theta[0]": ("Gamma(4, 4)", lambda rng: rng.gamma(4, 1 / 4)),
    "theta[1]": ("Normal(0.3, 0.5)", lambda rng: rng.normal(0.3, 0.5)),
    "theta[2]": ("HalfNormal(1)", lambda rng: abs(rng.normal())),
    "beta[u]": ("Normal(1, 0.5)", lambda rng: rng.normal(1, 0.5)),
    "kappa[u]": ("Uniform(0, 0.9)", lambda rng: rng.uniform(0, 0.9)),
    "tau[u]": ("LogNormal(0, 0.3)", lambda rng: rng.lognormal(0, 0.3)),
    "error_sd[u]": ("LogNormal(-0.7, 0.3)", lambda rng: rng.lognormal(-0.7, 0.3)),
    "alpha[u:Intercept]": ("Normal(0, 1)", lambda rng: rng.normal()),
    "alpha[u:x]": ("Normal(0, 0.5)", lambda rng: rng.normal(0, 0.5)),
    "gamma[x]": ("Normal(0, 0.5)", lambda rng: rng.normal(0, 0.5)),
    "delta[z]": ("Normal(0, 0.5)", lambda rng: rng.normal(0, 0.5)),
    "phi[x]": ("Uniform(-0.8, 0.8)", lambda rng: rng.uniform(-0.8, 0.8)),
    "spillover[x]": ("Normal(0, 0.5)", lambda rng: rng.normal(0, 0.5)),
    "pi[x:Intercept]": ("Normal(0, 1)", lambda rng: rng.normal()),
    "pi[x:q]": ("Normal(1.5, 0.3)", lambda rng: rng.normal(1.5, 0.3)),
    "pi[x:W q]": ("Normal(0, 0.5)", lambda rng: rng.normal(0, 0.5)),
    "tau[x]": ("LogNormal(0, 0.3)", lambda rng: rng.lognormal(0, 0.3)),
    "corr[x]": ("Uniform(-0.9, 0.9)", lambda rng: rng.uniform(-0.9, 0.9)),
    "sigma_unit": ("LogNormal(0, 0.5)", lambda rng: rng.lognormal(0, 0.5)),
    "psi": ("Uniform(-0.3, 0.6)", lambda rng: rng.uniform(-0.3, 0.6)),
    "eta": ("Uniform(-0.2, 0.2)", lambda rng: rng.uniform(-0.2, 0.2)),
}
LINKS = networks.lattice(7)
W = row_standardised(LINKS).toarray()
EIGENVALUES, VECTORS = np.linalg.eigh((W + W.T) / 2)
KEPT, BINS = 99, 10


def from_priors(rng, *labels):
    """The truth, and the priors' text, for the coefficients and these labels."""
    chosen = [
        label for label in PRIORS if label in labels or label in ("beta[Intercept]", "beta[x]")
    ]
    return {k: PRIORS[k][1](rng) for k in chosen}, {k: PRIORS[k][0] for k in chosen}


def frame(truth, errors, rng):
    spatial = {name: truth.get(name, 0.0) for name in ("rho", "lam")}
    beta = truth["beta[Intercept]"], truth["beta[x]"]
    return simulated(LINKS, rng, **spatial, errors=errors, beta=beta)


def gaussian(cls, rng):
    truth, priors = from_priors(rng, *cls.spatial, "sigma")
    data = frame(truth, rng.normal(0, truth["sigma"], len(W)), rng)
    return cls("y ~ x", data, LINKS, priors=priors), truth


def polynomial(named, rng):
    """SARg of degree 2, under priors on the thetas or under the default for their shape."""
    labels, powers = [f"theta[{k}]" for k in range(3)], partial(np.vander, N=3, increasing=True)
    R = np.linalg.qr(powers(EIGENVALUES) / np.sqrt(len(W)), mode="r")
    while True:
        truth, priors = from_priors(rng, "rho", *(labels if named else ["sigma"]))
        if not named:
            c = truth["sigma"] ** 2 * np.append(1, rng.standard_t(3, 2) * [1, 0.5])
            truth |= dict(zip(labels, np.linalg.solve(R, np.sign(np.diag(R)) * c), strict=True))
        theta = [truth[label] for label in labels]
        variances = powers(EIGENVALUES) @ theta
        if (
            powers(np.linspace(*EIGENVALUES[[0, -1]], 999)) @ theta
        ).min() > 1e-4 * variances.mean():
            data = frame(truth, VECTORS @ rng.normal(0, np.sqrt(variances)), rng)
            return bs.SARg("y ~ x", data, LINKS, priors=priors), truth


def latent(by_unit, rng):
    """SARME with a spatial exposure, and either known SDs by unit or a prior on one for all."""
    own = [label for label in PRIORS if "[u" in label and not (by_unit and "error" in label)]
    (truth, priors), n = from_priors(rng, "rho", "sigma", *own), len(W)
    x, sd = rng.normal(size=n), rng.uniform(0.2, 1.2, n) if by_unit else truth["error_sd[u]"]
    true = VECTORS @ rng.normal(0, truth["tau[u]"] / (1 - truth["kappa[u]"] * EIGENVALUES))
    true += truth["alpha[u:Intercept]"] + truth["alpha[u:x]"] * (x - x.mean())
    mean = truth["beta[Intercept]"] + truth["beta[x]"] * x + truth["beta[u]"] * true
    y = np.linalg.solve(np.eye(n) - truth["rho"] * W, rng.normal(mean, truth["sigma"]))
    data = pd.DataFrame({"y": y, "x": x, "u": rng.normal(true, sd), "sd": sd})
    errors = (
        bs.KnownError({"u": "sd"}) if by_unit else bs.ErrorPrior({"u": priors.pop("error_sd[u]")})
    )
    return bs.SARME("y ~ x + u", data, LINKS, errors, priors=priors), truth


def _outcome(truth, x, errors):
    mean = truth["beta[Intercept]"] + truth["beta[x]"] * x + truth.get("gamma[x]", 0) * (W @ x)
    S, R = (np.eye(len(W)) - truth.get(name, 0) * W for name in ("rho", "lam"))
    return np.linalg.solve(S, mean + np.linalg.solve(R, errors))


def unequal(cls, modelled, rng):
    """Case weights alone, or with a regression for the variance too."""
    own = ["gamma[x]"] * (cls is bs.SLX) + ["delta[z]"] * modelled
    truth, priors = from_priors(rng, *cls.spatial, "sigma", *own)
    (x, z), w = rng.normal(size=(2, len(W))), rng.lognormal(0, 1, len(W))
    sds = truth["sigma"] * np.exp(truth.get("delta[z]", 0) * (z - z.mean())) / np.sqrt(w)
    data = {"y": _outcome(truth, x, rng.normal(0, sds)), "x": x, "z": z, "w": w}
    variance = "z" if modelled else None
    return cls("y ~ x", data, LINKS, priors=priors, case_weights="w", variance=variance), truth


def endogenous(cls, rng):
    own = ["pi[x:Intercept]", "pi[x:q]", "tau[x]", "corr[x]"]
    own += ["phi[x]", "spillover[x]", "pi[x:W q]"] * bool(cls.spatial)
    truth, priors = from_priors(rng, *cls.spatial, "sigma", *own)
    (q, e, v), corr = rng.normal(size=(3, len(W))), truth["corr[x]"]
    q -= q.mean()
    x = truth["pi[x:Intercept]"] + truth["pi[x:q]"] * q + truth.get("pi[x:W q]", 0) * (W @ q)
    x += truth["tau[x]"] * (corr * e + np.sqrt(1 - corr**2) * v)
    x += truth.get("spillover[x]", 0) * truth["sigma"] * (W @ e)
    x = np.linalg.solve(np.eye(len(W)) - truth.get("phi[x]", 0) * W, x)
    data = {"y": _outcome(truth, x, truth["sigma"] * e), "x": x, "q": q}
    model = cls("y ~ x", data, LINKS, priors=priors, instruments={"x": "q"})
    # The first stage is for x less its mean. A truth drawn beforehand needs a fixed origin.
    model.variant.inputs.endogeneity.means["beta[x]"] = 0.0
    model.variant = replace(model.variant)
    return model, truth


def panel(cls, effects, dynamic, gaps, rng):
    """Four periods after a first. Fixed effects have no prior, so they are drawn wide."""
    own = ["sigma_unit"] * (effects == "random") + ["psi", "eta"] * dynamic
    (truth, priors), n, y, rows = (
        from_priors(rng, *cls.spatial, "sigma", *own),
        len(W),
        0 * W[0],
        [],
    )
    levels = truth["beta[Intercept]"] + rng.normal(
        0, truth.get("sigma_unit", 3 * (effects != "none")), n
    )
    for t in range(4 + dynamic):
        x, past = rng.normal(size=n), truth.get("psi", 0) * y + truth.get("eta", 0) * (W @ y)
        shifted = truth | {
            "beta[Intercept]": levels + past + (effects == "both") * rng.normal(0, 3)
        }
        y = (
            _outcome(shifted, x, rng.normal(0, truth["sigma"], n))
            if t or not dynamic
            else rng.normal(size=n)
        )
        hidden = rng.random(n) < gaps * (t > 0)
        rows.append(
            pd.DataFrame({"unit": range(n), "t": t, "y": np.where(hidden, np.nan, y), "x": x})
        )
    if effects in ("unit", "both"):
        del truth["beta[Intercept]"], priors["beta[Intercept]"]
    keywords = {"ids": "unit", "panel": bs.Panel("t", effects, dynamic), "missing": "integrate"}
    return cls("y ~ x", pd.concat(rows), LINKS, priors=priors, **keywords), truth


def limited(cls, family, rng):
    """A tenth of the outcomes are missing, and there is a Durbin term."""
    own = ["gamma[x]"] + ["sigma"] * (family in ("tobit", "poisson"))
    (truth, priors), n = from_priors(rng, *cls.spatial, *own), len(W)
    x, offset = rng.normal(size=(2, n))
    z = _outcome(truth, x, rng.normal(0, truth.get("sigma", 1), n))
    y = {
        "probit": lambda: z > 0,
        "logit": lambda: z > rng.logistic(size=n),
        "tobit": lambda: z.clip(0, 4),
        "poisson": lambda: rng.poisson(np.exp((z + offset).clip(max=40))),
    }[family]()
    if family == "poisson" and y.max() > 1e15:
        raise bs.InputError("A count is too large for a float to hold.")
    data = {"y": np.where(rng.random(n) < 0.1, np.nan, y), "x": x, "offset": offset}
    more = {"tobit": {"censor": (0, 4)}, "poisson": {"offset": "offset"}}.get(family, {})
    keywords = {"family": family, "priors": priors, "durbin": True, "missing": "integrate"}
    return cls("y ~ x", data, LINKS, **keywords | more), truth


# For each family, a row: its name, what draws a model with its truth, and the sampler.
FAMILIES = {
    "gaussian": [
        (cls.__name__, partial(gaussian, cls), sampler)
        for cls in (bs.SAR, bs.SEM, bs.SARAR)
        for sampler in ("direct", "auto")
    ],
    "variances": [
        (f"{cls.__name__}, {name}", partial(unequal, cls, modelled), sampler)
        for name, modelled, sampler in (
            ("case weights", False, "direct"),
            ("weights and variance", True, "auto"),
        )
        for cls in (bs.OLS, bs.SLX, bs.SAR, bs.SEM, bs.SARAR)
    ],
    "instruments": [
        (cls.__name__, partial(endogenous, cls), "auto") for cls in (bs.OLS, bs.SAR, bs.SARAR)
    ],
    "panels": [
        ("SARAR, both effects", partial(panel, bs.SARAR, "both", False, 0), "direct"),
        ("SAR, random effects", partial(panel, bs.SAR, "random", False, 0), "direct"),
        ("SEM, random effects", partial(panel, bs.SEM, "random", False, 0), "direct"),
        (
            "SAR, unit effects, 15% missing",
            partial(panel, bs.SAR, "unit", False, 0.2),
            "metropolis",
        ),
        ("SAR, unit effects, dynamic", partial(panel, bs.SAR, "unit", True, 0), "metropolis"),
    ],
    "limited": [
        (f"{cls.__name__}, {family}", partial(limited, cls, family), "gibbs")
        for family in ("probit", "logit", "tobit", "poisson")
        for cls in (bs.SAR, bs.SEM)
    ],
    "sarg": [
        ("SARg, default prior on the shape", partial(polynomial, False), "auto"),
        ("SARg, priors on theta", partial(polynomial, True), "auto"),
    ],
    "sarme": [
        ("SARME, a prior on the error, integrated", partial(latent, False), "auto"),
        ("SARME, errors by unit", partial(latent, True), "auto"),
    ],
}


NOTES = {
    "limited": " A tenth of the outcomes are missing. A data set is refused if its outcome is "
    "constant or all censored, or if a count is over 1e15. That leaves the ranks uniform."
}


def ranks(case, sampler, sets, seed):
    """A row a data set: how many of 99 thinned draws lie under each true value."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(sets):
        with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
            try:
                model, truth = case(rng)
                post = model.sample(5 * KEPT, 1, rng, sampler, progressbar=False)
            except bs.InputError as refusal:  # A choice by the data alone leaves the ranks uniform.
                print(refusal)
                continue
        draws = {k: v[0, ::5] for k, v in from_dataset(post.idata.posterior).items()}
        rows.append({label: np.sum(draws[label] < value) for label, value in truth.items()})
    return pd.DataFrame(rows)


def uniformity(column):
    """The p-value of a chi-squared test on ten bins."""
    return stats.chisquare(np.bincount(column * BINS // (KEPT + 1), minlength=BINS)).pvalue


def row(name, case, sampler, sets, seed):
    found = ranks(case, sampler, sets, seed)
    name += f" ({sets - len(found)} refused)" * (len(found) < sets)
    print(tests := {"model": name, "sampler": sampler, **found.apply(uniformity)}, flush=True)
    return tests


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("family", choices=FAMILIES)
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    cases = [(*own, arguments.sets, seed) for seed, own in enumerate(FAMILIES[arguments.family])]
    table = pd.DataFrame(on_all_cores(row, cases))
    labels = [label for label in PRIORS if label in table]
    tests = table[labels].stack().dropna()
    publish(
        f"calibration {arguments.family}",
        "Simulation-based calibration",
        f"{arguments.sets:,} data sets a row, on a 7 x 7 rook lattice, with parameters drawn from "
        + "; ".join(f"{label} ~ {PRIORS[label][0]}" for label in labels)
        + "."
        + ' "auto" is NUTS, or direct where there are several modes.'
        * ("auto" in set(table.sampler))
        + NOTES.get(arguments.family, "")
        + " A cell is the p-value of a "
        "chi-squared test that the truth's rank among 99 draws is uniform over ten bins.",
        table[["model", "sampler", *labels]],
        f"The least of these {len(tests)} p-values is {tests.min():.3g}. With a correct sampler it "
        f"is over {0.05 / len(tests):.2g} in 95% of runs.",
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
