"""PyMC models whose errors are independent but not normal: Student's t, and asymmetric Laplace.

    log p = log|I - rho W| + log|I - lam M| + sum_i log f(e_i / sigma) - n log sigma + priors

No statistic compresses these likelihoods, so an evaluation passes over the data.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from bayesar.bayes.blocks import Kinds, Ranges, Regression, constrain, log_prior, prior_data
from bayesar.bayes.families import Prior
from bayesar.bayes.general import Values
from bayesar.bayes.laplace import Bell
from bayesar.bayes.op import logdet
from bayesar.bayes.program import Density, Program
from bayesar.bayes.target import Target
from bayesar.estimation.problem import Point
from bayesar.linalg import Array
from bayesar.linalg.curve import Curve
from bayesar.variants.student.mle import student_maxima

_HOPELESS = 30.0  # In log-likelihood below the highest maximum.


@dataclass(frozen=True)
class ErrorForm:
    """x ends with lam if there is one, with nu for the t, and with sigma."""

    kinds: Kinds
    spatial: tuple[str, ...]
    student: bool

    def __call__(self, data: Mapping[str, Any], x: Any) -> Density:
        v, jacobian = constrain(data, x)
        own = 1 + self.student + ("lam" in self.spatial)
        regression, sigma = v[:-own], v[-1]
        spatial = {"rho": regression[-1], "lam": v[-own]}
        errors = data["outcome"] - data["regressors"] @ regression
        if "lam" in self.spatial:
            errors -= v[-own] * (data["lagged_outcome"] - data["lagged_regressors"] @ regression)
        z, n = errors / sigma, errors.shape[0]
        if self.student:
            nu = v[-2]
            constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - pt.log(np.pi * nu) / 2
            likelihood = n * constant - (nu + 1) / 2 * pt.sum(pt.log1p(z**2 / nu))
        else:
            tau = data["tau"]
            likelihood = n * pt.log(tau * (1 - tau)) - pt.sum(pt.abs(z) / 2 + (tau - 0.5) * z)
        likelihood -= n * pt.log(sigma)
        likelihood += sum(logdet(data[f"{name}_logdet"], spatial[name]) for name in self.spatial)
        values = data["report"] @ pt.concatenate([v, v[-1:] ** 2]) + data["origin"]
        return Density(likelihood, log_prior(self.kinds, data, v), jacobian, values)


def error_program(
    target: Target,
    curves: Mapping[str, Curve],
    start: Point,
    law: float | tuple[Prior, tuple[float, float], float],
) -> tuple[Program, Array]:
    """Settled, and with the x of its start. `law` is tau; or nu's prior, range and start."""
    problem, regression, priors = target.problem, Regression(target), target.priors
    small, student = problem.n**-0.5, isinstance(law, tuple)
    own: dict[str, tuple[Prior, tuple[float, float], float, float]] = {}
    if "lam" in curves:
        own["lam"] = (
            priors.scalars["lam"],
            priors.ranges["lam"],
            start.lam,
            small / curves["lam"].radius,
        )
    if isinstance(law, tuple):
        own["nu"] = *law, law[2] * min(10 * small, 0.5)
    own["sigma"] = priors.scalars["sigma"], priors.ranges["sigma"], start.sigma, start.sigma * small
    own_priors, ends, values, sds = zip(*own.values(), strict=True)
    ranges, (first, root) = Ranges([*regression.ends, *ends]), regression.guess(start)
    bell = Bell(*ranges.free(np.append(first, values), linalg.block_diag(root, np.diag(sds))))

    kinds, data = prior_data([*regression.priors, *own_priors])
    columns = problem.Z @ regression.columns
    data |= ranges.data | {"outcome": columns[:, -1], "regressors": columns[:, :-1]}
    data |= {f"{name}_logdet": curve.table for name, curve in curves.items()}
    if problem.M is not None:
        lagged = problem.M @ columns
        data |= {"lagged_outcome": lagged[:, -1], "lagged_regressors": lagged[:, :-1]}
    if not student:
        data["tau"] = np.array(law)
    computed = [*regression.labels, *own, "sigma2"]
    labels = [*curves, *priors.labels, *(["nu", "sigma", "sigma2"] if student else ["sigma"])]
    order = [computed.index(label) for label in labels]
    data |= {name: rows[order] for name, rows in regression.report(len(own) + 1).items()}
    return Program(
        ErrorForm(kinds, tuple(curves), student), data, labels, bell
    ).settled(), bell.centre


@dataclass(frozen=True)
class StudentVariant:
    target: Target
    nu: tuple[Prior, tuple[float, float]]
    starts: Sequence[tuple[Point, float]]
    method: str = "qmle"

    @staticmethod
    def of(target: Target, nu: tuple[Prior, tuple[float, float]]) -> "StudentVariant":
        likelihood, found, _ = student_maxima(target.problem)
        near = [x for x, height in found if height > found[0][1] - _HOPELESS]
        # Where the errors look normal, the prior says more of nu than the estimate does.
        return StudentVariant(
            target, nu, [(likelihood.point(x), min(np.exp(x[-1]), 30)) for x in near]
        )

    def programs(self, curves: Mapping[str, Curve]) -> list[tuple[Program, Array]]:
        return [error_program(self.target, curves, at, (*self.nu, nu)) for at, nu in self.starts]

    def improved(self, values: Values) -> "StudentVariant":
        return self

    def accuracy(self, values: Values) -> None:
        return None
