"""A dynamic spatial panel with a fixed effect for each unit, as a plain PyMC model.

    y_t = rho W y_t + psi y_(t-1) + eta W y_(t-1) + X_t beta + effects + e_t.

It is the model of `panel_fixed` with the past among the covariates, and with a term that removes
the bias of a short panel (Lancaster, 2002; Yang, 2018). That term grows without bound where the
process explodes, so this script keeps to the stable region. `bs.Panel(time, dynamic=True)` has this
likelihood.
"""

import numpy as np
import pymc as pm
from scipy import linalg

import bayesar as bs


def panel_dynamic(y, X, W):
    """y is (unit, period), and X is (unit, period, covariate). W must have real eigenvalues."""
    logdet, T = bs.LogDet(W), y.shape[1] - 1
    eigenvalues, contrasts = np.linalg.eigvals(W.toarray()).real, linalg.helmert(T)
    now, past = y[:, 1:] @ contrasts.T, y[:, :-1] @ contrasts.T
    rows, k = (contrasts @ X[:, 1:]).reshape(now.size, -1), np.arange(1, T)[:, None]

    with pm.Model() as model:
        rho = pm.Uniform("rho", *logdet.bounds)
        psi, eta = pm.Uniform("psi", -1, 1), pm.Uniform("eta", -1, 1)
        sigma = pm.HalfNormal("sigma", 2.5 * now.std())
        beta = pm.Normal("beta", 0, 2.5 * now.std() / rows.std(axis=0))

        mean = (rho * (W @ now) + psi * past + eta * (W @ past)).ravel() + rows @ beta
        pm.Normal("y", mean, sigma, observed=now.ravel())
        pm.Potential("jacobian", (T - 1) * logdet(rho))
        multipliers = (psi + eta * eigenvalues) / (1 - rho * eigenvalues)
        adjustment = ((T - k) / (T * k) * multipliers**k).sum()
        pm.Potential("adjustment", pm.math.switch(abs(multipliers).max() < 1, adjustment, -np.inf))
    return model


if __name__ == "__main__":
    data, W = bs.datasets.us_income()
    logs = np.log(data.pivot(index="state", columns="year", values="income").to_numpy())
    growth = np.diff(logs[:, -12:], axis=1)
    years = np.broadcast_to(np.arange(11.0)[:, None], (*growth.shape, 1))
    model = panel_dynamic(growth, years, W.sparse)
    trace = pm.sample(model=model, nuts_sampler="nutpie", random_seed=1)
    print(trace.posterior.mean(["chain", "draw"]))
