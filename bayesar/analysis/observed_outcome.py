"""Each observed outcome's density given the other observed ones, under normal errors.

In the notation of `estimation.observed`, the observed outcomes have the precision B' P B / sigma^2,
and g of `outcome` is B' P e / sigma^2. Both are smooth in rho and lam, so they are interpolated
over the draws' range. The precision's diagonal is that of B' B, less the diagonal of B' (I - P) B,
which at large n is estimated from random probes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesar.analysis.outcome import OutcomeDistribution, normal_log_density
from bayesar.draws import Draws, as_vectors, count_of, in_blocks
from bayesar.errors import warn
from bayesar.estimation.projection import MissingOutcomes
from bayesar.linalg import DENSE_LIMIT, Array
from bayesar.linalg.box import Box, Interpolant
from bayesar.linalg.probes import random_signs, unit_blocks, unit_vectors
from bayesar.linalg.qr import r_factor

_TOLERANCE = 1e-5
_PROBE_BLOCKS, _PROBES_AT_ONCE = 16, 16


@dataclass(frozen=True)
class ObservedOutcome(OutcomeDistribution):
    def _probes(self) -> Iterator[Array]:
        """Yield blocks of columns whose outer products sum to the identity, or do so on average."""
        n, count = self.problem.n, _PROBE_BLOCKS * _PROBES_AT_ONCE
        if n <= DENSE_LIMIT:
            return (unit_vectors(n, units) for units in unit_blocks(n))
        return (random_signs(n, _PROBES_AT_ONCE, k) / count**0.5 for k in range(_PROBE_BLOCKS))

    def _weights(self, v: Draws) -> Array:
        """Return (-beta, -rho, 1) / sigma, with a row for each draw."""
        rho, ones = v.get("rho", np.zeros(count_of(v))), np.ones(count_of(v))
        return np.column_stack([*(-v[k] for k in self.labels), -rho, ones]) / v["sigma"][:, None]

    @cached_property
    def _directions(self) -> Array:
        """Rows that the draws' weights are combinations of, and which give errors of like size."""
        weights = self._weights(self.draws)
        lengths = np.linalg.norm(weights, axis=0)
        R = r_factor([np.vstack([weights, 1e-12 * np.diag(np.where(lengths > 0, lengths, 1))])])
        return R / np.sqrt(len(weights))

    @cached_property
    def _table(self) -> Interpolant:
        problem, outcomes = self.problem, MissingOutcomes(self.problem)
        seen = problem.observed

        def exact(spatial: tuple[float, ...]) -> Array:
            v = {k: np.array([x]) for k, x in zip(problem.engines, spatial, strict=True)}
            projection = outcomes.projection(spatial)
            residuals = projection.residual(outcomes.filtered(spatial) @ self._directions.T)
            diagonal = self.B.squares(v, np.ones((1, 1)))[:, 0]
            for probes in self._probes():
                explained = self.B.transposed(v, projection.columns @ projection.fit(probes))
                diagonal -= np.einsum("ik,ik->i", explained, explained)
            return np.append(self.B.transposed(v, residuals)[seen].T, diagonal[seen])

        domains = [engine.domain for engine in problem.engines.values()]
        box = Box.around(domains, as_vectors(list(problem.engines), self.draws))
        return Interpolant.converged(exact, box, _TOLERANCE, "Conditional variances")

    def conditionals(self) -> Iterator[Array]:
        table, n = self._table, self.problem.n_observed
        if table.error > 100 * _TOLERANCE:
            warn(f"Interpolation leaves about {table.error:.1g} of error in a conditional density.")
        in_g, in_precision = table.coefficients[:, :-n].reshape(-1, n), table.coefficients[:, -n:]
        for v in in_blocks(self.draws, max(n, len(in_g)), "Conditional densities"):
            basis = table.basis(as_vectors(list(self.problem.engines), v))
            shares = np.linalg.solve(self._directions.T, self._weights(v).T).T
            g = (basis[:, :, None] * shares[:, None]).reshape(len(basis), -1) @ in_g
            precision = np.maximum(basis @ in_precision, 1e-12)
            yield normal_log_density(g.T, precision.T) - np.log(v["sigma"])

    @property
    def notes(self) -> list[str]:
        if self.problem.n <= DENSE_LIMIT:
            return []
        error = np.sqrt(2 / (_PROBE_BLOCKS * _PROBES_AT_ONCE))
        return [
            f"Probes estimate, to about {error:.0%}, what the missing outcomes take from each "
            "unit's conditional precision."
        ]
