"""Predictions for new units, latent values, predictive checks, and draws from the prior."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesar.analysis.checks import BY_VARIANCE, check, replicates, require_room_for
from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.analysis.predict import affordable_draws, predict
from bayesar.analysis.variance_columns import CURES
from bayesar.backend.versions import inference_data
from bayesar.draws import Draws, count_of, subset, thinned
from bayesar.errors import InputError, warn
from bayesar.inputs.extension import extended, warn_of_new_row_sums, with_outcome
from bayesar.inputs.prepare import Inputs
from bayesar.linalg import Array
from bayesar.results.groups import of_draws, of_units
from bayesar.results.panel import forecast
from bayesar.results.sampled import SampledModel
from bayesar.results.tables import critical_value, noted, tail
from bayesar.variants.base import Variant
from bayesar.variants.panel.variant import PanelRegression

_MOST_IMPOSSIBLE = 0.1
_SURPRISING = 0.01
#: With t errors the mean given the other units is itself an average over drawn variances.
_COPIES_FOR_A_MIXTURE = 400


@dataclass(frozen=True)
class Predictor:
    variant: Variant
    draws: Draws
    alpha: float
    rng: np.random.Generator
    #: A point estimate, as a single draw. The predictions' means are then taken there.
    estimate: Draws | None = None

    def __call__(self, data: Any, W: Any, M: Any, errors: Any, trusted: bool) -> pd.DataFrame:
        tail(self.alpha)
        if data is None and W is None and M is None and errors is None:
            return self._of_the_fit()
        if isinstance(self.variant, PanelRegression) and data is not None and errors is None:
            arguments = self.draws, self.estimate, data, {"W": W, "M": M}, self.rng, trusted
            return self._table(*forecast(self.variant, *arguments))
        if data is None or W is None or self.variant.inputs.layout:
            raise InputError("predict takes a table and its weights, as in predict(data, W).")
        return self._of_a_table(data, {"W": W} | ({} if M is None else {"M": M}), errors, trusted)

    def _doubts_of_row_sums(self, inputs: Inputs) -> list[str]:
        rho = float(np.mean(self.draws.get("rho", 0.0)))
        return warn_of_new_row_sums(self.variant.inputs, inputs, rho, self.variant.problem.y)

    def _of_a_table(
        self, data: Any, weights: dict[str, Any], errors: Any, trusted: bool
    ) -> pd.DataFrame:
        variant = self.variant
        variant.outcome({})  # This refuses a model that gives the outcome no distribution.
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
        doubts = self._doubts_of_row_sums(inputs)
        # The new units' values do not matter, so long as they are of the right size.
        stand_ins = np.resize(variant.inputs.y[variant.inputs.observed], len(new))
        inputs = replace(inputs, y=np.where(new, stand_ins, inputs.y))
        wider = variant.of(inputs, spatial, variant.logdet, variant.options, "flat")

        outcome = wider.outcome(variant.draws_for(wider, self.draws))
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
        return self._predicted(outcome, inputs, new, notes)

    def _of_the_fit(self) -> pd.DataFrame:
        """Predict the missing outcomes. If there are none, an estimate predicts all the others."""
        inputs, new = self.variant.inputs, self.variant.problem.missing
        self.variant.outcome({})  # This refuses a model that gives the outcome no distribution.
        if new is not None:
            notes = [f"{new.sum():,} missing outcomes, given {(~new).sum():,} observed."]
            notes += [] if inputs.layout else self._doubts_of_row_sums(inputs)
        elif self.estimate is not None:
            new, notes = inputs.observed, ["They are for the fit's units, with no outcome known."]
            notes += ["The effects are those that the fit gives."] * bool(inputs.layout)
        else:
            raise InputError(
                "This model has no missing outcomes to predict. Fit it with missing='integrate', "
                "or pass a table and its weights, as in predict(data, W)."
            )
        return self._predicted(self.variant.outcome(self.draws), inputs, new, notes)

    def _predicted(
        self, outcome: OutcomeDistribution, inputs: Inputs, new: Array, notes: list[str]
    ) -> pd.DataFrame:
        outcome = replace(outcome, draws=thinned(outcome.draws, affordable_draws(outcome)))
        found, mean = predict(outcome, new, self.rng), None
        if self.estimate is not None:
            copies = np.zeros(_COPIES_FOR_A_MIXTURE if outcome.sweeps else 1, int)
            mean = predict(
                replace(outcome, draws=subset(self.estimate, copies)), new, self.rng
            ).mean
        return self._table(found, mean, inputs.units[new], notes)

    def _table(
        self, found: Any, at_estimate: Array | None, units: pd.Index, notes: list[str]
    ) -> pd.DataFrame:
        level, outcome = tail(self.alpha), self.variant.inputs.reading.outcome
        columns = {"mean": found.mean if at_estimate is None else at_estimate, "sd": found.sd}
        columns |= {"lower": found.quantile(level), "upper": found.quantile(1 - level)}
        if at_estimate is not None:
            notes.append(
                "The mean is at the estimate. The draws are from its normal approximation."
            )
        title = f"Predictions of {outcome!r}; {100 * (1 - self.alpha):g}% intervals."
        count, error = found.means.shape[1], f"{found.error:.1%} of error in an SD"
        if response := self.variant.inputs.response:
            error = f"{found.error:.1%} of an SD of error in a mean"
            if response.family == "poisson" and found.is_dominated:
                notes.append(
                    "A few draws give enormous counts, as when rho or lam nears 1 or sigma is "
                    "large. So the SDs, and a posterior's means, change with the seed. Report the "
                    "intervals."
                )
                warn(notes[-1])
            if response.is_binary:
                one = response.label_of_one
                notes.append(f"The mean is the probability of {one!r}, and the rest are of 0 or 1.")
        notes.append(f"From {count:,} draws, which leave {error}.")
        return noted(pd.DataFrame(columns, units), [title, *notes])


def latent_values(sampled: SampledModel, alpha: float) -> pd.DataFrame:
    variant, level, reach = sampled.variant, tail(alpha), critical_value(alpha)
    names, mean, sd, notes = variant.latent(sampled.draws)
    title = f"The latent z; {100 * (1 - alpha):g}% intervals."
    if (ends := variant.latent_quantiles(sampled.draws, [level, 1 - level])) is None:
        title = f"The true covariates; {100 * (1 - alpha):g}% normal intervals."
        ends = np.array([mean - reach * sd, mean + reach * sd])
    index = pd.MultiIndex.from_product([names, variant.inputs.units], names=["term", "unit"])
    columns = {"mean": mean, "sd": sd, "lower": ends[0], "upper": ends[1]}
    table = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
    return noted(table, [title, *notes])


def checks(
    sampled: SampledModel, draws: int, alpha: float, rng: np.random.Generator
) -> pd.DataFrame:
    level, rows, variant = tail(alpha), {}, sampled.variant
    outcome = variant.outcome(thinned(sampled.draws, draws))
    # A few draws can make a latent outcome's statistics enormous.
    centre: Any = np.median if variant.inputs.response else np.mean
    for name, (observed, replicated) in check(outcome, variant.inputs.weights["W"], rng).items():
        interval = np.quantile(replicated, [level, 1 - level])
        # Ties count half. They arise in statistics of a discrete outcome, like its share of zeros.
        p_value = np.mean(replicated > observed) + np.mean(replicated == observed) / 2
        rows[name] = centre(observed), centre(replicated), *interval, p_value
    table = pd.DataFrame(rows, ["observed", "replicated", "lower", "upper", "p_value"]).T
    of_variance = table.index.str.startswith(BY_VARIANCE)
    extreme = (table.p_value < _SURPRISING) | (table.p_value > 1 - _SURPRISING) & ~of_variance
    surprising = table.index[extreme]
    notes = [
        f"From {count_of(outcome.draws):,} replicates. p_value is the share of them above the "
        "observed value, so one within 0.01 of 0 or 1 shows a misfit.",
        f"The model does not reproduce: {'; '.join(surprising)}."
        if len(surprising)
        else "The model reproduces all of these.",
    ]
    notes += ["observed and replicated are medians over the draws."] * (centre is np.median)
    if (extreme & of_variance).any():
        cures = (
            "Try the outcome on another scale, such as its log." if variant.inputs.layout else CURES
        )
        notes.append(f"The errors' variances are unequal, in a way that the model lacks. {cures}")
    if variant.problem.missing is not None and not variant.inputs.response:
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
        y = replicates(variant.outcome_before_the_data(values), rng)
    if wild := np.sum(~np.isfinite(y).all(axis=1)):
        warn(f"The priors are so wide that {wild:,} of the draws overflow. Narrow them.")
    return inference_data(
        {
            "prior": of_draws({label: value[None] for label, value in values.items()}),
            "prior_predictive": of_units(y[None], inputs.units).to_dataset(),
            "observed_data": of_units(inputs.y.copy(), inputs.units).to_dataset(),
        }
    )
