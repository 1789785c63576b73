"""Intervals for `me_qmle` when few replicates or validation units estimate Delta.

The estimate of Delta is skewed, and its standard error is smallest when it is itself too small. The
corrected slopes are convex in it as well, so a normal interval falls short on one side.

The intervals here are quantiles of a generalised pivotal quantity. Draw Delta from the inverse of
its estimate's Wishart distribution, solve the corrected score equations with that Delta, and add
the sampling error that the estimate would have if Delta were known.
"""

from dataclasses import dataclass

import numpy as np

from bayesar.errors import warn
from bayesar.linalg import Array
from bayesar.variants.sarme.measurement import Sample

#: With at least this many effective degrees of freedom, the normal interval is used.
ENOUGH_FREEDOM = 200
_DRAWS, _LEAST_KEPT = 10_000, 500


def effective_freedom(sample: Sample) -> Array:
    """Return each variance's degrees of freedom, reduced if the errors have heavy tails.

    The reduction is Satterthwaite's. Light tails do not raise them, since a small sample tends to
    understate its kurtosis.
    """
    variances = np.sum(np.diagonal(sample.influence, axis1=1, axis2=2) ** 2, axis=0)
    with np.errstate(divide="ignore"):
        return np.minimum(sample.freedom.sum(axis=0), 2 * np.diag(sample.estimate) ** 2 / variances)


def draw_error_covariances(sample: Sample, count: int, rng: np.random.Generator) -> Array:
    """Draw Delta so that b'(its estimate)b / b'Delta b is chi-squared over its freedom, for any b.

    If the errors were not seen in pairs, Delta is diagonal, and that holds for each variance.
    """
    freedom, d = effective_freedom(sample), len(sample.estimate)
    if not sample.paired:
        return sample.estimate * (freedom / rng.chisquare(freedom, (count, d)))[:, None]
    # This is Bartlett's factor of a Wishart matrix with d - 1 more degrees of freedom.
    factor = np.tril(rng.normal(size=(count, d, d)), -1)
    factor[:, np.arange(d), np.arange(d)] = np.sqrt(
        rng.chisquare(freedom.mean() + np.arange(d)[::-1], (count, d))
    )
    roots = np.linalg.solve(factor, np.linalg.cholesky(freedom.mean() * sample.estimate).T[None])
    return roots.mT @ roots


@dataclass(frozen=True)
class Pivot:
    """The estimate as a function of Delta. Its parameters are rho, the coefficients and sigma2."""

    sample: Sample
    #: The mean over the units of what multiplies Delta in their error covariances.
    multipliers: Array
    estimate: Array
    #: Where the latent covariates' slopes, b, are among the parameters.
    latent: Array
    #: If the mean error covariance grows by D, the estimate moves by this times D b, at the new b.
    response: Array
    #: The estimate's covariance with Delta and any shift known, and what the shift adds to it.
    known_covariance: Array
    shift_covariance: Array

    def deviations(self, rng: np.random.Generator) -> Array | None:
        """Return draws of the parameters less the estimate, or None if too few are possible."""
        Delta, slopes, sigma2 = self.sample.estimate, self.estimate[self.latent], self.estimate[-1]
        Deltas = draw_error_covariances(self.sample, _DRAWS, rng)
        changes = self.multipliers * (Deltas - Delta)
        systems = np.eye(len(slopes)) - self.response[self.latent] @ changes
        # Otherwise the error would be larger than the covariates' own variance.
        possible = np.linalg.eigvals(systems).real.min(axis=1) > 0
        Deltas, changes, systems = Deltas[possible], changes[possible], systems[possible]

        def solved(noise: Array) -> Array:
            moved = np.linalg.solve(systems, (slopes + noise[:, self.latent])[..., None])
            return noise + (changes @ moved)[..., 0] @ self.response.T

        # The scores' noise grows with the residuals, and the shift's with the errors.
        centres = self.estimate + solved(np.zeros((len(Deltas), len(self.estimate))))
        own = centres[:, self.latent]
        residual = centres[:, -1] + _forms(self.multipliers * Deltas, own)
        residual /= sigma2 + _forms(self.multipliers * Delta, slopes)
        noise = _normal(self.known_covariance, residual.clip(0), rng)
        if self.shift_covariance.any():
            growth = _forms(Deltas, own) / _forms(Delta, slopes)
            noise += _normal(self.shift_covariance, growth, rng)
        deviations = solved(noise)
        deviations = deviations[sigma2 + deviations[:, -1] > 0]
        if len(deviations) >= _LEAST_KEPT:
            return deviations
        warn(
            "There are too few replicates or validation units for so many latent covariates, so "
            "me_qmle has only normal intervals, which are too short. Use sample()."
        )
        return None


def _forms(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...a,...ab,...b->...", vectors, matrices, vectors)


def _normal(covariance: Array, factors: Array, rng: np.random.Generator) -> Array:
    """Draw a row for each factor, with that multiple of a covariance that may be singular."""
    sds = np.sqrt(np.diag(covariance).clip(1e-300))
    values, vectors = np.linalg.eigh(covariance / sds / sds[:, None])
    draws = rng.normal(size=(len(factors), len(sds))) @ (vectors * np.sqrt(values.clip(0))).T
    return draws * sds * np.sqrt(factors)[:, None]
