"""The coefficients' distribution given (lam, rho, sigma), and their integral, under normal priors.

Let the priors be N(m, D^-1) and (I - lam M) X = Q U, and take the singular value decomposition
D^(1/2) U^-1 = P diag(s) V'. The coordinates theta = V'U beta are then independent. Each has the
likelihood N(fitted, sigma^2), and a prior under which s theta - h is standard normal, where
h = P'D^(1/2) m.
"""

from dataclasses import dataclass

import numpy as np

from bayesar.estimation.problem import least_sum_of_squares
from bayesar.linalg import Array
from bayesar.sampling.direct.regression import NormalPriors, Regression


@dataclass(frozen=True)
class Conditional:
    """The terms of this module's docstring, each with a first axis for the cells of a grid.

    A cell is a value of lam, or a pair of lam and rho where U depends on both.
    """

    #: The values of rho that each cell serves. One row may stand for all the cells.
    rho: Array
    #: The number of cells for each value of lam.
    stride: int
    R: Array
    #: The terms of the log-likelihood that are not in R.
    rest: Array
    basis: Array  # U^-1 V
    inverse_basis: Array
    rotated: Array  # V' times the Wy and y columns of R
    s: Array
    h: Array
    log_det_U: Array

    @staticmethod
    def of(regression: Regression, priors: NormalPriors, lam: Array, rho: Array) -> "Conditional":
        stride = len(rho) if regression.varies_with_rho else 1
        rho = np.tile(rho, len(lam))[:, None] if regression.varies_with_rho else rho[None]
        R, rest = regression.factors(np.repeat(lam, stride), rho[:, 0])
        inverse, root = np.linalg.inv(R[:, :-2, :-2]), np.sqrt(priors.precision)
        P, s, VT = np.linalg.svd(root[:, None] * inverse)
        log_det_U = np.log(np.abs(np.diagonal(R, axis1=1, axis2=2)[:, :-2])).sum(axis=1)
        rotated, h = VT @ R[:, :-2], root * priors.mean @ P
        bases = inverse @ VT.mT, rotated[..., :-2]
        return Conditional(rho, stride, R, rest, *bases, rotated[..., -2:], s, h, log_det_U)

    def cell(self, lam: Array, rho: Array) -> Array:
        """Return the cells, given the positions of lam and rho on their axes."""
        return lam if self.stride == 1 else lam * self.stride + rho

    def log_marginal(self, n: int, sigma: Array) -> Array:
        """Return the log of the integral over the coefficients, by (cell, rho, sigma)."""
        fitted = self.rotated[:, None, :, 1] - self.rho[..., None] * self.rotated[:, None, :, 0]
        conflict = (self.s[:, None] * fitted - self.h[:, None]) ** 2
        spread = 1 + (self.s[:, :, None] * sigma) ** 2
        total = conflict @ (-0.5 / spread)
        total -= least_sum_of_squares(self.R[:, None], self.rho)[:, :, None] / (2 * sigma**2)
        scale = (n - self.s.shape[1]) * np.log(sigma) + np.log(spread).sum(axis=1) / 2
        return total - (scale + (self.log_det_U - self.rest)[:, None])[:, None]

    def _mean_and_precision(self, cell: Array, rho: Array, sigma: Array) -> tuple[Array, Array]:
        s, rotated, variance = self.s[cell], self.rotated[cell], sigma[:, None] ** 2
        precision = 1 / variance + s**2
        fitted = rotated[..., 1] - rho[:, None] * rotated[..., 0]
        return (fitted / variance + s * self.h[cell]) / precision, precision

    def _log_density(self, cell: Array, precision: Array, z: Array) -> Array:
        return np.sum(np.log(precision) - z**2, axis=1) / 2 + self.log_det_U[cell]

    def draw(
        self, cell: Array, rho: Array, sigma: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw a row of coefficients for each cell, with its log-density less a constant."""
        mean, precision = self._mean_and_precision(cell, rho, sigma)
        z = rng.standard_normal(mean.shape)
        coefficients = _times_by_cell(self.basis, cell, mean + z / np.sqrt(precision))
        return coefficients, self._log_density(cell, precision, z)

    def log_density(self, cell: Array, rho: Array, sigma: Array, coefficients: Array) -> Array:
        mean, precision = self._mean_and_precision(cell, rho, sigma)
        theta = _times_by_cell(self.inverse_basis, cell, coefficients)
        return self._log_density(cell, precision, (theta - mean) * np.sqrt(precision))


def _times_by_cell(matrices: Array, cell: Array, rows: Array) -> Array:
    """Multiply each row by the matrix of its own cell."""
    result, order = np.empty_like(rows), np.argsort(cell, kind="stable")
    cells, starts = np.unique(cell[order], return_index=True)
    for k, own in zip(cells, np.split(order, starts[1:]), strict=False):
        result[own] = rows[own] @ matrices[k].T
    return result
