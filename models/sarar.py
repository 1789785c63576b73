"""SARAR, y = rho W y + X beta + u, u = lam M u + e, as a plain PyMC model with bayesar's priors.

`bs.SARAR` samples this same posterior, and checks it for several modes, which this script does not.
Copy this file to change the model.
"""

import numpy as np
import pymc as pm

import bayesar as bs


def sarar(y, X, W, M):
    """X holds the covariates, without a column of ones."""
    lag, error = bs.LogDet(W), bs.LogDet(M)
    centred, scale = X - X.mean(axis=0), 2.5 * y.std()
    # The SD that the other covariates leave in each one.
    spread = 1 / np.sqrt(len(y) * np.diag(np.linalg.inv(centred.T @ centred)))

    with pm.Model() as model:
        rho = pm.Uniform("rho", *lag.bounds)
        lam = pm.Uniform("lam", *error.bounds)
        sigma = pm.HalfNormal("sigma", scale)
        beta = pm.Normal("beta", 0, scale / spread)
        level = pm.Normal("level", y.mean() - rho * (W @ y).mean(), scale)
        pm.Deterministic("intercept", level - X.mean(axis=0) @ beta)
        mu = level + centred @ beta
        bs.SARNormal("y", mu=mu, rho=rho, lam=lam, sigma=sigma, W=lag, M=error, observed=y)
    return model


if __name__ == "__main__":
    data, W = bs.datasets.columbus()
    model = sarar(data.CRIME.to_numpy(), data[["INC", "HOVAL"]].to_numpy(), W.sparse, W.sparse)
    print(
        pm.sample(model=model, nuts_sampler="nutpie", random_seed=1).posterior.mean(
            ["chain", "draw"]
        )
    )
