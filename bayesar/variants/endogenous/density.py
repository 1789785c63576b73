"""The joint log-likelihood of the outcome and the first stage, less the log-determinants.

With E the matrix of errors [e, v] over their SDs, and L L' their correlation matrix, it is

    -n sum log(sqrt(2 pi) SD) - n log|L| - |E L^-T|^2 / 2.

Every error is a combination of a few columns, so one R factor of those stands for all the units.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.linalg import lapack

from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.linalg.logdet import LogDetEngine
from bayesar.linalg.qr import r_factor
from bayesar.sampling.density import LOG_2PI, Likelihood, LinearErrors
from bayesar.variants.endogenous.first_stage import FirstStage, correlation_root, position


class JointLikelihood(Likelihood):
    """The parameters of the first stage come after rho and lam, and sigma is the last."""

    def __init__(
        self, problem: Problem, first: FirstStage, engines: Mapping[str, LogDetEngine]
    ) -> None:
        self.engines, self.n, self.count = engines, problem.n, len(first.names)
        Z, M, none = problem.Z, problem.M, np.zeros((problem.n, 0))
        blocks = [Z, none if M is None else M @ Z, first.x, none if first.Wx is None else first.Wx]
        lags = [none if first.Wx is None else problem.engine.network.W @ own for own in blocks[:2]]
        blocks += [first.H, *lags]
        if problem.weights is not None:
            blocks = [block * np.sqrt(problem.weights)[:, None] for block in blocks]
        ends = np.cumsum([block.shape[1] for block in blocks])[:-1]
        Z, MZ, *rest, WZ, WMZ = np.hsplit(r_factor(blocks), ends)
        self.errors = LinearErrors.of(problem.engines, Z, MZ)
        self.lagged_errors = LinearErrors.of(problem.engines, WZ, WMZ) if WZ.size else None
        self.x, self.Wx, self.H = (np.ascontiguousarray(block.T) for block in rest)
        self.minus_H, self.n_identity = -rest[-1], self.n * np.eye(self.count + 1)
        sizes = [len(own) for own in first.parts.values()]
        edges = np.cumsum([problem.p + len(problem.engines), *sizes]).tolist()
        self.phi, self.spillover, self.pi, self.tau = (slice(*edges[k : k + 2]) for k in range(4))
        self.correlations = slice(edges[4], edges[6])
        self.constant = (self.count + 1) * (problem.log_weights - self.n * LOG_2PI / 2)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        (e, pullback), n, count = self.errors(parameters), self.n, self.count
        v = self.x - parameters[self.pi].reshape(count, -1).dot(self.H)
        if self.lagged_errors:
            (We, from_lag), spillover = self.lagged_errors(parameters), parameters[self.spillover]
            v -= parameters[self.phi, None] * self.Wx + spillover[:, None] * We
        sds = [parameters.item(-1), *parameters[self.tau].tolist()]
        correlations = parameters[self.correlations].tolist()
        rows = correlation_root(correlations, count)
        root = np.array([[sd * entry for entry in row] for sd, row in zip(sds, rows, strict=True)])
        inverse, failed = lapack.dtrtri(root, lower=True)
        if failed:
            raise np.linalg.LinAlgError("An SD is zero, or a correlation is one.")
        white = inverse.dot(np.concatenate([e[None], v]))
        squares, slopes = white.dot(white.T), (-inverse).T.dot(white)

        gradient = pullback(slopes[0])
        gradient[self.pi] = slopes[1:].dot(self.minus_H).ravel()
        if self.lagged_errors:
            gradient -= from_lag(spillover.dot(slopes[1:]))
            gradient[self.spillover] = -slopes[1:].dot(We)
            gradient[self.phi] = -slopes[1:].dot(self.Wx.T).diagonal()
        # The few entries of the covariance's Cholesky factor are quicker as Python's own numbers.
        in_root, value = inverse.T.dot(squares - self.n_identity).tolist(), self.constant
        for i, (row, sd) in enumerate(zip(rows, sds, strict=True)):
            shares, left = (
                [slope * entry for slope, entry in zip(in_root[i], row, strict=True)],
                1.0,
            )
            gradient[self.tau.start + i - 1 if i else -1] = sum(shares)
            value -= n * math.log(sd * row[i]) + squares.item(i, i) / 2
            for j in range(i):
                partial = correlations[k := position(i, j, count)]
                later = sum(shares[j + 1 :]) * partial / (1 - partial**2)
                gradient[self.correlations.start + k] = sd * (in_root[i][j] * left - later)
                left *= (1 - partial**2) ** 0.5
        return value, gradient
