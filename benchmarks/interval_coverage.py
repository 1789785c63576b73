"""The coverage of point estimators' 95% intervals on hard and easy designs, and the warnings."""

import argparse
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
from scipy import special

import bayesar as bs
from bayesar.errors import collected_warnings
from bayesar.inputs.weights.reading import row_standardised
from bayesar.simulate import networks
from bayesar.simulate.outcomes import outcome
from benchmarks.shared import on_all_cores, publish, simulated

NETWORKS = {
    "rook, 400": partial(networks.lattice, 20),
    "rook, 196": partial(networks.lattice, 14),
    "queen, 196": partial(networks.lattice, 14, queen=True),
    "5 nearest, 200": partial(networks.nearest_neighbours, 200, 5, 0),
    "Bernoulli, 200": partial(networks.bernoulli, 200, 5 / 200, 0),
}
QSM_DESIGNS = [
    ("rook, 400", 0.9),
    ("rook, 196", 0.9),
    ("rook, 196", -0.9),
    ("5 nearest, 200", 0.9),
    ("queen, 196", 0.7),
    ("Bernoulli, 200", 0.9),
    ("rook, 400", 0.3),
]
#: rho, lam and the slope.
SARAR_DESIGNS = [
    (0.7, 0.7, 0.5),
    (0.2, 0.7, 0.5),
    (0.5, 0.5, 0.5),
    (0.7, 0.7, 1),
    (0.2, 0.7, 1),
    (0.5, 0.5, 1),
    (0.2, 0.2, 1),
    (0.7, 0.7, 3),
]
QUANTILE_DESIGNS = [(4, 0.75, ("2sqr", "ivqr", "2sqr_sgd")), (2, 0.75, ("ivqr",))]
#: The errors' SD, and tau.
UNEVEN_DESIGNS = [("1", 0.5), ("1", 0.1), ("1 + x / 10", 0.25), ("1 + 9 g", 0.5)]


def record(model, method, truth, rng=None, sampler="direct", **options):
    """Return whether each interval holds the truth, and whether the fit warned."""
    with collected_warnings() as messages:
        if method == "posterior":
            table = model.sample(1000, 1, rng, sampler, progressbar=False).summary()
        else:
            estimate = model.estimate(method, **options)
            try:
                table = estimate.summary()
            except bs.InputError:  # A fit with no standard errors counts as warned, and as a miss.
                return dict.fromkeys(truth, False) | {"warned": True, "width": np.nan}
    covered = {k: table.lower[k] < value < table.upper[k] for k, value in truth.items()}
    return covered | {"warned": bool(messages), "width": table.upper["rho"] - table.lower["rho"]}


def summarise(records, **keys):
    frame = pd.DataFrame(records)
    quiet = frame.rho[~frame.warned]
    row = keys | {"sets": len(frame)} | dict(100 * frame.drop(columns="width").mean())
    row |= {"not warned": len(quiet), "rho, if not warned": 100 * quiet.mean()}
    print(row := row | {"rho's median width": frame.width.median()}, flush=True)
    return row


def like_columbus(cls, sets, rng):
    """Return models of outcomes drawn from the QMLE's fit to Columbus, and that fit's values."""
    data, W = bs.datasets.columbus()
    model = cls("CRIME ~ INC + HOVAL", data, W)
    fit = model.estimate().params
    mean = fit["beta[Intercept]"] + fit["beta[INC]"] * data.INC + fit["beta[HOVAL]"] * data.HOVAL
    errors = rng.normal(0, fit["sigma2"] ** 0.5, (sets, len(data)))
    lam = fit.get("lam", 0.0)
    ys = [outcome(model.W, mean.to_numpy(), e, fit["rho"], lam, model.W) for e in errors]
    truth = fit.filter(["rho", "lam", "beta[Intercept]"]).to_dict()
    return [cls(model.formula, data.assign(CRIME=y), W) for y in ys], truth


def qsm(sets):
    def designs():
        for k, (network, rho) in enumerate(QSM_DESIGNS):
            rng, links = np.random.default_rng(k), NETWORKS[network]()
            models = [bs.SAR("y ~ x", simulated(links, rng, rho), links) for _ in range(sets)]
            yield network, models, {"rho": rho, "beta[Intercept]": 2, "beta[x]": 1, "sigma2": 1}
        yield "Columbus, 49", *like_columbus(bs.SAR, sets, np.random.default_rng(k + 1))

    rows = []
    for k, (network, models, truth) in enumerate(designs()):
        fits = [("qsm", "sandwich"), ("qsm", "score"), ("qsm_improved", "score")]
        for method, cov in fits[: 3 if k == 1 else 2]:
            keys = {"network, n": network, "true rho": truth["rho"], "method": method, "cov": cov}
            rows.append(summarise([record(m, method, truth, cov=cov) for m in models], **keys))
    return (
        "quasi-score matching",
        "y = rho W y + 2 + x + e, with x and e standard normal. The Columbus rows draw outcomes "
        "from the QMLE's fit to those data. The only warning is that of an estimate at the edge.",
        pd.DataFrame(rows),
    )


