"""A regression with independent normal errors, as specification tests take it."""

from collections.abc import Callable
from dataclasses import dataclass

from bayesar.estimation.problem import Point, Problem
from bayesar.linalg import Array


@dataclass(frozen=True)
class MaximumLikelihood:
    #: Its case weights include any variances that were estimated.
    problem: Problem
    point: Point
    log_likelihood: float


@dataclass(frozen=True)
class NormalRegression:
    #: The data, with case weights that give the errors equal variances at the fitted parameters.
    problem: Problem
    #: The centred terms that the log of the errors' SD is a regression on. There may be none.
    variance_terms: Array
    #: Fits a problem for the same units, with any variance regression estimated afresh.
    maximise: Callable[[Problem], MaximumLikelihood]
