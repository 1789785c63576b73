"""The spatial lag model, y = rho W y + X beta + e, as a plain PyMC model with bayesar's priors.

`bs.SAR` has this same posterior. Copy this file to change the model.
"""

import numpy as np
import pymc as pm

import bayesar as bs


def sar(y, X, W):
    """X holds the covariates, without a column of ones."""
    logdet, Wy = bs.LogDet(W), W @ y
    centred, scale = X - X.mean(axis=0), 2.5 * y.std()
    # The SD that the other covariates leave in each one.
    spread = 1 / np.sqrt(len(y) * np.diag(np.linalg.inv(centred.T @ centred)))

    with pm.Model() as model:
        rho = pm.Uniform("rho", *logdet.bounds)
        sigma = pm.HalfNormal("sigma", scale)
        beta = pm.Normal("beta", 0, scale / spread)
        level = pm.Normal("level", y.mean() - rho * Wy.mean(), scale)
        pm.Deterministic("intercept", level - X.mean(axis=0) @ beta)

        # A regression of y on Wy and X, and the Jacobian that makes it a density for y.
        pm.Normal("y", rho * Wy + level + centred @ beta, sigma, observed=y)
        pm.Potential("jacobian", logdet(rho))
    return model


if __name__ == "__main__":
    data, W = bs.datasets.columbus()
    model = sar(data.CRIME.to_numpy(), data[["INC", "HOVAL"]].to_numpy(), W.sparse)
    print(
        pm.sample(model=model, nuts_sampler="nutpie", random_seed=1).posterior.mean(
            ["chain", "draw"]
        )
    )
