"""Normal approximations to the priors of coefficients, by expectation propagation (Minka, 2001).

The *cavity* distribution of a coefficient is what the data and the other priors say of it. Times
the true prior, it gives the *tilted* distribution. The approximation is chosen so that, times the
cavity, it has the tilted mean and nearly the tilted variance. It shapes only the proposals.
"""

import numpy as np

from bayesar.linalg.logdet import WeightedPoints
from bayesar.priors.families import Prior
from bayesar.sampling.direct.marginal_grid import MarginalGrid
from bayesar.sampling.direct.regression import NormalPriors

_SWEEPS = 4
#: The share of the matching precision that is used. A proposal is safer too wide than too narrow.
_DAMPING = 0.7


def approximate_priors(grid: MarginalGrid) -> tuple[NormalPriors, dict[int, WeightedPoints]]:
    """Improve the grid's normal priors, and also return each tilted distribution by column."""
    regression = grid.regression
    R, sigma = regression.compressed.filtered(grid.mean("lam")), grid.mean("sigma")
    inverse = np.linalg.inv(R[:-2, :-2])
    centre = inverse @ (R[:-2, -1] - grid.mean("rho") * R[:-2, -2])
    rho = grid.marginal("rho") if "rho" in grid.names else None
    lag = inverse @ R[:-2, -2] * (rho.sd(rho.points) if rho else 0.0)
    # Work in units of each coefficient's standard error, about its estimate.
    covariance = sigma**2 * inverse @ inverse.T + np.outer(lag, lag)
    unit = np.sqrt(np.diag(covariance))
    information = np.linalg.inv(covariance / np.outer(unit, unit))
    mean, precision = (grid.priors.mean - centre) / unit, grid.priors.precision * unit**2

    tilted = {}
    for j in regression.non_normal * _SWEEPS:
        precision[j] = 0
        column = np.linalg.solve(information + np.diag(precision), np.eye(len(unit))[j])
        cavity_mean, cavity_sd = column @ (precision * mean), np.sqrt(column[j])
        prior = regression.prior.coefficients[j].prior
        tilted[j] = _tilted(prior, centre[j] + unit[j] * cavity_mean, unit[j] * cavity_sd)
        points = (tilted[j].points - centre[j]) / unit[j]
        middle, sd = tilted[j].weights @ points, max(tilted[j].sd(points), 1e-9 * cavity_sd)
        precision[j] = max(_DAMPING * (sd**-2 - cavity_sd**-2), 1e-3 / cavity_sd**2)
        mean[j] = middle + (middle - cavity_mean) / (cavity_sd**2 * precision[j])
    return NormalPriors(centre + unit * mean, precision / unit**2), tilted


def _tilted(prior: Prior, mean: float, sd: float) -> WeightedPoints:
    """Return the prior times a normal density, on points that resolve both."""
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
        tilted = WeightedPoints(points, weights / weights.sum())
        centre, width = tilted.mean, max(tilted.sd(points), spacing[weights.argmax()] / 5)
    return tilted
