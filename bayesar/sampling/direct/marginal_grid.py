"""The posterior of (lam, rho, sigma) on a grid, with the coefficients integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.grid import Grid
from bayesar.linalg.logdet import WeightedPoints
from bayesar.priors.families import QUANTILES
from bayesar.sampling.direct.conditional import Conditional
from bayesar.sampling.direct.regression import NormalPriors, Regression

#: An axis runs over x from -_AXIS_LIMIT to _AXIS_LIMIT, where sinh(x) is the logit or the log of
#: its parameter. That keeps the tails short.
_AXIS_LIMIT = 3.9
_SPATIAL = ("lam", "rho")
#: The number of cells on each axis, for a model with no spatial parameter, with one and with two.
_CELLS = {0: (400,), 1: (160, 96), 2: (72, 72, 36)}


@dataclass(frozen=True)
class MarginalGrid:
    regression: Regression
    curves: Mapping[str, LogDetCurve]
    #: The coefficients' priors, or normal approximations to them.
    priors: NormalPriors

    @property
    def names(self) -> list[str]:
        """The parameters of the axes, in order."""
        return [name for name in ("lam", "rho", "sigma") if name in self.regression.scalars]

    @cached_property
    def _sigma_offset(self) -> float:
        """The log or logit of sigma at the middle of its axis, which removes the units of y."""
        interval = self.regression.prior["sigma"].interval
        log_sigma = float(np.log(self.regression.problem.point().sigma))
        if interval.is_finite:
            return min(0.0, log_sigma - np.log(interval.high - interval.low))
        return log_sigma

    def values(self, name: str, x: Array) -> tuple[Array, Array]:
        """Return a parameter at these points of its axis, and the log of its derivative there."""
        unconstrained = np.sinh(x) + (self._sigma_offset if name == "sigma" else 0.0)
        value, log_slope = self.regression.prior[name].interval.constrain(unconstrained)
        return value, log_slope + np.log(np.cosh(x))

    def _log_density(self, *axes: Array) -> Array:
        at, own = {"lam": np.zeros(1), "rho": np.zeros(1)}, []
        for name, x in zip(self.names, axes, strict=True):
            at[name], log_slope = self.values(name, x)
            logdet = self.curves[name](at[name]) if name in self.curves else 0.0
            prior = self.regression.prior[name].prior.logpdf(at[name])
            # Rounding can put a value on the end of its interval, where a density may be infinite.
            own.append(np.where(prior < np.inf, prior, -np.inf) + log_slope + logdet)
        conditional = Conditional.of(self.regression, self.priors, at["lam"], at["rho"])
        total = conditional.log_marginal(self.regression.problem.n_observed, at["sigma"])
        total = total.reshape([len(x) for x in axes]) + sum(np.ix_(*own))
        if not np.isfinite(total.max()):
            raise InputError(
                "The posterior is zero wherever it was tried. Check that the priors on rho, lam "
                "and sigma put mass on values that the model allows."
            )
        return total

    @cached_property
    def grid(self) -> Grid:
        return Grid.fit(self._log_density, _AXIS_LIMIT, _CELLS[len(self.curves)])

    def marginal(self, name: str) -> WeightedPoints:
        k = self.names.index(name)
        points = self.values(name, self.grid.axes[k].centres)[0]
        return WeightedPoints(points, self.grid.marginal(k))

    def log_widths(self, name: str) -> Array:
        """Return the log of each cell's width, in the parameter's own units."""
        axis = self.grid.axes[self.names.index(name)]
        return self.values(name, axis.centres)[1] + np.log(axis.widths)

    def mean(self, name: str) -> float:
        """Return the posterior mean, or zero for a parameter that the model lacks."""
        return self.marginal(name).mean if name in self.names else 0.0

    @cached_property
    def _conditional(self) -> Conditional:
        lam, rho = (self.marginal(k).points if k in self.names else np.zeros(1) for k in _SPATIAL)
        return Conditional.of(self.regression, self.priors, lam, rho)

    def scalars(self, points: Array) -> tuple[dict[str, Array], Array]:
        """Convert rows of points on the axes to the scalars, and also return the log-Jacobian."""
        pairs = {name: self.values(name, x) for name, x in zip(self.names, points.T, strict=True)}
        log_jacobian = np.sum([pair[1] for pair in pairs.values()], axis=0)
        return {name: pair[0] for name, pair in pairs.items()}, log_jacobian

    def _conditioned_on(self, cells: tuple, points: Array) -> tuple[Array, Array, Array]:
        """Return what the coefficients are conditioned on: a cell of `Conditional`, rho, sigma."""
        scalars, numbers = self.scalars(points)[0], dict(zip(self.names, cells, strict=True))
        cell = self._conditional.cell(
            *(numbers.get(k, np.zeros(len(points), int)) for k in _SPATIAL)
        )
        return cell, scalars.get("rho", np.zeros(len(points))), scalars["sigma"]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Draw points on the axes and coefficients, and also return their joint log-density."""
        cells, points = self.grid.draw(count, rng)
        coefficients, conditional = self._conditional.draw(
            *self._conditioned_on(cells, points), rng
        )
        own = self.grid.log_density[cells] - self.grid.log_integral
        return points, coefficients, own + conditional

    def log_proposal(self, points: Array, coefficients: Array) -> Array:
        """Return the log-density of `draw`, at draws that may have come from another grid."""
        cells, inside = self.grid.locate(points)
        conditional = self._conditional.log_density(
            *self._conditioned_on(cells, points), coefficients
        )
        total = self.grid.log_density[cells] - self.grid.log_integral + conditional
        return np.where(inside, total, -np.inf)

    def misses_a_spike(self, name: str) -> bool:
        """Whether the prior of rho or lam puts posterior mass between the grid's nodes."""
        k, parameter = self.names.index(name), self.regression.prior[name]
        prior, interval, axis = parameter.prior, parameter.interval, self.grid.axes[k]
        quantiles = np.sort(prior.quantiles())
        quantiles = quantiles[(quantiles >= interval.low) & (quantiles <= interval.high)]
        x = np.clip(np.arcsinh(interval.unconstrain(quantiles)), -_AXIS_LIMIT, _AXIS_LIMIT)
        x = x[2:-2][x[4:] - x[:-4] < axis.widths.min() / 4]
        if not x.size:
            return False
        # Each quantile stands for an equal share of the prior. Weigh it by the likelihood there.
        value, log_slope = self.values(name, x)
        axes = [x if j == k else other.centres for j, other in enumerate(self.grid.axes)]
        widths = [
            np.ones(len(x)) if j == k else other.widths for j, other in enumerate(self.grid.axes)
        ]
        volume = sum(np.ix_(*map(np.log, widths)))
        joint = np.moveaxis(self._log_density(*axes) + volume, k, 0).reshape(len(x), -1)
        likelihood = special.logsumexp(joint, axis=1) - log_slope - prior.logpdf(value)
        log_mass = special.logsumexp(likelihood) - np.log(QUANTILES) - self.grid.log_integral
        near = np.abs(axis.centres[:, None] - x).min(axis=1) < 2 * axis.widths
        return bool(log_mass > np.log(2 * self.grid.marginal(k)[near].sum() + 0.01))
