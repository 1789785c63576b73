"""The QMLE with its standard errors on dense weights, beside one general eigenvalue solve."""

import argparse

import numpy as np
import pandas as pd
from scipy import spatial

import bayesar as bs
from bayesar.linalg.network import forget_networks
from bayesar.linalg.parallel import one_blas_thread
from benchmarks.shared import publish, timed

WEIGHTS = {
    "inverse distance": lambda distances: 1 / distances,
    "a band that holds a fifth of the units": lambda distances: 1.0 * (distances < 0.29),
    "the nearest fifth": lambda d: 1.0 * (d < np.quantile(d, 0.2, axis=1, keepdims=True)),
}


def rows(n):
    rng = np.random.default_rng(0)
    places, (x, errors) = rng.random((n, 2)), rng.normal(size=(2, n))
    distances, unit = spatial.distance.cdist(places, places), None
    np.fill_diagonal(distances, np.inf)
    for name, weigh in WEIGHTS.items():
        W = weigh(distances)
        W /= W.sum(axis=1, keepdims=True)
        with one_blas_thread():
            unit = unit or timed(lambda W=W: np.linalg.eigvals(W))[0]
        data = {"y": np.linalg.solve(np.eye(n) - 0.5 * W, 1 + x + errors), "x": x}
        forget_networks()
        seconds, found = timed(lambda data=data, W=W: with_errors(data, W))
        row = {"weights": name, "units": n, "method": found.accuracy.method}
        print(row := row | {"seconds": seconds, "solves": seconds / unit}, flush=True)
        yield row


def with_errors(data, W):
    (found := bs.SAR("y ~ x", data, W).estimate()).summary()
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 2000, 5000])
    parser.add_argument("--out")
    arguments = parser.parse_args()
    publish(
        "dense_weights",
        "Dense weights",
        "The QMLE of SAR with its standard errors, from the table, on row-standardised weights "
        "among points in a square. A solve is the time of `numpy.linalg.eigvals` on one thread, "
        "for the inverse distances of that size.",
        pd.DataFrame([row for n in arguments.sizes for row in rows(n)]),
        out=arguments.out,
    )


if __name__ == "__main__":
    main()
