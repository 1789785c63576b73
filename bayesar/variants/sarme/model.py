"""SAR with latent covariates, as a PyMC model.

    true covariates    U = Z alpha + H,    H_k = (I - kappa_k A)^-1 v_k,    v_i ~ Normal(0, Psi)
    measured           U + shift + xi,     xi_i ~ Normal(0, known_i + Delta in the units' scales)
    outcome            y = rho W y + X beta + e, with U in X,    e_i ~ Normal(0, sigma^2)

The last two lines are the model of Paul and Nath (cited in `me_qmle`), and the first is bayesar's.
A model has either known errors or Delta, and never both, so one `noise` serves for either.
Under homophily Z has a column made from the observed Wy, which is held fixed: see `exposure`.

Both `measured` and `y` are observed, and so is any sample of errors. Where it is cheap, U is
integrated out, and `y` has its distribution given `measured`. Otherwise the standardised errors
are a variable, `noise`, and U is `true`. `exposure` has the notation, and `prior` the priors.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesar.backend.distributions import SARNormal
from bayesar.backend.priors import ModelParts
from bayesar.linalg.spectral import Spectral
from bayesar.variants.sarme.distributions import (
    Integrated,
    correlations,
    covariance,
    error_scatter,
    spatial_covariates,
)
from bayesar.variants.sarme.exposure import Exposure

_BY_UNIT = ("unit", "covariate")


def sarme_model(exposure: Exposure, spectral: Spectral | None, parts: ModelParts) -> pm.Model:
    measurement, lag, W = exposure.measurement, exposure.lag, parts.logdets["rho"]
    with parts.model(covariate=measurement.names) as model:
        rho, sigma = parts.variable("rho"), parts.variable("sigma")
        beta = parts.coefficients(rho)
        pm.Deterministic("sigma2", sigma**2)
        v = {name: parts.variable(name) for name in ("kappa", "tau", "error_sd", "shift", "alpha")}
        v |= {name: correlations(name, exposure) for name in ("tau_corr", "error_corr")}
        v = {name: variable for name, variable in v.items() if variable is not None}
        Delta = covariance(v.get("error_sd"), v.get("error_corr"), measurement.d)

        if sample := measurement.sample:
            error_scatter("error_scatter", Delta, sample)
            if sample.shifts is not None:
                cov, mean = Delta / len(sample.shifts), exposure.removed_shift
                pm.MvNormal("mean_error", v["shift"], cov, observed=mean, dims="covariate")

        if not exposure.is_sampled:
            integrated = Integrated(exposure, spectral, W)
            measured = integrated.measured("measured", v, dims=_BY_UNIT)
            v |= {"measured": measured, "rho": rho, "beta": beta, "sigma": sigma}
            integrated.outcome("y", v, dims="unit")
            return model

        noise = pm.Normal("noise", dims=_BY_UNIT)
        errors = pt.sum(exposure.known_roots * noise[:, None], axis=-1)
        errors += measurement.scales * (noise @ pt.linalg.cholesky(Delta).T)
        errors += exposure.proxied * (v.get("shift", 0) - exposure.removed_shift)
        measured = spatial_covariates(
            "measured",
            exposure.Z @ v["alpha"].reshape((measurement.d, -1)).T + errors,
            v["kappa"],
            covariance(v["tau"], v.get("tau_corr"), measurement.d),
            [parts.logdets[label] for label in exposure.parts["kappa"]],
            observed=measurement.observed,
            dims=_BY_UNIT,
        )
        true = pm.Deterministic("true", measured - errors, dims=_BY_UNIT)
        exact = np.where(np.isin(np.arange(lag.p), exposure.latent), 0, lag.X)
        mu = exact @ beta + true @ beta[exposure.latent]
        SARNormal("y", mu, rho, sigma, W, observed=lag.y, dims="unit")
    return model
