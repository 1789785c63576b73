"""The kinds of plot that a posterior has, and the numbers that each shows."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from bayesar.errors import InputError, unknown
from bayesar.linalg import Array
from bayesar.report import covariance, densities, intervals
from bayesar.results.beside_estimates import compare_estimates
from bayesar.results.impacts import posterior_impacts
from bayesar.results.maps import map_fit, map_latent, map_spillover
from bayesar.results.residuals import residuals_to_plot
from bayesar.results.sampled import SampledModel
from bayesar.results.shared_plots import PlotRequest, plot_moran, plot_quantiles, what_impacts_move

_PRIOR_DRAWS = 50_000
#: A model that lacks one of these says why.
_MAPS = ("map", "latent", "spillover")


def kinds_of(sampled: SampledModel) -> list[str]:
    variant = sampled.variant
    absent = {"qq", "covariance"} - set(variant.plots)
    absent |= set(_MAPS) if variant.inputs.geometry is None else set()
    return [
        kind
        for kind in _KINDS
        if kind not in absent and (kind != "impacts" or variant.impact_terms)
    ]


def plot(sampled: SampledModel, kind: str, request: PlotRequest) -> Any:
    if kind not in _MAPS and kind not in kinds_of(sampled):
        raise unknown(f"{type(sampled.model).__name__} plot", kind, kinds_of(sampled))
    request.require_suited_to(kind)
    return _KINDS[kind](sampled, request)


def _draws(sampled: SampledModel, request: PlotRequest, spare: str) -> dict[str, Array]:
    """Return the draws to plot. `spare` is the one of sigma and sigma2 to leave out by default."""
    usual = sampled.listed
    if "sigma2" in usual:
        usual = [label for label in usual if label not in (spare, f"{spare}_unit")]
    chosen = request.chosen(list(sampled.draws), request.names.label, usual)
    return {label: sampled.samples.values[label] for label in chosen}


def _ess(sampled: SampledModel) -> dict[str, float]:
    return dict(zip(sampled.draws, sampled.samples.diagnostics["ess_bulk"], strict=True))


def _posterior(sampled: SampledModel, request: PlotRequest) -> Any:
    table, draws = pd.DataFrame(), _draws(sampled, request, "sigma")
    with suppress(*[InputError] * (request.methods is None)):  # The default estimate may not exist.
        table = compare_estimates(sampled, request.methods)
    marks = table.iloc[:, 2::3]
    return densities.plot_posteriors(draws, _ess(sampled), marks, request.names, request.ax)


def _prior(sampled: SampledModel, request: PlotRequest) -> Any:
    variant, prior = sampled.variant, sampled.variant.prior
    centred = [k for j, k in enumerate(variant.inputs.labels) if prior.columns.meaning(j)]
    independent = {own.label: own for own in prior.independent if own.label not in centred}
    draws = cache(lambda: variant.reported(prior.draw(_PRIOR_DRAWS, np.random.default_rng(0))))

    def density(label: str, x: Array) -> Array | None:
        """Where the prior is stated on something else, this smooths a histogram of draws."""
        if (own := independent.get(label)) and own.is_proper:
            inside, values = (x > own.interval.low) & (x < own.interval.high), np.zeros_like(x)
            values[inside] = np.exp(own.prior.logpdf(x[inside]) - own.prior.log_mass(own.interval))
            return values
        if own or np.isnan(draws()[label]).any():
            return None
        step = x[1] - x[0]
        counts = np.histogram(draws()[label], np.append(x, x[-1] + step) - step / 2)[0]
        return ndimage.gaussian_filter1d(counts / (_PRIOR_DRAWS * step), len(x) / 80)

    shown = _draws(sampled, request, "sigma2")
    return densities.plot_priors(shown, _ess(sampled), density, request.names, request.ax)


def _trace(sampled: SampledModel, request: PlotRequest) -> Any:
    return densities.plot_traces(_draws(sampled, request, "sigma2"), request.names, request.ax)


def _impacts(sampled: SampledModel, request: PlotRequest) -> Any:
    variant, names = sampled.variant, request.names
    terms = request.chosen(variant.impact_terms, names.covariate, can_share_axes=True)
    table = posterior_impacts(sampled.model, variant, sampled.draws, 0.05).loc[terms]
    return intervals.plot_impacts(table, what_impacts_move(variant, names), names, request.ax)


def _moran(sampled: SampledModel, request: PlotRequest) -> Any:
    errors, outcome = residuals_to_plot(sampled.variant, sampled.draws)
    return plot_moran(sampled.variant, outcome.with_equal_variances(errors), request.ax)


def _qq(sampled: SampledModel, request: PlotRequest) -> Any:
    errors, at_one_draw = residuals_to_plot(sampled.variant, sampled.draws)
    outcome = at_one_draw if sampled.variant.inputs.response else sampled.outcome
    return plot_quantiles(sampled.variant, outcome.standardised(errors), request.ax)


def _covariance(sampled: SampledModel, request: PlotRequest) -> Any:
    outcome: Any = sampled.outcome
    x = np.linspace(outcome.spectral.interval[0], outcome.spectral.interval[1], 200)
    nodes, weights = outcome.spectral.density
    curves = outcome.variances(outcome.draws, x).T
    return covariance.plot_polynomial(x, curves, nodes, weights, request.ax)


_KINDS: dict[str, Callable[[SampledModel, PlotRequest], Any]] = {
    "posterior": _posterior,
    "prior": _prior,
    "trace": _trace,
    "impacts": _impacts,
    "moran": _moran,
    "qq": _qq,
    "covariance": _covariance,
    "map": lambda sampled, request: map_fit(sampled.variant, sampled.residuals, request),
    "latent": lambda sampled, request: map_latent(sampled.variant, sampled.draws, request),
    "spillover": lambda sampled, request: map_spillover(sampled.variant, sampled.draws, request),
}
