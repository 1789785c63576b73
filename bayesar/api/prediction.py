"""Predictions for new units, predictive checks, and draws from the prior."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesar.analysis.checks import check, replicates, require_room_for
from bayesar.analysis.filters import chosen, count_of, thinned
from bayesar.analysis.predict import affordable_draws, predict
from bayesar.api.groups import of_draws, of_units
from bayesar.api.tables import noted, tail
from bayesar.bayes.compat import inference_data
from bayesar.errors import InputError, warn
from bayesar.inputs.extension import extended

if TYPE_CHECKING:
    from bayesar.api.model import Model
    from bayesar.api.posterior import Posterior

_MOST_IMPOSSIBLE = 0.1
_SURPRISING = 0.01


def predictions(
    post: "Posterior",
    data: Any,
    weights: dict[str, Any],
    errors: Any,
    alpha: float,
    rng: np.random.Generator,
    trusted: bool,
) -> pd.DataFrame:
    model, level = post.model, tail(alpha)
    model._require_law()
    if weights.keys() != model._inputs.weights.keys():
        raise InputError(
            "This model had an M of its own, so pass M= for the old and the new units."
            if "M" not in weights
            else "This model had no M of its own, so leave out M=."
        )
    wider = model._for_more_units(errors)
    inputs = wider._read(data, partial(extended, model._inputs, weights=weights, trusted=trusted))
    new = np.isnan(inputs.y)
    wider._assemble(replace(inputs, y=np.where(new, np.nanmean(inputs.y), inputs.y)), "flat")

    law = wider._law(model._carried_to(wider, post._draws))
    possible, notes = law.possible(law.draws), list(inputs.notes)
    if (share := 1 - possible.mean()) > 0:
        notes.append(
            f"{share:.2%} of the draws are no model on these weights, since rho is unstable or a "
            "variance is not positive there."
        )
        if share > _MOST_IMPOSSIBLE:
            raise InputError(f"{notes[-1]} Build and scale the weights as for the fit.")
        warn(f"{notes[-1]} They were left out.")
    law = replace(law, draws=thinned(chosen(law.draws, possible), affordable_draws(law)))
    found = predict(law, new, rng)
    columns = {"mean": found.mean, "sd": found.sd}
    columns |= {"lower": found.quantile(level), "upper": found.quantile(1 - level)}
    title = f"Predictions of {inputs.reading.outcome!r}; {100 * (1 - alpha):g}% intervals."
    notes.append(
        f"From {count_of(law.draws):,} draws, which leave {found.error:.1%} of error in an SD."
    )
    return noted(pd.DataFrame(columns, inputs.units[new]), [title, *notes])


def checks(post: "Posterior", draws: int, alpha: float, rng: np.random.Generator) -> pd.DataFrame:
    level, law, rows = tail(alpha), post.model._law(thinned(post._draws, draws)), {}
    for name, (observed, replicated) in check(law, post.model.W, rng).items():
        interval = np.quantile(replicated, [level, 1 - level])
        rows[name] = observed.mean(), replicated.mean(), *interval, np.mean(replicated >= observed)
    table = pd.DataFrame(rows, ["observed", "replicated", "lower", "upper", "p_value"]).T
    surprising = table.index[np.minimum(table.p_value, 1 - table.p_value) < _SURPRISING]
    notes = [
        f"From {count_of(law.draws):,} replicates. p_value is the share of them at or above the "
        "observed value, so one near 0 or 1 shows a misfit.",
        f"The model does not reproduce: {'; '.join(surprising)}."
        if len(surprising)
        else "The model reproduces all of these.",
    ]
    return noted(table, notes)


def from_the_prior(model: "Model", draws: int, rng: np.random.Generator) -> Any:
    model._require_law()
    prior, inputs = model._joint_prior(), model._inputs
    prior.require_proper("A prior predictive draw")
    prior.log_mass()  # It refuses a prior with no mass in its range.
    require_room_for(draws, len(inputs.y))
    with np.errstate(all="ignore"):
        values = prior.draw(draws, rng)
        y = replicates(model._law(values), rng)
    if wild := np.sum(~np.isfinite(y).all(axis=1)):
        warn(f"The priors are so wide that {wild:,} of the draws overflow. Narrow them.")
    return inference_data(
        {
            "prior": of_draws({label: value[None] for label, value in values.items()}),
            "prior_predictive": of_units(y[None], inputs.units).to_dataset(),
            "observed_data": of_units(inputs.y.copy(), inputs.units).to_dataset(),
        }
    )
