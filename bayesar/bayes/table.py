"""The posterior of (lam, rho, sigma) as a table, with the coefficients integrated out.

Under normal priors N(m, D^-1) the integral is closed. Let (I - lam M) X = Q U, and take the SVD
D^(1/2) U^-1 = P diag(s) V'. The coordinates theta = V'U beta are then independent, each with a
likelihood N(fitted, sigma^2) and a prior in which s theta - h is standard normal, h = P'D^(1/2) m.

The table shows every mode, says where the log-determinant must be accurate, places the chains of
NUTS, and is the direct sampler's proposal.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayesar.bayes.target import Sites, Target
from bayesar.errors import InputError
from bayesar.estimators.problem import least_sum_of_squares
from bayesar.linalg import Array
from bayesar.linalg.curve import Curve
from bayesar.linalg.grid import Grid
from bayesar.linalg.logdet import Mass

#: An axis runs over x, with sinh(x) the logit or the log of its parameter, so tails are short.
_REACH = 3.9
_CELLS = {1: (160, 96), 2: (72, 72, 36)}


@dataclass(frozen=True)
class Conditional:
    """The terms above, for each of a vector of values of lam."""

    R: Array
    basis: Array  # U^-1 V
    rotated: Array  # V' times the Wy and y columns of R
    s: Array
    h: Array
    log_det_U: Array

    @staticmethod
    def of(target: Target, sites: Sites, lam: Array) -> "Conditional":
        R, root = target.compressed.filtered(lam), np.sqrt(sites.precision)
        inverse = np.linalg.inv(R[:, :-2, :-2])
        P, s, VT = np.linalg.svd(root[:, None] * inverse)
        log_det_U = np.log(np.abs(np.diagonal(R, axis1=1, axis2=2)[:, :-2])).sum(axis=1)
        return Conditional(
            R, inverse @ VT.mT, VT @ R[:, :-2, -2:], s, root * sites.mean @ P, log_det_U
        )

    def log_marginal(self, n: int, rho: Array, sigma: Array) -> Array:
        """The log of the integral over the coefficients, by (lam, rho, sigma)."""
        fitted = self.rotated[:, None, :, 1] - rho[:, None] * self.rotated[:, None, :, 0]
        conflict = (self.s[:, None] * fitted - self.h[:, None]) ** 2
        spread = 1 + (self.s[:, :, None] * sigma) ** 2
        total = conflict @ (-0.5 / spread)
        total -= least_sum_of_squares(self.R[:, None], rho)[:, :, None] / (2 * sigma**2)
        scale = (n - self.s.shape[1]) * np.log(sigma) + np.log(spread).sum(axis=1) / 2
        return total - (scale + self.log_det_U[:, None])[:, None]

    def draw(
        self, cell: np.ndarray, rho: Array, sigma: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Coefficients given the other parameters, and their log-density up to a constant."""
        s, rotated, variance = self.s[cell], self.rotated[cell], sigma[:, None] ** 2
        precision = 1 / variance + s**2
        fitted = rotated[..., 1] - rho[:, None] * rotated[..., 0]
        z = rng.standard_normal(s.shape)
        theta = (fitted / variance + s * self.h[cell]) / precision + z / np.sqrt(precision)
        for k in np.unique(cell):
            theta[cell == k] @= self.basis[k].T
        return theta, np.sum(np.log(precision) - z**2, axis=1) / 2 + self.log_det_U[cell]


@dataclass(frozen=True)
class Table:
    target: Target
    curves: Mapping[str, Curve]
    sites: Sites

    @property
    def names(self) -> list[str]:
        return [name for name in ("lam", "rho", "sigma") if name in self.target.ranges]

    @cached_property
    def _log_sigma(self) -> float:
        return float(np.log(self.target.problem.point().sigma))

    def _free(self, name: str, x: Array) -> Array:
        """The logit or the log. That of sigma is centred, so that its units do not matter."""
        span = self.target.ranges[name]
        if name != "sigma":
            return np.sinh(x)
        if span.kind == "above":
            return np.sinh(x) + self._log_sigma
        return np.sinh(x) + min(0.0, self._log_sigma - np.log(span.high - span.low))

    def values(self, name: str, x: Array) -> tuple[Array, Array]:
        """A parameter at these places on its axis, and the log of its derivative there."""
        value, stretch = self.target.ranges[name].constrain(self._free(name, x))
        return value, stretch + np.log(np.cosh(x))

    def _log_density(self, *axes: Array) -> Array:
        at, own = {"lam": np.zeros(1), "rho": np.zeros(1)}, []
        for name, x in zip(self.names, axes, strict=True):
            at[name], stretch = self.values(name, x)
            logdet = self.curves[name](at[name]) if name in self.curves else 0.0
            prior = self.target.priors.scalars[name].logpdf(at[name])
            # Rounding can put a value on the end of its range, where a density may be infinite.
            own.append(np.where(prior < np.inf, prior, -np.inf) + stretch + logdet)
        conditional = Conditional.of(self.target, self.sites, at["lam"])
        total = conditional.log_marginal(self.target.problem.n, at["rho"], at["sigma"])
        total = total.reshape([len(x) for x in axes]) + sum(np.ix_(*own))
        if not np.isfinite(total.max()):
            raise InputError(
                "The posterior is zero wherever it was tried. Check that the priors on rho, lam "
                "and sigma put mass on values that the model allows."
            )
        return total

    @cached_property
    def grid(self) -> Grid:
        return Grid.fit(self._log_density, _REACH, _CELLS[len(self.curves)])

    def mass(self, name: str) -> Mass:
        k = self.names.index(name)
        return Mass(self.values(name, self.grid.axes[k].centres)[0], self.grid.marginal(k))

    def mean(self, name: str) -> float:
        """The posterior mean; zero for a parameter that the model lacks."""
        return self.mass(name).mean if name in self.names else 0.0

    @cached_property
    def _conditional(self) -> Conditional:
        lam = self.mass("lam").points if "lam" in self.names else np.zeros(1)
        return Conditional.of(self.target, self.sites, lam)

    def propose(
        self, count: int, rng: np.random.Generator
    ) -> tuple[dict[str, Array], Array, Array]:
        """Draws of the scalars and of the working coefficients, and the log of the ratio of the
        posterior's density to theirs. The ratio varies only as far as the table is inexact."""
        cells, places, log_proposal = self.grid.draw(count, rng)
        scalars = {}
        for name, x in zip(self.names, places, strict=True):
            scalars[name], stretch = self.values(name, x)
            log_proposal -= stretch
        zeros = partial(np.zeros, count)
        cell = cells[0] if "lam" in scalars else zeros(dtype=int)
        rho = scalars.get("rho", zeros())
        working, log_conditional = self._conditional.draw(cell, rho, scalars["sigma"], rng)
        ratio = (
            self.target.log_density(self.curves, scalars, working) - log_proposal - log_conditional
        )
        return scalars, working, np.where(ratio < np.inf, ratio, -np.inf)
