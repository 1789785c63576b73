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
from bayesar.report import covariance, densities, intervals, residuals
from bayesar.results.beside_estimates import compare_estimates
from bayesar.results.impacts import posterior_impacts
from bayesar.results.residuals import residuals_to_plot
from bayesar.results.sampled import SampledModel
from bayesar.results.shared_plots import chosen_labels, plot_map, plot_moran

_PRIOR_DRAWS = 50_000


def kinds_of(sampled: SampledModel) -> list[str]:
    variant = sampled.variant
    absent = {"qq", "covariance"} - set(variant.plots)
    absent |= {"map"} if variant.inputs.geometry is None else set()
    return [
        kind
        for kind in _KINDS
        if kind not in absent and (kind != "impacts" or variant.impact_terms)
    ]


def plot(sampled: SampledModel, kind: str, ax: Any, labels: Any, methods: Any) -> Any:
    if kind != "map" and kind not in kinds_of(sampled):
        raise unknown(f"{type(sampled.model).__name__} plot", kind, kinds_of(sampled))
    if methods is not None and kind != "posterior":
        raise InputError("methods= is for the plot 'posterior'. Leave it out.")
    return (
        _posterior(sampled, ax, labels, methods)
        if kind == "posterior"
        else _KINDS[kind](sampled, ax, labels)
    )


def _draws(sampled: SampledModel, ax: Any, labels: Any, spare: str) -> dict[str, Array]:
    """Return the draws to plot. `spare` is the one of sigma and sigma2 to leave out by default."""
    usual = sampled.listed
    if "sigma2" in usual:
        usual = [label for label in usual if label not in (spare, f"{spare}_unit")]
    return {
        k: sampled.samples.values[k] for k in chosen_labels(labels, list(sampled.draws), ax, usual)
    }


def _posterior(sampled: SampledModel, ax: Any, labels: Any, methods: Any = None) -> Any:
    table = pd.DataFrame()
    with suppress(*[InputError] * (methods is None)):  # The default estimate may not exist.
        table = compare_estimates(sampled, methods)
    return densities.plot_posteriors(_draws(sampled, ax, labels, "sigma"), table.iloc[:, 2::3], ax)


def _prior(sampled: SampledModel, ax: Any, labels: Any) -> Any:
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

    return densities.plot_priors(_draws(sampled, ax, labels, "sigma2"), density, ax)


def _trace(sampled: SampledModel, ax: Any, labels: Any) -> Any:
    return densities.plot_traces(_draws(sampled, ax, labels, "sigma2"), ax)


def _impacts(sampled: SampledModel, ax: Any, labels: Any) -> Any:
    return intervals.plot_impacts(
        posterior_impacts(sampled.model, sampled.variant, sampled.draws, 0.05).loc[
            chosen_labels(labels, sampled.variant.impact_terms, None)
        ],
        ax,
    )


def _moran(sampled: SampledModel, ax: Any, _: Any) -> Any:
    errors, outcome = residuals_to_plot(sampled.variant, sampled.draws)
    return plot_moran(sampled.variant, outcome.with_equal_variances(errors), ax)


def _map(sampled: SampledModel, ax: Any, labels: Any) -> Any:
    return plot_map(
        sampled.variant, residuals_to_plot(sampled.variant, sampled.draws)[0], ax, labels
    )


def _qq(sampled: SampledModel, ax: Any, _: Any) -> Any:
    standardised = sampled.outcome.standardised(
        residuals_to_plot(sampled.variant, sampled.draws)[0]
    )
    return residuals.plot_quantiles(standardised[sampled.variant.inputs.observed], ax)


def _covariance(sampled: SampledModel, ax: Any, _: Any) -> Any:
    outcome: Any = sampled.outcome
    x = np.linspace(outcome.spectral.interval[0], outcome.spectral.interval[1], 200)
    nodes, weights = outcome.spectral.density
    return covariance.plot_polynomial(x, outcome.variances(outcome.draws, x).T, nodes, weights, ax)


_KINDS: dict[str, Callable[[SampledModel, Any, Any], Any]] = {
    "posterior": _posterior,
    "prior": _prior,
    "trace": _trace,
    "impacts": _impacts,
    "moran": _moran,
    "qq": _qq,
    "covariance": _covariance,
    "map": _map,
}
