"""The spatial lag model with a normal random effect for each unit, as a plain PyMC model.

`bs.SAR` with `bs.Panel(time, effects="random")` has this same posterior, and integrates the effects
out.
"""

import numpy as np
import pymc as pm

import bayesar as bs


def panel_random(y, X, W):
    """y is (unit, period), and X is (unit, period, covariate), without a column of ones."""
    logdet, (units, periods), Wy = bs.LogDet(W), y.shape, (W @ y).ravel()
    rows, scale = X.reshape(y.size, -1), 2.5 * y.std()
    centred = rows - rows.mean(axis=0)
    # The SD that the other covariates leave in each one.
    spread = 1 / np.sqrt(y.size * np.diag(np.linalg.inv(centred.T @ centred)))

    with pm.Model() as model:
        rho = pm.Uniform("rho", *logdet.bounds)
        sigma, sigma_unit = pm.HalfNormal("sigma", scale), pm.HalfNormal("sigma_unit", scale)
        beta = pm.Normal("beta", 0, scale / spread)
        level = pm.Normal("level", y.mean() - rho * Wy.mean(), scale)
        effects = pm.Normal("effects", level, sigma_unit, shape=units)

        pm.Normal(
            "y", rho * Wy + effects.repeat(periods) + centred @ beta, sigma, observed=y.ravel()
        )
        pm.Potential("jacobian", periods * logdet(rho))
    return model


if __name__ == "__main__":
    data, W = bs.datasets.us_income()
    logs = np.log(data.pivot(index="state", columns="year", values="income").to_numpy())
    years = np.broadcast_to(np.arange(logs.shape[1])[:, None], (*logs.shape, 1))
    trace = pm.sample(
        model=panel_random(logs, years, W.sparse), nuts_sampler="nutpie", random_seed=1
    )
    print(trace.posterior[["rho", "beta", "sigma_unit"]].mean(["chain", "draw"]))
