"""A model's priors: the user's, and defaults that do not depend on the units of the data.

With s the SD of y (its root mean square if there is no intercept), the defaults are

    rho, lam     uniform on the stable interval
    sigma        HalfNormal(2.5 s)
    a slope      Normal(0, 2.5 s / r), r the SD that the other covariates leave in its own
    intercept    such that the mean of y - rho W y - X beta is Normal(0, 2.5 s)

A slope's estimate is at most sd(y - rho W y) / r, so no collinearity sets it against its prior.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from bayesar.bayes.families import Flat, Named, Prior, Unsaved, parse
from bayesar.errors import InputError, unknown
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array

WIDTH = 2.5


@dataclass(frozen=True)
class Priors:
    #: For "rho" and "lam", where the model has them, and for "sigma".
    scalars: dict[str, Prior]
    #: Each scalar's range: its prior's support, within what the model allows.
    ranges: dict[str, tuple[float, float]]
    coefficients: list[Prior]
    labels: Sequence[str]
    #: Whether the intercept's prior is on the mean disturbance, and not on the intercept itself.
    centred: bool
    #: Those that the user gave, by label or by the name of a vector.
    given: dict[str, Prior]

    def describe(self, problem: Problem) -> dict[str, str]:
        text = {
            name: "{} on ({:.4g}, {:.4g})".format(self.scalars[name], *self.ranges[name])
            for name in problem.engines
        }
        text |= dict(zip(self.labels, map(str, self.coefficients), strict=True))
        if self.centred and problem.intercept is not None:
            text[self.labels[problem.intercept]] += ", on the mean disturbance"
        return text | {"sigma": str(self.scalars["sigma"])}


def resolve(
    spec: Any, problem: Problem, labels: Sequence[str], others: Sequence[str] = ()
) -> Priors:
    """`spec` is the user's `priors=`, and `labels` name the columns of X. `others` are the labels
    of any further parameters, whose priors are only read, into `given`."""
    vectors = sorted({label.partition("[")[0] for label in (*labels, *others) if "[" in label})
    scalars = [*problem.engines, "sigma"]
    if isinstance(spec, str):
        if spec != "flat":
            raise InputError(f"priors must be None, 'flat' or a dict by label, not {spec!r}.")
        spec = dict.fromkeys([*scalars, *labels, *others], "flat")
    if not isinstance(spec, Mapping | None):
        raise InputError(f"priors must be None, 'flat' or a dict, not a {type(spec).__name__}.")

    given = {}
    for label, value in (spec or {}).items():
        if label == "sigma2":
            raise InputError("The prior is set on 'sigma', the errors' SD, and not on 'sigma2'.")
        if label not in (known := [*scalars, *vectors, *labels, *others]):
            raise unknown("prior label", label, known)
        try:
            given[label] = read(value, label)
        except InputError as error:
            raise InputError(f"The prior for {label!r}: {error}") from None

    intercept = problem.intercept
    scale = WIDTH * float(np.sqrt(np.mean(problem.y**2)) if intercept is None else problem.y.std())
    R = problem.compressed.filtered(0.0)[:-2, :-2]
    leftover_sd = cache(lambda: leftover_sds(R, problem.n))  # Only a default needs X's full rank.
    coefficients: list[Prior] = []
    for j, label in enumerate(labels):
        shared = None if j == intercept else given.get(label.partition("[")[0])
        own = given.get(label, shared)
        if own and not isinstance(own, Named | Flat) and not own.quantiles().size:
            raise InputError(
                f"The prior for {label!r}, {own}, cannot be drawn from. Use 'flat' or a proper "
                "one, such as a wide HalfNormal."
            )
        coefficients.append(
            own or Named("Normal", (0.0, scale / (1 if j == intercept else leftover_sd()[j])))
        )

    chosen: dict[str, Prior] = {name: given.get(name, Flat()) for name in problem.engines}
    chosen["sigma"] = given.get("sigma", Named("HalfNormal", (scale,)))
    allowed = {name: engine.network.bounds for name, engine in problem.engines.items()}
    ranges = {name: within(name, chosen[name], allowed.get(name, (0, np.inf))) for name in scalars}
    centred = intercept is not None and given.get(labels[intercept], Flat()) == Flat()
    return Priors(chosen, ranges, coefficients, labels, centred, given)


def leftover_sds(R: Array, n: int) -> Array:
    """The SD that the other columns leave in each, from their R factor."""
    return 1 / (np.linalg.norm(np.linalg.inv(R), axis=1) * np.sqrt(n))


def read(value: Any, label: str) -> Prior:
    if isinstance(value, Named | Flat | Unsaved):
        return value
    if isinstance(value, str):
        flat = value.strip().lower() in ("flat", "flat()")
        return (
            Flat(reciprocal=label.partition("[")[0] in ("sigma", "error_sd"))
            if flat
            else parse(value)
        )
    if type(value).__module__.startswith("pytensor"):
        from bayesar.bayes.pymc_priors import from_pymc

        return from_pymc(value)
    raise InputError(f"write text like 'Normal(0, 1)', or pm.Normal.dist(0, 1), not {value!r}.")


def within(name: str, prior: Prior, allowed: tuple[float, float]) -> tuple[float, float]:
    low, high = max(prior.support[0], allowed[0]), min(prior.support[1], allowed[1])
    if low >= high:
        raise InputError(
            f"The prior for {name!r}, {prior}, has no mass between {allowed[0]:.4g} and "
            f"{allowed[1]:.4g}, where {name} must lie. Choose one that does."
        )
    return low, high
