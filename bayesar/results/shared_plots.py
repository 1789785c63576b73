"""The plots of residuals that posteriors and estimates both have, and the choice of panels."""

from typing import Any

import numpy as np

from bayesar.analysis.checks import morans_i
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.report import residuals
from bayesar.report.panels import given_axes
from bayesar.results.tables import picked
from bayesar.variants.base import Variant

_MOST_PANELS = 24


def chosen_labels(
    labels: Any, known: list[str], ax: Any, usual: list[str] | None = None
) -> list[str]:
    """Return the labels to plot. By default they are as many usual ones as there are axes."""
    most = _MOST_PANELS if ax is None else len(given_axes(ax))
    return picked((usual or known)[:most] if labels is None else labels, known)


def plot_moran(variant: Variant, errors: Array, ax: Any) -> Any:
    z, W = (errors - errors.mean()) / errors.std(), variant.inputs.weights["W"]
    return residuals.plot_moran(z, variant.problem.W @ z, float(morans_i(W, z)), ax)


def plot_map(variant: Variant, errors: Array, ax: Any, labels: Any) -> Any:
    inputs = variant.inputs
    if inputs.geometry is None:
        raise InputError("A map needs geometry: build the model from a GeoDataFrame.")
    layers = {"residual": np.where(inputs.observed, errors, np.nan), "outcome": inputs.y}
    periods = len(errors) // len(inputs.geometry)  # A panel's map is of its last period.
    layers = {
        name: layers[name][periods - 1 :: periods]
        for name in chosen_labels(labels, list(layers), ax)
    }
    return residuals.plot_maps(inputs.geometry, layers, inputs.reading.outcome, ax)
