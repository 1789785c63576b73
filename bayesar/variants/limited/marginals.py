"""The distribution of each unit's z given the parameters alone, at any number of draws.

With S = I - rho W, z has the mean S^-1 X beta in SAR and X beta in SEM, and the covariance
sigma^2 S^-1 S^-T. The diagonal of that, and S^-1 times any fixed columns, are smooth in rho. They
are found at a few values and interpolated. Beyond `DENSE_LIMIT` units the diagonals come from
probes.
"""

from dataclasses import dataclass

import numpy as np

from bayesar.draws import Draws, count_of
from bayesar.estimation.problem import Problem
from bayesar.linalg import DENSE_LIMIT, Array
from bayesar.linalg.box import Box, Interpolant
from bayesar.linalg.network import Network
from bayesar.linalg.solve import Resolvent

_TOLERANCE = 1e-5
#: The probes are multiplied until a unit's variance has this relative error, or they are too many.
_PROBE_ERROR, _MOST_PROBE_ENTRIES = 0.02, 30_000_000


@dataclass(frozen=True)
class Marginals:
    problem: Problem
    labels: list[str]
    #: Its outputs are columns of n values: the log variance, the diagonal of W S^-1, and in SAR
    #: S^-1 times each column of `columns`, divided by `scales`.
    interpolant: Interpolant
    #: X, and then the further columns that `of` was given.
    columns: Array
    scales: Array
    #: The root mean square relative error that probes leave in a unit's variance.
    error: float

    @staticmethod
    def of(
        problem: Problem, labels: list[str], draws: Draws, further: Array | None = None
    ) -> "Marginals":
        (name,), engine = problem.engines, problem.engine
        network, rho = engine.network, draws[name]
        columns = problem.X if further is None else np.hstack([problem.X, further])
        scales = np.abs(columns).max(axis=0, initial=0) + 1e-300
        colours, error = _colours_for(network, float(rho.mean()))

        def exact(point: tuple[float, ...]) -> Array:
            inverse = Resolvent(network, point[0])
            variances, feedback = _diagonals(inverse, colours, 0)
            if name == "lam":
                return np.log(variances)
            solved = inverse.solve(columns / scales, tolerance=1e-10)
            parts = np.vstack([feedback / network.radius, solved.T]) * _taper(problem, point[0])
            return np.append(np.log(variances), parts)

        box = Box.around([engine.domain], rho[:, None])
        interpolant = Interpolant.converged(exact, box, _TOLERANCE, "The latent variances")
        return Marginals(problem, labels, interpolant, columns, scales, error)

    def _combination(self, v: Draws, first: int, weights: Array) -> Array:
        """Combine the interpolant's columns from `first` on, by a column of weights a draw."""
        (name,), n = self.problem.engines, self.problem.n
        basis, total = self.interpolant.basis(v[name][:, None]), np.zeros((count_of(v), n))
        for polynomial, row in zip(basis.T, self.interpolant.coefficients, strict=True):
            block = row[first * n : (first + len(weights)) * n].reshape(-1, n)
            total += (weights * polynomial).T @ block
        return total.T

    def _column(self, v: Draws, position: int) -> Array:
        (name,), n = self.problem.engines, self.problem.n
        block = self.interpolant.coefficients[:, position * n : (position + 1) * n]
        return (self.interpolant.basis(v[name][:, None]) @ block).T

    def variance(self, v: Draws) -> Array:
        return np.exp(self._column(v, 0)) * v.get("sigma", 1.0) ** 2

    def mean(self, v: Draws) -> Array:
        return self.spread(v, 0, np.reshape([v[label] for label in self.labels], (-1, count_of(v))))

    def spread(self, v: Draws, first: int, weights: Array) -> Array:
        """Return a combination of `columns` from `first` on, multiplied in SAR by S^-1."""
        used = slice(first, first + len(weights))
        if "rho" not in v:
            return self.columns[:, used] @ weights
        weights = weights * self.scales[used, None] / _taper(self.problem, v["rho"])
        return self._combination(v, first + 2, weights)

    def feedback(self, v: Draws) -> Array:
        """Return the diagonal of W S^-1 in SAR. In SEM a covariate has no such feedback."""
        if "rho" not in v:
            return np.zeros((self.problem.n, 1))
        radius = self.problem.engine.network.radius
        return self._column(v, 1) * (radius / _taper(self.problem, v["rho"]))

    @property
    def notes(self) -> list[str]:
        note = (
            f"Probes leave about {self.error:.1%} of error in each latent's variance, which is as "
            "often positive as negative."
        )
        return [note] * (self.error >= 0.0005)


def _taper(problem: Problem, rho: Array | float) -> Array:
    """Return a factor that vanishes at the ends of rho's interval, where S^-1 may be infinite."""
    return 1 - problem.engine.domain.to_unit(rho) ** 2


def _diagonals(inverse: Resolvent, colours: int, seed: int) -> Array:
    """Return the diagonals of S^-1 S^-T and of W S^-1."""
    from bayesar.linalg.colouring import coloured_probes  # It imports Numba, which is slow.

    network, sums = inverse.network, np.zeros((2, inverse.network.n))
    for probes in coloured_probes(network, colours, seed):
        images = inverse.solve(probes, tolerance=1e-7)
        sums += np.sum(images**2, axis=1), np.sum(probes * (network.W @ images), axis=1)
    return sums


def _colours_for(network: Network, rho: float) -> tuple[int, float]:
    """Return the number of probes, and their error."""
    colours, inverse = 32, Resolvent(network, rho)
    while network.n > DENSE_LIMIT and colours < network.n:
        first, second = (_diagonals(inverse, colours, seed)[0] for seed in (0, 1))
        error = float(np.sqrt(2 * np.mean(((first - second) / (first + second)) ** 2)))
        if error <= _PROBE_ERROR or 4 * colours * network.n > _MOST_PROBE_ENTRIES:
            return colours, error
        colours *= 4
    return network.n, 0.0
