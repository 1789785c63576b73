"""SARg's mixing, the agreement of its two ways to compute, and its time and memory."""

import argparse

import numpy as np
import pandas as pd

import bayesar as bs
from bayesar.linalg.network import forget_networks
from benchmarks.sarg_tables import NETWORKS, paper_data
from benchmarks.scale import NETWORKS as AT_SCALE
from benchmarks.scale import factorisation
from benchmarks.shared import REAL_DATA, health, in_new_process, peak_gigabytes, publish, timed


def paper_model(n, network="random", **keywords):
    rng = np.random.default_rng(0)
    links = (NETWORKS | AT_SCALE)[network](n, rng)
    data = paper_data(links, rng)
    forget_networks()
    return lambda: bs.SARg("y ~ x", data, links, degree=4, **keywords)


def posterior(n, network):
    make = paper_model(n, network)
    seconds, post = timed(lambda: make().sample(seed=1, progressbar=False))
    row = {"network": network, "units": n, "seconds": seconds, "GB": peak_gigabytes()}
    return row | {"shift, SDs": post.accuracy.shift} | health(post)


def qmle(network):
    make, dense = paper_model(1500, network), np.random.default_rng(0).normal(size=(1500, 1500))
    ratios = []
    for _ in range(3):
        forget_networks()
        eigh = timed(lambda: np.linalg.eigh(dense))[0]
        ratios.append(timed(lambda: make().estimate(cov="sandwich").bse)[0] / eigh)
    return {"network": network, "time / eigh": np.median(ratios)}


def mixing():
    models = {f"{network}, n = 1,000": paper_model(1000, network)() for network in NETWORKS}
    for name, formula in REAL_DATA.items():
        models[f"{name}, degree 2"] = bs.SARg(formula, *getattr(bs.datasets, name)())
    return [
        {"data": name, **health(model.sample(seed=1, progressbar=False))}
        for name, model in models.items()
    ]


def agreement():
    rows = []
    for network in ("power law",):
        exact, post = (
            paper_model(3000, network, logdet=method)().sample(5000, seed=1, progressbar=False)
            for method in ("eigen", "auto")
        )
        first, second = exact.summary(), post.summary()
        gaps = (second["mean"] - first["mean"]).abs() / first.sd
        rows.append({"network": network, "largest gap, SDs": gaps.max()})
        rows[-1]["Monte Carlo SE"] = np.sqrt(1 / first.ess_bulk + 1 / second.ess_bulk).max()
        rows[-1]["reported bound"] = post.accuracy.shift
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    healthy, agreed = pd.DataFrame(mixing()), pd.DataFrame(agreement())
    print(healthy, agreed, flush=True)
    estimates = pd.DataFrame(map(qmle, NETWORKS))
    cases = [(1500, "random"), (10**6, "rook"), (10**6, "random, 5 links")]
    scale = pd.DataFrame([in_new_process(posterior, *case) for case in cases])
    F = in_new_process(factorisation, 10**6)
    scale.insert(3, "F", (scale.seconds / F).where(scale.units == 10**6))
    publish(
        "sarg_speed",
        "SARg: mixing, agreement and speed",
        "Simulated data are the paper's design, of degree 4. Default NUTS, 4,000 draws:",
        healthy,
        "Posterior means at n = 3,000 by eigenvalues and by Lanczos quadrature, 20,000 draws each:",
        agreed,
        "The QMLE with sandwich standard errors at n = 1,500, from the DataFrame, over one dense "
        "symmetric eigendecomposition (the median of three):",
        estimates,
        "The posterior from the DataFrame, each in a new process. F is as in [time and memory at "
        f"scale](scale.md), and was {F:.3g} s. GB is the process's peak, the simulation included:",
        scale,
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
