"""The kinds of plot that a point estimate has."""

from typing import Any

import numpy as np

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.errors import InputError, unknown
from bayesar.report import intervals
from bayesar.results.estimated import EstimatedModel
from bayesar.results.maps import map_fit, map_spillover
from bayesar.results.residuals import residuals_to_plot
from bayesar.results.shared_plots import PlotRequest, plot_moran, plot_quantiles, what_impacts_move

_KINDS = ("estimates", "impacts", "moran", "qq", "map", "spillover")


def plot_estimate(estimate: Any, estimated: EstimatedModel, kind: str, request: PlotRequest) -> Any:
    variant, errors, names, ax = estimated.variant, estimated.errors, request.names, request.ax
    if kind not in (kinds := [k for k in _KINDS if k != "qq" or k in variant.plots]):
        raise unknown("plot of an estimate", kind, kinds)
    request.require_suited_to(kind)
    if kind == "estimates":
        table = estimate.conf_int().assign(mean=estimate.params)
        known = list(table.index[np.isfinite(table.upper)])
        labels = request.chosen(known, names.label, can_share_axes=True)
        return intervals.plot_estimates(table.loc[labels], names, ax)
    if kind == "impacts":
        table = estimate.impacts().rename(columns={"estimate": "mean"})
        terms = request.chosen(variant.impact_terms, names.covariate, can_share_axes=True)
        return intervals.plot_impacts(
            table.loc[terms], what_impacts_move(variant, names), names, ax
        )
    if kind == "map":
        return map_fit(variant, errors, request)
    point = {label: np.array([value]) for label, value in estimate.params.items()}
    if variant.inputs.response:
        point = estimated.as_draws(estimate.params.to_frame().T)
    if kind == "spillover":
        return map_spillover(variant, point, request)
    if variant.inputs.response:
        errors = residuals_to_plot(variant, point)[0]
    try:
        outcome = variant.outcome(estimated.as_draws(estimate.params.to_frame().T))
    except InputError:  # The residuals are then taken as they are.
        sigma = {"sigma": np.array([errors.std()])}
        outcome = OutcomeDistribution(variant.problem, variant.inputs.labels, sigma)
    if kind == "moran":
        return plot_moran(variant, outcome.with_equal_variances(errors), ax)
    return plot_quantiles(variant, outcome.standardised(errors), ax)
