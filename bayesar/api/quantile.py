"""The lag model for a quantile."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import pandas as pd

from bayesar.api.model import Model
from bayesar.errors import InputError
from bayesar.results.estimate import estimate
from bayesar.results.tables import picked
from bayesar.variants.quantile.variant import Quantile


@dataclass(frozen=True)
class Quantiles:
    #: The estimates' summaries, by (tau, parameter).
    table: pd.DataFrame

    def plot(
        self,
        labels: Sequence[str] | str | None = None,
        axes: Any = None,
        *,
        rename: Mapping[str, str | None] | None = None,
    ) -> Any:
        """Draw each estimate against tau, with a band for its interval.

        Parameters
        ----------
        labels : str or list of str, optional
            The parameters to draw, like "rho" or "beta[INC]". By default all have a panel.
        axes : Axes or list of Axes, optional
            Where to draw, with one for each panel. By default a new figure is made.
        rename : dict, optional
            New names, as in the `labels` of `bayesar.table`. A key is a label like "rho", or a
            term like "INC" wherever it stands. A name of None leaves the panel out.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its `savefig` writes it to a file.
        """
        from bayesar.report.intervals import plot_by_quantile
        from bayesar.report.names import Names

        known = list(self.table.index.unique("parameter"))
        names = Names.checked(rename, known)
        parts = [self.table.loc[:, [label], :] for label in names.kept(picked(labels, known))]
        return plot_by_quantile(pd.concat(parts), names, axes)

    def __repr__(self) -> str:
        return self.table.iloc[:, 0].unstack("tau", sort=False).to_string()


class QuantileSAR(Model, variants={"normal": Quantile}):
    """y = rho W y + X beta + e, where the `tau`-quantile of e is zero.

    The other keywords are those of `SAR`, but for `family`.
    """

    def __init__(self, formula: str, data: Any, W: Any, tau: float = 0.5, **keywords: Any) -> None:
        self._options = {"tau": _checked(tau)}
        super().__init__(formula, data, W, **keywords)

    @property
    def tau(self) -> float:
        return self.variant.options["tau"]

    def across(
        self,
        taus: Iterable[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
        method: str | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> Quantiles:
        """Return point estimates at each of several quantiles, with 1 - `alpha` intervals."""
        chosen = sorted(set(map(_checked, taus))) if pd.api.types.is_list_like(taus) else []
        if not chosen:
            raise InputError(f"taus must be a list of quantiles, like [0.25, 0.75], not {taus!r}.")
        tables = {}
        for tau in chosen:
            variant = replace(self.variant, options={**self.variant.options, "tau": tau})
            tables[tau] = pd.DataFrame(estimate(self, variant, method, options).summary(alpha))
        return Quantiles(pd.concat(tables, names=["tau", "parameter"]))

    def _shown_arguments(self) -> list[str]:
        return [f"tau={self.tau:g}"]


def _checked(tau: Any) -> float:
    if not (isinstance(tau, Real) and 0 < float(tau) < 1):
        raise InputError(f"tau must be between 0 and 1, like 0.5 for the median, not {tau!r}.")
    return float(tau)
