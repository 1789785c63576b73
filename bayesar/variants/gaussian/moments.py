"""Evaluate the moments of the root estimator and the MME, and their derivatives.

They are (3.8) of Jin and Lee (cited in `root`): the likelihood's scores with their matrices held
fixed. In the notation of `estimation.sandwich`, and with the G and T of `estimation.multipliers`
centred, they are

    rho:  e'Ge + mu'e        lam:  e'Te        beta:  Q'e.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayesar.estimation.multipliers import ScoreMatrices
from bayesar.estimation.problem import Point, Problem
from bayesar.estimation.sandwich import Standardised
from bayesar.linalg import Array
from bayesar.variants.gaussian.quadratic import Diagonal, diagonal, is_exact

_FEWEST_PROBES = 8
_MOST_ENTRIES = 128_000_000  # n times the number of probes.

#: The largest SD, in standard errors, of the noise that estimated diagonals may add to an estimate.
TOLERANCE = 0.025


@dataclass(frozen=True)
class Moments:
    problem: Problem
    point: Point
    order: int | None
    robust: bool
    seed: int
    probes: int = _FEWEST_PROBES

    @cached_property
    def at(self) -> Standardised:
        return Standardised(self.problem, self.point)

    @cached_property
    def multipliers(self) -> ScoreMatrices:
        return ScoreMatrices(self.problem, self.point, self.order)

    @cached_property
    def diagonals(self) -> dict[str, Diagonal]:
        weights = self.at.e**2 if self.robust else np.ones(self.problem.n)
        terms = np.arange(4 if self.order is None else min(4, self.order + 1))
        return {
            name: diagonal(
                partial(self.multipliers.times, name),
                inverse.network,
                inverse.rho**terms,
                weights,
                self.probes,
                self.seed,
            )
            for name, inverse in self.multipliers.inverses.items()
        }

    def centred(self, name: str, V: Array) -> Array:
        """Multiply V by G's or T's symmetric part, with zero trace (zero diagonal if robust)."""
        centre = self.diagonals[name].values
        return (
            self.multipliers.symmetric(name, V)
            - (centre[:, None] if self.robust else centre.mean()) * V
        )

    @cached_property
    def _directions(self) -> Array:
        """e and its negative derivative in each spatial parameter, with beta refitted for rho."""
        Q, slopes = self.at.Q, self.at.slopes[:, : len(self.problem.engines)]
        follows = [name == "rho" for name in self.problem.engines]
        return np.column_stack([self.at.e, slopes - Q @ (Q.T @ slopes) * follows])

    @cached_property
    def _images(self) -> list[Array]:
        return [self.centred(name, self._directions) for name in self.problem.engines]

    def _padded(self, quadratic: list) -> Array:
        """Append zeros for the linear moments to values for the quadratic ones."""
        return np.array(quadratic + [0 * quadratic[0]] * self.problem.p)

    @cached_property
    def _linear(self) -> Array:
        """The vector b of each moment's linear term b'e, a column per moment."""
        spatial = [self.multipliers.mean_lag * (name == "rho") for name in self.problem.engines]
        return np.column_stack([*spatial, self.at.Q])

    @cached_property
    def values(self) -> Array:
        e = self.at.e
        return self._linear.T @ e + self._padded([e @ image[:, 0] for image in self._images])

    @cached_property
    def slopes(self) -> Array:
        """The negative Jacobian, which estimates Theorem 2's Gamma with no further solves."""
        quadratic = self._padded([2 * image[:, 0] for image in self._images])
        return (self._linear.T + quadratic) @ self.at.slopes

    @cached_property
    def inverse_slopes(self) -> Array:
        """The pseudo-inverse of `slopes`, computed with the weights' scale divided out."""
        radii = [engine.network.radius for engine in self.problem.engines.values()]
        units = np.append(np.multiply(radii, np.sqrt(self.problem.n)), np.ones(self.problem.p))
        return np.linalg.pinv(self.slopes / np.outer(units, units)) / np.outer(units, units)

    def curvature(self, k: int) -> Array:
        """Return each moment's coefficient on the square of a step in spatial parameter k."""
        direction = self._directions[:, k + 1]
        return self._padded([direction @ image[:, k + 1] for image in self._images])

    @cached_property
    def shift(self) -> float:
        """The SD of the Monte Carlo noise in the estimate, in standard errors."""
        sums = np.array([diagonal.sums for diagonal in self.diagonals.values()])
        noise = sums - sums.mean(axis=1, keepdims=True)
        k, batches = noise.shape
        # The inverse of `slopes` approximates the estimate's covariance well enough here.
        distances = np.sum(noise * (self.inverse_slopes[:k, :k] @ noise), axis=0)
        return float(np.sqrt(np.abs(distances).sum() / (batches * (batches - 1))))

    def accurate(self) -> "Moments":
        """Return a copy with enough probes to meet the tolerance, or as many as are affordable."""
        n, most = self.problem.n, max(_MOST_ENTRIES // self.problem.n, _FEWEST_PROBES)
        if is_exact(n, self.probes) or self.shift <= TOLERANCE or self.probes >= most:
            return self
        # On a map, coloured probes gain far more than their number, so take limited steps.
        step = max(4 * self.probes, 256)
        needed = int(min(1.5 * self.probes * (self.shift / TOLERANCE) ** 2, step, most))
        return replace(self, probes=needed).accurate()

    def for_covariance(self, point: Point) -> "Moments":
        """Move to the final estimate, with fewer probes: their noise hardly affects an SE."""
        return replace(self, point=point, probes=min(self.probes, 128 if self.robust else 8))

    def covariance(self) -> tuple[Array, float]:
        """Return the covariance of Theorem 2, Gamma^-1 (Omega + Delta) Gamma^-T, and its error."""
        names, k = list(self.problem.engines), len(self.problem.engines)
        inverse = np.linalg.inv(self.slopes)
        influence = self.at.with_variance(
            np.pad(np.hstack([inverse[:, :k], inverse]), ((0, 0), (0, 1)))
        )
        return self.at.covariance(
            lambda Z: [self.centred(name, Z) for name in names],
            self._linear,
            lambda _: influence,
            "heteroskedastic" if self.robust else "iid",
            self.seed,
        )

    def remarks(self) -> tuple[list[str], list[str]]:
        """Return notes and warnings on the Monte Carlo error."""
        text = f"Estimated diagonals add noise of about {self.shift:.1g} SE to the estimate."
        return ([], [text]) if self.shift > 4 * TOLERANCE else ([text] if self.shift else [], [])
