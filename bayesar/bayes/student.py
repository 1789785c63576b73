"""The route for Student's t errors, and the prior on their degrees of freedom."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesar.bayes.families import Named, Prior
from bayesar.bayes.general import GeneralRoute, Variant
from bayesar.bayes.priors import resolve, within
from bayesar.bayes.target import Target
from bayesar.errors import InputError
from bayesar.estimation.problem import Problem

#: Of Juarez and Steel (2010): most of its mass is from 2 to 50.
_DEFAULT = Named("Gamma", (2.0, 0.1))


def nu_prior(target: Target) -> tuple[Prior, tuple[float, float]]:
    """With its range."""
    nu = target.priors.given.get("nu", _DEFAULT)
    if not nu.quantiles().size:
        raise InputError("A flat prior on 'nu' gives no posterior. Use one like 'Gamma(2, 0.1)'.")
    return nu, within("nu", nu, (0, np.inf))


def student_route(
    spec: Any, problem: Problem, labels: Sequence[str]
) -> tuple[Target, GeneralRoute]:
    """Under "flat", nu keeps its default, since the likelihood levels off as nu grows."""
    target = Target(
        problem, resolve(spec, problem, labels, [] if isinstance(spec, str) else ["nu"])
    )
    nu = nu_prior(target)

    def variant() -> Variant:
        from bayesar.bayes.error_laws import StudentVariant

        return StudentVariant.of(target, nu)

    text = target.priors.describe(problem) | {"nu": str(nu[0])}
    return target, GeneralRoute(problem.engines, text, variant)
