"""The lag model with Student's t errors, as a plain PyMC model with bayesar's priors.

`bs.SAR(..., family="t")` has this same posterior.
"""

import numpy as np
import pymc as pm

import bayesar as bs


def sar_student(y, X, W):
    """X holds the covariates, without a column of ones."""
    logdet, Wy = bs.LogDet(W), W @ y
    centred, scale = X - X.mean(axis=0), 2.5 * y.std()
    spread = 1 / np.sqrt(len(y) * np.diag(np.linalg.inv(centred.T @ centred)))

    with pm.Model() as model:
        rho = pm.Uniform("rho", *logdet.bounds)
        sigma = pm.HalfNormal("sigma", scale)
        nu = pm.Gamma("nu", 2, 0.1)
        beta = pm.Normal("beta", 0, scale / spread)
        level = pm.Normal("level", y.mean() - rho * Wy.mean(), scale)
        pm.Deterministic("intercept", level - X.mean(axis=0) @ beta)

        pm.StudentT("y", nu=nu, mu=rho * Wy + level + centred @ beta, sigma=sigma, observed=y)
        pm.Potential("jacobian", logdet(rho))
    return model


if __name__ == "__main__":
    data, W = bs.datasets.boston()
    model = sar_student(data.log_value.to_numpy(), data[["RM2", "log_LSTAT"]].to_numpy(), W.sparse)
    idata = pm.sample(model=model, nuts_sampler="nutpie", random_seed=1)
    print(idata.posterior.mean(["chain", "draw"]))
