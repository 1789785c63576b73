"""The size of the specification tests, coverage under unequal variances and endogeneity, and time.

Each of `sizes`, `variances`, `instruments` and `speed` writes a page of its own.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import linalg, sparse

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.simulate import networks
from bayesar.simulate.outcomes import outcome
from benchmarks.first_fit import first_and_next
from benchmarks.scale import factorisation
from benchmarks.shared import in_new_process, peak_gigabytes, publish, timed

TRUTH = {"rho": 0.4, "lam": 0.4}
NEAREST = row_standardised(networks.nearest_neighbours(200, 6, np.random.default_rng(0)))
GROUP_SIZES = np.tile([2, 3, 5, 10, 20], 8)
GROUPS = row_standardised(
    sparse.csr_array(linalg.block_diag(*(1 - np.eye(size) for size in GROUP_SIZES)))
)
DEGREE = np.repeat(GROUP_SIZES - 1, GROUP_SIZES)
BY_Q = {"instruments": {"x": ["q", "r"]}}


def made(W, spatial, rng, sds=1.0, shared=0.0, kind="lag"):
    """Return a frame for y ~ x + z. `shared` is the correlation of x's error with y's."""
    q, r, z, e, v, other = rng.normal(size=(6, W.shape[0]))
    v = shared * e + np.sqrt(1 - shared**2) * v
    if kind == "lag":
        x = outcome(W, q + 0.5 * r, v, 0.5)
    else:  # The dependence is in a part of x that has nothing to do with y's errors.
        x = q + 0.5 * r + v + outcome(W, 0 * q, 0.5 * other, 0.9)
    truth = {name: TRUTH[name] for name in spatial}
    y = outcome(W, 20 + x - 0.5 * z, sds * e, **truth)
    frame = pd.DataFrame({"y": y, "x": x, "z": z, "q": q, "r": r})
    return frame, truth | {"beta[x]": 1.0}


def sizes(sets):
    weights = np.random.default_rng(0).lognormal(0, 1, 200)
    sds, lag, error, both = weights**-0.5, ["rho"], ["lam"], ["rho", "lam"]
    by_weights, by_terms = {"case_weights": "w"}, {"variance": "np.log(w)"}
    # The true spatial parameters, the model, its keywords, the estimate's, and the true nulls.
    after_ols = "moran lm_error lm_lag robust_lm_error robust_lm_lag lm_sarma breusch_pagan"
    after_2sls = "overidentification lm_error"
    cases = [
        ([], bs.OLS, {}, {}, after_ols),
        ([], bs.SLX, {}, {}, after_ols),
        ([], bs.OLS, by_weights, {}, after_ols),
        ([], bs.OLS, by_terms, {}, after_ols),
        ([], bs.SAR, {}, {}, "lr"),
        ([], bs.SEM, {}, {}, "lr"),
        ([], bs.SARAR, {}, {}, "lr"),
        (lag, bs.SAR, {}, {}, "lm_error breusch_pagan"),
        (lag, bs.SAR, by_terms, {}, "lm_error breusch_pagan"),
        (error, bs.SEM, {}, {}, "hausman breusch_pagan"),
        (error, bs.SEM, by_weights, {}, "hausman breusch_pagan"),
        (error, bs.SAR, {"durbin": True}, {}, "common_factor lm_error"),
        (lag, bs.SAR, BY_Q, {}, f"{after_2sls} breusch_pagan"),
        (lag, bs.SAR, BY_Q, {"robust": True}, after_2sls),
        (both, bs.SARAR, BY_Q, {}, "overidentification breusch_pagan"),
    ]
    rows = []
    for k, (spatial, cls, keywords, options, nulls) in enumerate(cases):
        rng, found, noted = np.random.default_rng(k), [], []
        unequal = keywords in (by_weights, by_terms) or options
        for _ in range(sets):
            data = made(NEAREST, spatial, rng, sds if unequal else 1, 0.5 * (keywords == BY_Q))[0]
            model = cls("y ~ x + z", data.assign(w=weights), NEAREST, **keywords)
            table = model.estimate(**options).diagnostics()
            found.append(table.p_value[nulls.split()] < 0.05)
            noted.append("variance changes with" in " ".join(table.attrs["notes"]))
        shares = ", ".join(
            f"`{name}` {100 * s:.1f}" for name, s in pd.concat(found, axis=1).mean(axis=1).items()
        )
        name = ", ".join([cls.__name__, *(f"`{own}`" for own in (*keywords, *options))])
        row = {"model": name, "true dependence": " and ".join(spatial) or "none"}
        rows.append(row | {"rejections, %": shares, "note on variances, %": 100 * np.mean(noted)})
        print(rows[-1], flush=True)
    return (
        "The size of the specification tests",
        f"{sets:,} data sets a row, on the 6 nearest neighbours of 200 points, with normal errors "
        "and a covariate that is spatially dependent. A true rho or lam is 0.4. With case weights, "
        "a variance regression or `robust`, the variances are lognormal. Each test listed has a "
        "true null, and is at the 5% level. The Monte Carlo SE of its share is "
        f"{100 * np.sqrt(0.05 * 0.95 / sets):.1f} points. The last column is how often a note "
        "claimed strong signs of unequal variances.",
        pd.DataFrame(rows),
    )


def coverage(cells, sets, W, flags=("variance changes",)):
    """A cell is a label, a class, its keywords, a method with options, and those of `made`."""
    rows = []
    for label, cls, keywords, method, options, design in cells:
        rng, found = np.random.default_rng(len(rows)), []
        for _ in range(count := sets // 3 if method == "posterior" else sets):
            data, truth = made(W, cls.spatial, rng, **design)
            with warnings.catch_warnings(record=True, action="always") as caught:
                model = cls("y ~ x + z", data.assign(degree=DEGREE[: len(data)]), W, **keywords)
                if method == "posterior":
                    table = model.sample(600, 1, rng, "metropolis", False, tune=200).summary()
                else:
                    table = model.estimate(method, **options).summary()
            told = " ".join([*table.attrs["notes"], *(str(own.message) for own in caught)])
            row = {"flagged, %": 100 * any(w in told for w in flags)}
            for name, value in truth.items():
                row[f"{name}, %"] = 100 * (table.lower[name] < value < table.upper[name])
            found.append(row)
        row = {"model": cls.__name__, "option": label, "method": method, "data sets": count}
        rows.append(row | dict(pd.DataFrame(found).mean()))
        print(rows[-1], flush=True)
    columns = ["model", "option", "method", "data sets", "rho, %", "lam, %", "beta[x], %"]
    return pd.DataFrame(rows)[[*columns, "flagged, %"]]


def variances(sets):
    cures = {"none": {}, "`case_weights`": {"case_weights": "degree"}}
    cures["`variance`"] = {"variance": "np.log(degree)"}
    design, cells = {"sds": 3 / np.sqrt(DEGREE)}, []
    for cls in (bs.SLX, bs.SAR, bs.SEM, bs.SARAR):
        two_stage = "ols" if cls is bs.SLX else "2sls" if cls is bs.SAR else "gs2sls"
        for label, keywords in cures.items():
            methods = [cls.methods[0], "posterior"]
            methods += [two_stage] * ("case_weights" in keywords and cls is not bs.SLX)
            cells += [(label, cls, keywords, method, {}, design) for method in methods]
        cells.append(("`robust`", cls, {}, two_stage, {"robust": True}, design))
    return (
        "Coverage under unequal variances",
        f"{len(DEGREE)} units in groups of 2 to 20, each linked to the rest of its group, with a "
        "variance of 9 over its number of neighbours. rho and lam are 0.4 where the model has "
        "them. The cells are the coverage of 95% intervals, whose Monte Carlo SE is "
        f"{100 * np.sqrt(0.0475 / sets):.1f} points for an estimate and "
        f"{100 * np.sqrt(0.0475 / (sets // 3)):.1f} for a posterior. The last column is how often "
        "the summary noted unequal variances.",
        coverage(cells, sets, GROUPS),
    )


def instruments(sets):
    design, cells = {"shared": 0.6}, []
    for cls in (bs.OLS, bs.SAR, bs.SEM, bs.SARAR):
        two_stage = "gs2sls" if "lam" in cls.spatial else "2sls"
        cells.append(("none", cls, {}, cls.methods[0], {}, design))
        cells += [("`instruments`", cls, BY_Q, m, {}, design) for m in (two_stage, "posterior")]
        cells.append(("`instruments`, `robust`", cls, BY_Q, two_stage, {"robust": True}, design))
    wrong = {"shared": 0.9, "kind": "sum"}
    for cls, two_stage in ((bs.SAR, "2sls"), (bs.SEM, "gs2sls")):
        cells += [("wrong first stage", cls, BY_Q, m, {}, wrong) for m in (two_stage, "posterior")]
    return (
        "Coverage with an endogenous covariate",
        "On the 6 nearest neighbours of 200 points, x = 0.5 Wx + q + 0.5 r + v, where v has a "
        "correlation of 0.6 with the errors of y. The instruments are q and r, and rho and lam are "
        "0.4 where the model has them. With the wrong first stage, x is q + 0.5 r + v plus a "
        "smooth unobserved process, and the correlation is 0.9. The posterior's first stage only "
        "approximates that. The cells "
        "are the coverage of 95% intervals, whose Monte Carlo SE is "
        f"{100 * np.sqrt(0.0475 / sets):.1f} points for an estimate and "
        f"{100 * np.sqrt(0.0475 / (sets // 3)):.1f} for a posterior. The last column is how often "
        "the instruments were called weak, a posterior far from 2SLS, or the variances unequal.",
        coverage(cells, sets, NEAREST, ("variance changes", "further from", "weak")),
    )


LARGE = {
    "OLS": (bs.OLS, {}),
    "SAR": (bs.SAR, {}),
    "SAR, `durbin`": (bs.SAR, {"durbin": True}),
    "SEM": (bs.SEM, {}),
    "SAR, `case_weights`": (bs.SAR, {"case_weights": "w"}),
    "SAR, `variance`": (bs.SAR, {"variance": "z"}),
    "SARAR, `instruments`": (bs.SARAR, BY_Q),
}


FIRST_FITS = {
    "OLS": "bs.OLS(formula, data, W)",
    "SLX": "bs.SLX(formula, data, W)",
    "case weights": "bs.SAR(formula, data, W, case_weights='w')",
    "variance regression": "bs.SAR(formula, data, W, variance='z')",
    "instruments": "bs.SAR(formula, data, W, instruments={'u': 'q'})",
}


def one_large_fit(name):
    (cls, keywords), rng = LARGE[name], np.random.default_rng(0)
    W = row_standardised(networks.lattice(1000))
    data = made(W, cls.spatial, rng)[0].assign(w=rng.uniform(1, 2, W.shape[0]))
    options = {"robust": True} if keywords == BY_Q else {}
    fitting, found = timed(lambda: cls("y ~ x + z", data, W, **keywords).estimate(**options))
    return fitting, timed(found.diagnostics)[0], peak_gigabytes()


def speed(_):
    F, rows = in_new_process(factorisation, 10**6), []
    for name in LARGE:
        fitting, testing, memory = in_new_process(one_large_fit, name)
        rows.append(
            {"model": name, "estimate / F": fitting / F, "tests / F": testing / F, "GB": memory}
        )
        print(rows[-1], flush=True)
    return (
        "The time of the tests, and of the posteriors with options",
        "The tests on a rook lattice of a million units, each in a process of its own. F, one "
        f"sparse LU factorisation, took {F:.1f} s. The estimate's time includes building the "
        "model, and the peak memory includes the data. With instruments the estimate is the robust "
        "one.",
        pd.DataFrame(rows),
        "The wait for a first posterior and for the next, as on [that page](first_fit.md), in one "
        "run.",
        pd.DataFrame([first_and_next(name, 1, FIRST_FITS) for name in FIRST_FITS]),
    )


def main():
    studies = {own.__name__: own for own in (sizes, variances, instruments, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--sets", type=int, default=450)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=bs.BayesarWarning):
        title, *parts = studies[arguments.study](arguments.sets)
    publish(f"workflow {arguments.study}", title, *parts, out=arguments.out)


if __name__ == "__main__":
    main()
