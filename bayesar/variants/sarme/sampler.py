"""The sampler for a spatial exposure with errors by unit.

It samples the parameters alone, on the likelihood of `interpolated`, and compares that with exact
values at the draws. An error within the tolerance is reported, and a larger one is corrected by
importance resampling. Where neither serves, NUTS samples the true covariates with the parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import special

from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.sampling.density import LogPosterior
from bayesar.sampling.laplace import fit_laplace
from bayesar.sampling.mode_search import LaplaceSampler, Mode, ModeSearch
from bayesar.sampling.request import Request
from bayesar.sampling.resampling import effective_share, resampled
from bayesar.sampling.samples import Chains, Samples
from bayesar.variants.sarme.density import SampledLikelihood, sampling_seconds
from bayesar.variants.sarme.factorised import factor_cost
from bayesar.variants.sarme.interpolated import InterpolatedLikelihood, draws_to_check, tolerance
from bayesar.variants.sarme.transforms import NonCentredLatents

#: Weights with less effective share, or more SD in their logs, suggest that the chains may have
#: missed part of the mass, which no weights can put back.
_LEAST_SHARE, _LARGEST_ERROR = 0.7, 0.6
#: Paths need to be longer only where the interpolation has failed, and are then wasted.
_MAX_DEPTH = 6
_CONFIDENCE, _USUAL_DRAWS = 0.95, 4000


@dataclass(frozen=True)
class ApproximateChains(Chains):
    accuracy: Accuracy | None = None


@dataclass(frozen=True)
class ByUnitSampler(LaplaceSampler):
    """Its `likelihood` is the interpolated one. What it inherits samples the true values too."""

    @cached_property
    def marginal(self) -> LaplaceSampler:
        latest: list[Mode] = []

        def find_modes(density: LogPosterior) -> list[Mode]:
            """A correction holds only near the mode that it was fitted at, so start from there."""
            if cast(InterpolatedLikelihood, density.likelihood).correction:
                density = replace(density, transforms=latest[0].density.transforms)
                laplace = fit_laplace(density, latest[0].laplace)
                latest[0] = replace(latest[0], density=density, laplace=laplace)
            else:
                latest[:] = self.find_modes(density)
            return latest

        return LaplaceSampler(self.prior, self.likelihood, find_modes)

    @cached_property
    def search(self) -> ModeSearch:
        return self.marginal.search

    @property
    def _quick(self) -> InterpolatedLikelihood:
        return cast(InterpolatedLikelihood, self.search.likelihood)

    @cached_property
    def whitened(self) -> tuple[LogPosterior, str]:
        (density, start), mode = self.marginal.whitened, self.search.modes[0]
        exposure, whitening = self._quick.simple.exposure, density.transforms[0]
        return replace(
            density,
            likelihood=SampledLikelihood(self._quick.engines, exposure),
            transforms=(whitening, NonCentredLatents.of(exposure, mode), *mode.density.transforms),
            latents=exposure.measurement.observed.size,
        ), start

    def run(self, request: Request) -> Chains:
        if self._quick.correction and (chains := self._checked(request)):
            return chains
        chains = super().run(request)
        note = "The true covariates were sampled too, since no interpolation served. That is slow."
        return replace(chains, notes=[*chains.notes, note])

    def _checked(self, request: Request) -> Chains | None:
        """Return chains of the parameters alone, unless their error is too large to correct."""
        chains = self.marginal.run(replace(request, max_depth=_MAX_DEPTH))
        exposure = self._quick.simple.exposure
        rows = chains.parameters.reshape(-1, chains.parameters.shape[-1])
        if len(rows) > (count := draws_to_check(exposure)):
            errors = self._quick.errors(rows[np.arange(count) * len(rows) // count])
            if (shift := _bound_on_sd(errors)) <= tolerance(exposure):
                accuracy = Accuracy("interpolation", shift, tolerance(exposure))
                return ApproximateChains(**vars(chains), accuracy=accuracy)
            if _USUAL_DRAWS * factor_cost(exposure).seconds > sampling_seconds(exposure):
                return None
        errors = self._quick.errors(rows).reshape(chains.parameters.shape[:2])
        share = min(map(effective_share, errors))
        if not (share >= _LEAST_SHARE and errors.std() <= _LARGEST_ERROR):
            return None
        note = (
            "The chains ran on an interpolated likelihood, and were resampled by the exact one, "
            f"with an efficiency of {share:.0%}."
        )
        return replace(resampled(chains, errors, request.rng), notes=[*chains.notes, note])

    def diagnose(self, chains: Chains) -> Samples:
        samples = super().diagnose(chains)
        own = chains.accuracy if isinstance(chains, ApproximateChains) else None
        return replace(samples, accuracy=samples.accuracy.plus(own))


def _bound_on_sd(errors: Array) -> float:
    """Return twice the upper confidence bound that normal errors would give for their SD.

    The errors are largest at rare draws far from the centre, which a few draws tend to miss.
    """
    quantile = special.chdtri(len(errors) - 1, _CONFIDENCE)
    return 2 * float(np.sqrt(len(errors) * errors.var() / quantile))
