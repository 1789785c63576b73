"""Evaluate traces and quadratic forms of functions of A = (W + W') / 2 by quadrature.

For given columns Z, both are sums over nodes:

    tr f(A) = sum_j weights_j f(nodes_j),        Z'f(A)Z = sum_j f(row_nodes_j) rows_j rows_j'.

For small n the nodes are the eigenvalues, and both are exact. For large n they come from Lanczos
quadrature: on Z for the forms, and on random signs for the trace, whose weights are then adjusted
to give the low-order traces exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import sparse, special

from bayesar.linalg import DENSE_LIMIT, Array, chebyshev, lanczos
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.logdet import LogDetEngine
from bayesar.linalg.network import Network
from bayesar.linalg.parallel import all_blas_threads, run_all
from bayesar.linalg.probes import random_signs

#: How far quadrature error may move a fit, in posterior SDs, and a tighter target used if cheap.
TOLERANCE, _TARGET = 0.1, 0.03
_CHEAP_SECONDS, _MOST_SECONDS = 3.0, 150.0  # Nominal seconds for the probes.
_BLOCK, _MOST_PROBES = 16, 8192
_FEWEST_STEPS, _MOST_STEPS, _MOST_ROWS = 16, 400, 3000
_PROBES_FOR_ERROR, _CONFIDENCE = 64, 0.99


@dataclass(frozen=True)
class Integrand:
    """The terms of a log-likelihood that involve A's spectrum, at typical parameter values."""

    #: Maps nodes to each eigenvalue's term of the trace, with shape (node, parameter point).
    trace: Callable[[Array], Array]
    #: Maps `row_nodes` and `rows` to the quadratic form in the data, at each parameter point.
    forms: Callable[[Array, Array], Array]
    #: The spread of the parameter points, in posterior SDs.
    spread: float = 1.0


def symmetric_part(network: Network) -> Network:
    if "symmetric part" not in network.memo:
        network.memo["symmetric part"] = Network(((network.W + network.transpose) / 2).tocsr())
    return network.memo["symmetric part"]


def spectral_for(engine: LogDetEngine, Z: Array, degree: int = 0) -> "Spectral":
    """Choose `Eigen` or `Lanczos` by size, unless the engine's method is "eigen" or "trace".

    The rule has enough nodes to distinguish polynomials of the given degree.
    """
    network = symmetric_part(engine.network)
    small = engine.method != "trace" and network.n <= DENSE_LIMIT
    if small or engine.method == "eigen":
        return Eigen(network, Z)
    return Lanczos(network, Z, max(_FEWEST_STEPS, 2 * degree))


@dataclass(frozen=True)
class Eigen:
    """Exact spectral sums, from a dense eigendecomposition."""

    network: Network
    Z: Array

    @property
    def pairs(self) -> tuple[Array, Array]:
        if "eigenpairs" not in self.network.memo:
            with all_blas_threads():
                self.network.memo["eigenpairs"] = np.linalg.eigh(self.network.W.toarray())
        return self.network.memo["eigenpairs"]

    @property
    def interval(self) -> tuple[float, float]:
        return float(self.pairs[0][0]), float(self.pairs[0][-1])

    @property
    def rule(self) -> tuple[Array, Array]:
        """The nodes and weights of the quadrature rule for traces."""
        return self.pairs[0], np.ones(self.network.n)

    @property
    def density(self) -> tuple[Array, Array]:
        """A rule with enough nodes to plot the density of the eigenvalues."""
        return self.rule

    @cached_property
    def forms(self) -> tuple[Array, Array]:
        """The `row_nodes` and `rows` that give the quadratic forms Z'f(A)Z."""
        return self.pairs[0], self.pairs[1].T @ self.Z

    def apply(self, functions: Callable[[Array], Array], V: Array, _: float = 0.0) -> list[Array]:
        """Return f(A) V for each column f of `functions`."""
        values, vectors = self.pairs
        rotated = vectors.T @ V
        return [vectors @ (rotated.T * f).T for f in functions(values).T]

    def apply_each(self, functions: Callable[[Array], Array], V: Array) -> Array:
        """Return f_j(A) v_j, pairing column j of `functions` with column j of V."""
        values, vectors = self.pairs
        return vectors @ (functions(values) * (vectors.T @ V))

    def accuracy(self, integrand: Integrand) -> Accuracy | None:
        return None

    def improved(self, integrand: Integrand) -> "Eigen":
        return self


