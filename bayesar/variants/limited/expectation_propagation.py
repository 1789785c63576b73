"""An approximation to the likelihood, by expectation propagation (Minka, 2001).

The likelihood integrates the normal density of z against each outcome's probability given its z_i.
Expectation propagation replaces each of those probabilities by a *site*, a normal curve in z_i. The
*cavity* of a unit is the distribution of its z under all the other sites. A site is right when the
cavity has the same mean and variance times the site as it has times the true probability.

Where all the sites are right, the approximation's gradient in theta is that of a normal model in
which they are the data. See Rasmussen and Williams, "Gaussian Processes for Machine Learning",
sections 3.6 and 5.5.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesar.linalg import Array
from bayesar.linalg.network import Network
from bayesar.linalg.solve import Resolvent
from bayesar.sampling.density import LOG_2PI
from bayesar.variants.limited.equation import Equation, Observations
from bayesar.variants.limited.families import Updated
from bayesar.variants.limited.gaussian import LatentGaussian

#: All the sites change at once, so each takes only this share of its step, or they may oscillate.
_DAMPING = 0.8
_MOST_UPDATES = 100


@dataclass(frozen=True)
class Approximation:
    """The sites, and all that follows from them at one value of theta."""

    network: Network
    equation: Equation
    observations: Observations
    theta: Array
    #: The log of a site is slope (z - origin) - precision (z - origin)^2 / 2.
    origins: Array
    slopes: Array
    precisions: Array
    #: The number of probes for the variances, where there are too many units for exact ones.
    colours: int = 16
    seed: int = 0

    @staticmethod
    def first(
        network: Network, equation: Equation, observations: Observations, theta: Array
    ) -> "Approximation":
        """Return the sites that would be right if the units were independent."""
        z, none = observations.working_outcome, np.zeros(network.n)
        flat = Approximation(network, equation, observations, theta, z, none, none)
        cavity = flat.mean, 1 / flat.gaussian.prior_diagonal
        return flat.with_sites_for(*cavity, damping=1.0)

    @cached_property
    def gaussian(self) -> LatentGaussian:
        free, (rho, sigma) = ~self.observations.is_known, self.theta[-2:]
        return LatentGaussian(self.network, free, rho, sigma, self.precisions)

    @cached_property
    def mean(self) -> Array:
        errors = self.equation.errors(self.network, self.theta, self.origins)
        gradient = self.slopes - self.gaussian.transposed(errors) / self.theta[-1] ** 2
        return self.origins + self.gaussian.solve(gradient[:, None], 1e-8)[:, 0]

    @cached_property
    def errors(self) -> Array:
        return self.equation.errors(self.network, self.theta, self.mean)

    @cached_property
    def _spread(self) -> tuple[Array, float]:
        return self.gaussian.variances(self.colours, self.seed)

    @cached_property
    def _slopes_at_the_mean(self) -> Array:
        return self.slopes - self.precisions * (self.mean - self.origins)

    @cached_property
    def cavity(self) -> tuple[Array, Array]:
        """Its mean and variance. Where z is known, they are given the other units' mean."""
        most, free = self.gaussian.prior_diagonal, self.gaussian.free
        precisions = 1 / np.where(free, self._spread[0].clip(1e-300), 1 / most) - self.precisions
        variance = 1 / precisions.clip(1e-6 * most, most)
        pull = self.gaussian.transposed(self.errors) / self.theta[-1] ** 2
        return self.mean - variance * np.where(free, self._slopes_at_the_mean, pull), variance

    def given_outcomes(self, mean: Array, variance: Array) -> Updated:
        """Update normal distributions by the outcomes. That of a missing one stays as it is."""
        own, seen = self.observations, self.observations.seen
        found = own.family.given(own.y[seen], (mean + own.offset)[seen], variance[seen])
        updated = Updated(np.zeros(len(mean)), mean.copy(), variance.copy())
        for whole, part in zip(updated, found, strict=True):
            whole[seen] = part
        updated.mean[seen] -= own.offset[seen]
        return updated

    def with_sites_for(self, mean: Array, variance: Array, damping: float) -> "Approximation":
        """Move each site towards the one that is right for a cavity with these moments."""
        found, free = self.given_outcomes(mean, variance), self.gaussian.free
        precisions = (1 / np.where(free, found.variance, variance) - 1 / variance).clip(0)
        old_slopes = self.slopes - self.precisions * (found.mean - self.origins)
        return replace(
            self,
            origins=found.mean,
            slopes=free * (damping * (found.mean - mean) / variance + (1 - damping) * old_slopes),
            precisions=damping * precisions + (1 - damping) * self.precisions,
        )

    @cached_property
    def updated(self) -> "Approximation":
        return self.with_sites_for(*self.cavity, _DAMPING)

    @cached_property
    def mismatch(self) -> float:
        """The root mean square of the sites' errors in the mean, in SDs, and in the log SD."""
        found, free = self.given_outcomes(*self.cavity), self.gaussian.free
        variance = 1 / (1 / self.cavity[1] + self.precisions)
        in_mean = (found.mean - self.mean)[free] / np.sqrt(variance[free])
        in_sd = np.log(found.variance[free] / variance[free]) / 2
        return float(np.sqrt(np.sum(in_mean**2 + in_sd**2) / max(free.sum(), 1)))

    def converged(self, tolerance: float) -> "Approximation":
        """Update the sites at this theta, until their mismatch is within the tolerance."""
        current = self
        for _ in range(_MOST_UPDATES):
            if current.mismatch <= tolerance:
                break
            current = replace(current.updated)  # The copy lets go of the earlier ones' factors.
        return current

    @property
    def score(self) -> Array:
        """The gradient in theta, less that of log|I - rho W|."""
        (rho, sigma), e, equation = self.theta[-2:], self.errors, self.equation
        variances, trace = self._spread
        spread = self.gaussian.free.sum() - self.precisions @ variances
        in_beta = (equation.X - rho * equation.lagged_X).T @ e
        in_rho = equation.lag(self.network, self.theta, self.mean) @ e + trace
        in_sigma = (e @ e + sigma**2 * (spread - self.network.n)) / sigma
        return np.append(in_beta, [in_rho, in_sigma]) / sigma**2

    @property
    def information(self) -> Array:
        """The average information (Gilmour, Thompson and Cullis, 1995), which needs no traces.

        It is that of the normal model in which the sites are the data. For beta it is close to
        the curvature of the approximation, and for rho and sigma it is of the right size.
        """
        (rho, sigma), e, equation = self.theta[-2:], self.errors, self.equation
        inverse, gaussian = Resolvent(self.network, rho), self.gaussian
        spread = self.network.W @ inverse.solve(e, tolerance=1e-6)
        gathered = inverse.solve(self.network.transpose @ e, transpose=True, tolerance=1e-6)
        lag = equation.lag(self.network, self.theta, self.mean) - spread
        # The first columns are changes in the mean of the errors, and the last two in their spread.
        changes = np.column_stack(
            [equation.X - rho * equation.lagged_X, lag, spread + gathered, 2 * e / sigma]
        )
        hidden = gaussian.filter(gaussian.solve(gaussian.transposed(changes))) / sigma**2
        products = changes.T @ (changes - hidden) / sigma**2
        information = np.pad(products[:-2, :-2], (0, 1))
        information[-2:, -2:] += products[-2:, -2:] / 2
        return (information + information.T) / 2

    def log_likelihood(self) -> float:
        """Return the approximation's value, less log|I - rho W|."""
        (mean, variance), sigma, n = self.cavity, self.theta[-1], self.network.n
        value = -self.errors @ self.errors / sigma**2 / 2 - n * (np.log(sigma) + LOG_2PI / 2)
        sites = self.given_outcomes(mean, variance).log_probability
        sites += (self.mean - mean) ** 2 / variance / 2
        sites += (np.log1p(variance * self.precisions) + LOG_2PI) / 2
        return float(value + sites[self.gaussian.free].sum() - self.gaussian.log_determinant() / 2)
