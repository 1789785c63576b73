"""Generalised least squares for the outcomes of some units, given those of the others."""

from typing import Protocol

import numpy as np

from bayesar.analysis.filters import SpatialFilter
from bayesar.draws import Draws, count_of
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.conjugate import conjugate_gradients


class Covariance(Protocol):
    """The covariance C of the errors, at each of a few draws."""

    def solve(self, E: Array) -> Array: ...

    def draw(self, rng: np.random.Generator) -> Array: ...

    def diagonal(self) -> Array | None:
        """Return the diagonal of Q, or None where it is too costly."""


class UnobservedUnits:
    """Solves for the change in the outcomes of the units that `new` marks."""

    def __init__(self, B: SpatialFilter, v: Draws, new: Array, covariance: Covariance) -> None:
        self.B, self.v, self.new, self.covariance = B, v, np.flatnonzero(new), covariance
        diagonal = covariance.diagonal()
        self.diagonal = None if diagonal is None else diagonal[new]

    def errors(self, change: Array) -> Array:
        whole = np.zeros((self.B.problem.n, count_of(self.v)))
        whole[self.new] = change
        return self.B.times(self.v, whole)

    def score(self, errors: Array) -> Array:
        return self.B.transposed(self.v, self.covariance.solve(errors))[self.new]

    def solve(self, errors: Array) -> Array:
        guess = 1.0 if self.diagonal is None else self.diagonal
        found = conjugate_gradients(
            lambda x: self.score(self.errors(x)), guess, self.score(errors), 1e-6
        )
        if found is None:
            raise InputError(
                "The new units cannot be solved for: rho or lam is at the edge of its interval, "
                "and some of them have no link to an observed unit. Leave those out."
            )
        return found
