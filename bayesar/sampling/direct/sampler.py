"""The sampler for a regression with normal errors: the direct one, or NUTS guided by its grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayesar.draws import by_label
from bayesar.errors import warn
from bayesar.estimation.concentrated import regions_near_maxima
from bayesar.estimation.problem import Point
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy, refine
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import WeightedPoints
from bayesar.sampling.density import LogPosterior
from bayesar.sampling.direct.expectation_propagation import approximate_priors
from bayesar.sampling.direct.marginal_grid import MarginalGrid
from bayesar.sampling.direct.modes import Modes, find_modes
from bayesar.sampling.direct.proposal import Proposal
from bayesar.sampling.direct.regression import Regression
from bayesar.sampling.direct.whitening import NonCentredCoefficients, whiten_bounded
from bayesar.sampling.metropolis import PILOT, sample_metropolis
from bayesar.sampling.nuts import sample_nuts
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Chains, Samples, boundary_warning
from bayesar.sampling.transforms import Bounds

_Fitted = tuple[Proposal, dict[int, WeightedPoints]]


def _fit_proposal(
    regression: Regression, listed: list[LogDetCurve]
) -> tuple[_Fitted, list[WeightedPoints]]:
    """Also return where each log-determinant must be accurate."""
    curves = dict(zip(regression.problem.engines, listed, strict=True))
    grid, tilted = (
        MarginalGrid(regression, curves, regression.normal_priors),
        dict[int, WeightedPoints](),
    )
    for _ in range(3 if regression.non_normal else 0):
        priors, tilted = approximate_priors(grid)
        grid = MarginalGrid(regression, curves, priors)
    proposal = Proposal.around(grid)
    masses = [proposal.marginal(name) for name in curves]
    if len(curves) == 2 and any(curve.method != "eigen" for curve in curves.values()):
        # A rough log-determinant could make a second mode too low for the grid to keep.
        likelihood = regression.concentrated(curves)
        maxima = regions_near_maxima(likelihood, likelihood.maxima(), listed)
        masses = [
            WeightedPoints.mixture(pair, [1, 0.2]) for pair in zip(masses, maxima, strict=True)
        ]
    return (proposal, tilted), masses


@dataclass(frozen=True)
class GridSampler:
    regression: Regression
    #: Returns the name and the value of the point estimate that NUTS starts around.
    estimate: Callable[[], tuple[str, Point]]

    @cached_property
    def _fitted(self) -> _Fitted:
        """The proposal, and rough posteriors of the coefficients whose priors are not normal."""
        regression, engines = self.regression, self.regression.problem.engines
        while True:
            fitted = refine(list(engines.values()), partial(_fit_proposal, regression))[0]
            better = regression.refined({name: fitted[0].marginal(name) for name in engines})
            if better is regression:
                return fitted
            regression = better

    @property
    def proposal(self) -> Proposal:
        return self._fitted[0]

    @property
    def curves(self) -> dict[str, LogDetCurve]:
        return dict(self.proposal.main_grid.curves)

    @cached_property
    def modes(self) -> Modes | None:
        return find_modes(self.proposal)

    @cached_property
    def whitened(self) -> tuple[LogPosterior, str]:
        """The density that NUTS samples, and a sentence that says where its zero is."""
        grid, prior, (method, point) = (
            self.proposal.main_grid,
            self.regression.prior,
            self.estimate(),
        )
        whitening, at_estimate = whiten_bounded(grid, self._fitted[1], point)
        transforms = whitening, Bounds(prior.intervals), NonCentredCoefficients.of(grid)
        place = f"the {method} estimate" if at_estimate else "the posterior mean"
        density = LogPosterior(prior, grid.regression.likelihood, self.curves, transforms)
        return density, f"The chains started around {place}."

    @property
    def start(self) -> tuple[Array, str]:
        density, note = self.whitened
        return density.parameters(np.zeros(density.size)), note

    def approximate_draws(self, count: int) -> Array:
        density = self.whitened[0]
        return density.parameters(np.random.default_rng(0).normal(size=(count, density.size)))

    def spike_warnings(self) -> list[str]:
        return [
            f"Do not rely on this posterior: the prior for {name} has a spike so narrow that the "
            "samplers miss its mass. Widen the spike."
            for name in self.curves
            if self.proposal.main_grid.misses_a_spike(name)
        ]

    def _warnings(self) -> list[str]:
        """Return the warnings about the posterior itself, which no sampler can mend."""
        grid, found = self.proposal.main_grid, []
        for name, engine in self.regression.problem.engines.items():
            marginal = grid.marginal(name)
            peak = marginal.points[np.argmax(marginal.weights / np.exp(grid.log_widths(name)))]
            sd = marginal.sd(marginal.points)
            if engine.domain.room(peak) < 0.05 * sd and abs(peak - marginal.mean) < 2 * sd:
                found.append(boundary_warning(name, engine, peak))
        return found + self.spike_warnings()

    def warn_before_sampling(self) -> None:
        for message in self._warnings():
            warn(message)
        if self.modes:
            warn(
                f"This posterior has several modes ({self.modes}), and a chain may see only one. "
                "The model's own sample() weighs them."
            )
        masses = [self.proposal.marginal(name) for name in self.curves]
        Accuracy.of(list(self.curves.values()), masses).warn_if_inaccurate()

    def run(self, request: Request) -> Chains:
        notes = []
        if request.sampler != "nuts" and (request.sampler != "auto" or self.modes):
            chains = sample_metropolis(
                self.proposal,
                request,
                "direct",
                repeats=0.01,
                least_efficiency=0.02,
                pilot_size=PILOT * len(self.proposal.grids),
            )
            if chains:
                if request.sampler != "auto":
                    return chains
                note = "The direct sampler was used, to give each its right mass."
                warn(f"The posterior has several modes: {self.modes}. {note}")
                return replace(chains, notes=[note])
            notes.append("The priors make direct proposals too poor, so NUTS was used.")
            warn(notes[0])
        # A coefficient that is pressed against its bound needs shorter steps.
        bounded = any(own.interval.is_bounded for own in self.regression.prior.coefficients)
        density, start = self.whitened
        chains = sample_nuts(density, request, start, 0.95 if bounded else None)
        return replace(chains, notes=[*notes, *chains.notes])

    def diagnose(self, chains: Chains) -> Samples:
        values = by_label(self.regression.prior.labels, chains.parameters)
        for message in (notes := self._warnings()):
            warn(message)
        faults = []
        if self.modes:
            notes.append(f"The posterior has several modes: {self.modes}.")
            faults = [] if chains.sampler == "direct" else self.modes.faults_in(values)
        # This is judged on the draws themselves, in case they strayed from the grid's mass.
        masses = [WeightedPoints.of(values[name]) for name in self.curves]
        own = self.proposal.main_grid.regression.likelihood.accuracy(values)
        accuracy = Accuracy.of(list(self.curves.values()), masses).plus(own)
        notes += chains.notes
        return Samples(values, chains.stats, chains.sampler, accuracy, notes, faults)
