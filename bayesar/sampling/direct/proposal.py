"""The direct sampler's proposal: one marginal grid, or a mixture of several.

Several are needed when a coefficient's prior is not normal. A heavy-tailed prior that conflicts
with the data gives two modes: one near the prior's median, with a larger sigma, and one at the
likelihood's maximum. No single normal approximation to the prior covers both. So each such
coefficient is also tried with a narrow prior at that median and with no prior at all, and
importance sampling gives each grid its share.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayesar.linalg import Array
from bayesar.linalg.logdet import WeightedPoints
from bayesar.sampling.direct.marginal_grid import MarginalGrid
from bayesar.sampling.direct.regression import NormalPriors
from bayesar.sampling.metropolis import ProposedDraws

_PILOT = 4000
_MOST_TRIED_ALONE = 16
_LIGHT_TAILED = {"Laplace", "Logistic", "Uniform", "TruncatedNormal", "HalfNormal", "Exponential"}
_LEAST_SHARE = 1e-4
_LEAST_KEPT_SHARE = 0.01


@dataclass(frozen=True)
class MixtureDraws(ProposedDraws):
    #: By grid and draw, the probability that the draw came from that grid.
    responsibilities: Array


@dataclass(frozen=True)
class Proposal:
    grids: list[MarginalGrid]
    shares: Array

    @staticmethod
    def around(grid: MarginalGrid) -> "Proposal":
        """Mix this grid, which comes first, with the alternatives that hold any posterior mass."""
        grids, rng = [grid, *_alternatives(grid)], np.random.default_rng(0)
        proposal = Proposal(grids, np.full(len(grids), 1 / len(grids)))
        for _ in range(2 if len(grids) > 1 else 0):
            pilot = proposal.draw(_PILOT, rng)
            shares = pilot.responsibilities @ pilot.weights
            kept = [k for k, share in enumerate(shares) if k == 0 or share > _LEAST_SHARE]
            shares = np.maximum(shares[kept], _LEAST_KEPT_SHARE)
            proposal = Proposal([proposal.grids[k] for k in kept], shares / shares.sum())
        return proposal

    @property
    def main_grid(self) -> MarginalGrid:
        """The grid that best stands for the posterior: the first, unless its share is small."""
        return self.grids[0 if self.shares[0] > 0.1 else int(np.argmax(self.shares))]

    def marginal(self, name: str) -> WeightedPoints:
        parts = [grid.marginal(name) for grid in self.grids]
        return WeightedPoints.mixture(parts, self.shares.tolist())

    def draw(self, count: int, rng: np.random.Generator) -> MixtureDraws:
        first, regression = self.grids[0], self.grids[0].regression
        if len(self.grids) == 1:
            points, coefficients, density = first.draw(count, rng)
            parts = density[None]
        else:
            counts = rng.multinomial(count, self.shares)
            drawn = [grid.draw(k, rng) for grid, k in zip(self.grids, counts, strict=True)]
            order = rng.permutation(count)
            points, coefficients = (np.concatenate([d[k] for d in drawn])[order] for k in (0, 1))
            parts = np.array([grid.log_proposal(points, coefficients) for grid in self.grids])
            parts += np.log(self.shares)[:, None]
            density = special.logsumexp(parts, axis=0)
        scalars, log_jacobian = first.scalars(points)
        centred = np.column_stack([coefficients, *(scalars[k] for k in regression.scalars)])
        parameters = regression.prior.uncentre(centred)
        ratios = regression.log_posterior(first.curves, parameters) + log_jacobian - density
        ratios = np.where(ratios < np.inf, ratios, -np.inf)
        return MixtureDraws(parameters, ratios, np.exp(parts - density))


def _alternatives(grid: MarginalGrid) -> list[MarginalGrid]:
    regression, fitted = grid.regression, grid.priors
    columns, coefficients = regression.non_normal, regression.prior.coefficients
    if not columns:
        return []
    mean, precision = np.zeros((2, len(coefficients)))
    for j in columns:
        low, mean[j], high = np.quantile(coefficients[j].prior.quantiles(), [0.25, 0.5, 0.75])
        precision[j] = np.clip(high - low, 1e-30, 1e30) ** -2.0  # An SD of 1.35 times the normal's.
    narrow = NormalPriors(np.clip(mean, -1e30, 1e30), precision)

    def extremes(which: list[int]) -> list[MarginalGrid]:
        """Return the grids in which these coefficients have no prior, and the narrow one."""
        changed = np.isin(np.arange(len(coefficients)), which)
        grids = []
        for other in (regression.normal_priors, narrow):
            mean = np.where(changed, other.mean, fitted.mean)
            precision = np.where(changed, other.precision, fitted.precision)
            grids.append(replace(grid, priors=NormalPriors(mean, precision)))
        return grids

    # One at a time, try only those with heavy tails on which the two extremes disagree.
    grids, rng = extremes(columns), np.random.default_rng(0)
    free, held = (alternative.draw(300, rng)[1] for alternative in grids)
    contested = [
        j
        for j in columns
        if coefficients[j].family not in _LIGHT_TAILED
        and abs(free[:, j].mean() - held[:, j].mean()) > free[:, j].std()
    ]
    alone = contested[:_MOST_TRIED_ALONE] if len(columns) > 1 else []
    return grids + [alternative for j in alone for alternative in extremes([j])]
