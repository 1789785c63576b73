"""A variant with its posterior draws. Every table, figure and file of a posterior starts here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesar.analysis.loo import Loo, psis_loo
from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.errors import warn
from bayesar.linalg import Array
from bayesar.linalg.fill import require_memory
from bayesar.linalg.parallel import one_blas_thread, progress
from bayesar.results.groups import of_draws, of_units
from bayesar.results.residuals import posterior_residuals, r_squared, variance_notes
from bayesar.results.tables import in_a_title, noted, spread
from bayesar.sampling.direct.sampler import GridSampler
from bayesar.sampling.progress import elapsed_time
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Samples
from bayesar.variants.base import Variant

_COPIES = 12  # Of the draws, that sampling and diagnostics hold at once.


@dataclass(frozen=True, eq=False)
class SampledModel:
    #: The user's model. Results name it and hand it back, and need nothing else from it.
    model: Any
    variant: Variant
    samples: Samples

    @staticmethod
    def of(model: Any, variant: Variant, request: Request) -> "SampledModel":
        """Sample the posterior, and warn of anything that is wrong with the draws."""
        size = 8 * _COPIES * request.draws * request.chains * (len(variant.prior.labels) + 2)
        require_memory(
            size, f"{request.chains} chains of {request.draws:,} draws", "Ask for fewer."
        )
        with one_blas_thread(), progress(request.progressbar):
            with elapsed_time("Finding the posterior's mode", request.progressbar):
                _ = variant.sampler.curves
            sampled = SampledModel(model, variant, variant.sample(request))
        sampled.samples.accuracy.warn_if_inaccurate()
        if sampled.convergence_warning:
            warn(sampled.convergence_warning)
        return sampled

    def __reduce__(self) -> tuple:
        return SampledModel, (self.model, self.variant, self.samples)

    @property
    def draws(self) -> dict[str, Array]:
        return self.samples.pooled

    @cached_property
    def convergence_warning(self) -> str | None:
        return self.samples.convergence_warning(isinstance(self.variant.sampler, GridSampler))

    @cached_property
    def outcome(self) -> OutcomeDistribution:
        return self.variant.outcome(self.draws)

    @property
    def units(self) -> pd.Index:
        """The units that have an outcome."""
        return self.variant.inputs.units[self.variant.inputs.observed]

    @property
    def listed(self) -> list[str]:
        """The labels that tables show."""
        return [label for label in self.draws if not label.startswith(self.variant.unlisted)]

    def groups(self) -> dict[str, Any]:
        """Return ArviZ's groups, as xarray Datasets."""
        inputs, samples = self.variant.inputs, self.samples
        attrs = {"logdet_method": samples.accuracy.method, "logdet_shift": samples.accuracy.shift}
        return {
            "posterior": of_draws(samples.values, sampler=samples.sampler, **attrs),
            "sample_stats": of_draws(samples.stats),
            "observed_data": of_units(inputs.y[inputs.observed], self.units).to_dataset(),
        }

    def summary(self, alpha: float) -> pd.DataFrame:
        samples, table = (
            self.samples,
            spread(np.array([*self.draws.values()]), [*self.draws], alpha),
        )
        notes = [f"{self}; {100 * (1 - alpha):g}% intervals.", *self.variant.inputs.notes]
        notes += [*samples.notes, *filter(None, [self.convergence_warning]), str(samples.accuracy)]
        return noted(table.assign(**samples.diagnostics).loc[self.listed], notes)

    @cached_property
    @one_blas_thread()
    def residuals(self) -> Array:
        return posterior_residuals(self.variant, self.draws)

    @cached_property
    @one_blas_thread()
    def notes_on_the_fit(self) -> list[str]:
        variant, means = self.variant, {k: float(v.mean()) for k, v in self.draws.items()}
        figures = f"n = {variant.problem.n_observed:,}"
        # The residuals of these would need many solves.
        if variant.problem.missing is not None or variant.inputs.response:
            return [f"{figures}."]
        signs = variance_notes(variant, means, self.residuals)
        return [f"{figures}, {r_squared(variant, self.residuals)}.", *signs]

    def log_likelihood(self) -> Any:
        outcome, units, shape = self.outcome, self.units, self.samples.shape
        size = shape[0] * shape[1]
        purpose = f"The log-likelihood of {len(units):,} units at {size:,} draws"
        require_memory(8 * size * len(units), purpose, "loo() needs far less.")
        values, start = np.empty((size, len(units))), 0
        for block in outcome.conditionals():
            values[start : start + block.shape[1]] = block.T
            start += block.shape[1]
        return of_units(values.reshape(*shape, -1), units).assign_attrs(
            notes=" ".join(outcome.notes)
        )

    @cached_property
    @one_blas_thread()
    def loo(self) -> Loo:
        size, ess = int(np.prod(self.samples.shape)), self.samples.diagnostics["ess_bulk"].mean()
        efficiency = np.clip(np.nan_to_num(ess / size, nan=1), 0.01, 1)
        return psis_loo(self.outcome.conditionals(), len(self.units), size, efficiency)

    def __str__(self) -> str:
        (chains, draws), sampler = self.samples.shape, self.samples.sampler
        title = in_a_title(self.model, self.variant)
        return f"Posterior of {title} by {sampler}: {chains} chains of {draws:,} draws"
