"""The lag model with cov(e) = sum_k theta[k] A^k, A = (W + W')/2, as a plain PyMC model.

It has bayesar's priors. `bs.SARg` has this same posterior, but its chains cannot step outside the
positive polynomials, and at large n it needs no dense matrix. Copy this file to change the model.
"""

import numpy as np
import pymc as pm

import bayesar as bs


def sarg(y, X, W, degree=2):
    """X holds the covariates, without a column of ones. W is a sparse matrix."""
    logdet, Wy = bs.LogDet(W), W @ y
    centred, scale = X - X.mean(axis=0), 2.5 * y.std()
    spread = 1 / np.sqrt(len(y) * np.diag(np.linalg.inv(centred.T @ centred)))

    # Along A's eigenvectors the errors are independent, and the polynomial gives their variances.
    eigenvalues, U = np.linalg.eigh((W + W.T).toarray() / 2)
    # Polynomials that are orthonormal over the eigenvalues, as columns of coefficients.
    R = np.linalg.qr(np.vander(eigenvalues, degree + 1, increasing=True), mode="r")
    orthonormal = np.linalg.inv(R) * np.sign(np.diag(R)) * np.sqrt(len(y))
    interval = np.linspace(eigenvalues[0], eigenvalues[-1], 200)

    with pm.Model() as model:
        rho = pm.Uniform("rho", *logdet.bounds)
        sigma = pm.HalfNormal("sigma", scale)
        added = pm.StudentT("added", nu=3, sigma=0.5 ** np.arange(degree))
        theta = pm.Deterministic(
            "theta", sigma**2 * (orthonormal[:, 0] + orthonormal[:, 1:] @ added)
        )
        beta = pm.Normal("beta", 0, scale / spread)
        level = pm.Normal("level", y.mean() - rho * Wy.mean(), scale)
        pm.Deterministic("intercept", level - X.mean(axis=0) @ beta)

        lowest = (np.vander(interval, degree + 1, increasing=True) @ theta).min()
        pm.Potential("positive", pm.math.switch(lowest > 1e-4 * sigma**2, 0, -np.inf))
        variances = np.vander(eigenvalues, degree + 1, increasing=True) @ theta
        mean = rho * (U.T @ Wy) + level * U.sum(axis=0) + (U.T @ centred) @ beta
        pm.Normal("turned_y", mean, pm.math.sqrt(variances), observed=U.T @ y)
        pm.Potential("jacobian", logdet(rho))
    return model


if __name__ == "__main__":
    data, W = bs.datasets.boston()
    model = sarg(data.log_value.to_numpy(), data[["RM2", "log_LSTAT"]].to_numpy(), W.sparse)
    idata = pm.sample(model=model, nuts_sampler="nutpie", random_seed=1)
    print(idata.posterior.mean(["chain", "draw"]))
