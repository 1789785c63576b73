"""Quantile SAR's working log-likelihood, less the log-determinant.

The errors are taken as asymmetric Laplace, whose mode in the coefficients is the quantile fit:

    n log(tau (1 - tau) / sigma) - sum_i e_i (tau - [e_i < 0]) / sigma.
"""

import numpy as np

from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.sampling.density import Likelihood, LinearErrors


class QuantileLikelihood(Likelihood):
    """The last parameter is sigma."""

    def __init__(self, problem: Problem, tau: float) -> None:
        self.engines, self.tau = problem.engines, tau
        self.errors = LinearErrors.of(problem.engines, problem.Z)

    def slopes(self, errors: Array, sigma: float) -> Array:
        """Return the derivative of the log-likelihood in each error."""
        return np.where(errors < 0, (1 - self.tau) / sigma, -self.tau / sigma)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        (errors, pullback), sigma = self.errors(parameters), parameters[-1]
        slopes = self.slopes(errors, sigma)
        gradient, loss = pullback(slopes), -slopes.dot(errors)
        gradient[-1] = (loss - len(errors)) / sigma
        return len(errors) * np.log(self.tau * (1 - self.tau) / sigma) - loss, gradient
