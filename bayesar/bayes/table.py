"""The posterior of (lam, rho, sigma) as a table, with the coefficients integrated out.

Under normal priors N(m, D^-1) the integral is closed. Let (I - lam M) X = Q U, and take the SVD
D^(1/2) U^-1 = P diag(s) V'. The coordinates theta = V'U beta are then independent, each with a
likelihood N(fitted, sigma^2) and a prior in which s theta - h is standard normal, h = P'D^(1/2) m.

The table shows every mode, says where the log-determinant must be accurate, places the chains of
NUTS, and is the direct sampler's proposal.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayesar.bayes.families import QUANTILES
from bayesar.bayes.target import Sites, Target
from bayesar.errors import InputError
from bayesar.estimation.problem import least_sum_of_squares
from bayesar.linalg import Array
from bayesar.linalg.curve import Curve
from bayesar.linalg.grid import Grid
from bayesar.linalg.logdet import WeightedPoints

#: An axis runs over x, with sinh(x) the logit or the log of its parameter, so tails are short.
_REACH = 3.9
_CELLS = {1: (160, 96), 2: (72, 72, 36)}


@dataclass(frozen=True)
class Conditional:
    """The terms above, for each of a vector of values of lam."""

    R: Array
    basis: Array  # U^-1 V
    inverse_basis: Array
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
            R,
            inverse @ VT.mT,
            VT @ R[:, :-2, :-2],
            VT @ R[:, :-2, -2:],
            s,
            root * sites.mean @ P,
            log_det_U,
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

    def _normal(self, cell: np.ndarray, rho: Array, sigma: Array) -> tuple[Array, Array]:
        """The mean and the precision of theta, given the other parameters."""
        s, rotated, variance = self.s[cell], self.rotated[cell], sigma[:, None] ** 2
        precision = 1 / variance + s**2
        fitted = rotated[..., 1] - rho[:, None] * rotated[..., 0]
        return (fitted / variance + s * self.h[cell]) / precision, precision

    def _log_density(self, cell: np.ndarray, precision: Array, z: Array) -> Array:
        return np.sum(np.log(precision) - z**2, axis=1) / 2 + self.log_det_U[cell]

    def draw(
        self, cell: np.ndarray, rho: Array, sigma: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Coefficients given the other parameters, and their log-density up to a constant."""
        mean, precision = self._normal(cell, rho, sigma)
        z = rng.standard_normal(mean.shape)
        working = _each_by_its_own(self.basis, cell, mean + z / np.sqrt(precision))
        return working, self._log_density(cell, precision, z)

    def log_density(self, cell: np.ndarray, rho: Array, sigma: Array, working: Array) -> Array:
        mean, precision = self._normal(cell, rho, sigma)
        theta = _each_by_its_own(self.inverse_basis, cell, working)
        return self._log_density(cell, precision, (theta - mean) * np.sqrt(precision))


def _each_by_its_own(matrices: Array, cell: np.ndarray, rows: Array) -> Array:
    result = np.empty_like(rows)
    for k in np.unique(cell):
        result[cell == k] = rows[cell == k] @ matrices[k].T
    return result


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

    def _offset(self, name: str) -> float:
        """The logit or the log at the axis's middle. For sigma it makes units irrelevant."""
        span = self.target.ranges[name]
        if name != "sigma":
            return 0.0
        if span.kind == "above":
            return self._log_sigma
        return min(0.0, self._log_sigma - np.log(span.high - span.low))

    def values(self, name: str, x: Array) -> tuple[Array, Array]:
        """A parameter at these places on its axis, and the log of its derivative there."""
        value, stretch = self.target.ranges[name].constrain(np.sinh(x) + self._offset(name))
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

    def mass(self, name: str) -> WeightedPoints:
        k = self.names.index(name)
        return WeightedPoints(
            self.values(name, self.grid.axes[k].centres)[0], self.grid.marginal(k)
        )

    def log_widths(self, name: str) -> Array:
        """Of the cells, in the parameter's own units."""
        axis = self.grid.axes[self.names.index(name)]
        return self.values(name, axis.centres)[1] + np.log(axis.widths)

    def mean(self, name: str) -> float:
        """The posterior mean; zero for a parameter that the model lacks."""
        return self.mass(name).mean if name in self.names else 0.0

    @cached_property
    def _conditional(self) -> Conditional:
        lam = self.mass("lam").points if "lam" in self.names else np.zeros(1)
        return Conditional.of(self.target, self.sites, lam)

    def scalars(self, places: Array) -> tuple[dict[str, Array], Array]:
        """The parameters at rows of places on the axes, and the log-Jacobian of that map."""
        pairs = {name: self.values(name, x) for name, x in zip(self.names, places.T, strict=True)}
        stretch = np.sum([pair[1] for pair in pairs.values()], axis=0)
        return {name: pair[0] for name, pair in pairs.items()}, stretch

    def _given(self, cells: tuple, places: Array) -> tuple[np.ndarray, Array, Array]:
        """What the coefficients are conditioned on. lam is taken at the centre of its cell."""
        scalars = self.scalars(places)[0]
        cell = cells[0] if "lam" in scalars else np.zeros(len(places), dtype=int)
        return cell, scalars.get("rho", np.zeros(len(places))), scalars["sigma"]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Places on the axes, working coefficients, and their joint log-density."""
        cells, places = self.grid.draw(count, rng)
        working, conditional = self._conditional.draw(*self._given(cells, places), rng)
        return places, working, self.grid.log_density[cells] - self.grid.log_integral + conditional

    def log_proposal(self, places: Array, working: Array) -> Array:
        """The log-density of `draw`, at what any table of this posterior has drawn."""
        cells, inside = self.grid.locate(places)
        conditional = self._conditional.log_density(*self._given(cells, places), working)
        total = self.grid.log_density[cells] - self.grid.log_integral + conditional
        return np.where(inside, total, -np.inf)

    def misses_a_spike(self, name: str) -> bool:
        """Whether the prior of rho or lam packs posterior mass between the table's nodes."""
        k, span = self.names.index(name), self.target.ranges[name]
        prior, axis = self.target.priors.scalars[name], self.grid.axes[k]
        quantiles = np.sort(prior.quantiles())
        quantiles = quantiles[(quantiles >= span.low) & (quantiles <= span.high)]
        x = np.clip(np.arcsinh(span.free(quantiles)), -_REACH, _REACH)
        x = x[2:-2][x[4:] - x[:-4] < axis.widths.min() / 4]
        if not x.size:
            return False
        # Each quantile stands for an equal share of the prior. Weigh it by the likelihood there.
        value, stretch = self.values(name, x)
        axes = [x if j == k else other.centres for j, other in enumerate(self.grid.axes)]
        widths = [
            np.ones(len(x)) if j == k else other.widths for j, other in enumerate(self.grid.axes)
        ]
        volume = sum(np.ix_(*map(np.log, widths)))
        joint = np.moveaxis(self._log_density(*axes) + volume, k, 0).reshape(len(x), -1)
        likelihood = special.logsumexp(joint, axis=1) - stretch - prior.logpdf(value)
        log_mass = special.logsumexp(likelihood) - np.log(QUANTILES) - self.grid.log_integral
        near = np.abs(axis.centres[:, None] - x).min(axis=1) < 2 * axis.widths
        return bool(log_mass > np.log(2 * self.grid.marginal(k)[near].sum() + 0.01))
