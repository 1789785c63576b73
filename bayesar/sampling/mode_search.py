"""The sampler for any model: find the posterior's modes, and run NUTS from the one with most mass.

Each point estimate leads to a mode and its Laplace approximation. NUTS moves in coordinates in
which that approximation is a standard normal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bayesar.draws import Draws, by_label, thinned
from bayesar.errors import InputError, warn
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy, refine
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import WeightedPoints
from bayesar.priors.joint import JointPrior
from bayesar.sampling.density import Likelihood, LogPosterior
from bayesar.sampling.laplace import LaplaceApproximation, fit_laplace
from bayesar.sampling.metropolis import sample_metropolis
from bayesar.sampling.nuts import sample_nuts
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Chains, Samples, boundary_warnings
from bayesar.sampling.student_proposal import StudentProposal
from bayesar.sampling.transforms import usual_transforms

_POINTS = 64
_LEAST_SHARE = 0.001
#: A normal distribution's tails are too light to say where the log-determinant will be needed.
_WIDER = 1.5


@dataclass(frozen=True)
class Mode:
    density: LogPosterior
    laplace: LaplaceApproximation
    #: The point estimate that led here, in the density's coordinates, and its method.
    estimate: Array
    method: str
    #: Its share of the posterior's mass.
    share: float = 1.0

    @staticmethod
    def near(guess: LaplaceApproximation, method: str, density: LogPosterior) -> "Mode":
        """Find the mode near a `first_guess`. The usual transforms go ahead of the density's."""
        density = replace(
            density, transforms=(*usual_transforms(density.prior), *density.transforms)
        )
        return Mode(density, fit_laplace(density, guess), guess.centre, method)

    @cached_property
    def draws(self) -> dict[str, Array]:
        """A few draws from the Laplace approximation."""
        return self.density.draws(self.laplace.points(_POINTS))

    def distance(self, draws: Draws) -> Array:
        """Return how many of this mode's SDs the spatial parameters of each draw are from it."""
        own = self.draws
        gaps = [(draws[k] - own[k].mean()) / own[k].std() for k in self.density.curves]
        return np.linalg.norm(gaps, axis=0)


@dataclass(frozen=True)
class ModeSearch:
    """The distinct modes, the largest first, and the likelihood as it was refined near them."""

    likelihood: Likelihood
    curves: dict[str, LogDetCurve]
    modes: list[Mode]

    def accuracy(self, draws: Draws) -> Accuracy:
        masses = [WeightedPoints.of(draws[name]) for name in self.curves]
        own = self.likelihood.accuracy(thinned(draws, 4 * _POINTS))
        return Accuracy.of(list(self.curves.values()), masses).plus(own)

    def __str__(self) -> str:
        return "; ".join(
            ", ".join(f"{name} = {mode.draws[name].mean():.2f}" for name in self.curves)
            + f" with about {mode.share:.1%} of the mass"
            for mode in self.modes
        )


