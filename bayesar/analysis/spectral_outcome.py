"""Normal outcomes whose errors' covariance is a function of A = (W + W') / 2.

Conditioning needs the diagonal of the outcome's precision matrix. For small n that comes from A's
eigenvectors. For large n, every draw's function is close to a combination of a few draws'
functions, and coloured probes give those few diagonals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.polynomial.chebyshev import chebpts2
from scipy import linalg

from bayesar.analysis.outcome import Covariance, OutcomeDistribution
from bayesar.draws import Draws, count_of, subset
from bayesar.errors import warn
from bayesar.linalg import Array
from bayesar.linalg.fill import require_memory
from bayesar.linalg.spectral import Eigen, Spectral

_GRID, _SPANNED, _PROBED = 300, 1e-5, 1e-3


@dataclass(frozen=True)
class SpectralCovariance:
    outcome: "SpectralOutcome"
    v: Draws

    def solve(self, E: Array) -> Array:
        return self.outcome.spectral.apply_each(lambda x: 1 / self.outcome.variances(self.v, x), E)

    def draw(self, rng: np.random.Generator) -> Array:
        z = rng.normal(size=(self.outcome.problem.n, count_of(self.v)))
        return self.outcome.spectral.apply_each(
            lambda x: np.sqrt(self.outcome.variances(self.v, x)), z
        )

    def diagonal(self) -> Array:
        nodes, combine, (own, crossed, lagged), _ = self.outcome.diagonals
        shares, rho = combine(1 / self.outcome.variances(self.v, nodes)), self.v["rho"]
        return own @ shares - crossed @ (2 * rho * shares) + lagged @ (rho**2 * shares)


@dataclass(frozen=True)
class SpectralOutcome(OutcomeDistribution):
    spectral: Spectral

    cost: ClassVar[int] = 10

    def variances(self, v: Draws, x: Array) -> Array:
        """Return the errors' variance along an eigenvector, with a row for each eigenvalue x."""
        raise NotImplementedError

    def covariance(self, v: Draws) -> Covariance:
        return SpectralCovariance(self, v)

    @property
    def grid(self) -> Array:
        return np.interp(chebpts2(_GRID), [-1, 1], self.spectral.interval)

    @cached_property
    def diagonals(self) -> tuple[Array, Callable[[Array], Array], Array, float]:
        """What the precision's diagonal is computed from, as a combination of some matrices F.

        These are the nodes; a map from a function at the nodes to the weights of the F; the
        diagonals of F, F W and W'F W, each as an array (unit, F); and their relative error.
        """
        network = self.problem.engines["rho"].network
        if isinstance(self.spectral, Eigen):
            purpose = f"Conditioning {network.n:,} units on their eigenvectors"
            require_memory(56 * network.n**2, purpose, "Fit again with logdet='auto'.")
            nodes, U = self.spectral.pairs
            lagged = network.transpose @ U
            return nodes, np.asarray, np.array([U**2, U * lagged, lagged**2]), 0.0
        from bayesar.linalg.colouring import estimate_diagonals

        functions = 1 / self.variances(self.draws, self.grid)
        typical = np.median(functions, axis=1, keepdims=True)
        R, order = linalg.qr(functions / typical, mode="r", pivoting=True)
        picked = order[: np.sum(np.abs(np.diag(R)) > _SPANNED * abs(R[0, 0]))]
        few, inverse = subset(self.draws, picked), np.linalg.pinv(functions[:, picked] / typical)

        def products(Z: Array) -> Array:
            both = np.hstack([Z, network.W @ Z])
            images = self.spectral.apply(lambda x: 1 / self.variances(few, x), both, 1e-9)
            own, lagged = zip(*(np.hsplit(image, 2) for image in images), strict=True)
            images = [*own, *lagged, *(network.transpose @ image for image in lagged)]
            return np.array([np.einsum("ij,ij->i", Z, image) for image in images])

        found, error = estimate_diagonals(products, self.spectral.network.W, _PROBED)
        if error > 10 * _PROBED:
            warn(f"Probes leave {error:.1%} of error in each unit's conditional variance.")
        return (
            self.grid,
            lambda f: inverse @ (f / typical),
            found.reshape(3, len(picked), -1).mT,
            error,
        )

    @property
    def notes(self) -> list[str]:
        error = self.diagonals[-1]
        return [f"Probes leave about {error:.1g} of relative error in a variance."] * (error > 0)
