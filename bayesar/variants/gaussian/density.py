"""The log-likelihood of SAR, SEM and SARAR with normal errors, less the log-determinants.

    -n log(sqrt(2 pi) sigma) - |e|^2 / (2 sigma^2),    e = (I - lam M)(y - rho W y - X beta).

The errors are compressed, as `estimation.problem` describes, so an evaluation costs O(p^2).
"""

import numpy as np

from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.sampling.density import LOG_2PI, Likelihood, LinearErrors


class GaussianLikelihood(Likelihood):
    """The last parameter is sigma."""

    def __init__(self, problem: Problem) -> None:
        self.engines, self.n, rows = problem.engines, problem.n, problem.compressed
        self.errors = LinearErrors.of(problem.engines, rows.plain, rows.lagged)

    def _value(self, squares: Array, sigma: Array) -> Array:
        return -squares / 2 - self.n * (np.log(sigma) + LOG_2PI / 2)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        (errors, pullback), sigma = self.errors(parameters), parameters[-1]
        slopes = errors * -(sigma**-2)
        gradient, squares = pullback(slopes), -slopes.dot(errors)
        gradient[-1] = (squares - self.n) / sigma
        return float(self._value(squares, sigma)), gradient

    def at(self, parameters: Array) -> Array:
        sigma = parameters[:, -1]
        return self._value(np.sum(self.errors.at(parameters) ** 2, axis=1) / sigma**2, sigma)
