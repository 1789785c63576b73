"""The log-likelihood when log SD is a regression on centred terms z, less the log-determinants.

    -n log(sqrt(2 pi) sigma) - sum_i w_i e_i^2 exp(-2 z_i' delta) / (2 sigma^2) + sum_i log(w_i) /
    2.

The z_i' delta sum to zero, so they add nothing else. An evaluation passes over the data.
"""

import numpy as np

from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.sampling.density import LOG_2PI, Likelihood, LinearErrors


class VarianceLikelihood(Likelihood):
    """The last parameters are delta and sigma."""

    def __init__(self, problem: Problem, z: Array) -> None:
        rescaled = problem.rescaled
        Z, M = rescaled.Z, rescaled.M
        self.engines, self.n, self.terms = (
            problem.engines,
            problem.n,
            np.ascontiguousarray(-2 * z.T),
        )
        self.errors = LinearErrors.of(problem.engines, Z, None if M is None else M @ Z)
        self.constant = problem.log_weights - self.n * LOG_2PI / 2

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        (errors, pullback), sigma = self.errors(parameters), parameters[-1]
        delta = slice(-1 - len(self.terms), -1)
        slopes = np.exp(parameters[delta].dot(self.terms)) * errors * -(sigma**-2)
        gradient, halves = pullback(slopes), slopes * errors / 2
        gradient[delta], total = self.terms.dot(halves), halves.sum()
        gradient[-1] = (-2 * total - self.n) / sigma
        return float(self.constant + total - self.n * np.log(sigma)), gradient
