"""The spatial probit model in plain PyMC, with bayesar's priors.

    z = rho W z + X beta + e,    e ~ Normal(0, I),    y = 1 if z > 0.

`bs.SAR(..., family="probit")` has this same posterior. Copy this file to change the model.
"""

import numpy as np
import pymc as pm

import bayesar as bs


class WithSigns(pm.distributions.transforms.Transform):
    """Keeps each z on the side of zero that its outcome shows."""

    name, ndim_supp = "signed", 1

    def __init__(self, signs):
        self.signs = signs

    def forward(self, z, *_):
        return pm.math.log(self.signs * z)

    def backward(self, x, *_):
        return self.signs * pm.math.exp(x)

    def log_jac_det(self, x, *_):
        return x.sum(axis=-1)


def sar_probit(y, X, W):
    """X holds the covariates, without a column of ones."""
    logdet = bs.LogDet(W)
    centred = X - X.mean(axis=0)
    # The SD that the other covariates leave in each one.
    spread = 1 / np.sqrt(len(y) * np.diag(np.linalg.inv(centred.T @ centred)))
    signs = 2.0 * y - 1

    with pm.Model() as model:
        rho = pm.Uniform("rho", *logdet.bounds)
        beta = pm.Normal("beta", 0, 2.5 / spread)
        level = pm.Normal("level", 0, 2.5)
        pm.Deterministic("intercept", level - X.mean(axis=0) @ beta)
        mu, sides = level + centred @ beta, WithSigns(signs)
        z = bs.SARNormal("z", mu, rho, 1.0, logdet, default_transform=sides, initval=signs)
        pm.Bernoulli("y", p=1.0 * (z > 0), observed=y)
    return model


if __name__ == "__main__":
    data, W = bs.datasets.columbus()
    model = sar_probit((data.CRIME > 35).to_numpy(), data[["INC", "HOVAL"]].to_numpy(), W.sparse)
    posterior = pm.sample(
        model=model, nuts_sampler="nutpie", target_accept=0.95, random_seed=1
    ).posterior
    print(posterior["rho"].mean(), posterior["beta"].mean(["chain", "draw"]))
