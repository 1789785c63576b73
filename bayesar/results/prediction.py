"""Predictions for new units, latent values, predictive checks, and draws from the prior."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesar.analysis.checks import check, replicates, require_room_for
from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.analysis.predict import affordable_draws, predict
from bayesar.backend.versions import inference_data
from bayesar.draws import count_of, subset, thinned
from bayesar.errors import InputError, warn
from bayesar.inputs.extension import extended, warn_of_new_row_sums, with_outcome
from bayesar.inputs.prepare import Inputs
from bayesar.linalg import Array
from bayesar.results.groups import of_draws, of_units
from bayesar.results.sampled import SampledModel
from bayesar.results.tables import critical_value, noted, tail
from bayesar.variants.base import Variant

_MOST_IMPOSSIBLE = 0.1
_SURPRISING = 0.01


def predictions(
    sampled: SampledModel,
    data: Any,
    weights: dict[str, Any],
    errors: Any,
    alpha: float,
    rng: np.random.Generator,
    trusted: bool,
) -> pd.DataFrame:
    variant, _, _ = sampled.variant, tail(alpha), sampled.outcome
    if weights.keys() != variant.inputs.weights.keys():
        raise InputError(
            "This model had an M of its own, so pass M= for the old and the new units."
            if "M" not in weights
            else "This model had no M of its own, so leave out M=."
        )
    read = partial(extended, variant.inputs, weights=weights, trusted=trusted)
    inputs = variant.read_new_units(
        with_outcome(variant.inputs.reading.formula, data), read, errors
    )
    new, spatial = np.isnan(inputs.y), tuple(variant.problem.engines)
    doubts = warn_of_new_row_sums(variant.inputs, inputs, _mean_rho(sampled))
    # The new units' values do not matter, so long as they are of the right size.
    stand_ins = np.resize(variant.problem.y, len(new))
    inputs = replace(inputs, y=np.where(new, stand_ins, inputs.y))
    wider = variant.of(inputs, spatial, variant.logdet, variant.options, "flat")

    outcome = wider.outcome(variant.draws_for(wider, sampled.draws))
    possible, notes = outcome.possible(outcome.draws), [*inputs.notes, *doubts]
    if (share := 1 - possible.mean()) > 0:
        notes.append(
            f"{share:.2%} of the draws are no model on these weights: at them, rho or lam is "
            "outside its interval, or a variance is not positive."
        )
        if share > _MOST_IMPOSSIBLE:
            raise InputError(f"{notes[-1]} Build and scale the weights as for the fit.")
        warn(f"{notes[-1]} They were left out.")
    outcome = replace(outcome, draws=subset(outcome.draws, possible))
    return _predicted(outcome, inputs, new, alpha, rng, notes)


def missing_outcomes(sampled: SampledModel, alpha: float, rng: np.random.Generator) -> pd.DataFrame:
    inputs, missing = sampled.variant.inputs, sampled.variant.problem.missing
    if missing is None:
        raise InputError(
            "This model has no missing outcomes to predict. Fit it with missing='integrate', or "
            "pass a table and its weights, as in predict(data, W)."
        )
    note = f"{missing.sum():,} missing outcomes, given {(~missing).sum():,} observed."
    doubts = warn_of_new_row_sums(inputs, inputs, _mean_rho(sampled))
    return _predicted(sampled.outcome, inputs, missing, alpha, rng, [note, *doubts])


def _mean_rho(sampled: SampledModel) -> float:
    return float(np.mean(sampled.draws.get("rho", 0.0)))


def _predicted(
    outcome: OutcomeDistribution,
    inputs: Inputs,
    new: Array,
    alpha: float,
    rng: np.random.Generator,
    notes: list[str],
) -> pd.DataFrame:
    outcome = replace(outcome, draws=thinned(outcome.draws, affordable_draws(outcome)))
    level, found = tail(alpha), predict(outcome, new, rng)
    columns = {"mean": found.mean, "sd": found.sd}
    columns |= {"lower": found.quantile(level), "upper": found.quantile(1 - level)}
    title = f"Predictions of {inputs.reading.outcome!r}; {100 * (1 - alpha):g}% intervals."
    notes.append(
        f"From {count_of(outcome.draws):,} draws, which leave {found.error:.1%} of error in an SD."
    )
    return noted(pd.DataFrame(columns, inputs.units[new]), [title, *notes])


def latent_values(sampled: SampledModel, alpha: float) -> pd.DataFrame:
    reach, (names, mean, sd, notes) = critical_value(alpha), sampled.variant.latent(sampled.draws)
    index = pd.MultiIndex.from_product(
        [names, sampled.variant.inputs.units], names=["term", "unit"]
    )
    columns = {"mean": mean, "sd": sd, "lower": mean - reach * sd, "upper": mean + reach * sd}
    table = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
    return noted(table, [f"The true covariates; {100 * (1 - alpha):g}% normal intervals.", *notes])


def checks(
    sampled: SampledModel, draws: int, alpha: float, rng: np.random.Generator
) -> pd.DataFrame:
    level, rows, variant = tail(alpha), {}, sampled.variant
    outcome = variant.outcome(thinned(sampled.draws, draws))
    for name, (observed, replicated) in check(outcome, variant.inputs.weights["W"], rng).items():
        interval = np.quantile(replicated, [level, 1 - level])
        rows[name] = observed.mean(), replicated.mean(), *interval, np.mean(replicated >= observed)
    table = pd.DataFrame(rows, ["observed", "replicated", "lower", "upper", "p_value"]).T
    surprising = table.index[np.minimum(table.p_value, 1 - table.p_value) < _SURPRISING]
    notes = [
        f"From {count_of(outcome.draws):,} replicates. p_value is the share of them at or above "
        "the observed value, so one near 0 or 1 shows a misfit.",
        f"The model does not reproduce: {'; '.join(surprising)}."
        if len(surprising)
        else "The model reproduces all of these.",
    ]
    if variant.problem.missing is not None:
        notes.append("The observed statistics include a draw of the missing outcomes.")
    return noted(table, notes)


def from_the_prior(variant: Variant, draws: int, rng: np.random.Generator) -> Any:
    prior, inputs = variant.prior, variant.inputs
    variant.outcome({})  # This refuses a model that gives the outcome no distribution.
    prior.require_proper("A prior predictive draw")
    prior.log_mass()  # It refuses a prior with no mass in its range.
    require_room_for(draws, len(inputs.y))
    with np.errstate(all="ignore"):
        values = variant.reported(prior.draw(draws, rng))
        y = replicates(variant.outcome(values), rng)
    if wild := np.sum(~np.isfinite(y).all(axis=1)):
        warn(f"The priors are so wide that {wild:,} of the draws overflow. Narrow them.")
    return inference_data(
        {
            "prior": of_draws({label: value[None] for label, value in values.items()}),
            "prior_predictive": of_units(y[None], inputs.units).to_dataset(),
            "observed_data": of_units(inputs.y.copy(), inputs.units).to_dataset(),
        }
    )
