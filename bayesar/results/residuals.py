"""A posterior's residuals, and the notes on a fit that a summary gives."""

from collections.abc import Mapping

import numpy as np

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.draws import Draws, count_of, in_blocks, thinned, typical_draw
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.variants.base import Variant
from bayesar.variants.specification.variances import signs_of_unequal_variances

_DRAWS = 400


def posterior_residuals(variant: Variant, draws: Draws) -> Array:
    """Return the posterior mean of each unit's error. It is NaN where the outcome is missing."""
    problem = variant.problem
    if (own := variant.mean_errors(draws)) is not None:
        return np.where(problem.observed, own, np.nan)
    if problem.missing is not None:
        errors = _averaged(variant.outcome(thinned(draws, _DRAWS)))
        return np.where(problem.missing, np.nan, errors)
    zeros = np.zeros(count_of(draws))
    weights = [*(-draws[k] for k in variant.inputs.labels), -draws.get("rho", zeros), zeros + 1]
    errors = problem.Z @ np.mean(weights, axis=1)
    if problem.M is None:
        return errors
    return errors - problem.M @ (problem.Z @ np.mean(weights * draws["lam"][None], axis=1))


def residuals_to_plot(variant: Variant, draws: Draws) -> tuple[Array, OutcomeDistribution]:
    """Return the errors of the outcome's distribution, with a draw of any missing outcomes.

    They are at the posterior mean. SARAR's can lie between two modes, so there they are averaged.
    """
    if variant.inputs.response:  # One draw of the latent errors is normal if the model is right.
        outcome = variant.outcome(typical_draw(draws))
        return _averaged(outcome), outcome
    if (own := variant.mean_errors(draws)) is not None:
        return own, variant.outcome(draws)
    if len(variant.problem.engines) < 2:
        draws = {label: values.mean(keepdims=True) for label, values in draws.items()}
    try:
        outcome = variant.outcome(thinned(draws, _DRAWS // 2))
    except InputError:  # A model that gives the outcome no distribution still has residuals.
        outcome = OutcomeDistribution(variant.problem, variant.inputs.labels, draws)
    return _averaged(outcome), outcome


def _averaged(outcome: OutcomeDistribution) -> Array:
    rng, blocks = np.random.default_rng(0), in_blocks(outcome.draws, outcome.problem.n, "Residuals")
    sums = [outcome.completed(v, rng)[1].sum(axis=1) for v in blocks]
    return np.sum(sums, axis=0) / count_of(outcome.draws)


def r_squared(variant: Variant, residuals: Array) -> str:
    """State the share of the outcome's variance that is not in the residuals' mean square."""
    problem, seen = variant.problem, variant.problem.observed
    y, weights = variant.inputs.y[seen], None if problem.weights is None else problem.weights[seen]
    total = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
    share = 1 - np.average(residuals[seen] ** 2, weights=weights) / total
    return f"{'pseudo ' * bool(problem.engines)}R-squared {share:.3f}"


def variance_notes(variant: Variant, values: Mapping[str, float], residuals: Array) -> list[str]:
    regression = variant.normal_regression(values)
    return [] if regression is None else signs_of_unequal_variances(regression, residuals)
