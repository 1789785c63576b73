"""The outcome's distribution given the endogenous covariates, which say something of its errors.

For each covariate let d = x - phi W x - H pi. Then d = (c + spillover W) e plus an error that is
independent of e, where c is the slope of v on e. So given the d's, e is normal with the sparse
precision

    a_0 D + a_1 (D W + W'D) + a_2 W'D W,

where D holds any case weights.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.draws import Draws, as_vectors
from bayesar.linalg import Array
from bayesar.linalg.conjugate import conjugate_gradients
from bayesar.variants.endogenous.first_stage import FirstStage, correlation_root


@dataclass(frozen=True)
class OutcomeGivenFirstStage(OutcomeDistribution):
    """Its errors are e less its mean given the covariates."""

    first_stage: FirstStage

    cost: ClassVar[int] = 10

    def errors(self, v: Draws) -> Array:
        return super().errors(v) - self.covariance(v).mean()

    def covariance(self, v: Draws) -> "_GivenCovariates":
        return _GivenCovariates(self, v)

    def standardised(self, errors: Array) -> Array:
        scaled = self.with_equal_variances(errors)
        return scaled / scaled.std()

    @cached_property
    def case_weights(self) -> Array:
        weights = self.problem.weights
        return np.ones((self.problem.n, 1)) if weights is None else weights[:, None]

    @cached_property
    def column_products(self) -> Array:
        """The diagonal that each term of the precision gives with each pair of B's parts."""
        W, D = self.problem.engine.network.W, sparse.diags_array(self.case_weights[:, 0])
        own, lagged = self.B.parts, [W @ part for part in self.B.parts]
        pairs = (own, own), (own, lagged), (lagged, lagged)
        return np.array([[[a.multiply(D @ b).sum(axis=0) for b in B] for a in A] for A, B in pairs])


class _GivenCovariates:
    def __init__(self, outcome: OutcomeGivenFirstStage, v: Draws) -> None:
        first, self.outcome, self.v, sigma = outcome.first_stage, outcome, v, v["sigma"]
        self.network, self.D = outcome.problem.engine.network, outcome.case_weights
        labels = first.parts["corr"] + first.parts["partial_corr"]
        rows = correlation_root([v[label] for label in labels], len(first.names))[1:]
        root = np.array([np.broadcast_arrays(*row, sigma)[:-1] for row in rows]).transpose(2, 0, 1)
        root = root * as_vectors(first.parts["tau"], v)[:, :, None]
        spillovers = (
            as_vectors(first.parts["spillover"], v) if first.Wx is not None else 0 * root[..., 0]
        )
        # Each array is (draw, covariate), for combinations of the covariates with standard errors.
        self.whitening = np.linalg.inv(root[..., 1:])
        self.own, self.lagged = (
            np.einsum("djk,dk->dj", self.whitening, slopes)
            for slopes in (root[..., 0] / sigma[:, None], spillovers)
        )
        products = self.own**2, self.own * self.lagged, self.lagged**2
        self.a = np.sum(products, axis=2) + np.outer([1, 0, 0], sigma**-2)

    def solve(self, E: Array) -> Array:
        lag = self.network.W @ E
        return self.D * (self.a[0] * E + self.a[1] * lag) + self.network.transpose @ (
            self.D * (self.a[1] * E + self.a[2] * lag)
        )

    def _from(self, shocks: Array, more: Array | float = 0.0) -> Array:
        """Return the mean of e given the standardised d's, an array (covariate, unit, draw)."""
        own, lagged = (
            np.einsum("jid,dj->id", shocks, slopes) * self.D for slopes in (self.own, self.lagged)
        )
        found = conjugate_gradients(
            self.solve, self.D * self.a[0], own + self.network.transpose @ lagged + more, 1e-9
        )
        assert found is not None  # The precision is at least D / sigma^2.
        return found

    def mean(self) -> Array:
        return self._from(
            np.einsum("djk,kid->jid", self.whitening, self.outcome.first_stage.errors(self.v))
        )

    def draw(self, rng: np.random.Generator) -> Array:
        z = rng.normal(size=(self.own.shape[1] + 1, len(self.D), len(self.own))) / np.sqrt(self.D)
        return self._from(z[1:], self.D * z[0] / self.v["sigma"])

    def diagonal(self) -> Array:
        weights, a = self.outcome.B.weights(self.v), self.a * [[1], [2], [1]]
        return np.einsum(
            "kabi,kd,ad,bd->id", self.outcome.column_products, a, weights, weights, optimize=True
        )
