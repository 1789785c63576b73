"""A spatial regression with endogenous covariates, as a joint PyMC model.

    y = rho W y + X beta + u,    u = lam M u + e,
    x = phi W x + H pi + spillover W e + v,    (e, v) ~ Normal(0, Sigma) in each unit.

`first_stage` describes H and Sigma. The two equations are simultaneous. The variable `y` has the
first, and `x[name]` has the second for each covariate less its mean, given e and the earlier v's.
The product of their densities is the joint density. A draw of each is from its own equation, with
the other variables at their observed values: so a draw of y is as if x were set from outside.
"""

import pymc as pm
import pytensor.tensor as pt

from bayesar.backend.distributions import SARNormal
from bayesar.backend.priors import ModelParts
from bayesar.estimation.problem import Problem
from bayesar.variants.endogenous.first_stage import FirstStage, correlation_root
from bayesar.variants.gaussian.model import normal_outcome


def endogenous_model(problem: Problem, first: FirstStage, parts: ModelParts) -> pm.Model:
    W, count = problem.engine.network.W, len(first.names)
    relative = 1.0 if problem.weights is None else problem.weights**-0.5
    with parts.model() as model:
        rho, lam, sigma = parts.variable("rho"), parts.variable("lam"), parts.variable("sigma")
        beta = parts.coefficients(rho)
        pm.Deterministic("sigma2", sigma**2)
        normal_outcome(problem, parts, beta, rho, lam, sigma)

        phi, tau, spillover = map(parts.variable, ("phi", "tau", "spillover"))
        pi = parts.variable("pi", {"phi": phi}).reshape((count, -1))
        correlations = [parts.variable("corr"), parts.variable("partial_corr")]
        root = correlation_root(pt.concatenate([c for c in correlations if c is not None]), count)
        weights = pt.concatenate([-beta, [0.0 if rho is None else -rho, 1.0]])
        e, We = problem.Z @ weights, W @ problem.Z @ weights
        if (M := problem.M) is not None:
            e, We = e - lam * (M @ problem.Z @ weights), We - lam * (W @ (M @ problem.Z) @ weights)

        shocks = [e / sigma]  # They are independent, and each has the SD `relative`.
        for k, (name, x, row) in enumerate(zip(first.names, first.x.T, root[1:], strict=True)):
            mean = first.H @ pi[k] + tau[k] * sum(row[j] * shocks[j] for j in range(k + 1))
            sd, given = tau[k] * row[k + 1], {"observed": x, "dims": "unit"}
            if phi is None:
                pm.Normal(f"x[{name}]", mean, sd * relative, **given)
            else:
                mean += spillover[k] * We
                SARNormal(
                    f"x[{name}]",
                    mean,
                    phi[k],
                    sd * relative,
                    parts.logdets[f"phi[{name}]"],
                    **given,
                )
                mean += phi[k] * (W @ x)
            shocks.append((x - mean) / sd)
    return model
