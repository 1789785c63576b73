"""The direct sampler for a panel: a grid over all the parameters but the coefficients.

It is the method of `sampling.direct`, with one more axis for random effects. Metropolis steps
correct for the grid, and for priors on the coefficients that are not normal.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from bayesar.linalg import Array
from bayesar.linalg.grid import Grid
from bayesar.linalg.qr import triangle
from bayesar.sampling.direct.conditional import Conditional
from bayesar.sampling.direct.regression import Regression
from bayesar.sampling.metropolis import ProposedDraws, sample_metropolis
from bayesar.sampling.mode_search import LaplaceSampler, ModeSearch
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Chains
from bayesar.variants.panel.density import PanelLikelihood
from bayesar.variants.panel.reduction import RHO

#: An axis runs over x within this limit, where sinh(x) is the logit or the log of its parameter.
_AXIS_LIMIT = 3.5
#: The number of cells on each axis, by the number of axes.
_CELLS = {1: 200, 2: 96, 3: 40, 4: 26}


@dataclass(frozen=True)
class _AtPoints(Regression):
    """`Conditional` asks for the R factor at each lam. Here those are positions in `points`."""

    likelihood: PanelLikelihood
    points: Array = field(default_factory=lambda: np.zeros((0, 3)))

    def factors(self, lam: Array, rho: Array) -> tuple[Array, Array]:
        A, rest = self.likelihood.reduction(self.points[lam])
        return triangle(A @ self.centring), rest


@dataclass(frozen=True)
class PanelGrid:
    regression: _AtPoints
    search: ModeSearch

    @cached_property
    def names(self) -> list[str]:
        """The axis "sigma_unit" is for that SD over sigma."""
        return [k for k in ("lam", "sigma_unit", "rho", "sigma") if k in self.regression.scalars]

    def _values(self, name: str, x: Array) -> tuple[Array, Array]:
        """Return a parameter at these points of its axis, and the log of its derivative there."""
        if name in self.search.curves:
            value, log_slope = self.regression.prior[name].interval.constrain(np.sinh(x))
        else:
            typical = self.search.modes[0].draws["sigma"].mean() if name == "sigma" else 1.0
            value = np.exp(log_slope := np.sinh(x) + np.log(typical))
        return value, log_slope + np.log(np.cosh(x))

    def _log_prior(self, name: str, values: Array) -> Array:
        own = self.regression.prior[name]
        with np.errstate(all="ignore"):
            density = own.prior.logpdf(values.ravel()).reshape(values.shape)
        inside = (values > own.interval.low) & (values < own.interval.high) & (density < np.inf)
        return np.where(inside, density, -np.inf)

    def _conditional(self, at: dict[str, Array]) -> Conditional:
        lam, ratio, rho = (at.get(k, np.zeros(1)) for k in ("lam", "sigma_unit", "rho"))
        periods = len(self.regression.likelihood.problem.layout.periods)
        with np.errstate(divide="ignore"):
            share = special.expit(np.log(periods * ratio**2)).clip(max=1 - 1e-15)
        points = np.stack(np.meshgrid(0.0, lam, share, indexing="ij"), axis=-1).reshape(-1, 3)
        regression = replace(self.regression, points=points)
        return Conditional.of(
            regression, self.regression.normal_priors, np.arange(len(points)), rho
        )

    def _log_density(self, *axes: Array) -> Array:
        pairs = {name: self._values(name, x) for name, x in zip(self.names, axes, strict=True)}
        at = {name: pair[0] for name, pair in pairs.items()}
        total = self._conditional(at).log_marginal(self.regression.likelihood.count, at["sigma"])
        total = total.reshape(list(map(len, axes))) + sum(
            np.ix_(*(pair[1] for pair in pairs.values()))
        )
        spread = dict(zip(at, np.ix_(*at.values()), strict=True))
        for name, values in spread.items():
            if name == "sigma_unit":
                values, total = values * spread["sigma"], total + np.log(spread["sigma"])
            total += self._log_prior(name, values)
            total += self.search.curves[name](values) if name in self.search.curves else 0.0
        return total

    @cached_property
    def _grid(self) -> tuple[Grid, Conditional]:
        grid = Grid.fit(self._log_density, _AXIS_LIMIT, [_CELLS[len(self.names)]] * len(self.names))
        pairs = zip(self.names, grid.axes, strict=True)
        return grid, self._conditional({k: self._values(k, axis.centres)[0] for k, axis in pairs})

    def draw(self, count: int, rng: np.random.Generator) -> ProposedDraws:
        (grid, conditional), regression = self._grid, self.regression
        cells, points = grid.draw(count, rng)
        pairs = {name: self._values(name, x) for name, x in zip(self.names, points.T, strict=True)}
        at, log_ratios = (
            {k: pair[0] for k, pair in pairs.items()},
            sum(p[1] for p in pairs.values()),
        )
        if "sigma_unit" in at:
            at["sigma_unit"], log_ratios = (
                at["sigma_unit"] * at["sigma"],
                log_ratios + np.log(at["sigma"]),
            )
        cell = np.zeros(count, int)
        for name, numbers, axis in zip(self.names, cells, grid.axes, strict=True):
            cell = cell * len(axis.centres) + numbers if name in ("lam", "sigma_unit") else cell
        coefficients, density = conditional.draw(
            cell, at.get("rho", np.zeros(count)), at["sigma"], rng
        )
        centred = np.column_stack([coefficients, *(at[name] for name in regression.scalars)])
        parameters = regression.prior.uncentre(centred)
        log_ratios += regression.log_posterior(self.search.curves, parameters)
        log_ratios -= grid.log_density[cells] + density
        possible = [np.isfinite(self._log_prior(name, values)) for name, values in at.items()]
        return ProposedDraws(
            parameters,
            np.where(np.all(possible, axis=0) & (log_ratios < np.inf), log_ratios, -np.inf),
        )


class PanelSampler(LaplaceSampler):
    def run(self, request: Request) -> Chains:
        if request.sampler != "direct" and not (
            request.sampler == "auto" and len(self.search.modes) > 1
        ):
            return super().run(request)
        likelihood = self.search.likelihood
        assert isinstance(likelihood, PanelLikelihood)
        note = "This posterior has too many dimensions for the direct sampler's grid."
        if likelihood.adjustment is None and RHO not in likelihood.reduction.depends_on:
            grid = PanelGrid(_AtPoints(likelihood.problem, self.prior, likelihood), self.search)
            if chains := sample_metropolis(
                grid, request, "direct", repeats=0.01, least_efficiency=0.02
            ):
                return chains
            note = "The priors make direct proposals too poor."
        chains = super().run(
            replace(request, sampler="metropolis" if request.sampler == "direct" else "nuts")
        )
        return replace(chains, notes=[note, *chains.notes])
