"""The maps of a posterior or an estimate, and the numbers that each shows."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayesar.draws import Draws
from bayesar.errors import InputError, listing
from bayesar.linalg import Array
from bayesar.report.maps import Layer, Scale, plot_maps
from bayesar.results.shared_plots import PlotRequest, outcome_name, what_impacts_move
from bayesar.results.spillover import spillover
from bayesar.variants.base import Variant

_TITLE_WIDTH = 34


def map_fit(variant: Variant, residuals: Array, request: PlotRequest) -> Any:
    """Map the residuals, the outcome, or the fitted values, which are their difference."""
    _require_geometry(variant)
    inputs, outcome = variant.inputs, outcome_name(variant, request.names)
    y = _last_period(variant, inputs.y)
    residuals = _last_period(variant, np.where(inputs.observed, residuals, np.nan))
    if np.isnan(y).all():
        raise InputError(
            "A panel's map is of its last period, which has no outcomes. Leave it out."
        )
    chosen = request.chosen(["residual", "outcome", "fitted"], str, ["residual", "outcome"])
    fitted = y - residuals
    shared = Scale.within_fences(np.concatenate([y, fitted]) if "fitted" in chosen else y)
    if inputs.response and inputs.response.is_binary:
        shared = replace(shared, low=0.0, high=1.0)
    layers = {
        "residual": Layer(
            _title(variant, request, "Residual"), residuals, Scale.about_zero(residuals)
        ),
        "outcome": Layer(_title(variant, request, outcome), y, shared),
        "fitted": Layer(_title(variant, request, f"Fitted {outcome}"), fitted, shared),
    }
    return _draw(variant, [layers[name] for name in chosen], request)


def map_latent(variant: Variant, draws: Draws, request: PlotRequest) -> Any:
    """Map each latent variable's posterior mean, labelled by its name, and its SD, `sd[name]`."""
    _require_geometry(variant)
    terms, means, sds, _ = variant.latent(draws)
    layers = {}
    for term, mean, sd in zip(terms, means.T, sds.T, strict=True):
        name = request.names.covariate(term)
        for label, what, values in ((term, "mean", mean), (f"sd[{term}]", "SD", sd)):
            values = _last_period(variant, values)
            title = _title(variant, request, f"Latent {name}, posterior {what}")
            layers[label] = name, Layer(title, values, Scale.within_fences(values))
    chosen = request.chosen(list(layers), lambda label: layers[label][0])
    return _draw(variant, [layers[label][1] for label in chosen], request)


def map_spillover(variant: Variant, draws: Draws, request: PlotRequest) -> Any:
    """Map the change in every outcome when a term rises by one in the chosen unit."""
    _require_geometry(variant)
    names, terms = request.names, variant.impact_terms
    spreading = [term for term in terms if "rho" in draws or f"gamma[{term}]" in draws]
    if not spreading:
        raise InputError(
            "No covariate of this model spills over to other units. That takes a covariate, and "
            "either a lag of the outcome, as in SAR, or durbin=True."
        )
    position, layers = _position(variant, request.unit), []
    for term in request.chosen(terms, names.covariate, spreading):
        values = spillover(variant, draws, term, position)
        own = f"{values[position]:.3g}".replace("-", "\N{MINUS SIGN}")
        title = f"Spillover of {names.covariate(term)} on {what_impacts_move(variant, names)}"
        title = names.drawn(title + ", within the period" * ("psi" in draws), _TITLE_WIDTH)
        title += f"\n({own} at the source)"
        source = position, names.drawn(f"source of a rise by one: unit {request.unit}", 60)
        layers.append(Layer(title, values, Scale.logarithmic(np.delete(values, position)), source))
    return _draw(variant, layers, request)


def _require_geometry(variant: Variant) -> None:
    if variant.inputs.geometry is None:
        raise InputError("A map needs geometry: build the model from a GeoDataFrame.")


def _position(variant: Variant, unit: Any) -> int:
    inputs = variant.inputs
    units = inputs.layout.units if inputs.layout else inputs.units
    way_out = f"Pass unit= the id of one unit in the fit, such as {listing(units[:3])}."
    if unit is None:
        raise InputError(f"A spillover starts from one unit. {way_out}")
    try:
        position = units.get_loc(unit)
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        dropped = " It may be one that was dropped." * (inputs.dropped_geometry is not None)
        raise InputError(f"Unknown unit {unit!r}.{dropped} {way_out}") from None
    if not isinstance(position, Integral):
        raise InputError(
            f"Several units have the id {unit!r}. Name a column of unique ids by ids=."
        )
    return int(position)


def _last_period(variant: Variant, values: Array) -> Array:
    layout = variant.inputs.layout
    return layout.by_period(values)[:, -1] if layout else values


def _title(variant: Variant, request: PlotRequest, text: str) -> str:
    if layout := variant.inputs.layout:
        text += f", {layout.periods.astype(str)[-1]}"
    return request.names.drawn(text, _TITLE_WIDTH)


def _draw(variant: Variant, layers: list[Layer], request: PlotRequest) -> Any:
    return plot_maps(variant.inputs.geometry, variant.inputs.dropped_geometry, layers, request.ax)
