"""A posterior of each variant from made-up draws, and its outcome's dense distribution."""

import numpy as np
import pandas as pd

import bayesar as bs
from bayesar.analysis.evidence import FullLikelihood
from bayesar.draws import as_vectors
from bayesar.linalg.accuracy import Accuracy
from bayesar.results.posterior import Posterior
from bayesar.results.sampled import SampledModel
from bayesar.sampling.samples import Samples
from tests.cases import covariance_of, design, simulate, weights_of_kind
from tests.latent_cases import ERRORS, joint_normal, latent_data

BETA = {"beta[Intercept]": 2.0, "beta[x]": 1.0, "beta[z]": -0.5}
LATENT = {"rho": 0.4, "beta[Intercept]": 1, "beta[u]": 1, "beta[v]": -0.7, "beta[x]": 1, "sigma": 1}
LATENT |= {"tau[u]": 1, "tau[v]": 1.1, "tau_corr[u:v]": 0.3}
LATENT |= {"alpha[u:Intercept]": 3, "alpha[u:x]": 0.5, "alpha[v:Intercept]": 0.1, "alpha[v:x]": 0.1}
GAUSSIAN = ["sar", "sem", "sarar", "sarg", "sarg probed", "spatial", "independent", "by unit"]


def posterior_at(model, centre, draws=6, spread=0.05):
    rng = np.random.default_rng(0)
    values = {k: x * (1 + spread * rng.normal(size=(2, draws // 2))) for k, x in centre.items()}
    return with_draws(model, values)


def with_draws(model, values):
    stats = {"diverging": np.zeros(next(iter(values.values())).shape, bool)}
    samples = Samples(dict(values), stats, "nuts", Accuracy("eigen", 0.0, 0.005))
    return Posterior(SampledModel(model, model.variant, samples))


def draws_of(post):
    """An array (chain, draw) for each label."""
    return post._sampled.samples.values


def each_draw(post):
    return pd.DataFrame({k: v.ravel() for k, v in draws_of(post).items()}).to_dict("records")


def log_likelihoods(post):
    """The whole log-likelihood at each draw, and the bound on its error."""
    variant, draws = post.model.variant, {k: v.ravel() for k, v in draws_of(post).items()}
    likelihood = FullLikelihood.near(variant.likelihood, variant.prior.labels, draws)
    return likelihood.at(as_vectors(variant.prior.labels, draws)), likelihood.error


class Case:
    """`rows` are the units that the model is fitted to, and the dense distribution is for all."""

    def __init__(self, name, rows=slice(None), draws=6, spread=0.05, side=7):
        self.name, self.rows = name, rows
        self.W = 0.9 * weights_of_kind("nearest", side)
        self.M = 0.9 * weights_of_kind("distances", side)
        self.is_latent = name in ("spatial", "independent", "by unit")
        self.data = latent_data(self.W) if self.is_latent else simulate(self.W, 0.4)
        self.post = posterior_at(*self._model_and_centre(), draws, spread)

    def _model_and_centre(self):
        data, (W, M) = (
            self.data.iloc[self.rows],
            (A[self.rows][:, self.rows] for A in (self.W, self.M)),
        )
        if self.is_latent:
            errors = bs.KnownError({"u": "sd", "v": 0.4})
            errors = bs.KnownError(["u", "v"], ERRORS) if self.name == "spatial" else errors
            exposure = "independent" if self.name == "independent" else "spatial"
            kappa = {"kappa[u]": 0.6, "kappa[v]": 0.3} if exposure == "spatial" else {}
            return bs.SARME("y ~ u + v + x", data, W, errors, exposure), LATENT | kappa
        given, usual = ("y ~ x + z", data, W), BETA | {"sigma": 1.1}
        if self.name.startswith("sarg"):
            model = bs.SARg(*given, logdet="trace" if "probed" in self.name else "auto")
            return model, usual | {"rho": 0.4, "theta[0]": 0.7, "theta[1]": 0.4, "theta[2]": 0.8}
        return {
            "sar": (bs.SAR(*given), usual | {"rho": 0.6}),
            "sem": (bs.SEM(*given), usual | {"lam": -0.5}),
            "sarar": (bs.SARAR(*given, M), usual | {"rho": 0.5, "lam": 0.4}),
            "t": (bs.SARAR(*given, M, family="t"), usual | {"rho": 0.7, "lam": 0.3, "nu": 3}),
        }[self.name]

    def filters(self, v):
        eye = np.eye(len(self.W))
        M = self.W if self.name == "sem" else self.M
        return eye - v.get("rho", 0) * self.W, eye - v.get("lam", 0) * M

    def joint(self, v):
        """For SARME: of the covariates seen and y - rho W y, the mean, the covariance, the data."""
        n = len(self.W)
        sds = np.column_stack([self.data.sd, np.full(n, 0.4)])
        errors = (
            np.tile(ERRORS, (n, 1, 1)) if self.name == "spatial" else sds[:, None] ** 2 * np.eye(2)
        )
        # The exposure's constant is at the mean of x among the fitted units.
        gap = self.data.x.mean() - self.data.x.iloc[self.rows].mean()
        v = v | {
            f"alpha[{k}:Intercept]": v[f"alpha[{k}:Intercept]"] + gap * v[f"alpha[{k}:x]"]
            for k in "uv"
        }
        mean, cov, seen = joint_normal(self.data, self.W, v, self.data[["u", "v"]].values, errors)
        return mean[2 * n :], cov[2 * n :, 2 * n :], seen

    def normal(self, v):
        """The mean and the covariance of y."""
        (S, R), n = self.filters(v), len(self.W)
        if self.is_latent:
            mean, cov, seen = self.joint(v)
            mean, cov = given(mean, cov, seen, np.arange(3 * n) >= 2 * n)
        else:
            theta = (
                {k: v[f"theta[{k}]"] for k in range(3)} if "theta[0]" in v else {0: v["sigma"] ** 2}
            )
            mean, cov = design(self.data)[0] @ [v[k] for k in BETA], covariance_of(self.W, theta)
        inverse = np.linalg.inv(R @ S)
        return np.linalg.solve(S, mean), inverse @ cov @ inverse.T


def given(mean, cov, x, unknown):
    """The normal distribution of the unknown entries, given the others."""
    gain = np.linalg.solve(cov[~unknown][:, ~unknown], cov[~unknown][:, unknown]).T
    left = cov[unknown][:, unknown] - gain @ cov[~unknown][:, unknown]
    return mean[unknown] + gain @ (x - mean)[~unknown], left
