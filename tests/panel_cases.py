"""Panels with a known truth, and their densities by dense algebra."""

import numpy as np
import pandas as pd
from scipy import linalg, stats

import bayesar as bs


def panel_data(W, periods=4, rho=0.0, lam=0.0, psi=0.0, eta=0.0, time=0.0, related=0.0, seed=0):
    """A long frame for y ~ x + z. `related` ties x to the units' effects."""
    rng, n = np.random.default_rng(seed), len(W)
    lag, error = (np.linalg.inv(np.eye(n) - value * W) for value in (rho, lam))
    effects, y, rows = rng.normal(size=n), np.zeros(n), []
    for t in range(-20 if psi else 0, periods):
        x, z, e = rng.normal(size=(3, n))
        x += related * effects
        mean = 2 + x - 0.5 * z + effects + time * rng.normal()
        y = lag @ (mean + psi * y + eta * W @ y + error @ e)
        rows.append(pd.DataFrame({"unit": range(n), "t": t, "y": y, "x": x, "z": z}))
    return pd.concat(rows[-periods:]).sort_values(["unit", "t"], ignore_index=True)


def panel_model(cls, data, W, effects="unit", dynamic=False, spatial_effects=False, **keywords):
    panel = bs.Panel("t", effects, dynamic, spatial_effects)
    return cls("y ~ x + z", data, W, ids="unit", panel=panel, **keywords)


def dense_normal(values, data, W, effects, spatial_effects=False):
    """The mean and covariance of y given any first period, and the directions of fixed effects."""
    n, get = len(W), lambda label: values.get(label, 0.0)
    mean = get("beta[Intercept]") + get("beta[x]") * data.x + get("beta[z]") * data.z
    mean, past = mean.to_numpy().reshape(n, -1).copy(), get("psi") * np.eye(n) + get("eta") * W
    if "psi" in values:
        mean = mean[:, 1:]
        mean[:, 0] += past @ data.y[data.t == data.t.min()]
    T, error = mean.shape[1], np.linalg.inv(np.eye(n) - get("lam") * W)
    inverse = np.linalg.inv(
        np.kron(np.eye(n) - get("rho") * W, np.eye(T)) - np.kron(past, np.eye(T, k=-1))
    )
    units, periods = np.kron(np.eye(n), np.ones((T, 1))), np.kron(np.ones((n, 1)), np.eye(T))
    root = get("sigma2") ** 0.5 * np.kron(error, np.eye(T))
    if effects == "random":
        root = np.hstack(
            [root, get("sigma2_unit") ** 0.5 * units @ (error if spatial_effects else np.eye(n))]
        )
    fixed = {"unit": [units], "time": [periods], "both": [units, periods]}.get(
        effects, [units[:, :0]]
    )
    return inverse @ mean.ravel(), inverse @ root @ (inverse @ root).T, inverse @ np.hstack(fixed)


def contrasts_of(directions):
    return linalg.null_space(directions.T) if directions.size else np.eye(len(directions))


def dense_log_likelihood(values, data, W, effects, spatial_effects=False):
    """Of the observed outcomes' contrasts. The directions' span must not depend on the values."""
    (mean, covariance, fixed), seen = (
        dense_normal(values, data, W, effects, spatial_effects),
        data.y.notna().to_numpy(),
    )
    F = contrasts_of(fixed[seen])
    return stats.multivariate_normal.logpdf(
        F.T @ (data.y - mean)[seen], cov=F.T @ covariance[np.ix_(seen, seen)] @ F
    )


def dense_precision(covariance, fixed):
    """The precision of y once the fixed effects are integrated out under a flat prior."""
    F = contrasts_of(fixed)
    return F @ np.linalg.solve(F.T @ covariance @ F, F.T)
