"""Data with latent covariates, and the model's dense joint normal distribution."""

import numpy as np
import pandas as pd
from scipy import linalg, sparse

ERRORS = np.array([[0.3, 0.1], [0.1, 0.2]])


def latent_data(W, seed=0):
    """A frame for y ~ u + v + x, with what every source of errors needs."""
    rng, n = np.random.default_rng(seed), len(W)
    x = rng.normal(size=n)
    true = np.linalg.solve(np.eye(n) - 0.6 * W, rng.normal(size=(n, 2)) @ [[1, 0.4], [0, 1]])
    true += np.outer(x, [0.5, 0]) + np.array([3, 0])
    y = np.linalg.solve(np.eye(n) - 0.4 * W, 1 + true @ [1, -0.7] + x + rng.normal(size=n))
    data = pd.DataFrame({"y": y, "x": x, "sd": rng.uniform(0.2, 0.8, n) * (np.arange(n) != 3)})
    for suffix in ("", "_1", "_2", "_3"):
        data[[f"u{suffix}", f"v{suffix}"]] = true + rng.multivariate_normal([0, 0], ERRORS, n)
    data.loc[::3, ["u_3", "v_3"]] = np.nan
    data[["u_true", "v_true"]] = np.where(np.arange(n)[:, None] % 4 == 0, true, np.nan)
    return data


def dot_product_graph(n, rng, blocks=((0.7, 0.2), (0.1, 0.6), (0.2, 0.2), (0.5, 0.5))):
    U = np.array(blocks)[np.arange(n) % len(blocks)]
    upper = np.triu(rng.random((n, n)) < U @ U.T, 1)
    return U, sparse.csr_array(1.0 * (upper | upper.T))


def homophily_data(n, slopes, seed=0, **graph):
    """A frame for y ~ x with rho = 0.4, and links that come from positions with these slopes."""
    rng = np.random.default_rng(seed)
    U, links = dot_product_graph(n, rng, **graph)
    x, W = U[:, 0] + rng.normal(size=n), links.toarray() / links.sum(axis=1)[:, None]
    y = np.linalg.solve(np.eye(n) - 0.4 * W, U @ slopes + 0.3 * x + rng.normal(size=n))
    return pd.DataFrame({"y": y, "x": x}), links


def joint_normal(data, W, values, seen, errors, names=("u", "v")):
    """For (true, seen, y - rho W y), each stacked by covariate: the mean, the covariance, and the
    last two as observed. `errors` is n x d x d, and `values` holds the parameters by label."""
    n, d = len(W), len(names)
    exact = [name for name in ("u", "v", "x") if name not in names and f"beta[{name}]" in values]
    tau = np.array([values[f"tau[{name}]"] for name in names])
    Psi = np.outer(tau, tau) * np.where(np.eye(d), 1, values.get("tau_corr[u:v]", 0))
    gains = [np.eye(n) - values.get(f"kappa[{name}]", 0) * (W + W.T) / 2 for name in names]
    gain = np.linalg.inv(linalg.block_diag(*gains))
    centred = data[exact] - data[exact].mean()
    mean = np.concatenate(
        [
            values[f"alpha[{name}:Intercept]"]
            + centred @ [values[f"alpha[{name}:{k}]"] for k in exact]
            for name in names
        ]
    )
    slopes = np.kron([values[f"beta[{name}]"] for name in names], np.eye(n))
    loading = np.vstack([np.eye(n * d), np.eye(n * d), slopes])
    noise = np.block([[np.diag(errors[:, a, b]) for b in range(d)] for a in range(d)])
    covariance = loading @ gain @ np.kron(Psi, np.eye(n)) @ gain.T @ loading.T
    covariance += linalg.block_diag(0 * noise, noise, values["sigma"] ** 2 * np.eye(n))
    mean = loading @ mean
    mean[-n:] += values["beta[Intercept]"] + data[exact] @ [values[f"beta[{k}]"] for k in exact]
    return mean, covariance, np.append(seen.T, data.y - values["rho"] * W @ data.y)
