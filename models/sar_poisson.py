"""The spatial Poisson model in plain PyMC, with bayesar's priors.

    z = rho W z + X beta + e,    e ~ Normal(0, sigma^2 I),    y ~ Poisson(exp(z + offset)).

Where the counts are small, z narrows sharply as sigma falls, and NUTS may diverge there.
`model.pymc_model` has a transform of z that lessens this.

`bs.SAR(..., family="poisson")` has this same posterior. Copy this file to change the model.
"""

import numpy as np
import pymc as pm

import bayesar as bs


def sar_poisson(y, X, W, offset):
    """X holds the covariates, without a column of ones. `offset` is the log of the exposure."""
    logdet = bs.LogDet(W)
    centred = X - X.mean(axis=0)
    # The SD that the other covariates leave in each one.
    spread = 1 / np.sqrt(len(y) * np.diag(np.linalg.inv(centred.T @ centred)))
    # A rough value of each z, which centres the prior of the level.
    rate = y.sum() / np.exp(offset).sum()
    rough = np.log(rate * (y + 0.5) / (rate * np.exp(offset) + 0.5))

    with pm.Model() as model:
        rho = pm.Uniform("rho", *logdet.bounds)
        sigma = pm.HalfNormal("sigma", 2.5)
        beta = pm.Normal("beta", 0, 2.5 / spread)
        level = pm.Normal("level", 0, 2.5)
        constant = level + rough.mean() - rho * (W @ rough).mean()
        pm.Deterministic("intercept", constant - X.mean(axis=0) @ beta)
        z = bs.SARNormal("z", mu=constant + centred @ beta, rho=rho, sigma=sigma, W=logdet)
        pm.Poisson("y", pm.math.exp(z + offset), observed=y)
    return model


if __name__ == "__main__":
    data, W = bs.datasets.sids()
    share = (data.NWBIR74 / data.BIR74).to_numpy()[:, None]
    model = sar_poisson(data.SID74.to_numpy(), share, W.sparse, np.log(data.BIR74.to_numpy()))
    posterior = pm.sample(
        model=model, nuts_sampler="nutpie", target_accept=0.95, random_seed=1
    ).posterior
    print(posterior["rho"].mean(), posterior["beta"].mean(["chain", "draw"]))
