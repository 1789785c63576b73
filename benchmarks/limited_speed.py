"""Binary, censored and count outcomes: speed, memory, and agreement with independent answers.

Every timed fit is in a new process with an empty compile cache, and includes importing bayesar.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import bayesar as bs
from bayesar.inputs.weights.reading import row_standardised
from bayesar.simulate import networks
from bayesar.simulate.outcomes import outcome
from benchmarks.scale import factorisation
from benchmarks.shared import in_new_process, peak_gigabytes, publish, timed

LARGE = 316**2


def katrina(folder, name):
    answers = json.loads((Path(folder) / f"katrina_{name}.probit.json").read_text())
    data, links = (pd.read_csv(Path(folder) / f"{k}.csv.gz") for k in ("katrina", answers["edges"]))
    W = sparse.csr_array((np.ones(len(links)), (links.focal - 1, links.neighbor - 1)), (673, 673))
    return bs.SAR(answers["formula"], data, W, family="probit"), answers


def simulated(links, model, family, rho, sigma):
    """Two standard normal covariates, with the slopes 0.5 and -0.3, and a level of zero."""
    W, rng = row_standardised(links), np.random.default_rng(0)
    a, b, errors = rng.normal(size=(3, W.shape[0]))
    spatial = (rho, 0) if model == "SAR" else (0, rho)
    z = outcome(W, 0.5 * a - 0.3 * b, sigma * errors, *spatial, None)
    y = {
        "probit": lambda: z > 0,
        "logit": lambda: z > rng.logistic(size=len(z)),
        "tobit": lambda: z.clip(0),
        "poisson": lambda: rng.poisson(np.exp(z)),
    }[family]()
    return getattr(bs, model)("y ~ a + b", {"y": y, "a": a, "b": b}, W, family=family)


def health(post):
    table = post.summary()
    ess = min(table.ess_bulk.min(), table.ess_tail.min())
    return {"least ESS": ess, "R-hat": f"{table.r_hat.max():.4f}"}


def first_fit(kind, *arguments):
    if kind == "katrina":
        model = katrina(*arguments)[0]
    else:
        links = bs.datasets.elect80()[1].sparse if kind == "counties" else networks.lattice(316)
        model = simulated(1.0 * (sparse.csr_array(links) > 0), *arguments)
    post = model.sample(seed=1, progressbar=False)
    row = health(post) | {"finished": time.time(), "GB": peak_gigabytes()}
    if kind == "counties":
        row["ep, SDs away"] = post.compare_estimates().ep_distance.abs().max()
    if kind == "lattice":
        row["impacts"], row["latent"] = timed(post.impacts)[0], timed(post.latent)[0]
        row["GB after those"] = peak_gigabytes()
    return row


def with_empty_cache(*arguments):
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"], start = cache, time.time()
        row = in_new_process(first_fit, *arguments)
        del os.environ["NUMBA_CACHE_DIR"]
    row["seconds"] = row.pop("finished") - start
    print(arguments, row, flush=True)
    return row


def import_time():
    return timed(lambda: subprocess.run([sys.executable, "-c", "import pymc"], check=True))[0]


def against_the_reference(folder, name):
    start = time.process_time()
    model, answers = katrina(folder, name)
    post = model.sample(seed=1, progressbar=False)
    rate = health(post)["least ESS"] / (time.process_time() - start)
    impacts = {(k, effect): v for effect, own in answers["impacts"].items() for k, v in own.items()}
    row = {"outcome": name, "ESS a CPU second": rate}
    for part, ours, theirs in (
        ("", post.summary(), pd.DataFrame(answers["posterior"]).T),
        ("impacts: ", post.impacts(), pd.DataFrame(impacts).T),
    ):
        gaps = (ours.loc[theirs.index, ["mean", "sd"]] - theirs[["mean", "sd"]]).abs()
        row |= {f"{part}gap in {k}": (gaps[k] / theirs.sd).max() for k in gaps}
    return row | {"ep, SDs away": post.compare_estimates().ep_distance.abs().max()}


def both_samplers(family):
    model, posts, row = simulated(networks.lattice(15), "SAR", family, 0.5, 1.0), {}, {}
    model.sample(10, progressbar=False)
    for name in ("gibbs", "pymc"):
        seconds, post = timed(lambda name=name: model.sample(1000, 2, 1, name, progressbar=False))
        posts[name], row[f"{name}, ESS a second"] = (
            post.summary(),
            health(post)["least ESS"] / seconds,
        )
    gap = ((posts["gibbs"]["mean"] - posts["pymc"]["mean"]) / posts["gibbs"].sd).abs().max()
    return {"family": family, **row, "gap in mean": gap}


def drawn_again(side, model, family, rho, sigma, count=1000):
    """Compare z drawn again with the z of the chain itself, at the same draws of the parameters."""
    variant = simulated(networks.lattice(side), model, family, rho, sigma).variant
    sampler, thetas, kept = variant.sampler, [], []
    state = sampler.first_state(np.random.default_rng(0))
    sampler.cycle.run([state], 1, 500, 1, "Warming up")
    for _ in range(count):
        thetas.append(sampler.cycle.run([state], 1, 10, 1, "Sampling")[0, 0])
        kept.append(state.z.copy())
    draws = dict(zip(variant.prior.labels, sampler.as_parameters(np.array(thetas)).T, strict=True))
    free = ~variant.observations.is_known
    chain, again = np.transpose(kept)[free], variant.outcome(draws).summary.draws[free]
    gaps = (again.mean(axis=1) - chain.mean(axis=1)) / chain.std(axis=1)
    return {
        "units": side**2,
        "model": f"{model}, {family}",
        "rho or lam": rho,
        "RMS gap in mean": np.sqrt(np.mean(gaps**2)),
        "mean ratio of SDs": np.mean(again.std(axis=1) / chain.std(axis=1)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", help="a folder with the Katrina data, links and answers")
    parser.add_argument("--out")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bs.BayesarWarning)
    unit = min(import_time() for _ in range(4))
    first = with_empty_cache("katrina", arguments.reference, "y1")
    katrina(arguments.reference, "y1")[0].sample(10, progressbar=False)
    reference = [against_the_reference(arguments.reference, k) for k in ("y1", "y2", "y3")]

    def table(kind, cases):
        columns = ["model", "family", "rho or lam", "sigma"]
        rows = [dict(zip(columns, c, strict=True)) | with_empty_cache(kind, *c) for c in cases]
        return pd.DataFrame(rows)

    counties = table(
        "counties",
        [
            ("SAR", "poisson", 0.5, 0.5),
            ("SEM", "poisson", 0.9, 0.2),
            ("SAR", "tobit", 0.5, 1.0),
            ("SEM", "tobit", 0.9, 1.0),
        ],
    )
    counties["seconds"] /= unit
    F = np.median([in_new_process(factorisation, LARGE) for _ in range(3)])
    large = table("lattice", [("SAR", "probit", 0.5, 1.0), ("SAR", "poisson", 0.5, 0.5)])
    large[["seconds", "impacts", "latent"]] /= F
    names = {"seconds": "time / F", "impacts": "impacts / F", "latent": "latent / F"}
    cases = [
        ("SAR", "probit", 0.5, 1.0),
        ("SAR", "probit", 0.9, 1.0),
        ("SEM", "poisson", 0.8, 0.15),
    ]
    publish(
        "limited_speed",
        "Binary, censored and count outcomes",
        "Every fit has the default priors, and four chains of 1,000 draws unless it says "
        "otherwise. ESS is the least effective sample size, in the bulk or the tails, of any "
        "parameter. A time runs from the start of a new process, with an empty compile cache, to "
        f"the summary. I is the least of four times to import PyMC ({unit:.1f} s), and F the time "
        "of one sparse LU factorisation of the "
        f'large lattice ({F:.2f} s). "ep, SDs away" is the largest distance of the point estimate '
        "from the posterior mean.",
        "## Probit on the Katrina data",
        "These are 673 shops in New Orleans (LeSage, Pace, Lam, Campanella and Liu, 2011). The "
        f"first fit takes {first['seconds'] / unit:.1f} I, for an ESS of "
        f"{first['least ESS']:,.0f}. The table is for later fits, from building the model to its "
        "summary. A gap is the largest, in SDs, from 80,000 or more draws of an independent Gibbs "
        "sampler with flat priors. R's spatialprobit gave an ESS of 40 to 50 a CPU second on such "
        "a machine.",
        pd.DataFrame(reference),
        "## 3,107 counties",
        "The links are those of `elect80`. The outcomes are simulated, with two standard normal "
        "covariates whose slopes are 0.5 and -0.3. The counts average about 1.3, and half of "
        "Tobit's outcomes are censored.",
        counties.rename(columns={"seconds": "time / I"}),
        f"## A rook lattice of {LARGE:,} units",
        "The outcomes are simulated alike. GB is the peak memory.",
        large.rename(columns=names),
        "## Gibbs beside PyMC's NUTS",
        "SAR on 225 units, with two chains. PyMC's time includes compiling its model, and that of "
        "the Gibbs sampler does not. The gap is the largest, in posterior SDs.",
        pd.DataFrame(map(both_samplers, ["probit", "logit", "tobit", "poisson"])),
        "## Drawing z again",
        "The z that `latent()` draws, against the z of the Gibbs chain itself, at the same 1,000 "
        "draws of the parameters. Monte Carlo error alone gives a gap of about 0.04 SD.",
        pd.DataFrame([drawn_again(side, *case) for side in (20, 50) for case in cases]),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
