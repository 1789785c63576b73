"""The latent equation, in one form for SAR and SEM, and what the outcomes say of z.

In SAR the errors are z - rho W z - X beta, and in SEM they are (I - lam W)(z - X beta). Both are

    e = (z + shift) - rho (W z + lag_shift) - (X - rho lagged_X) beta,

where rho stands for lam too, and lagged_X is zero in SAR. X and beta are the centred ones of
`priors.centring`, and the two shifts are what that centring adds to z and to W z.

In this folder `theta` is the vector of beta, rho and sigma, even if sigma is fixed at one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.linalg.network import Network
from bayesar.variants.limited.families import Family


class Equation(NamedTuple):
    X: Array
    lagged_X: Array
    shift: Array
    lag_shift: Array

    @staticmethod
    def of(problem: Problem, T: Array | None = None) -> "Equation":
        """`T` is the centring's change of the columns. Without it, beta is as it is reported."""
        columns = problem.X @ (np.eye(problem.p + 2) if T is None else T)[: problem.p]
        X, lag_shift, shift = columns[:, :-2], columns[:, -2], columns[:, -1]
        lagged_X = np.zeros_like(X)
        if problem.M is not None:
            lagged_X, lag_shift = problem.M @ X, problem.M @ shift
        return Equation(*map(np.ascontiguousarray, (X, lagged_X, shift, lag_shift)))

    def errors(self, network: Network, theta: Array, z: Array) -> Array:
        """`theta` and `z` are vectors, or have a column for each draw."""
        own = (z.T + self.shift).T - self.X @ theta[:-2]
        return own - theta[-2] * self.lag(network, theta, z)

    def lag(self, network: Network, theta: Array, z: Array) -> Array:
        """Return what rho multiplies in the errors."""
        return ((network.W @ z).T + self.lag_shift).T - self.lagged_X @ theta[:-2]


@dataclass(frozen=True)
class Observations:
    family: Family
    #: It is NaN where the outcome is missing.
    y: Array
    offset: Array

    @cached_property
    def seen(self) -> Array:
        return ~np.isnan(self.y)

    @cached_property
    def is_known(self) -> Array:
        """Which units' z is the outcome itself, as that of an uncensored unit is."""
        limits = self.family.limits(self.y)
        return np.zeros(len(self.y), bool) if limits is None else limits[0] == limits[1]

    @cached_property
    def working_outcome(self) -> Array:
        """A rough value of z. Units with no outcome have the others' mean."""
        if not self.seen.any():
            return np.zeros(len(self.y))
        z = self.family.working_outcome(self.y, self.offset)
        return np.where(self.seen, z, z[self.seen].mean())
