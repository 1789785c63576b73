"""The log-likelihood under independent Student's t errors, less the log-determinants.

    sum_i log t_nu(e_i / sigma) - n log sigma.

No statistic compresses it, so an evaluation passes over the data.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesar.linalg import Array
from bayesar.linalg.logdet import LogDetEngine
from bayesar.sampling.density import Likelihood, LinearErrors


@dataclass(frozen=True)
class StudentLikelihood(Likelihood):
    """The last two parameters are nu and sigma."""

    engines: Mapping[str, LogDetEngine]
    errors: LinearErrors

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        (errors, pullback), nu, sigma = self.errors(parameters), parameters[-2], parameters[-1]
        n, width = len(errors), nu * sigma * sigma
        ratios = errors * errors / width
        logs = np.log1p(ratios).sum()
        slopes = errors / (1 + ratios) * (-(nu + 1) / width)
        gradient, spread = pullback(slopes), -slopes.dot(errors) - n
        in_constant = special.digamma((nu + 1) / 2) - special.digamma(nu / 2)
        gradient[-2:] = (n * in_constant - logs + spread / nu) / 2, spread / sigma
        constant = -special.betaln(0.5, nu / 2) - np.log(width) / 2
        return n * constant - (nu + 1) / 2 * logs, gradient
