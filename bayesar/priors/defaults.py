"""The default priors of a spatial regression. They do not depend on the units of the data.

With s the SD of y (its root mean square if X holds no constant), the defaults are

    rho, lam     uniform on their interval
    sigma        HalfNormal(2.5 s)
    a slope      Normal(0, 2.5 s / r), r the SD that the other covariates leave in its own
    intercept    such that the mean of y - rho W y - X beta is Normal(0, 2.5 s)

A slope's estimate is at most sd(y - rho W y) / r, so however collinear the covariates are, its
prior does not conflict with it. These are priors on the centred coefficients of `centring`.

With case weights, the s and r of sigma and of the slopes are of the weighted rows.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np

from bayesar.errors import InputError
from bayesar.estimation.problem import Problem
from bayesar.inputs.prepare import Inputs
from bayesar.inputs.row_sums import LABEL
from bayesar.linalg import Array
from bayesar.linalg.qr import triangle
from bayesar.priors.centring import Centring
from bayesar.priors.families import FLAT, FlatPrior, NamedPrior, Prior
from bayesar.priors.interval import POSITIVE, Interval
from bayesar.priors.joint import JointPrior, Parameter

WIDTH = 2.5


def regression_prior(
    given: Mapping[str, Prior], problem: Problem, inputs: Inputs, y: Array | None = None
) -> JointPrior:
    """Return the prior of the coefficients, rho, lam and sigma: as given, or else the default.

    `y` sets the scale in place of the outcome. For a panel, it lacks what fixed effects absorb.
    """
    intercept, y = problem.intercept, inputs.y[inputs.observed] if y is None else y
    # A prior for all the slopes would be far too narrow for these two, whose size follows y's mean.
    added = LABEL if inputs.reading.row_sums else None
    chosen = [
        given.get(k, None if j == intercept or k == added else given.get(k.partition("[")[0]))
        for j, k in enumerate(inputs.labels)
    ]
    own = [j for j, prior in enumerate(chosen) if prior and (j != intercept or prior != FLAT)]
    only_intercept = inputs.reading.has_format_1_priors or inputs.layout is not None
    centring = Centring.of(problem, inputs.labels, own, only_intercept)
    constant, size = centring.constant or (intercept, 1.0)
    scale = WIDTH * float(np.sqrt(np.mean(y**2)) if constant is None else y.std())
    weighted = scale
    if (weights := problem.weights) is not None:
        middle = 0.0 if constant is None else np.average(y, weights=weights)
        weighted = WIDTH * float(np.sqrt(np.mean(weights * (y - middle) ** 2)))

    @cache  # Only a default needs X to have full rank.
    def partial_sd() -> Array:
        return partial_sds(triangle(problem.compressed.plain @ centring.T[:, :-2]), problem.n)

    coefficients = []
    for j, (label, prior) in enumerate(zip(inputs.labels, chosen, strict=True)):
        if prior is None:
            sd = scale / abs(size) if j == constant else weighted / partial_sd()[j]
            prior = NamedPrior("Normal", (0.0, sd))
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
    sigma = given.get("sigma", NamedPrior("HalfNormal", (weighted,)))
    return JointPrior(
        coefficients,
        spatial,
        [Parameter.within("sigma", sigma, POSITIVE)],
        centring,
        [j for j, prior in enumerate(chosen) if prior is None and j != constant],
    )


def partial_sds(R: Array, n: int) -> Array:
    """Return the SD that the other columns leave in each column, given their R factor.

    In a small table of new units a column can have none. Its prior is not used, so any value
    serves.
    """
    R = R + np.diag(np.diag(R) == 0)
    return 1 / (np.linalg.norm(np.linalg.inv(R), axis=1) * np.sqrt(n))
