"""How often the warning about the row sums of W is given, and how intervals cover without it."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import spatial

import bayesar as bs
from bayesar.simulate import networks
from benchmarks.shared import publish

N = 400
#: The true rho, and the constant that is added to y.
CASES = [(0.0, 0), (0.2, 0), (0.6, 0), (0.6, 7), (0.2, 50)]


def with_islands(count):
    links = networks.lattice(20).toarray()
    links[:count] = links[:, :count] = 0
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1)


def inverse_distances():
    places = np.random.default_rng(0).random((N, 2))
    distances = spatial.distance_matrix(places, places) + np.eye(N)
    W = (distances < 0.1) / (distances + 0.02)
    return W / np.linalg.eigvalsh(W)[-1]


def row(name, W, rho, shift, sets, rng):
    inverse, results = np.linalg.inv(np.eye(N) - rho * W), []
    for _ in range(sets):
        x, errors = rng.normal(size=(2, N))
        data = pd.DataFrame({"y": inverse @ (1 + x + errors) + shift, "x": x})
        with warnings.catch_warnings(record=True, action="always") as caught:
            fits = [bs.SAR("y ~ x", data, W, row_sums=own).estimate() for own in (False, True)]
        warned = any("row_sums=True" in str(warning.message) for warning in caught)
        plain, mended = (abs(fit.params["rho"] - rho) < 1.96 * fit.bse["rho"] for fit in fits)
        results.append([fits[0].params["rho"], warned, plain, not (plain or warned), mended])
    mean, *shares = np.mean(results, axis=0)
    names = ["warned", "covered", "missed in silence", "covered with row_sums=True"]
    found = {"weights": name, "rho": rho, "added to y": shift, "mean rho": mean}
    print(found := found | dict(zip(names, np.multiply(shares, 100), strict=True)), flush=True)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    settings = [("one island", with_islands(1), *own) for own in CASES]
    settings += [("inverse distances", inverse_distances(), *own) for own in CASES]
    publish(
        "uneven_data",
        "Rows of W that sum to different numbers",
        f"The QMLE of SAR on {N} units, from {arguments.sets} data sets a row, in "
        "percent. A constant is added to y after it is drawn. Where it is zero the model is right "
        'as it is, so "warned" is the rate of false alarms. Coverage is of the 95% interval for '
        "rho, and a miss in silence is one with no warning.",
        pd.DataFrame([row(*setting, arguments.sets, rng) for setting in settings]),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
