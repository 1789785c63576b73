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
    """Point estimates at several quantiles, as `QuantileSAR.across` returns them.

    Attributes
    ----------
    table : DataFrame
        It is indexed by (`tau`, `parameter`), and has the columns of `Estimate.summary`.
    """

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
    """The lag model for a quantile of the outcome, in place of its mean.

        y = rho W y + X beta + e,    where the tau-quantile of e is zero

    The default estimator is two-stage quantile regression, "2sqr". Prefer instrumental-variable
    quantile regression, "ivqr", if rho or a slope may change much with tau. "1sqr" uses no
    instruments for Wy, so it is biased. "2sqr_sgd" and "1sqr_sgd" use stochastic gradient descent.

    `sample` uses an asymmetric Laplace likelihood, and rescales the draws to have a sandwich
    covariance. The model gives the outcome no distribution, so it has no log-likelihood,
    predictions, predictive checks, cross-validation or evidence.

    Parameters
    ----------
    formula, data, W
        The formula, the table of units and the spatial weights, as in `Model`.
    tau : float
        The quantile, strictly between 0 and 1. The default is the median.
    **keywords
        The keywords that all models share, which are described under `Model`, and by
        `help(bayesar.SAR)`. This model does not take another `family`, `missing="integrate"`,
        `case_weights`, `variance`, `instruments` or `panel`.

    References
    ----------
    Luan, *Parameter estimation and inference of spatial autoregressive model by stochastic
    gradient descent*.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.boston()
    >>> model = bs.QuantileSAR("log_value ~ CRIM + RM2 + log_LSTAT", data, W, tau=0.25)
    >>> print(model.estimate("ivqr").params["beta[RM2]"].round(3))
    0.011
    """

    def __init__(self, formula: str, data: Any, W: Any, tau: float = 0.5, **keywords: Any) -> None:
        self._options = {"tau": _checked(tau)}
        super().__init__(formula, data, W, **keywords)

    @property
    def tau(self) -> float:
        """The quantile that the model describes."""
        return self.variant.options["tau"]

    def across(
        self,
        taus: Iterable[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
        method: str | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> Quantiles:
        """Compute a point estimate at each of several quantiles.

        Parameters
        ----------
        taus : list of float
            The quantiles, each strictly between 0 and 1. The model's own `tau` is not used.
        method : str, optional
            One of `methods`. By default it is "2sqr".
        alpha : float
            The intervals have probability 1 - `alpha`, so 0.05 gives 95% intervals.
        **options
            The method's options, as in `estimate`.

        Returns
        -------
        Quantiles
            It has the estimates in a `table`, and can `plot` them against the quantile.
        """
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
