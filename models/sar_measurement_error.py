"""The lag model with one covariate seen with error, as a plain PyMC model with bayesar's priors.

The true covariate is a parameter here. `bs.SARME` has this same posterior, but integrates it out
where it can, and mixes far better. Copy this file to change the model.
"""

import numpy as np
import pymc as pm

import bayesar as bs


def sar_measurement_error(y, seen, error_sd, X, W):
    """X holds the exact covariates, without a column of ones. W is a sparse matrix."""
    logdet, Wy, A = bs.LogDet(W), W @ y, (W + W.T) / 2
    exact, every = X - X.mean(axis=0), np.column_stack([seen, X])
    scale, own_scale = 2.5 * y.std(), 2.5 * seen.std()

    def spread(columns):
        """The SD that the other columns leave in each one."""
        centred = columns - columns.mean(axis=0)
        return 1 / np.sqrt(len(y) * np.diag(np.linalg.inv(centred.T @ centred)))

    with pm.Model() as model:
        # The exposure model: a regression on the exact covariates, with spatial errors.
        exposure_logdet = bs.LogDet(A)
        kappa = pm.Uniform("kappa", *exposure_logdet.bounds)
        tau = pm.HalfNormal("tau", own_scale)
        mean = pm.Normal("mean", seen.mean(), own_scale)
        mean += exact @ pm.Normal("alpha", 0, own_scale / spread(X))
        true = bs.SARNormal("true", mu=mean, lam=kappa, sigma=tau, W=exposure_logdet)

        pm.Normal("seen", true, error_sd, observed=seen)

        rho = pm.Uniform("rho", *logdet.bounds)
        sigma = pm.HalfNormal("sigma", scale)
        beta = pm.Normal("beta", 0, scale / spread(every))
        level = pm.Normal("level", y.mean() - rho * Wy.mean(), scale)
        fitted = level + (true - seen.mean()) * beta[0] + exact @ beta[1:]
        pm.Normal("y", rho * Wy + fitted, sigma, observed=y)
        pm.Potential("jacobian", logdet(rho))
    return model


if __name__ == "__main__":
    data, W = bs.datasets.columbus()
    y, income, X = data.CRIME.to_numpy(), data.INC.to_numpy(), data[["HOVAL"]].to_numpy()
    model = sar_measurement_error(y, income, 2.0, X, W.sparse)
    idata = pm.sample(model=model, nuts_sampler="nutpie", random_seed=1)
    print(idata.posterior.mean(["chain", "draw"]))
