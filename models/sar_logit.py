"""The spatial logit model in plain PyMC, with bayesar's priors.

    z = rho W z + X beta + e,    e ~ Normal(0, I),    y ~ Bernoulli(logistic(z)).

`bs.SAR(..., family="logit")` has this same posterior. Copy this file to change the model.
"""

import numpy as np
import pymc as pm

import bayesar as bs


def sar_logit(y, X, W):
    """X holds the covariates, without a column of ones."""
    logdet = bs.LogDet(W)
    centred = X - X.mean(axis=0)
    # The SD that the other covariates leave in each one.
    spread = 1 / np.sqrt(len(y) * np.diag(np.linalg.inv(centred.T @ centred)))

    with pm.Model() as model:
        rho = pm.Uniform("rho", *logdet.bounds)
        beta = pm.Normal("beta", 0, 2.5 / spread)
        level = pm.Normal("level", 0, 2.5)
        pm.Deterministic("intercept", level - X.mean(axis=0) @ beta)
        z = bs.SARNormal("z", mu=level + centred @ beta, rho=rho, sigma=1.0, W=logdet)
        pm.Bernoulli("y", logit_p=z, observed=y)
    return model


if __name__ == "__main__":
    data, W = bs.datasets.columbus()
    model = sar_logit((data.CRIME > 35).to_numpy(), data[["INC", "HOVAL"]].to_numpy(), W.sparse)
    posterior = pm.sample(model=model, nuts_sampler="nutpie", random_seed=1).posterior
    print(posterior["rho"].mean(), posterior["beta"].mean(["chain", "draw"]))