@dataclass(frozen=True)
class Lanczos:
    """Approximate spectral sums, by stochastic Lanczos quadrature. See `Eigen` for the methods."""

    network: Network
    Z: Array
    steps: int = _FEWEST_STEPS
    probes: int = _BLOCK

    @property
    def _A(self) -> sparse.csr_array:
        return self.network.W

    @property
    def interval(self) -> tuple[float, float]:
        if "ends" not in self.network.memo:
            self.network.memo["ends"] = lanczos.ends(self._A)
        return self.network.memo["ends"]

    @property
    def _fewer_steps(self) -> int:
        return self.steps * 3 // 4

    @cached_property
    def _bands(self) -> Array:
        known, blocks = self.network.memo.setdefault("bands", {}), range(self.probes // _BLOCK)
        wanted = [b for b in blocks if b not in known or known[b].shape[-1] < self.steps]

        def sweep(block: int) -> Array:
            signs = random_signs(self.network.n, _BLOCK, 3, block)
            return lanczos.recurrences(self._A, signs, self.steps)

        results = run_all(sweep, wanted, "Estimating the spectrum", self._A.nnz > 100_000)
        known.update(zip(wanted, results, strict=True))
        return np.concatenate([known[b][..., : self.steps] for b in blocks], axis=1)

    @cached_property
    def _probe_rules(self) -> tuple[Array, Array]:
        nodes, shares = lanczos.gauss_rules(self._bands)
        return nodes.clip(*self.interval), shares * self.network.n

    @property
    def _traces(self) -> Array:
        if "chebyshev traces" not in self.network.memo:
            self.network.memo["chebyshev traces"] = chebyshev.exact_traces(self._A, self.interval)
        return self.network.memo["chebyshev traces"][: self.steps - 1]

    def _polynomials(self, x: Array) -> Array:
        return chebvander(chebyshev.to_unit(x, self.interval), len(self._traces) - 1)

    @cached_property
    def pooled(self) -> tuple[Array, Array]:
        nodes, weights = (part.ravel() for part in self._probe_rules)
        nodes, weights = lanczos.condensed(nodes, weights / self.probes, self.steps)
        return nodes.clip(*self.interval), weights

    @cached_property
    def _projection(self) -> Array:
        """The matrix that maps f at the nodes to the nearest polynomial whose trace is known."""
        nodes, root = self.pooled[0], np.sqrt(self.pooled[1])
        return np.linalg.pinv(root[:, None] * self._polynomials(nodes), 1e-7) * root

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        nodes, weights = self.pooled
        shortfall = self._traces - weights @ self._polynomials(nodes)
        adjusted = weights + shortfall @ self._projection
        return nodes, adjusted * (self.network.n / adjusted.sum())

    @property
    def density(self) -> tuple[Array, Array]:
        return replace(self, steps=80, probes=_BLOCK).pooled

    @cached_property
    def _block_rules(self) -> list[tuple[Array, Array]]:
        rules = lanczos.block_rules(self._A, self.Z, [self.steps, self._fewer_steps])
        return [(nodes.clip(*self.interval), rows) for nodes, rows in rules]

    @property
    def forms(self) -> tuple[Array, Array]:
        return self._block_rules[0]

    def apply(
        self, functions: Callable[[Array], Array], V: Array, tolerance: float = 1e-12
    ) -> list[Array]:
        return chebyshev.apply(self._A, self.interval, functions, V, tolerance)

    def apply_each(self, functions: Callable[[Array], Array], V: Array) -> Array:
        coefficients, total = chebyshev.series(self.interval, functions, 1e-8), np.zeros_like(V)
        for row, term in zip(
            coefficients, chebyshev.polynomials(self._A, self.interval, V), strict=False
        ):
            total += row * term
        return total

    def errors(self, integrand: Integrand) -> tuple[Array, Array]:
        """Return the truncation error and the Monte Carlo error at each parameter point.

        The first is the change over the last quarter of the Lanczos steps. The second has a row per
        probe, scaled so that their root mean square is a 99% bound on the rule's error.
        """
        nodes, weights = self.pooled
        at_nodes = integrand.trace(nodes)
        shorter, their_weights = lanczos.condensed(nodes, weights, self._fewer_steps)
        change = weights @ at_nodes - their_weights @ integrand.trace(shorter)
        longer, fewer = (integrand.forms(*rule) for rule in self._block_rules)
        known = self._projection @ at_nodes
        remainder = np.array(
            [
                w @ (integrand.trace(x) - self._polynomials(x) @ known)
                for x, w in zip(
                    *(part[:_PROBES_FOR_ERROR] for part in self._probe_rules), strict=True
                )
            ]
        )
        quantile = special.stdtrit(len(remainder) - 1, (1 + _CONFIDENCE) / 2)
        noise = (remainder - remainder.mean(axis=0)) * quantile / np.sqrt(self.probes - 1)
        return np.array([change, longer - fewer]), noise

    def _shifts(self, integrand: Integrand) -> tuple[float, float]:
        truncation, noise = self.errors(integrand)
        shifts = np.array([truncation.std(axis=1).sum(), np.sqrt(noise.var(axis=1).mean())])
        return tuple((shifts / integrand.spread).tolist())

    def accuracy(self, integrand: Integrand) -> Accuracy | None:
        return Accuracy("lanczos", sum(self._shifts(integrand)), TOLERANCE)

    def improved(self, integrand: Integrand) -> "Lanczos":
        """Return a copy with more steps or probes, or self if accurate enough or out of budget."""
        truncation, noise = self._shifts(integrand)
        seconds = 1e-9 * self.steps * (self._A.nnz + 10 * self.network.n)
        # Each try starts afresh, so one that is slow and far from enough is followed by a leap.
        growth = 3 if truncation > 100 * _TARGET and seconds > _CHEAP_SECONDS / _BLOCK else 1.5
        steps = min(int(self.steps * growth), _MOST_STEPS, _MOST_ROWS // self.Z.shape[1])
        if truncation > _TARGET / 3 and steps > self.steps:
            return replace(self, steps=steps)
        for_target, for_tolerance = (
            self.probes * (noise / np.array([_TARGET, 0.7 * TOLERANCE])) ** 2
        )
        wanted = max(
            min(for_target, _CHEAP_SECONDS / seconds), min(for_tolerance, _MOST_SECONDS / seconds)
        )
        # A few probes overstate their own noise, so approach the number in stages.
        probes = int(min(wanted, 8 * self.probes, _MOST_PROBES)) // _BLOCK * _BLOCK
        if probes <= 1.3 * self.probes:
            return self
        better = replace(self, probes=probes)
        vars(better)["_block_rules"] = self._block_rules  # They do not depend on the probes.
        return better


Spectral = Eigen | Lanczos


def on_common_nodes(spectral: Spectral) -> tuple[Array, Array, Array]:
    """Return nodes, weights and rows with which one sum gives both the trace and the forms."""
    (nodes, weights), (row_nodes, rows) = spectral.rule, spectral.forms
    if isinstance(spectral, Eigen):
        return nodes, weights, rows
    padded = np.pad(rows, ((len(nodes), 0), (0, 0)))
    return np.append(nodes, row_nodes), np.append(weights, 0 * row_nodes), padded
