"""The kinds of plot that a point estimate has."""

from typing import Any

import numpy as np

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.errors import InputError, unknown
from bayesar.report import intervals, residuals
from bayesar.results.estimated import EstimatedModel
from bayesar.results.shared_plots import chosen_labels, plot_map, plot_moran

_KINDS = ("estimates", "impacts", "moran", "qq", "map")


def plot_estimate(estimate: Any, estimated: EstimatedModel, kind: str, ax: Any, labels: Any) -> Any:
    variant, errors = estimated.variant, estimated.errors
    if kind not in (kinds := [k for k in _KINDS if k != "qq" or k in variant.plots]):
        raise unknown("plot of an estimate", kind, kinds)
    if kind == "estimates":
        table = estimate.conf_int().assign(mean=estimate.params)
        known = list(table.index[np.isfinite(table.upper)])
        return intervals.plot_estimates(table.loc[chosen_labels(labels, known, None)], ax)
    if kind == "impacts":
        table = estimate.impacts().rename(columns={"estimate": "mean"})
        return intervals.plot_impacts(
            table.loc[chosen_labels(labels, variant.impact_terms, None)], ax
        )
    if kind == "map":
        return plot_map(variant, errors, ax, labels)
    try:
        outcome = variant.outcome(estimated.as_draws(estimate.params.to_frame().T))
    except InputError:  # The residuals are then taken as they are.
        sigma = {"sigma": np.array([errors.std()])}
        outcome = OutcomeDistribution(variant.problem, variant.inputs.labels, sigma)
    if kind == "moran":
        return plot_moran(variant, outcome.with_equal_variances(errors), ax)
    return residuals.plot_quantiles(outcome.standardised(errors)[variant.inputs.observed], ax)
