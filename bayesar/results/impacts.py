"""The tables of impacts, for draws and for an estimate."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesar.analysis.impacts import EFFECTS, Impacts
from bayesar.draws import Draws, by_label
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.logdet import WeightedPoints
from bayesar.results.tables import critical_value, noted, spread
from bayesar.variants.base import Variant


def _index(impacts: Impacts) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([impacts.terms, EFFECTS], names=["term", "effect"])


def impact_draws(variant: Variant, draws: Draws) -> tuple[pd.MultiIndex, Array, list[str]]:
    rho = WeightedPoints.of(draws["rho"]) if "rho" in draws else None
    impacts = Impacts.near(variant.problem, variant.impact_terms, rho)
    return _index(impacts), impacts.at(draws), impacts.notes


def posterior_impacts(model: Any, variant: Variant, draws: Draws, alpha: float) -> pd.DataFrame:
    index, values, notes = impact_draws(variant, draws)
    title = f"Impacts in {model!r}; {100 * (1 - alpha):g}% intervals."
    return noted(spread(values, index, alpha), [title, *notes])


def estimated_impacts(
    estimate: Any, variant: Variant, alpha: float, deviations: Array | None = None
) -> pd.DataFrame:
    """`deviations` are the fit's pivotal ones, which give the intervals if there are any."""
    model, reach, rho = estimate.model, critical_value(alpha), None
    labels = [k for k in estimate.params.index if k == "rho" or k in variant.inputs.labels]
    if "rho" in labels:
        value, domain = estimate.params["rho"], variant.problem.engines["rho"].domain
        if not domain.contains(value):
            raise InputError(
                f"The {estimate.method} estimate of rho, {value:.4g}, is outside its {domain.name} "
                "interval, where impacts have no meaning. Use 'qmle' or a posterior."
            )
        limits = domain.inner(max(abs(domain.to_unit(value)), 0.999))
        rho = WeightedPoints.around(value, estimate.bse["rho"], limits)
    impacts = Impacts.near(variant.problem, variant.impact_terms, rho)
    cov = estimate.cov_params().loc[labels, labels].to_numpy()
    values, se = impacts.with_errors(labels, estimate.params[labels].to_numpy(), cov)
    table = pd.DataFrame({"estimate": values, "se": se}, _index(impacts))
    table["z"] = table.estimate / table.se
    table["p_value"] = 2 * special.ndtr(-np.abs(table.z))
    table = table.assign(lower=values - reach * se, upper=values + reach * se)
    if deviations is not None:
        draws = by_label(list(estimate.params.index), estimate.params.to_numpy() + deviations)
        found = spread(impacts.at(draws | {"rho": draws["rho"].clip(*limits)}), table.index, alpha)
        table = table.assign(lower=found.lower, upper=found.upper)
    kind = "delta-method" if deviations is None else "pivotal"
    title = f"Impacts in {model!r} by {estimate.method}; {100 * (1 - alpha):g}% {kind} intervals."
    return noted(table, [title, *impacts.notes])
