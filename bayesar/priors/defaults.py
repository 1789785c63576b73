"""The default priors of a spatial regression. They do not depend on the units of the data.

With s the SD of y (its root mean square if there is no intercept), the defaults are

    rho, lam     uniform on their interval
    sigma        HalfNormal(2.5 s)
    a slope      Normal(0, 2.5 s / r), r the SD that the other covariates leave in its own
    intercept    such that the mean of y - rho W y - X beta is Normal(0, 2.5 s)

A slope's estimate is at most sd(y - rho W y) / r, so however collinear the covariates are, its
prior does not conflict with it.
"""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from bayesar.errors import InputError
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.priors.families import FLAT, FlatPrior, NamedPrior, Prior
from bayesar.priors.interval import POSITIVE, Interval
from bayesar.priors.joint import JointPrior, Parameter

WIDTH = 2.5


def regression_prior(
    given: Mapping[str, Prior], problem: Problem, labels: Sequence[str]
) -> JointPrior:
    """Return the prior of the coefficients, rho, lam and sigma: as given, or else the default.

    `labels` name the columns of X.
    """
    intercept = problem.intercept
    scale = WIDTH * float(np.sqrt(np.mean(problem.y**2)) if intercept is None else problem.y.std())
    R = problem.compressed.filtered(0.0)[:-2, :-2]
    partial_sd = cache(lambda: partial_sds(R, problem.n))  # Only a default needs X's full rank.
    coefficients = []
    for j, label in enumerate(labels):
        prior = given.get(label, None if j == intercept else given.get(label.partition("[")[0]))
        if prior is None:
            prior = NamedPrior("Normal", (0.0, scale / (1 if j == intercept else partial_sd()[j])))
        elif not isinstance(prior, NamedPrior | FlatPrior) and not prior.quantiles().size:
            raise InputError(
                f"The prior for {label!r}, {prior}, cannot be drawn from. Use 'flat' or a proper "
                "one, such as a wide HalfNormal."
            )
        coefficients.append(Parameter(label, prior, prior.support))
    spatial = [
        Parameter.within(name, given.get(name, FLAT), Interval(*engine.domain.bounds))
        for name, engine in problem.engines.items()
    ]
    sigma = given.get("sigma", NamedPrior("HalfNormal", (scale,)))
    is_centred = intercept is not None and given.get(labels[intercept], FLAT) == FLAT
    return JointPrior(
        coefficients,
        spatial,
        [Parameter.within("sigma", sigma, POSITIVE)],
        intercept if is_centred else None,
        np.append(problem.X.mean(axis=0), [problem.Wy.mean(), problem.y.mean()]),
    )


def partial_sds(R: Array, n: int) -> Array:
    """Return the SD that the other columns leave in each column, given their R factor."""
    return 1 / (np.linalg.norm(np.linalg.inv(R), axis=1) * np.sqrt(n))
