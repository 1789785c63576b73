"""Binary, censored and count outcomes with a known truth, and dense formulas for them."""

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesar as bs

FAMILIES = ["probit", "logit", "tobit", "poisson"]
CENSOR = (0.0, 2.5)
KEYWORDS = {"tobit": {"censor": CENSOR}, "poisson": {"offset": "offset"}}


def limited_data(W, family, cls=bs.SAR, rho=0.5, seed=0):
    rng, n = np.random.default_rng(seed), len(W)
    x, offset, errors = rng.normal(size=(3, n))
    group, S = rng.choice(list("abc"), n), np.eye(n) - rho * W
    mean, errors = (
        0.2 + 0.7 * x + 0.4 * (group == "b"),
        errors * (0.6 if family == "poisson" else 1),
    )
    z = np.linalg.solve(S, mean + errors) if cls is bs.SAR else mean + np.linalg.solve(S, errors)
    y = {
        "probit": z > 0,
        "logit": z > rng.logistic(size=n),
        "tobit": z.clip(*CENSOR),
        "poisson": rng.poisson(np.exp(z + offset / 2)),
    }[family]
    return pd.DataFrame({"y": 1.0 * y, "x": x, "offset": offset / 2, "group": group})


def limited_model(data, W, family, cls=bs.SAR, formula="y ~ x", **keywords):
    return cls(formula, data, W, family=family, **KEYWORDS.get(family, {}) | keywords)


def probability(family, y, z):
    """The probability of an outcome given z. For tobit it is whether z gives that outcome."""
    if family == "poisson":
        return stats.poisson.pmf(y, np.exp(z))
    if family == "tobit":
        return 1.0 * (np.clip(z, *CENSOR) == y)
    return special.expit((2 * y - 1) * z) if family == "logit" else 1.0 * ((z > 0) == y)


def expected_outcome(family, mean, variance):
    """The outcome's mean for a normal z: by textbook formulas, and for logit by quadrature."""
    sd = np.sqrt(variance)
    if family == "logit":
        nodes, weights = special.roots_hermitenorm(80)
        return special.expit(mean[..., None] + sd[..., None] * nodes) @ weights / weights.sum()
    if family == "tobit":
        above = [(mean - limit) / sd for limit in CENSOR]
        low, high = (sd * (x * special.ndtr(x) + stats.norm.pdf(x)) for x in above)
        return CENSOR[0] + low - high
    return special.ndtr(mean / sd) if family == "probit" else np.exp(mean + variance / 2)


def latent_moments(W, X, beta, sigma, rho=0.0, lam=0.0):
    """The mean and the covariance of z, from dense inverses."""
    A, B = (np.linalg.inv(np.eye(len(W)) - value * W) for value in (rho, lam))
    return A @ X @ beta, sigma**2 * A @ B @ B.T @ A.T
