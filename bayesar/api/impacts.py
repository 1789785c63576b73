"""The tables of impacts, for draws and for an estimate."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayesar.analysis.impacts import EFFECTS, Impacts
from bayesar.api.tables import critical_value, noted, spread
from bayesar.bayes.general import Values
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.logdet import WeightedPoints

if TYPE_CHECKING:
    from bayesar.api.estimate import Estimate
    from bayesar.api.model import Model


def _index(impacts: Impacts) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([impacts.terms, EFFECTS], names=["term", "effect"])


def impact_draws(model: "Model", draws: Values) -> tuple[pd.MultiIndex, Array, list[str]]:
    rho = WeightedPoints.of(draws["rho"]) if "rho" in draws else None
    impacts = Impacts.near(model._problem, model._terms, rho)
    return _index(impacts), impacts.at(draws), impacts.notes


def of_draws(model: "Model", draws: Values, alpha: float) -> pd.DataFrame:
    index, values, notes = impact_draws(model, draws)
    title = f"Impacts in {model!r}; {100 * (1 - alpha):g}% intervals."
    return noted(spread(values, index, alpha), [title, *notes])


def of_estimate(estimate: "Estimate", alpha: float) -> pd.DataFrame:
    model, reach, rho = estimate.model, critical_value(alpha), None
    labels = [k for k in estimate.params.index if k == "rho" or k in model._inputs.labels]
    if "rho" in labels:
        value, edge = estimate.params["rho"], model._problem.engines["rho"].network.bounds[1]
        if not abs(value) < edge:
            raise InputError(
                f"The {estimate.method} estimate of rho, {value:.4g}, is outside its stable "
                "interval, where impacts have no meaning. Use 'qmle' or a posterior."
            )
        rho = WeightedPoints.around(value, estimate.bse["rho"], max(abs(value), 0.999 * edge))
    impacts = Impacts.near(model._problem, model._terms, rho)
    cov = estimate.cov_params().loc[labels, labels].to_numpy()
    values, se = impacts.with_errors(labels, estimate.params[labels].to_numpy(), cov)
    table = pd.DataFrame({"estimate": values, "se": se}, _index(impacts))
    table["z"] = table.estimate / table.se
    table["p_value"] = 2 * special.ndtr(-np.abs(table.z))
    table = table.assign(lower=values - reach * se, upper=values + reach * se)
    title = (
        f"Impacts in {model!r} by {estimate.method}; {100 * (1 - alpha):g}% delta-method intervals."
    )
    return noted(table, [title, *impacts.notes])
