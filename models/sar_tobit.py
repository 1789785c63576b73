"""The spatial Tobit model in plain PyMC, with bayesar's priors.

    z = rho W z + X beta + e,    e ~ Normal(0, sigma^2 I),    y = max(z, 0).

The unknowns are the depths below zero of the censored z. This short form gives the posterior, but
cannot draw new outcomes, as `model.pymc_model` can.

`bs.SAR(..., family="tobit")` has this same posterior. Copy this file to change the model.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import bayesar as bs


def sar_tobit(y, X, W):
    """X holds the covariates, without a column of ones."""
    logdet = bs.LogDet(W)
    centred = X - X.mean(axis=0)
    # The SD that the other covariates leave in each one.
    spread = 1 / np.sqrt(len(y) * np.diag(np.linalg.inv(centred.T @ centred)))
    # A censored normal distribution gives the priors their scale, and a rough value of each z.
    censored, standard = np.flatnonzero(y == 0), (y - y.mean()) / y.std()
    mean, sd = y.std() * np.array(
        stats.norm.fit(stats.CensoredData.left_censored(standard, y == 0))
    )
    mean, scale = mean + y.mean(), 2.5 * sd
    rough = np.where(y == 0, stats.truncnorm.mean(-np.inf, -mean / sd, mean, sd), y)

    with pm.Model() as model:
        rho = pm.Uniform("rho", *logdet.bounds)
        sigma = pm.HalfNormal("sigma", scale)
        beta = pm.Normal("beta", 0, scale / spread)
        level = pm.Normal("level", 0, scale)
        constant = level + rough.mean() - rho * (W @ rough).mean()
        pm.Deterministic("intercept", constant - X.mean(axis=0) @ beta)
        z = pt.as_tensor(y)[censored].set(-pm.HalfFlat("depth", shape=len(censored)))
        latent = bs.SARNormal.dist(mu=constant + centred @ beta, rho=rho, sigma=sigma, W=logdet)
        pm.Potential("y", pm.logp(latent, z))
    return model


if __name__ == "__main__":
    data, W = bs.datasets.columbus()
    model = sar_tobit(
        (data.CRIME - 20).clip(0).to_numpy(), data[["INC", "HOVAL"]].to_numpy(), W.sparse
    )
    posterior = pm.sample(model=model, nuts_sampler="nutpie", random_seed=1).posterior
    print(posterior["rho"].mean(), posterior["beta"].mean(["chain", "draw"]))
