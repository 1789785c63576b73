"""A multivariate t proposal for the independence Metropolis sampler, fitted by importance sampling.

A posterior that is close to normal needs a few evaluations of its density for each such draw, and
no gradients, which makes this several times quicker than NUTS.
"""

from dataclasses import dataclass

import numpy as np

from bayesar.linalg import Array
from bayesar.sampling.density import LogPosterior
from bayesar.sampling.metropolis import ProposedDraws

#: The proposal's tails are then heavier than the posterior's, which are at most exponential.
_DEGREES_OF_FREEDOM = 6
_PILOT, _ROUNDS = 1000, 2


@dataclass(frozen=True)
class StudentProposal:
    #: A density that is close to a standard normal.
    density: LogPosterior
    centre: Array
    root: Array

    @staticmethod
    def fitted_to(density: LogPosterior) -> "StudentProposal":
        """Return the proposal with roughly the posterior's mean and covariance."""
        size, rng = density.size, np.random.default_rng(0)
        proposal = StudentProposal(density, np.zeros(size), 1.1 * np.eye(size))
        for _ in range(_ROUNDS):
            points, draws = proposal._draw(_PILOT, rng)
            weights = draws.weights
            # With few effective draws, stay near the moments that the proposal had.
            trust = 1 / (1 + 3 * size * weights @ weights)
            centre = trust * weights @ points + (1 - trust) * proposal.centre
            covariance = trust * ((points - centre).T * weights) @ (points - centre)
            covariance += (1 - trust) * proposal.root @ proposal.root.T
            proposal = StudentProposal(density, centre, np.linalg.cholesky(covariance))
        return proposal

    def draw(self, count: int, rng: np.random.Generator) -> ProposedDraws:
        return self._draw(count, rng)[1]

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Array, ProposedDraws]:
        size, nu = len(self.centre), _DEGREES_OF_FREEDOM
        t = rng.normal(size=(count, size)) * np.sqrt(nu / rng.chisquare(nu, (count, 1)))
        points = self.centre + t @ self.root.T
        values, parameters = self.density.at(points)
        log_ratios = values + (nu + size) / 2 * np.log1p(np.sum(t**2, axis=1) / nu)
        return points, ProposedDraws(parameters, log_ratios)
