"""The joint likelihood of the observed and the missing outcomes, under Student's t errors.

The missing outcomes cannot be integrated out in closed form, so they are sampled. In the notation
of `estimation.projection`, their change d from the values that stand in for them is written as

    d = offset + slopes (theta - theta_0) + sigma B_mm^-1 z,

where theta is (beta, rho, lam), and B_mm is the missing units' block of B at an estimate theta_0.
The latent values z are then nearly independent of each other and of the parameters.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, ClassVar

import numpy as np
from scipy import sparse, stats
from scipy.sparse import linalg as spla

from bayesar.estimation.projection import MissingOutcomes, Projection, filter_weights
from bayesar.linalg import Array
from bayesar.linalg.logdet import LogDetEngine
from bayesar.linalg.parallel import with_progress
from bayesar.sampling.density import Likelihood, LinearErrors
from bayesar.variants.student.density import student_terms

_SWEEPS_FOR_A_DRAW = 4


def linear_errors(outcomes: MissingOutcomes) -> LinearErrors:
    problem = outcomes.problem
    Z, M = problem.Z, problem.M
    return LinearErrors.of(problem.engines, Z, None if M is None else M @ Z)


def gibbs(
    outcomes: MissingOutcomes, errors: Array, x: Array, change: Array, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield draws of d at the parameters x, from this start, each with its conditional mean.

    A t error is normal given its variance. `errors` are those at x when d is zero.
    """
    columns, (nu, sigma) = outcomes.columns(tuple(x[outcomes.problem.p : -2])), x[-2:]
    while True:
        spread = nu * sigma**2 + (errors + columns @ change) ** 2
        roots = np.sqrt(rng.chisquare(nu + 1, len(errors)) / spread)
        weighted = Projection.of(sparse.diags_array(roots) @ columns)
        mean, noise = weighted.fit(
            np.column_stack([-roots * errors, rng.normal(size=len(roots))])
        ).T
        yield (change := mean + noise), mean


@dataclass(frozen=True)
class AugmentedLikelihood(Likelihood):
    """The last two parameters are nu and sigma, and z follows them."""

    engines: Mapping[str, LogDetEngine]
    outcomes: MissingOutcomes
    errors: LinearErrors
    #: The parameters at theta_0.
    estimate: Array
    offset: Array

    is_simulated: ClassVar[bool] = True

    def __getstate__(self) -> dict[str, Any]:
        """Copy it without its factorisation, which SciPy cannot pickle."""
        return {name: value for name, value in vars(self).items() if name != "_factor"}

    @cached_property
    def _columns(self) -> Any:
        return self.outcomes.columns(tuple(self.estimate[self.outcomes.problem.p : -2]))

    @cached_property
    def _block(self) -> sparse.csc_array:
        return sparse.csc_array(self._columns[self.outcomes.units])

    @cached_property
    def _factor(self) -> tuple[spla.SuperLU, float]:
        lu = spla.splu(self._block)
        return lu, float(np.log(np.abs(lu.U.diagonal())).sum())

    @cached_property
    def _slopes(self) -> Array:
        """How the conditional mean of d moves with theta, under normal errors."""
        complete, x = self.outcomes.completed(self.offset), self.estimate
        spatial = dict(zip(self.engines, x[complete.p : -2], strict=True))
        regressors = complete.Z[:, : -1 if "rho" in spatial else -2]
        columns = [complete.filter(spatial.get("lam", 0.0), regressors)]
        if complete.M is not None:
            columns.append(
                complete.M @ complete.disturbances(spatial.get("rho", 0), x[: complete.p])
            )
        return Projection.of(self._columns).fit(np.column_stack(columns))

    @cached_property
    def _parts(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        stacked = sparse.vstack([sparse.csr_array(part) for part in self.outcomes.parts], "csr")
        return stacked, stacked.T.tocsr()

    def _mean(self, x: Array) -> Array:
        return self.offset + self._slopes.dot(x[:-2] - self.estimate[:-2])

    def latents_for(self, x: Array, change: Array) -> Array:
        """Return the z that gives this d."""
        return self._block @ (change - self._mean(x)) / x[-1]

    def __call__(self, values: Array) -> tuple[float, Array]:
        size, p, (lu, logdet) = len(self.estimate), self.outcomes.problem.p, self._factor
        x, z, (stacked, transposed) = values[:size], values[size:], self._parts
        spatial, sigma, noise = x[p:-2].tolist(), x[-1], lu.solve(z)
        (errors, pullback), weights = self.errors(x), np.array(filter_weights(spatial))
        images = (stacked @ (self._mean(x) + sigma * noise)).reshape(len(weights), -1)
        value, slopes, in_nu, in_sigma = student_terms(errors + weights.dot(images), x[-2], sigma)

        gradient, in_weights = pullback(slopes), images.dot(slopes)
        gradient[p:-2] -= in_weights[1 : 1 + len(spatial)]
        if len(spatial) == 2:
            gradient[p:-2] += in_weights[3] * x[p:-2][::-1]
        in_change = transposed @ np.outer(weights, slopes).ravel()
        gradient[:-2] += in_change.dot(self._slopes)
        gradient[-2:] = in_nu, in_sigma + in_change.dot(noise) + len(z) / sigma
        value += len(z) * np.log(sigma) - logdet
        return value, np.concatenate([gradient, sigma * lu.solve(in_change, "T")])

    @cached_property
    def _proposal(self) -> Any:
        """A distribution near that of z. Each observed neighbour narrows it a little."""
        seen = self.outcomes.problem.observed
        scales = (1 + (self._columns[seen] ** 2).sum(axis=0)) ** -0.5
        return stats.t(self.estimate[-2], scale=scales)

    def log_weight(self, x: Array, z: Array) -> float:
        return self(np.append(x, z))[0] - float(self._proposal.logpdf(z).sum())

    def at(self, parameters: Array) -> Array:
        """Return importance weights, on the log scale, each with a draw of z from the proposal."""
        rng = np.random.default_rng(0)
        return np.array(
            [self.log_weight(x, self._proposal.rvs(random_state=rng)) for x in parameters]
        )

    def at_draws(self, parameters: Array) -> Array:
        """Return the same, each with a draw of z from its posterior given those parameters."""
        rng, z, values = np.random.default_rng(1), np.zeros(len(self.offset)), []
        for k, x in enumerate(with_progress(parameters, "Drawing the missing outcomes")):
            start = self._mean(x) + x[-1] * self._factor[0].solve(z)
            chain = gibbs(self.outcomes, self.errors(x)[0], x, start, rng)
            z = self.latents_for(
                x, next(islice(chain, _SWEEPS_FOR_A_DRAW - 1 if k else 50, None))[0]
            )
            values.append(self.log_weight(x, z))
        return np.array(values)


@dataclass(frozen=True)
class AveragedLikelihood(Likelihood):
    """The mean of the joint log-likelihood over draws of z, which an EM step maximises."""

    engines: Mapping[str, LogDetEngine]
    joint: AugmentedLikelihood
    latents: Sequence[Array]

    def each(self, x: Array) -> tuple[Array, Array]:
        """Return the value at each draw, and a row for each with the gradient in the parameters."""
        values, gradients = np.empty(len(self.latents)), np.empty((len(self.latents), len(x)))
        for k, z in enumerate(self.latents):
            values[k], gradient = self.joint(np.append(x, z))
            gradients[k] = gradient[: len(x)]
        return values, gradients

    def __call__(self, x: Array) -> tuple[float, Array]:
        values, gradients = self.each(x)
        return float(values.mean()), gradients.mean(axis=0)
