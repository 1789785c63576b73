"""The tables of impacts, for draws and for an estimate."""

from typing import Any

import numpy as np
import pandas as pd

from bayesar.analysis.impacts import EFFECTS, Impacts, delta_method, steps_around
from bayesar.draws import Draws, as_vectors, by_label, has_heavy_tail, subset
from bayesar.errors import InputError, listing, unknown, warn
from bayesar.inputs.variables import Change, changes_by_variable
from bayesar.linalg import Array
from bayesar.linalg.logdet import WeightedPoints
from bayesar.results.tables import critical_value, noted, spread, two_sided
from bayesar.variants.base import Variant

_BY_TERM = "Each is the mean change in the outcome when that term rises by one."
_BY_VARIABLE = (
    "Each is the mean over the units of the outcome's slope in that variable. For a factor it is "
    "the change from its first level, and for a 0/1 variable the change from 0 to 1."
)
_SHORT_RUN = (
    "The direct, indirect and total impacts are those within the period. The long-run ones are the "
    "limits of those of a change that lasts."
)
_NO_MOMENTS = (
    "The posterior reaches the edge of stability, where long-run impacts are infinite. So their "
    "means and SDs change with the seed and should not be reported. Report their intervals."
)
_HEAVY_TAIL = (
    "A few draws give enormous impacts, as when rho or lam nears 1 or sigma is large. So the means "
    "and SDs change with the seed and should not be reported. Report the intervals."
)
_NO_LONG_RUN = (
    "These are the impacts within the period. The process is not stable, so it has no long run."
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
    values, more = _at_draws(variant, changes, draws)
    if _HEAVY_TAIL in more:
        warn(_HEAVY_TAIL)
    if (long_run := variant.long_run(draws)) is None:
        return index, values, notes + more
    lasting, usable = long_run
    usable = usable & variant.problem.engine.domain.contains(lasting["rho"])
    if not usable.any():
        return index, values, [*notes, *more, _NO_LONG_RUN]
    # A draw that has no long run is replaced by one that has.
    stand_ins = np.random.default_rng(0).choice(np.flatnonzero(usable), len(usable))
    later = _at_draws(
        variant, changes, subset(lasting, np.where(usable, np.arange(len(usable)), stand_ins))
    )[0]
    if not usable.all():
        warn(_NO_MOMENTS)
    given = f"Those assume a stable process, as {usable.mean():.1%} of the draws give."
    both = np.hstack([own.reshape(len(changes), -1) for own in (values, later)])
    return (
        _with_long_run(index),
        both.reshape(-1, len(usable)),
        [*notes, *more, f"{_SHORT_RUN} {given}", *[_NO_MOMENTS] * (not usable.all())],
    )


def _at_draws(variant: Variant, changes: list[Change], draws: Draws) -> tuple[Array, list[str]]:
    if changes and (own := variant.impacts_near(changes, draws)):
        values = own.at(draws)
        return values, own.notes + [_HEAVY_TAIL] * has_heavy_tail(values)
    rho = WeightedPoints.of(draws["rho"]) if "rho" in draws else None
    impacts = Impacts.near(variant.problem, changes, rho)
    return impacts.at(draws), impacts.notes


def _with_long_run(index: pd.MultiIndex) -> pd.MultiIndex:
    effects = [*EFFECTS, *(f"long-run {effect}" for effect in EFFECTS)]
    return pd.MultiIndex.from_product([index.unique(0), effects], names=index.names)


def _long_run_at(
    variant: Variant, changes: list[Change], params: pd.Series, cov: Array
) -> tuple[Array, Array] | None:
    """Return an estimate's long-run impacts and their standard errors, if it has a long run."""
    steps = 1e-4 * np.diag(np.sqrt(np.diag(cov)))
    rows = params.to_numpy() + np.vstack([0 * steps[:1], steps, -steps])
    if (long_run := variant.long_run(by_label(list(params.index), rows))) is None:
        return None
    (lasting, stable), domain = long_run, variant.problem.engine.domain
    if not (stable[0] and domain.contains(value := lasting["rho"][0])):
        return None
    point, *moved = as_vectors(labels := list(lasting), lasting)
    slopes = np.subtract(*np.split(np.array(moved), 2)).T / (2 * np.diag(steps))
    cov = slopes @ cov @ slopes.T
    limits = domain.inner(max(abs(domain.to_unit(value)), 0.999))
    rho = WeightedPoints.around(value, np.sqrt(cov[-1, -1]), limits)
    return Impacts.near(variant.problem, changes, rho).with_errors(labels, point, cov)


def _on_the_outcomes_scale(
    variant: Variant, changes: list[Change], estimate: Any
) -> tuple[Any, Array, Array]:
    """Return what gives an estimate's nonlinear impacts, and those with their standard errors."""
    params, cov = estimate.params, estimate.cov_params().to_numpy()
    steps = 1e-5 * np.sqrt(np.diag(cov))
    draws = steps_around(list(params.index), params.to_numpy(), steps)
    draws |= {"sigma": np.sqrt(draws["sigma2"])} if "sigma2" in draws else {}
    impacts = variant.impacts_near(changes, draws)
    return impacts, *delta_method(impacts.at(draws), steps, cov)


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
    cov = estimate.cov_params().loc[labels, labels].to_numpy()
    if variant.inputs.response and changes:
        impacts, values, se = _on_the_outcomes_scale(variant, changes, estimate)
    else:
        impacts = Impacts.near(variant.problem, changes, rho)
        values, se = impacts.with_errors(labels, estimate.params[labels].to_numpy(), cov)
    if lasting := _long_run_at(variant, changes, estimate.params[labels], cov):
        pairs = zip((values, se), lasting, strict=True)
        values, se = (
            np.hstack([own.reshape(len(changes), -1) for own in pair]).ravel() for pair in pairs
        )
        index, notes = _with_long_run(index), [*notes, _SHORT_RUN]
    elif "psi" in labels:
        notes.append(_NO_LONG_RUN)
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