@dataclass(frozen=True)
class LaplaceSampler:
    prior: JointPrior
    #: Called when it is first needed, since it may take a pass over the data.
    likelihood: Callable[[], Likelihood]
    #: Takes the log-posterior of the parameters, and returns the mode near each point estimate.
    find_modes: Callable[[LogPosterior], Sequence[Mode]]
    #: What every posterior of this model must warn of.
    warnings: Sequence[str] = ()

    @cached_property
    def search(self) -> ModeSearch:
        """The modes, found again each time that the log-determinants are made more accurate."""
        likelihood = self.likelihood()
        engines = likelihood.engines

        def find(curves: list[LogDetCurve]) -> tuple[ModeSearch, list[WeightedPoints]]:
            nonlocal likelihood
            search = self._search_with(likelihood, dict(zip(engines, curves, strict=True)))
            likelihood, masses = search.likelihood, []
            shares = [max(mode.share, 1e-6) for mode in search.modes]
            for name, engine in engines.items():
                draws, ends = [m.draws[name] for m in search.modes], engine.domain.bounds
                parts = [WeightedPoints.around(d.mean(), _WIDER * d.std(), ends) for d in draws]
                masses.append(WeightedPoints.mixture(parts, shares))
            return search, masses

        search = refine(list(engines.values()), find, whole_if_cheap=True)[0]
        return replace(search, modes=[mode for mode in search.modes if mode.share > _LEAST_SHARE])

    def _search_with(self, likelihood: Likelihood, curves: dict[str, LogDetCurve]) -> ModeSearch:
        while True:
            found, modes = (
                self.find_modes(LogPosterior(self.prior, likelihood, curves)),
                list[Mode](),
            )
            for mode in sorted(found, key=lambda mode: -mode.laplace.log_mass):
                centre = {name: mode.draws[name].mean() for name in curves}
                if all(kept.distance(centre) > 2 for kept in modes):
                    modes.append(mode)
            if (better := likelihood.refined(modes[0].draws)) is likelihood:
                break
            likelihood = better
        shares = special.softmax([mode.laplace.log_mass for mode in modes])
        modes = [replace(mode, share=share) for mode, share in zip(modes, shares, strict=True)]
        return ModeSearch(likelihood, curves, modes)

    @property
    def curves(self) -> dict[str, LogDetCurve]:
        return self.search.curves

    @cached_property
    def whitened(self) -> tuple[LogPosterior, str]:
        """The density that NUTS samples, and a sentence that says where its zero is."""
        mode = self.search.modes[0]
        laplace, place = mode.laplace, "the posterior's mode"
        if laplace.distance(mode.estimate) < 3:
            laplace, place = replace(laplace, centre=mode.estimate), f"the {mode.method} estimate"
        return mode.density.preceded_by(laplace.transform), f"The chains started around {place}."

    @property
    def start(self) -> tuple[Array, str]:
        density, note = self.whitened
        return density.parameters(np.zeros(len(self.prior.labels))), note

    def approximate_draws(self, count: int) -> Array:
        mode = self.search.modes[0]
        return mode.density.parameters(mode.laplace.points(count))

    def warn_before_sampling(self) -> None:
        search = self.search
        for message in self.warnings:
            warn(message)
        if len(search.modes) > 1:
            warn(f"This posterior has several modes ({search}), and a chain may see only one.")
        search.accuracy(search.modes[0].draws).warn_if_inaccurate()

    def run(self, request: Request) -> Chains:
        if request.sampler == "direct":
            raise InputError(
                "The direct sampler is for SAR, SEM and SARAR, OLS and SLX, with normal errors and "
                "no variance= or instruments=. Use sampler='nuts' or 'metropolis' for this model."
            )
        (density, start), notes = self.whitened, []
        if request.sampler == "metropolis":
            if not density.latents:
                proposal = StudentProposal.fitted_to(density)
                chains = sample_metropolis(
                    proposal, request, "metropolis", repeats=0.1, least_efficiency=0.15
                )
                if chains:
                    return chains
            notes = ["The posterior is too far from normal for Metropolis, so NUTS was used."]
        chains = sample_nuts(density, request, start, 0.8 if density.latents else None)
        return replace(chains, notes=[*notes, *chains.notes])

    def diagnose(self, chains: Chains) -> Samples:
        search, values = self.search, by_label(self.prior.labels, chains.parameters)
        notes, faults, warnings = list(chains.notes), [], list(self.warnings)
        if len(search.modes) > 1:
            notes.append(f"The posterior has several modes: {search}.")
            nearest = np.argmin([mode.distance(values) for mode in search.modes], axis=0)
            visited = all((nearest == k).any(axis=1).all() for k in range(len(search.modes)))
            if not (visited or chains.sampler == "direct"):
                fault = f"it has several modes ({search}), and the chains do not move between them"
                faults.append((fault, "a prior on rho that keeps to one mode, for each in turn"))
        spatial = {own.label: search.likelihood.engines[own.label] for own in self.prior.spatial}
        warnings += boundary_warnings(spatial, values)
        for message in warnings:
            warn(message)
        accuracy = search.accuracy({label: draws.ravel() for label, draws in values.items()})
        return Samples(values, chains.stats, chains.sampler, accuracy, notes + warnings, faults)
