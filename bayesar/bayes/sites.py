"""Normal stand-ins for coefficients' priors that are not normal, by expectation propagation.

Each stand-in, times what everything else says of its coefficient (the cavity), has the mean and
nearly the variance that the true prior would give. They shape proposals, never the posterior.
"""

import numpy as np

from bayesar.bayes.families import Prior
from bayesar.bayes.table import Table
from bayesar.bayes.target import Sites
from bayesar.linalg.logdet import WeightedPoints

_SWEEPS = 4
_CAUTION = 0.7  # Of the matching precision: a proposal had better be too wide than too narrow.


def refit_sites(table: Table) -> tuple[Sites, dict[int, WeightedPoints]]:
    """Better sites, and each such coefficient's rough posterior."""
    target = table.target
    R, sigma = target.compressed.filtered(table.mean("lam")), table.mean("sigma")
    inverse = np.linalg.inv(R[:-2, :-2])
    centre = inverse @ (R[:-2, -1] - table.mean("rho") * R[:-2, -2])
    rho = table.mass("rho") if "rho" in table.names else None
    lag = inverse @ R[:-2, -2] * (rho.sd(rho.points) if rho else 0.0)
    # Work in units of each coefficient's standard error, about its estimate.
    covariance = sigma**2 * inverse @ inverse.T + np.outer(lag, lag)
    unit = np.sqrt(np.diag(covariance))
    information = np.linalg.inv(covariance / np.outer(unit, unit))
    mean, precision = (table.sites.mean - centre) / unit, table.sites.precision * unit**2

    marginals = {}
    for j in target.non_normal * _SWEEPS:
        precision[j] = 0
        column = np.linalg.solve(information + np.diag(precision), np.eye(len(unit))[j])
        cavity_mean, cavity_sd = column @ (precision * mean), np.sqrt(column[j])
        prior = target.priors.coefficients[j]
        tilted = marginals[j] = _tilted(
            prior, centre[j] + unit[j] * cavity_mean, unit[j] * cavity_sd
        )
        points = (tilted.points - centre[j]) / unit[j]
        middle, sd = tilted.weights @ points, max(tilted.sd(points), 1e-9 * cavity_sd)
        precision[j] = max(_CAUTION * (sd**-2 - cavity_sd**-2), 1e-3 / cavity_sd**2)
        mean[j] = middle + (middle - cavity_mean) / (cavity_sd**2 * precision[j])
    return Sites(centre + unit * mean, precision / unit**2), marginals


def _tilted(prior: Prior, mean: float, sd: float) -> WeightedPoints:
    """The prior times a normal density, on points that follow both."""
    low, high = prior.support
    near_ends = [end + side * sd * np.logspace(-8, 1, 60) for end, side in ((low, 1), (high, -1))]
    points = np.concatenate([prior.quantiles(), *near_ends])
    centre, width = mean, sd
    for _ in range(4):
        points = np.unique(np.append(points, centre + width * np.linspace(-10, 10, 201)))
        points = points[(points > low) & (points < high) & (np.abs(points - mean) < 1e9 * sd)]
        log_density = prior.logpdf(points) - ((points - mean) / sd) ** 2 / 2
        log_density = np.where(log_density < np.inf, log_density, -np.inf)
        log_density -= log_density.max()
        spacing = np.gradient(points)
        weights = np.exp(log_density) * spacing
        mass = WeightedPoints(points, weights / weights.sum())
        centre, width = mass.mean, max(mass.sd(points), spacing[weights.argmax()] / 5)
    return mass
