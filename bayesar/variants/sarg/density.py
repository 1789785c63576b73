"""SARg's log-likelihood, less log|I - rho W|.

With A = (W + W') / 2, p(x) = sum_k theta_k x^k and e = y - rho W y - X beta, it is

    -(n log(2 pi) + tr log p(A) + e' p(A)^-1 e) / 2.

Both terms in A are sums over the nodes of `linalg.spectral`, which for small n are its eigenvalues.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesar.draws import Draws, count_of
from bayesar.linalg import Array
from bayesar.linalg.logdet import LogDetEngine
from bayesar.linalg.spectral import Integrand, Spectral, on_common_nodes
from bayesar.sampling.density import LOG_2PI, LinearErrors, SpectralLikelihood
from bayesar.variants.sarg.concentrated import integrand
from bayesar.variants.sarg.polynomial import Basis


@dataclass(frozen=True)
class SARgLikelihood(SpectralLikelihood):
    """The last parameters are the thetas."""

    spectral: Spectral
    engines: Mapping[str, LogDetEngine]
    basis: Basis
    #: The labels of the coefficients.
    labels: Sequence[str]

    @cached_property
    def _by_node(self) -> tuple[Array, Array, LinearErrors]:
        nodes, weights, rows = on_common_nodes(self.spectral)
        monomials = nodes ** np.array(self.basis.powers)[:, None]
        return monomials, weights, LinearErrors.of(self.engines, rows)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        monomials, weights, linear = self._by_node
        (errors, pullback), thetas = linear(parameters), slice(-len(monomials), None)
        variances = parameters[thetas].dot(monomials)
        slopes = -errors / variances
        gradient = pullback(slopes)
        gradient[thetas] = monomials.dot(slopes * slopes - weights / variances) / 2
        log_normaliser = weights.dot(np.log(variances)) + self.spectral.network.n * LOG_2PI
        return (slopes.dot(errors) - log_normaliser) / 2, gradient

    def integrand(self, draws: Draws) -> Integrand:
        beta = np.reshape([draws[label] for label in self.labels], (-1, count_of(draws)))
        return integrand(self.basis, draws["rho"], beta, self.basis.from_draws(draws))
