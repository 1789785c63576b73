"""A spatial regression with endogenous covariates, as a joint PyMC model.

    x = phi W x + H pi + v,
    y = rho W y + X beta + u,    u = lam M u + e,    (e, v) ~ Normal(0, Sigma) in each unit.

`first_stage` describes H and Sigma. Each covariate is declared given the earlier ones, as the
observed variable `x[name]`, less its mean. Then y is declared given all of them: its errors are a
regression on v, which is the control function of Rivers and Vuong (1988).
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesar.backend.distributions import SARNormal
from bayesar.backend.priors import ModelParts
from bayesar.backend.spatial_outcome import Errors, SpatialRegression, spatial_lag
from bayesar.estimation.problem import Problem
from bayesar.inputs.prepare import Inputs
from bayesar.linalg import Array
from bayesar.variants.endogenous.first_stage import FirstStage, correlation_root


def endogenous_model(
    inputs: Inputs, problem: Problem, first: FirstStage, parts: ModelParts
) -> pm.Model:
    count, W = len(first.names), inputs.weights["W"]
    relative = 1.0 if problem.weights is None else problem.weights**-0.5
    with parts.model() as model:
        rho, lam, sigma = parts.variable("rho"), parts.variable("lam"), parts.variable("sigma")
        beta = parts.coefficients(rho)
        phi, tau = parts.variable("phi"), parts.variable("tau")
        pi = parts.variable("pi", {"phi": phi}).reshape((count, -1))
        pm.Deterministic("sigma2", sigma**2)
        correlations = [parts.variable("corr"), parts.variable("partial_corr")]
        root = _root_with_outcome_last([own for own in correlations if own is not None], count)

        shocks: list[Any] = []  # They are independent, and each is standard normal over `relative`.
        change = 0.0  # What covariates other than the observed ones would add to X beta.
        for k, name in enumerate(first.names):
            mean = first.H @ pi[k] + tau[k] * sum(root[k][j] * shocks[j] for j in range(k))
            sd, given = tau[k] * root[k][k], {"observed": first.x[:, k], "dims": "unit"}
            if phi is None:
                x = rest = pm.Normal(f"x[{name}]", mean, sd * relative, **given)
            else:
                logdet = parts.logdets[f"phi[{name}]"]
                x = SARNormal(f"x[{name}]", mean, phi[k], sd * relative, logdet, **given)
                rest = x - phi[k] * spatial_lag(W, x)
            shocks.append((rest - mean) / sd)
            moved = x - first.x[:, k]
            change += beta[inputs.labels.index(f"beta[{name}]")] * moved
            if f"gamma[{name}]" in inputs.labels:
                change += beta[inputs.labels.index(f"gamma[{name}]")] * spatial_lag(W, moved)

        control = sigma * sum(root[count][j] * shocks[j] for j in range(count))
        sd = sigma * root[count][count] * relative * np.ones(problem.n)
        _outcome(problem, parts, problem.X @ beta + change, rho, lam, control, sd)
    return model


def _outcome(
    problem: Problem, parts: ModelParts, mu: Any, rho: Any, lam: Any, control: Any, sd: Any
) -> None:
    """Declare y, whose errors e have the mean `control` and these SDs."""
    observed = {"observed": problem.y, "dims": "unit"}
    if not problem.engines:
        pm.Normal("y", mu + control, sd, **observed)
        return
    W, M = parts.logdets.get("rho"), parts.logdets.get("lam")

    def logp(errors: Errors, mean: Any, sd: Any) -> Any:
        return pm.logp(pm.Normal.dist(mean, sd), errors.by_unit).sum(axis=-1)

    def draw(rng: np.random.Generator, mean: Array, sd: Array) -> Array:
        return rng.normal(mean, sd)

    regression = SpatialRegression.of("SARNormal", mu, rho, W, lam, M)
    regression.distribution("y", [(control, 1), (sd, 1)], logp, draw, **observed)


def _root_with_outcome_last(correlations: list[Any], count: int) -> list[list[Any]]:
    """Return the Cholesky factor of the correlations of (v, e), as rows of scalars."""
    rows = correlation_root(pt.concatenate(correlations), count)
    rows = [*rows[1:], rows[0]]
    root: list[list[Any]] = []
    for i, row in enumerate(rows):
        root.append([])
        for j in range(i + 1):
            rest = sum(a * b for a, b in zip(row, rows[j], strict=True))
            rest -= sum(root[i][k] * root[j][k] for k in range(j))
            root[i].append(np.sqrt(rest) if i == j else rest / root[j][j])
    return root
