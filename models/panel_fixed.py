"""The spatial lag model with a fixed effect for each unit, as a plain PyMC model.

Orthonormal contrasts between the periods remove the effects, and leave T - 1 independent lag models
(Lee and Yu, 2010). `bs.SAR` with `bs.Panel(time)` has this same posterior.
"""

import numpy as np
import pymc as pm
from scipy import linalg

import bayesar as bs


def panel_fixed(y, X, W):
    """y is (unit, period), and X is (unit, period, covariate)."""
    logdet, contrasts = bs.LogDet(W), linalg.helmert(y.shape[1])
    y, X, size = y @ contrasts.T, contrasts @ X, y.size
    scale, rows = 2.5 * np.sqrt(np.sum(y**2) / size), X.reshape(y.size, -1)
    # The SD that the effects and the other covariates leave in each one.
    spread = 1 / np.sqrt(size * np.diag(np.linalg.inv(rows.T @ rows)))

    with pm.Model() as model:
        rho = pm.Uniform("rho", *logdet.bounds)
        sigma = pm.HalfNormal("sigma", scale)
        beta = pm.Normal("beta", 0, scale / spread)

        pm.Normal("y", rho * (W @ y).ravel() + rows @ beta, sigma, observed=y.ravel())
        pm.Potential("jacobian", len(contrasts) * logdet(rho))
    return model


if __name__ == "__main__":
    data, W = bs.datasets.us_income()
    logs = np.log(data.pivot(index="state", columns="year", values="income").to_numpy())
    growth = np.diff(logs, axis=1)
    years = np.broadcast_to(np.arange(growth.shape[1])[:, None], (*growth.shape, 1))
    model = panel_fixed(growth, years, W.sparse)
    trace = pm.sample(model=model, nuts_sampler="nutpie", random_seed=1)
    print(trace.posterior.mean(["chain", "draw"]))
