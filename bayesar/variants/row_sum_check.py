"""Whether leaving the row sums of W out of X misleads, as `inputs.row_sums` explains that it can.

The model is fitted with and without them. There is a warning if they move a parameter by more than
its standard error, and their coefficient is significant. That test has little power where a
variable is far from zero, since leaving them out then holds its lag's coefficient near zero. So it
is also enough that the parameter is such a coefficient, near zero with a far smaller error.

A rough normal QMLE takes a first look. On most data it is the only one.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from bayesar.errors import InputError, collected_warnings
from bayesar.estimation.concentrated import ConcentratedLikelihood
from bayesar.estimation.observed import ObservedConcentrated, ObservedTable
from bayesar.inputs.panel.prepare import row_sums_matter, row_sums_of
from bayesar.inputs.row_sums import LABEL, lacks_row_sums, rows_have_one_sum, with_row_sums
from bayesar.linalg import Array
from bayesar.variants.base import Variant

_LEVEL = 0.005
_LEAST_SHIFT = 1.0
#: A coefficient near zero is held there if its SE is this many times smaller without the row sums.
#: The second ratio is enough if they are significant at the looser level.
_SE_RATIO, _LOOSER_RATIO, _LOOSER_LEVEL = 3.0, 1.5, 0.05
#: Counts get a warning if the mean of z, times the SD of the row sums, is this many SDs of z.
_LEAST_LEVEL = 0.25
_MOST_SHOWN = 3

#: Returns the `value` and the `se` of the spatial parameters and the coefficients, by label.
_Fitter = Callable[[Variant], pd.DataFrame]


@dataclass(frozen=True)
class _Comparison:
    """Two fits, each with the columns `value` and `se`. Only the second has the row sums."""

    without: pd.DataFrame
    added: pd.DataFrame
    n: int

    @staticmethod
    def of(fit: _Fitter, *variants: Variant) -> "_Comparison":
        without, added = map(fit, variants)
        return _Comparison(without, added, variants[0].problem.n_observed)

    @property
    def z(self) -> float:
        return float(self.added.value[LABEL] / self.added.se[LABEL])

    def _is_significant(self, level: float, share: float) -> bool:
        """Test by Student's t, with the variance's divisor changed from n to the freedom left."""
        freedom = self.n - len(self.added)
        return self.z**2 * freedom / self.n > share * special.stdtrit(freedom, level / 2) ** 2

    def misled(self, share: float) -> list[str]:
        """Return the labels that call for a warning, at this share of the thresholds."""
        own = self.without.drop("beta[Intercept]", errors="ignore")
        other, is_lag = self.added.loc[own.index], own.index.str.match(r"rho|eta|gamma\[")
        ratio = _LOOSER_RATIO if self._is_significant(_LOOSER_LEVEL, share) else _SE_RATIO
        held = (other.se > share * ratio * own.se) & (share * own.value.abs() < other.se)
        moved = (other.value - own.value).abs() > share * _LEAST_SHIFT * own.se
        return list(own.index[moved & (held & is_lag | self._is_significant(_LEVEL, share))])


def row_sum_warnings(variant: Variant, by_normal_qmle: bool = False) -> list[str]:
    """Return a warning if adding the row sums of W as a covariate moves the estimate.

    That is the model's default estimate, or with `by_normal_qmle` the QMLE under normal errors.
    """
    inputs, spatial, W = variant.inputs, tuple(variant.problem.engines), variant.inputs.weights["W"]
    has_lags = "rho" in spatial or bool(inputs.durbin_terms) or "eta" in inputs.labels
    room = variant.problem.n_observed > len(inputs.labels) + len(spatial) + 2
    if not (has_lags and room) or LABEL in inputs.labels:
        return []
    # Equal sums only stand for an intercept, and a model that has none has chosen its origins.
    if rows_have_one_sum(W):
        return []
    if layout := inputs.layout:
        if not row_sums_matter(inputs.X, W, layout):
            return []
    elif not lacks_row_sums(inputs.X, W, inputs.intercept, inputs.observed):
        return []
    if "rho" in spatial and (warning := _warning_for_counts(variant)):
        return [warning]
    X, labels = with_row_sums(inputs.X, inputs.labels, row_sums_of(W, layout) if layout else W)
    found = None
    # If the model's own estimate does not exist, the first look stands.
    with suppress(InputError, np.linalg.LinAlgError), collected_warnings():
        wider = replace(inputs, X=X, labels=labels)
        both = variant, variant.of(wider, spatial, variant.logdet, variant.options, "flat")
        found = None if layout else _Comparison.of(_rough_fit, *both)
        # With other errors neither test is exact in a small sample, so both must call for it.
        # For a latent outcome the first look is at a noisy stand-in, which hides much.
        both_must_agree = variant.errors_in_words and not inputs.response
        if found and not found.misled(1.0 if both_must_agree else 0.5):
            return []
        if not by_normal_qmle:
            found = _Comparison.of(_own_fit, *both)
    if found is None or not (misled := found.misled(1.0)):
        return []

    before, after = found.without, found.added
    figures = [
        f"{k} from {before.value[k]:.3g} to {after.value[k]:.3g} (its standard error from "
        f"{before.se[k]:.2g} to {after.se[k]:.2g})"
        for k in sorted(misled, key=lambda label: label.startswith("beta["))[:_MOST_SHOWN]
    ]
    estimate = "normal QMLE" if by_normal_qmle else "estimate"
    return [
        "The rows of W have different sums, as with islands or unstandardised weights, so the "
        "results depend on the origin of the variables. As a covariate, the row sums have "
        f"z = {found.z:.1f}, and move the {estimate} of {', and '.join(figures)}. Add them with "
        "row_sums=True."
    ]


def _warning_for_counts(variant: Variant) -> str | None:
    """The level of a log rate is set by the exposure's units, and few counts can test its effect.

    So it is enough that the level, times the spread of the row sums, is large beside the spread of
    z.
    """
    problem, response = variant.problem, variant.inputs.response
    if not (response and response.family == "poisson"):
        return None
    z, sums = problem.y[problem.observed], problem.W.sum(axis=1)[problem.observed]
    if abs(z.mean()) * sums.std() / problem.engine.network.radius < _LEAST_LEVEL * z.std():
        return None
    return (
        "The rows of W have different sums, as with islands or unstandardised weights, and the log "
        f"of the rate averages {z.mean():.2g}, which is far from zero. So rho depends on the units "
        "of the exposure, and is held near zero. Add the row sums as a covariate with "
        "row_sums=True."
    )


def _as_table(variant: Variant, values: Array, errors: Array) -> pd.DataFrame:
    labels = [*variant.problem.engines, *variant.inputs.labels]
    return pd.DataFrame({"value": values, "se": errors}, labels)


def _own_fit(variant: Variant) -> pd.DataFrame:
    spatial = tuple(variant.problem.engines)
    fit = next(iter(variant.estimators(spatial).values()))(variant.estimator_data)
    values = np.append(fit.point.spatial(spatial), fit.point.beta)
    covariance = fit.covariance()[0][: len(values), : len(values)]
    table = _as_table(variant, values, np.sqrt(np.abs(np.diag(covariance))))
    if (lags := table.index.isin(["rho", "eta"])).sum() == 2:  # Their sum is what is held.
        table.loc["rho + eta"] = values[lags].sum(), abs(lags @ covariance @ lags) ** 0.5
    return table


def _rough_fit(variant: Variant) -> pd.DataFrame:
    problem = variant.problem if variant.problem.engines else variant.problem.observed_rows
    curves = {name: own.curve(own.first_plan()) for name, own in problem.engines.items()}
    likelihood = ConcentratedLikelihood(problem, curves)
    if problem.missing is None:
        best = likelihood.maxima()[0]
        point, R = problem.point(best.rho, best.lam), problem.compressed.filtered(best.lam)
    else:
        likelihood = ObservedConcentrated(
            problem, curves, table=(table := ObservedTable.of(problem))
        )
        best = likelihood.maxima()[0]
        point, R = table.point(best.rho, best.lam), table(best.rho, best.lam)[0]
    spatial, inverse = likelihood.spread(best), np.linalg.inv(R[:-2, :-2])
    through_rho = inverse @ R[:-2, -2] * spatial[:1].sum()
    errors = np.hypot(point.sigma * np.linalg.norm(inverse, axis=1), through_rho)
    values = np.append(point.spatial(problem.engines), point.beta)
    return _as_table(variant, values, np.append(spatial, errors))
