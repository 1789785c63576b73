"""Draw z given the outcomes, at each draw of the parameters.

A posterior keeps no draws of z, which at 100,000 units would take 3 GB. They are drawn again when
they are wanted. A draw starts from the normal approximation of `expectation_propagation`, which
gives z the right shape over long distances, where Gibbs sweeps are slow. Exact sweeps then mend
that approximation, whose faults are local.

The exception is a small group with no links to other units. If its outcomes agree, the spread of
its common level grows quickly with rho, and an approximation that is fitted at one rho understates
it. Sweeps move that level in about 1 / (1 - rho)^2 steps, so such groups get more of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from bayesar.draws import Draws, count_of, typical_draw
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.variants.limited.equation import Equation, Observations
from bayesar.variants.limited.expectation_propagation import Approximation
from bayesar.variants.limited.gaussian import LatentGaussian

#: A draw takes 4 to 20 sweeps. Within that range it takes enough to update 10,000 values of z.
_SWEEPS, _UPDATES_A_DRAW = (4, 20), 10_000
#: A connected component of up to 100 units gets up to 1,000 further sweeps.
_LARGEST_GROUP, _MOST_GROUP_SWEEPS = 100, 1000


@dataclass(frozen=True)
class Latents:
    problem: Problem
    labels: list[str]
    observations: Observations
    #: The normal approximation is made at a typical one of these.
    draws: Draws

    @cached_property
    def equation(self) -> Equation:
        return Equation.of(self.problem)

    def theta(self, v: Draws) -> Array:
        """Return a column of theta for each draw."""
        (name,) = self.problem.engines
        sigma = v.get("sigma", np.ones(count_of(v)))
        return np.array([*(v[label] for label in self.labels), v[name], sigma])

    @cached_property
    def approximation(self) -> Approximation:
        theta, network = self.theta(typical_draw(self.draws))[:, 0], self.problem.engine.network
        return Approximation.first(network, self.equation, self.observations, theta).converged(2e-3)

    def errors(self, v: Draws, z: Array) -> Array:
        return self.equation.errors(self.problem.engine.network, self.theta(v), z)

    def _gaussian(self, v: Draws) -> LatentGaussian:
        rho, sigma = self.theta(v)[-2:]
        return replace(self.approximation.gaussian, rho=rho, sigma=sigma)

    def draw(self, v: Draws, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return z and its errors, with a column for each draw."""
        from bayesar.variants.limited import sweep  # It imports Numba, which is slow.

        sites, gaussian, (rho, sigma) = self.approximation, self._gaussian(v), self.theta(v)[-2:]
        z = np.repeat(sites.origins[:, None], count_of(v), axis=1)
        # Noise on the errors and on the sites turns the equations of the mean into those of a draw.
        noise = rng.normal(size=(2, *z.shape))
        gradient = gaussian.transposed(sigma * noise[0] - self.errors(v, z)) / sigma**2
        gradient += sites.slopes[:, None] + np.sqrt(sites.precisions)[:, None] * noise[1]
        z += gaussian.solve(gradient, 1e-4)
        z, errors = z.T.copy(), self.errors(v, z).T.copy()
        sweeps = int(np.clip(_UPDATES_A_DRAW // self.problem.n, *_SWEEPS))
        fixed = sweep.Links.of(sites.network.transpose), *sweep.as_arrays(self.observations)
        for state in zip(z, errors, rho, sigma, strict=True):
            sweep.repeat_sweep(sweeps, *state, *fixed, rng)
        if len(self._grouped):
            self._sweep_groups(z, errors, rho, sigma, rng)
        return z.T, errors.T

    @cached_property
    def _grouped(self) -> Array:
        """The units in the network's small connected components, other than islands."""
        component = csgraph.connected_components(self.problem.engine.network.W, directed=False)[1]
        sizes = np.bincount(component)[component]
        return np.flatnonzero((sizes > 1) & (sizes <= _LARGEST_GROUP))

    def _sweep_groups(
        self, z: Array, errors: Array, rho: Array, sigma: Array, rng: np.random.Generator
    ) -> None:
        """Sweep the small components again, in place. `z` and `errors` have a row a draw."""
        from bayesar.variants.limited import sweep

        units, network, whole = self._grouped, self.problem.engine.network, self.observations
        own = Observations(whole.family, whole.y[units], whole.offset[units])
        fixed = sweep.Links.of(network.transpose[units][:, units]), *sweep.as_arrays(own)
        counts = 2 / np.maximum((1 - np.abs(rho) * network.radius) ** 2, 2 / _MOST_GROUP_SWEEPS)
        for k, count in enumerate(counts):
            state = z[k, units], errors[k, units]
            sweep.repeat_sweep(int(count), *state, rho[k], sigma[k], *fixed, rng)
            z[k, units], errors[k, units] = state

    def given_the_others(self, v: Draws, z: Array, errors: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of each z given the other units' z, and no outcome."""
        gaussian = self._gaussian(v)
        variance = 1 / gaussian.prior_diagonal
        return z - variance * gaussian.transposed(errors) / gaussian.sigma**2, variance
