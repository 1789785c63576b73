"""The spatial error model, y = X beta + u, u = lam W u + e, in plain PyMC with bayesar's priors.

`bs.SEM` has this same posterior. Copy this file to change the model.
"""

import numpy as np
import pymc as pm

import bayesar as bs


def sem(y, X, W):
    """X holds the covariates, without a column of ones."""
    logdet = bs.LogDet(W)
    centred, scale = X - X.mean(axis=0), 2.5 * y.std()
    # The SD that the other covariates leave in each one.
    spread = 1 / np.sqrt(len(y) * np.diag(np.linalg.inv(centred.T @ centred)))

    with pm.Model() as model:
        lam = pm.Uniform("lam", *logdet.bounds)
        sigma = pm.HalfNormal("sigma", scale)
        beta = pm.Normal("beta", 0, scale / spread)
        level = pm.Normal("level", y.mean(), scale)
        pm.Deterministic("intercept", level - X.mean(axis=0) @ beta)
        bs.SARNormal("y", mu=level + centred @ beta, lam=lam, sigma=sigma, W=logdet, observed=y)
    return model


if __name__ == "__main__":
    data, W = bs.datasets.columbus()
    model = sem(data.CRIME.to_numpy(), data[["INC", "HOVAL"]].to_numpy(), W.sparse)
    print(
        pm.sample(model=model, nuts_sampler="nutpie", random_seed=1).posterior.mean(
            ["chain", "draw"]
        )
    )
