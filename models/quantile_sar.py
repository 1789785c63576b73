"""The lag model for a quantile, as a plain PyMC model with bayesar's priors.

The asymmetric Laplace is only a working likelihood: this posterior has the right centre, but its
intervals do not cover. `bs.QuantileSAR` samples it and then adjusts its spread.
"""

import numpy as np
import pymc as pm

import bayesar as bs


def quantile_sar(y, X, W, tau=0.5):
    """X holds the covariates, without a column of ones."""
    logdet, Wy = bs.LogDet(W), W @ y
    centred, scale = X - X.mean(axis=0), 2.5 * y.std()
    spread = 1 / np.sqrt(len(y) * np.diag(np.linalg.inv(centred.T @ centred)))

    with pm.Model() as model:
        rho = pm.Uniform("rho", *logdet.bounds)
        sigma = pm.HalfNormal("sigma", scale)
        beta = pm.Normal("beta", 0, scale / spread)
        level = pm.Normal("level", y.mean() - rho * Wy.mean(), scale)
        pm.Deterministic("intercept", level - X.mean(axis=0) @ beta)

        rate = np.sqrt(tau * (1 - tau)) / sigma
        pm.AsymmetricLaplace("y", mu=rho * Wy + level + centred @ beta, b=rate, q=tau, observed=y)
        pm.Potential("jacobian", logdet(rho))
    return model


if __name__ == "__main__":
    data, W = bs.datasets.boston()
    y, X = data.log_value.to_numpy(), data[["RM2", "log_LSTAT"]].to_numpy()
    idata = pm.sample(
        model=quantile_sar(y, X, W.sparse, 0.25), nuts_sampler="nutpie", random_seed=1
    )
    print(idata.posterior.mean(["chain", "draw"]))
