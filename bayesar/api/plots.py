"""The kinds of plot that a posterior has, each wired to its numbers."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesar.analysis.checks import morans_i
from bayesar.analysis.filters import count_of, in_blocks, thinned
from bayesar.analysis.law import Law
from bayesar.api.tables import picked
from bayesar.errors import InputError, unknown
from bayesar.linalg import Array
from bayesar.report import covariance, densities, intervals, residuals
from bayesar.report.panels import given_axes

if TYPE_CHECKING:
    from bayesar.api.posterior import Posterior

_MOST_PANELS = 24


def kinds_of(post: "Posterior") -> list[str]:
    model, absent = post.model, {"qq", "covariance"} - set(post.model._plots)
    absent |= {"map"} if model._inputs.geometry is None else set()
    return [kind for kind in _KINDS if kind not in absent and (kind != "impacts" or model._terms)]


def plot(post: "Posterior", kind: str, ax: Any, labels: Any, methods: Any) -> Any:
    if kind == "map" and post.model._inputs.geometry is None:
        raise InputError(
            "A map needs geometry: build the model from a GeoDataFrame. A saved file keeps none."
        )
    if kind not in kinds_of(post):
        raise unknown(f"{type(post.model).__name__} plot", kind, kinds_of(post))
    if methods is not None and kind != "posterior":
        raise InputError("methods= is for the plot 'posterior'. Leave it out.")
    return (
        _posterior(post, ax, labels, methods)
        if kind == "posterior"
        else _KINDS[kind](post, ax, labels)
    )


def _chosen(labels: Any, known: list[str], ax: Any, usual: list[str] | None = None) -> list[str]:
    """By default, as many of the usual ones as there are axes."""
    most = _MOST_PANELS if ax is None else len(given_axes(ax))
    return picked((usual or known)[:most] if labels is None else labels, known)


def _draws(post: "Posterior", ax: Any, labels: Any, spare: str) -> dict[str, Array]:
    """Of sigma and sigma2, `spare` is left out by default."""
    usual = post._listed
    if "sigma2" in usual:
        usual.remove(spare)
    return {k: post._sampled.values[k] for k in _chosen(labels, post._labels, ax, usual)}


def _posterior(post: "Posterior", ax: Any, labels: Any, methods: Any = None) -> Any:
    table = pd.DataFrame()
    with suppress(*[InputError] * (methods is None)):  # The default estimate may not exist.
        table = post.compare_estimates(methods)
    return densities.plot_posteriors(_draws(post, ax, labels, "sigma"), table.iloc[:, 2::3], ax)


def _prior(post: "Posterior", ax: Any, labels: Any) -> Any:
    return densities.plot_priors(
        _draws(post, ax, labels, "sigma2"), post.model._joint_prior().marginal, ax
    )


def _trace(post: "Posterior", ax: Any, labels: Any) -> Any:
    return densities.plot_traces(_draws(post, ax, labels, "sigma2"), ax)


def _impacts(post: "Posterior", ax: Any, labels: Any) -> Any:
    return intervals.plot_impacts(post.impacts().loc[_chosen(labels, post.model._terms, None)], ax)


def _residuals(post: "Posterior") -> Array:
    """At the posterior mean. SARAR's can lie between two modes, so there draws' are averaged."""
    problem, draws = post.model._problem, thinned(post._draws, 200)
    if len(problem.engines) == 1:
        draws = {label: values.mean(keepdims=True) for label, values in post._draws.items()}
    try:
        law = post.model._law(draws)
    except InputError:  # A model with no law still has residuals.
        law = Law(problem, post.model._inputs.labels, draws)
    sums = [law.errors(v).sum(axis=1) for v in in_blocks(draws, problem.n, "Residuals")]
    return np.sum(sums, axis=0) / count_of(draws)


def _moran(post: "Posterior", ax: Any, _: Any) -> Any:
    errors, W = _residuals(post), post.model.W
    z = (errors - errors.mean()) / errors.std()
    return residuals.plot_moran(z, W @ z, float(morans_i(W, z)), ax)


def _map(post: "Posterior", ax: Any, labels: Any) -> Any:
    inputs = post.model._inputs
    layers = {"residual": _residuals(post), "outcome": inputs.y}
    layers = {name: layers[name] for name in _chosen(labels, list(layers), ax)}
    return residuals.plot_maps(inputs.geometry, layers, inputs.reading.outcome, ax)


def _qq(post: "Posterior", ax: Any, _: Any) -> Any:
    return residuals.plot_quantiles(post.model._whitened(post._draws, _residuals(post)), ax)


def _covariance(post: "Posterior", ax: Any, _: Any) -> Any:
    law: Any = post._law
    x = np.linspace(law.spectral.interval[0], law.spectral.interval[1], 200)
    nodes, weights = law.spectral.density
    return covariance.plot_polynomial(x, law.variances(law.draws, x).T, nodes, weights, ax)


_KINDS: dict[str, Callable[["Posterior", Any, Any], Any]] = {
    "posterior": _posterior,
    "prior": _prior,
    "trace": _trace,
    "impacts": _impacts,
    "moran": _moran,
    "qq": _qq,
    "covariance": _covariance,
    "map": _map,
}
