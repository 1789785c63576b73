"""The tables of impacts, for draws and for an estimate."""

from typing import Any

import numpy as np
import pandas as pd

from bayesar.analysis.impacts import EFFECTS, Impacts
from bayesar.draws import Draws, by_label
from bayesar.errors import InputError, listing, unknown
from bayesar.inputs.variables import Change, changes_by_variable
from bayesar.linalg import Array
from bayesar.linalg.logdet import WeightedPoints
from bayesar.results.tables import critical_value, noted, spread, two_sided
from bayesar.variants.base import Variant

_BY_TERM = "Each is the mean change in the outcome for one more of that column of X."
_BY_VARIABLE = (
    "Each is the mean over the units of the outcome's slope in that variable. For a factor it is "
    "the change from its first level, and for a 0/1 variable the change from 0 to 1."
)


def _changes(variant: Variant, by: str) -> tuple[pd.MultiIndex, list[Change], list[str]]:
    """Return the table's index, the changes whose impacts are wanted, and notes."""
    terms = variant.impact_terms
    if by == "variable":
        changes, notes = changes_by_variable(variant.inputs, terms)
        notes = [_BY_VARIABLE, *notes]
    elif by == "term":
        changes, notes = [Change(term, {term: np.ones(1)}) for term in terms], [_BY_TERM]
        entered = variant.inputs.reading.variables.items()
        if several := [k for k, own in entered if len(own) > 1 or _is_a_basis(k, own[0], terms)]:
            notes.append(
                f"No one row gives the effect of a variable that is in several terms "
                f"({listing(several)}). Use impacts(by='variable') for that."
            )
    else:
        raise unknown("value of by=", by, ["term", "variable"])
    names = [change.name for change in changes]
    return pd.MultiIndex.from_product([names, EFFECTS], names=[by, "effect"]), changes, notes


def _is_a_basis(variable: str, term: str, columns: list[str]) -> bool:
    """Whether this is a term like bs(x, df=4), which has several columns and is not a factor."""
    is_factor = term == variable or term.startswith("C(")
    return not is_factor and sum(column.startswith(f"{term}[") for column in columns) > 1


def impact_draws(
    variant: Variant, draws: Draws, by: str = "term"
) -> tuple[pd.MultiIndex, Array, list[str]]:
    index, changes, notes = _changes(variant, by)
    rho = WeightedPoints.of(draws["rho"]) if "rho" in draws else None
    impacts = Impacts.near(variant.problem, changes, rho)
    return index, impacts.at(draws), notes + impacts.notes


def posterior_impacts(
    model: Any, variant: Variant, draws: Draws, alpha: float, by: str = "term"
) -> pd.DataFrame:
    index, values, notes = impact_draws(variant, draws, by)
    title = f"Impacts in {model!r}; {100 * (1 - alpha):g}% intervals."
    return noted(spread(values, index, alpha), [title, *notes])


def estimated_impacts(
    estimate: Any,
    variant: Variant,
    alpha: float,
    by: str,
    deviations: Array | None,
    freedom: float | None,
) -> pd.DataFrame:
    """`deviations` are the fit's pivotal ones, which give the intervals if there are any."""
    model, reach, rho = estimate.model, critical_value(alpha, freedom), None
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
    index, changes, notes = _changes(variant, by)
    impacts = Impacts.near(variant.problem, changes, rho)
    cov = estimate.cov_params().loc[labels, labels].to_numpy()
    values, se = impacts.with_errors(labels, estimate.params[labels].to_numpy(), cov)
    table = pd.DataFrame({"estimate": values, "se": se}, index)
    table["z"] = table.estimate / table.se
    table["p_value"] = two_sided(table.z, freedom)
    table = table.assign(lower=values - reach * se, upper=values + reach * se)
    if deviations is not None:
        draws = by_label(list(estimate.params.index), estimate.params.to_numpy() + deviations)
        found = spread(impacts.at(draws | {"rho": draws["rho"].clip(*limits)}), table.index, alpha)
        table = table.assign(lower=found.lower, upper=found.upper)
    kind = "delta-method" if deviations is None else "pivotal"
    title = f"Impacts in {model!r} by {estimate.method}; {100 * (1 - alpha):g}% {kind} intervals."
    return noted(table, [title, *notes, *impacts.notes])
