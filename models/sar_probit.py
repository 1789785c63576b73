"""The spatial probit model in plain PyMC, with bayesar's priors.

    z = rho W z + X beta + e,    e ~ Normal(0, I),    y = 1 if z > 0.

`bs.SAR(..., family="probit")` has this same posterior. Copy this file to change the model.
"""

import numpy as np
import pymc as pm

import bayesar as bs


def sar_probit(y, X, W):
    """X holds the covariates, without a column of ones."""
    logdet = bs.LogDet(W)
    centred = X - X.mean(axis=0)
    # The SD that the other covariates leave in each one.
    spread = 1 / np.sqrt(len(y) * np.diag(np.linalg.inv(centred.T @ centred)))
    # Each z is kept on the side of zero that its outcome shows.
    lower, upper = np.where(y, 0, -np.inf), np.where(y, np.inf, 0)
    sides = pm.distributions.transforms.Interval(bounds_fn=lambda *_: (lower, upper))

    with pm.Model() as model:
        rho = pm.Uniform("rho", *logdet.bounds)
        beta = pm.Normal("beta", 0, 2.5 / spread)
        level = pm.Normal("level", 0, 2.5)
        pm.Deterministic("intercept", level - X.mean(axis=0) @ beta)
        mu, start = level + centred @ beta, 2.0 * y - 1
        z = bs.SARNormal("z", mu, rho, 1.0, logdet, default_transform=sides, initval=start)
        pm.Bernoulli("y", p=1.0 * (z > 0), observed=y)
    return model


if __name__ == "__main__":
    data, W = bs.datasets.columbus()
    model = sar_probit((data.CRIME > 35).to_numpy(), data[["INC", "HOVAL"]].to_numpy(), W.sparse)
    posterior = pm.sample(model=model, nuts_sampler="nutpie", random_seed=1).posterior
    print(posterior["rho"].mean(), posterior["beta"].mean(["chain", "draw"]))