def sarar(sets):
    def designs():
        links = networks.lattice(20)
        for k, (rho, lam, slope) in enumerate(SARAR_DESIGNS):
            rng = np.random.default_rng(k)
            frames = [simulated(links, rng, rho, lam, beta=(2, slope)) for _ in range(sets)]
            models = [bs.SARAR("y ~ x", frame, links) for frame in frames]
            yield f"{rho}, {lam}, {slope}", models, {"rho": rho, "lam": lam, "beta[Intercept]": 2}
        yield "Columbus", *like_columbus(bs.SARAR, sets, np.random.default_rng(k + 1))

    rows, rng = [], np.random.default_rng(100)
    for k, (design, models, truth) in enumerate(designs()):
        for method in ["gs2sls", "root_initial", *["qmle", "posterior"] * (k == 0)]:
            records = [record(model, method, truth, rng) for model in models]
            rows.append(summarise(records, **{"rho, lam, slope": design, "method": method}))
    return (
        "SARAR's instrumented estimators",
        "y = rho W y + 2 + slope x + u and u = lam W u + e, on a rook lattice of 400 units, with x "
        "and e standard normal. The Columbus rows draw outcomes from the QMLE's fit to those data. "
        "Each posterior is one chain of 1,000 draws from the direct sampler. A fit that is refused "
        "standard errors counts as warned, and as a miss.",
        pd.DataFrame(rows),
    )


def luans_design(setting, tau, methods, sets, seed):
    rng, W = np.random.default_rng(seed), row_standardised(networks.lattice(80))
    records = {method: [] for method in methods}
    for _ in range(sets):
        data, truth = bs.simulate.quantile_data(W, setting, tau, rng)
        model = bs.QuantileSAR("y ~ x1 + x2", data, W, tau)
        for method in methods:
            records[method].append(record(model, method, truth))
    return [summarise(records[m], setting=setting, tau=tau, method=m) for m in methods]


def uneven_design(sd, tau, sets, seed):
    rng, W = np.random.default_rng(seed), row_standardised(networks.lattice(20))
    x, z, group = rng.lognormal(0, 1.5, 400), rng.normal(size=400), np.arange(400) % 33 == 7
    sds = {"1": 1, "1 + x / 10": 1 + x / 10, "1 + 9 g": 1 + 9 * group}[sd]
    truth = {"rho": 0.4, "beta[x]": 0.2, "beta[z]": 2, "beta[g]": 0}
    records = {method: [] for method in ("2sqr", "ivqr", "2sqr_sgd", "posterior")}
    for _ in range(sets):
        errors = sds * (rng.normal(size=400) - special.ndtri(tau))
        data = {"x": x, "z": z, "g": 1.0 * group, "y": outcome(W, 1 + 0.2 * x + 2 * z, errors, 0.4)}
        model = bs.QuantileSAR("y ~ x + z + g", data, W, tau)
        for method, found in records.items():
            found.append(record(model, method, truth, rng, "metropolis"))
    return [summarise(found, SD=sd, tau=tau, method=m) for m, found in records.items()]


def quantile(sets):
    luans = [(*design, sets, 100 + k) for k, design in enumerate(QUANTILE_DESIGNS)]
    uneven = [(*design, sets, k) for k, design in enumerate(UNEVEN_DESIGNS)]
    return (
        "the quantile estimators",
        "The first table has the designs with the lowest coverage in [the table of Luan's settings]"
        "(quantile_tables.md), at the same 6,400 units, on more data sets. In the second, two "
        "slopes depend on few of the 400 units of a rook lattice. There y = 0.4 Wy + 1 + 0.2 x + "
        "2 z + 0 g + e, where log x has the SD 1.5, z is standard normal, and g marks 12 units. "
        "The errors are normal, with the SD shown. A posterior is one chain of 1,000 Metropolis "
        "draws, and a chain so short often gets the warning about convergence.",
        pd.DataFrame(chain(*on_all_cores(luans_design, luans))),
        pd.DataFrame(chain(*on_all_cores(uneven_design, uneven))),
    )


def main():
    studies = {study.__name__: study for study in (qsm, sarar, quantile)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    with collected_warnings():  # Building a model warns of the Bernoulli network's islands.
        subject, design, *tables = studies[arguments.study](arguments.sets)
    publish(
        f"interval_coverage {arguments.study}",
        f"Coverage and warnings of {subject}",
        design,
        "A parameter's column is the coverage of its 95% interval over all fits, in percent, and "
        f"`warned` is the percentage of fits with any warning. With {arguments.sets} data sets a "
        f"row, the Monte Carlo SE of coverage is {100 * (0.0475 / arguments.sets) ** 0.5:.1f} "
        "points. It is larger among the fits that were not warned, whose number is given.",
        *(table.drop(columns="sets") for table in tables),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
