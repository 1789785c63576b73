"""The lag model for a quantile."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import pandas as pd

from bayesar.api.model import Model
from bayesar.api.tables import picked
from bayesar.bayes.general import Adjustment, GeneralRoute, Variant
from bayesar.bayes.priors import resolve
from bayesar.bayes.route import Route
from bayesar.bayes.target import Target
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.variants.quantile.estimators import QUANTILE_METHODS, QuantileProblem, thin_tail

_ADJUSTED = (
    "The asymmetric Laplace is only a working likelihood, so the draws, and with them these SDs "
    "and intervals, are sandwich-adjusted."
)


@dataclass(frozen=True)
class Quantiles:
    #: The estimates' summaries, by (tau, parameter).
    table: pd.DataFrame

    def plot(self, labels: Sequence[str] | None = None, axes: Any = None) -> Any:
        """A figure with a panel for each label: the estimate and its interval across tau."""
        from bayesar.report.intervals import plot_across

        chosen = picked(labels, list(self.table.index.unique("parameter")))
        return plot_across(pd.concat([self.table.loc[:, [label], :] for label in chosen]), axes)

    def __repr__(self) -> str:
        return self.table.iloc[:, 0].unstack("tau", sort=False).to_string()


class QuantileSAR(Model):
    """y = rho W y + X beta + e, where the `tau`-quantile of e is zero.

    The other keywords are those of `SAR`, but for `family`.
    """

    _equation = "y = rho W y + X beta + e, with the tau-quantile of e at zero"
    _spatial = ("rho",)
    _methods: ClassVar = QUANTILE_METHODS
    _plots: ClassVar = ()

    def __init__(self, formula: str, data: Any, W: Any, tau: float = 0.5, **keywords: Any) -> None:
        self._options = {"tau": _checked(tau)}
        super().__init__(formula, data, W, **keywords)

    @property
    def tau(self) -> float:
        return self._options["tau"]

    def _set_up(self, priors: Any) -> tuple[QuantileProblem, Target, Route]:
        problem = QuantileProblem(self._problem, self.tau)
        target = Target(self._problem, resolve(priors, self._problem, self._inputs.labels))

        def variant() -> Variant:
            from bayesar.bayes.quantile_model import QuantileVariant

            return QuantileVariant.of(problem, target)

        def stretch(program: Any, curves: Any, x: Array) -> Array:
            from bayesar.bayes.quantile_model import sandwiched

            return sandwiched(problem, program, curves["rho"], x)

        adjustment = Adjustment(stretch, _ADJUSTED)
        text = target.priors.describe(self._problem)
        route = GeneralRoute(self._problem.engines, text, variant, adjustment, thin_tail(problem))
        return problem, target, route

    def _require_law(self) -> None:
        raise InputError(
            "QuantileSAR describes one quantile and gives the outcome no distribution: its "
            "likelihood is only a working one. So it has no predictions, predictive checks, LOO, "
            "evidence or power-scaling. Use prior_study for its priors, and SAR with family='t' "
            "for a full model with heavy tails."
        )

    def across(
        self,
        taus: Iterable[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
        method: str | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> Quantiles:
        """Point estimates at each of several quantiles, with 1 - `alpha` intervals."""
        chosen = sorted(set(map(_checked, taus))) if pd.api.types.is_list_like(taus) else []
        if not chosen:
            raise InputError(f"taus must be a list of quantiles, like [0.25, 0.75], not {taus!r}.")
        tables = {
            tau: self._estimate(replace(self._estimand, tau=tau), method, options).summary(alpha)
            for tau in chosen
        }
        plain = {tau: pd.DataFrame(table) for tau, table in tables.items()}
        return Quantiles(pd.concat(plain, names=["tau", "parameter"]))

    def __repr__(self) -> str:
        return f"QuantileSAR({self.formula!r}, tau={self.tau:g})"


def _checked(tau: Any) -> float:
    if not (isinstance(tau, Real) and 0 < float(tau) < 1):
        raise InputError(f"tau must be between 0 and 1, like 0.5 for the median, not {tau!r}.")
    return float(tau)
