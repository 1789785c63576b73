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
        errors, pullback = self.errors(parameters)
        value, slopes, *in_nu_and_sigma = student_terms(errors, parameters[-2], parameters[-1])
        gradient = pullback(slopes)
        gradient[-2:] = in_nu_and_sigma
        return value, gradient


def student_terms(errors: Array, nu: float, sigma: float) -> tuple[float, Array, float, float]:
    """Return the errors' log-density, and its derivatives in each error, in nu and in sigma."""
    n, width = len(errors), nu * sigma * sigma
    ratios = errors * errors / width
    logs, slopes = np.log1p(ratios).sum(), errors / (1 + ratios) * (-(nu + 1) / width)
    spread = -slopes.dot(errors) - n
    in_constant = special.digamma((nu + 1) / 2) - special.digamma(nu / 2)
    constant = -special.betaln(0.5, nu / 2) - np.log(width) / 2
    in_nu = (n * in_constant - logs + spread / nu) / 2
    return n * constant - (nu + 1) / 2 * logs, slopes, in_nu, spread / sigma
