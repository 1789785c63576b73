"""What only a panel has: its effects, its later periods, and its own specification tests."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesar.analysis.predict import Prediction, affordable_draws
from bayesar.draws import Draws, count_of, in_blocks, thinned
from bayesar.errors import InputError
from bayesar.inputs.panel.future import future_covariates
from bayesar.linalg import Array
from bayesar.results.tables import critical_value, noted
from bayesar.variants.base import Variant
from bayesar.variants.panel import specification
from bayesar.variants.panel.outcome import PanelOutcome
from bayesar.variants.panel.variant import PanelRegression
from bayesar.variants.specification.statistic import Statistic


def effects(
    variant: Variant, draws: Draws, alpha: float, rng: np.random.Generator, at: Draws | None = None
) -> pd.DataFrame:
    """`at` is a point estimate as a single draw. The means are then taken there."""
    layout, reach = variant.inputs.layout, critical_value(alpha)
    if not isinstance(variant, PanelRegression) or layout is None or layout.panel.effects == "none":
        raise InputError(
            "This model has no effects. They are for a Panel with fixed or random ones."
        )
    outcome = variant.outcome(draws)
    draws, sums = thinned(draws, min(affordable_draws(outcome), 2000)), np.zeros((4, 1))
    first = _effects_at(outcome, at or thinned(draws, 1), None)
    for v in in_blocks(draws, variant.problem.n, "The effects"):
        means = _effects_at(outcome, v, None)
        parts = means - first, (means - first) ** 2, (_effects_at(outcome, v, rng) - means) ** 2
        sums = sums[:3] + np.sum(parts, axis=-1) / count_of(draws)
    mean, sd = first[:, 0] + sums[0] * (at is None), np.sqrt(sums[1] - sums[0] ** 2 + sums[2])
    kinds = ["unit"] * len(layout.units) + ["period"] * len(layout.periods)
    index = pd.MultiIndex.from_arrays(
        [kinds, pd.Index([*layout.units, *layout.periods], object)], names=["effect", "of"]
    )
    table = pd.DataFrame(
        {"mean": mean, "sd": sd, "lower": mean - reach * sd, "upper": mean + reach * sd}, index
    )
    shown = ["unit"] * (layout.panel.effects != "time") + ["period"] * layout.fixes_periods
    notes = [f"The effects; {100 * (1 - alpha):g}% normal intervals."]
    notes += ["The periods' effects sum to zero."] * (len(shown) == 2)
    notes.append(
        f"From {count_of(draws):,} draws, which leave {(2 * count_of(draws)) ** -0.5:.1%} of error "
        "in an SD."
    )
    return noted(table[np.isin(kinds, shown)], notes)


def _effects_at(outcome: PanelOutcome, v: Draws, rng: np.random.Generator | None) -> Array:
    """Return the units' effects and then the periods', as they stand in the model's equation."""
    found, units = outcome.solved(v, rng), None
    if "lam" in v and not outcome.problem.layout.panel.spatial_effects:
        pairs = zip(v["lam"], found.units.T, strict=True)
        units = np.transpose(
            [outcome.B.inverse(outcome.problem.engines["lam"], lam)(added) for lam, added in pairs]
        )
    return np.vstack([found.units if units is None else units, found.periods])


def forecast(
    variant: PanelRegression,
    draws: Draws,
    at: Draws | None,
    data: Any,
    weights: dict[str, Any],
    rng: np.random.Generator,
    trusted: bool,
) -> tuple[Prediction, Array | None, pd.Index, list[str]]:
    """Return the prediction, its mean at any estimate, the rows that it is for, and notes."""
    layout, X = future_covariates(variant.inputs, data, weights, trusted)
    outcome = variant.outcome(draws)
    blocks = in_blocks(thinned(draws, affordable_draws(outcome)), variant.problem.n, "Predicting")
    parts = [outcome.forecast_parts(v, X, rng) for v in blocks]
    notes = [
        f"They are for the periods after the fit's last, {variant.problem.layout.periods[-1]}, and "
        "use no outcome of those."
    ]
    if layout.fixes_periods:
        notes.append(
            "The data say nothing of a later period's effect. It is taken as a random walk from "
            "the last one, with the mean and the SD of the fit's steps."
        )
    mean = None if at is None else outcome.forecast_parts(at, X, rng)[0][:, 0]
    return Prediction(*map(np.hstack, zip(*parts, strict=True))), mean, layout.rows, notes


def panel_tests(variant: PanelRegression) -> tuple[Mapping[str, Statistic | None], list[str]]:
    data, problem, layout = variant.estimator_data, variant.problem, variant.problem.layout
    if layout.panel.dynamic and layout.fixes_units:
        raise InputError(
            "The tests do not hold in a dynamic panel with unit effects, whose likelihood is "
            "adjusted. Read the intervals of rho and eta, or use sample().check()."
        )
    tests, notes = dict[str, Statistic | None](), []
    if problem.engines:
        plain = replace(data, problem=problem.with_spatial())  # type: ignore[arg-type]
        tests["lr"] = specification.likelihood_ratio(data, plain, len(problem.engines))
        notes.append(
            f"lr tests {' = '.join(problem.engines)} = 0, with the same covariates and effects."
        )
    elif problem.missing is None:
        tests |= specification.multiplier_tests(data)
    else:
        raise InputError("The LM tests need every outcome. Fit SAR or SEM, and read its test lr.")
    if layout.is_random:
        tests["hausman"] = specification.hausman(data)
        notes += ["hausman sets random effects against fixed ones."] * bool(tests["hausman"])
    return tests, [
        *notes,
        "The tests assume errors of equal variance that are independent over time.",
    ]
