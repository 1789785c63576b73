"""Run averaged stochastic gradient descent (SGD) with an online perturbation bootstrap.

See Luan, "Parameter estimation and inference of spatial autoregressive model by stochastic gradient
descent", section 2.3.4. Path 0 takes the step k^(-3/4) H^-1 s_k(theta), where s_k is the k-th
unit's score and H is the mean negative Jacobian of the scores so far. The estimate is that path's
average. Each other path is a bootstrap replicate that weights every score by 0 or 2 at random, so
their averages vary as the estimate would if the scores were independent.

The start solves a small pilot sample's equations exactly. Scores are linearised about the running
average, because the iterates vary far more than it does and nonlinearity would turn that into bias.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesar.errors import InputError
from bayesar.estimation.equations import ScoreTerms
from bayesar.linalg import Array

#: Maps the indices of some units, and the point to linearise about, to those units' terms.
TermsAt = Callable[[Array, Array], ScoreTerms]

_DECAY = 0.75
_LONGEST_PILOT, _LONGEST_CHUNK, _CHUNK_ENTRIES = 2000, 4096, 2_000_000


def pilot_first(Q: Array, parameters: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the pilot sample, and the remaining units in a random order.

    The pilot favours units of high leverage, so that it includes rare factor levels. Q holds the
    covariates in working coordinates.
    """
    n = len(Q)
    size = min(n, max(min(n // 10, _LONGEST_PILOT), 25 * parameters))
    order = np.argsort(rng.exponential(size=n) / (Q.shape[1] + 1 + np.sum(Q**2, axis=1)))
    return order[:size], rng.permutation(order[size:])


@dataclass
class Descent:
    """The state of SGD. `theta` and `total` have a column per path, and nothing grows with n."""

    theta: Array
    total: Array
    #: The summed scores are about balance - curvature @ theta.
    curvature: Array
    balance: Array
    count: int
    rng: np.random.Generator

    @staticmethod
    def start(
        terms: ScoreTerms, theta: Array, replicates: int, rng: np.random.Generator
    ) -> "Descent":
        """Initialise the paths from pilot units whose estimating equations `theta` solves."""
        scores = terms.scores(theta, fitted=True)
        changes = scores.T @ (_weights(len(scores), replicates, rng) - 1.0)
        jacobian = terms.curvature(terms.shrunken_densities(theta))
        paths = theta[:, None] + np.linalg.solve(jacobian, changes)
        # The steps need only a rough curvature, and one density for all units keeps it stable.
        curvature = terms.curvature(terms.densities(theta).mean(axis=0))
        return Descent(paths, len(scores) * paths, curvature, curvature @ theta, len(scores), rng)

    @property
    def averages(self) -> Array:
        return self.total / self.count

    @property
    def solution(self) -> Array:
        """The root of the linearised equations so far, to which the average should converge."""
        return np.linalg.solve(self.curvature, self.balance)

    def take(self, terms_at: TermsAt, units: Array) -> None:
        """Take one SGD step for each of these units, in order."""
        from bayesar.estimation.descent_kernel import TERMS, run

        longest = int(np.clip(_CHUNK_ENTRIES // max(self.theta.shape), 200, _LONGEST_CHUNK))
        while len(units):
            size = min(self.count // 2, longest) + 1
            # Avoid a last chunk that is too short to estimate the residual density.
            chunk, units = np.split(units, [size if len(units) > 1.5 * size else len(units)])
            anchor = self.averages[:, 0]
            terms = terms_at(chunk, anchor)
            slopes = terms.densities(anchor).mean(axis=0)
            curvature = terms.curvature(slopes)
            self.curvature += curvature
            self.balance += terms.scores(anchor).sum(axis=0) + curvature @ anchor
            inverse = np.linalg.inv(self.curvature / (self.count + len(chunk)))
            directions = np.tensordot(terms.directions, inverse.T, 1)

            # A unit of high leverage gets a shorter step, or it would overshoot.
            leverage = np.abs(np.einsum("irk,irk->ir", directions, terms.rows[..., :-1])) @ slopes
            steps = (self.count + 1.0 + np.arange(len(chunk))) ** -_DECAY
            steps = np.minimum(steps, 0.5 / np.maximum(leverage, 1e-300))
            weights = _weights(len(chunk), self.theta.shape[1] - 1, self.rng)
            tau = -1.0 if terms.tau is None else terms.tau
            padding = (0, 0), (0, TERMS - terms.rows.shape[1]), (0, 0)
            directions, rows = np.pad(directions, padding), np.pad(terms.rows, padding)
            run(self.theta, self.total, directions, rows, weights, steps, tau)
            self.count += len(chunk)
            if not np.isfinite(self.total).all():
                raise InputError(
                    f"SGD diverged within {self.count:,} units. Look for wild values in the data, "
                    "or use an exact method."
                )


def _weights(units: int, replicates: int, rng: np.random.Generator) -> Array:
    bits = rng.integers(256, size=(units, replicates // 8 + 1), dtype=np.uint8)
    weights = 2 * np.unpackbits(bits, axis=1, count=replicates + 1)
    weights[:, 0] = 1
    return weights
