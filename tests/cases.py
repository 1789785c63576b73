"""Data for the tests, and dense computations that share no code with the package."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bayesar as bs
from bayesar.simulate import networks

ROOT = Path(__file__).parent.parent
ANSWERS = json.loads((ROOT / "tests/reference/answers.json").read_text())
WORKFLOW = json.loads((ROOT / "tests/reference/workflow.json").read_text())
FORMULA = "CRIME ~ INC + HOVAL"


@cache
def dataset(name):
    return getattr(bs.datasets, name)()


def model_of(name, cls=bs.SAR, **keywords):
    with warnings.catch_warnings():
        if name == "elect80":  # The peers' answers leave out its row sums, which SARAR calls for.
            warnings.filterwarnings("ignore", "The rows of W have different sums")
        return cls(ANSWERS[name]["formula"], *dataset(name), **keywords)


def standardise(A):
    A = A.toarray() if hasattr(A, "toarray") else A
    sums = A.sum(axis=1, keepdims=True)
    return A / np.where(sums == 0, 1, sums)


def weights_of_kind(kind, side=9):
    """Dense, and with units 0 and 5 made islands."""
    rng, n = np.random.default_rng(3), side**2
    if kind in ("nearest", "directed", "unscaled directed"):
        A = (
            networks.nearest_neighbours(n, 5, rng)
            if kind == "nearest"
            else networks.bernoulli(n, 4 / n, rng)
        )
    else:
        A = networks.lattice(side, queen=kind != "row-standardised")
    A = A.toarray()
    A[[0, 5]] = A[:, [0, 5]] = 0
    noise = rng.uniform(0.5, 2, A.shape)
    if kind == "symmetric":
        return A * (noise + noise.T)
    if kind == "unscaled directed":
        return A * noise
    return standardise(A * (noise + noise.T) if kind == "distances" else A)


def simulate(W, rho=0.0, lam=0.0, M=None, seed=0, slope=1.0, skewed=False):
    """A frame for y ~ x + z, from dense weights."""
    rng, n = np.random.default_rng(seed), len(W)
    x, z = rng.normal(size=(2, n))
    errors = rng.exponential(size=n) - 1 if skewed else rng.normal(size=n)
    u = np.linalg.solve(np.eye(n) - lam * (W if M is None else M), errors)
    y = np.linalg.solve(np.eye(n) - rho * W, 2 + slope * (x - 0.5 * z) + u)
    return pd.DataFrame({"y": y, "x": x, "z": z})


def endogenous_data(W, rho=0.0, lam=0.0, M=None, seed=0, phi=0.0):
    """A frame for y ~ x + z, in which x shares an error with y. q, r and s are instruments."""
    rng, n = np.random.default_rng(seed), len(W)
    q, r, s, z, e, v = rng.normal(size=(6, n))
    x = np.linalg.solve(np.eye(n) - phi * W, 1 + 2 * q + r + 0.6 * e + 0.8 * v)
    z += 3 * s
    u = np.linalg.solve(np.eye(n) - lam * (W if M is None else M), e)
    y = np.linalg.solve(np.eye(n) - rho * W, 2 + x - 0.5 * z + u)
    return pd.DataFrame({"y": y, "x": x, "z": z, "q": q, "r": r, "s": s})


def covariance_of(W, theta):
    """SARg's, for a dict by power."""
    return sum(value * np.linalg.matrix_power((W + W.T) / 2, k) for k, value in theta.items())


def polynomial_data(W, theta=(0.5, 0.3, 0.8), rho=0.4, skewed=False):
    """A frame for y ~ x + z under SARg."""
    rng, n = np.random.default_rng(0), len(W)
    x, z = rng.normal(size=(2, n))
    values, U = np.linalg.eigh((W + W.T) / 2)
    noise = rng.exponential(size=n) - 1 if skewed else rng.normal(size=n)
    errors = U @ (np.sqrt(np.polyval(theta[::-1], values)) * (U.T @ noise))
    y = np.linalg.solve(np.eye(n) - rho * W, 2 + x - 0.5 * z + errors)
    return pd.DataFrame({"y": y, "x": x, "z": z})


def sarg_log_likelihood(data, W, rho, beta, theta):
    (X, y), S = design(data), np.eye(len(W)) - rho * W
    covariance = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance_of(W, theta)))
    return stats.multivariate_normal.logpdf(S @ y, X @ beta, covariance) + np.linalg.slogdet(S)[1]


def design(data):
    return np.column_stack([np.ones(len(data)), data.drop(columns="y")]), data.y.to_numpy()


def form_covariance(forms, errors):
    """Of the e'Ae + b'e for each (A, b), when e is iid with the moments of `errors`."""
    m2, z = np.mean(errors**2), stats.zscore(errors)
    m3, m4 = (np.mean(z**k) * m2 ** (k / 2) for k in (3, 4))

    def one(A, a, B, b):
        skew = m3 * (a @ np.diag(B) + b @ np.diag(A))
        tails = (m4 - 3 * m2**2) * np.diag(A) @ np.diag(B)
        return m2**2 * np.sum(A * (B + B.T)) + m2 * a @ b + skew + tails

    return np.array([[one(*first, *second) for second in forms] for first in forms])


def jacobian(f, x, step=1e-5):
    return np.column_stack(
        [(f(x + step * v) - f(x - step * v)) / (2 * step) for v in np.eye(len(x))]
    )


def flat_posterior(data, W, M, grid):
    """The flat-prior posterior of SARAR on grid x grid, by (rho, lam)."""
    (X, y), n = design(data), len(W)
    logdet_W, logdet_M = (
        np.array([np.linalg.slogdet(np.eye(n) - value * A)[1] for value in grid]) for A in (W, M)
    )
    log_density = np.empty((len(grid),) * 2)
    for j, lam in enumerate(grid):
        R = np.eye(n) - lam * M
        Q, U = np.linalg.qr(R @ X)
        outcomes = R @ (y[:, None] - np.outer(W @ y, grid))
        squares = np.sum((outcomes - Q @ (Q.T @ outcomes)) ** 2, axis=0)
        log_density[:, j] = logdet_W + logdet_M[j] - np.linalg.slogdet(U)[1]
        log_density[:, j] -= (n - X.shape[1]) / 2 * np.log(squares)
    density = np.exp(log_density - log_density.max())
    return density / density.sum()


def assert_moments(post, expected, label=""):
    """Means within 4 Monte Carlo SEs; SDs within 4 of theirs, allowing a kurtosis up to 5."""
    expected = pd.DataFrame(expected).T if isinstance(expected, dict) else expected
    found = post.summary().loc[expected.index]
    other = 1 / expected.ess_bulk if "ess_bulk" in expected else 0
    z = (found["mean"] - expected["mean"]) / expected.sd / np.sqrt(1 / found.ess_bulk + other)
    assert z.abs().max() < 4, (label, z)
    z = (found.sd / expected.sd - 1) / np.sqrt(1 / found.ess_tail + other)
    assert z.abs().max() < 4, (label, z)
