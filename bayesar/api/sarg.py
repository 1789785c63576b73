"""The lag model with a polynomial error covariance."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesar.api.model import Model
from bayesar.errors import InputError, warn, whole_number
from bayesar.linalg.parallel import one_blas_thread
from bayesar.results.tables import noted
from bayesar.variants.sarg.polynomial import HIGHEST_POWER
from bayesar.variants.sarg.selection import forward_backward
from bayesar.variants.sarg.variant import PolynomialCovariance


@dataclass(frozen=True)
class Selection:
    """The powers that `SARg.select` chose, and the models that it tried.

    Attributes
    ----------
    powers : list of int
        The best model's powers, to pass to `SARg` as `powers`.
    table : DataFrame
        A row for each model that was tried, with the best first, indexed by the `step` of the
        search. The columns are its `powers`, the `move` that reached it, `rho`, the log-likelihood
        `llf`, the criterion `ebic`, and `on_floor`, which says whether the estimated covariance is
        at the least value that is allowed.
    """

    powers: list[int]
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"EBIC selects powers={self.powers}, of {len(self.table)} models tried."


class SARg(Model, variants={"normal": PolynomialCovariance}):
    """The lag model with generalised disturbances, whose covariance is a polynomial in the weights.

        y = rho W y + X beta + e
        cov(e) = theta[0] I + theta[1] A + theta[2] A^2 + ...,    A = (W + W') / 2

    Use it when a lag model leaves dependence in its errors, and you do not want to assume its form.
    `theta[k]` measures the covariance that runs along paths of k links, and degree 0 is `SAR`. The
    estimators are quasi-maximum likelihood, "qmle", and its approximation "amle".

    Parameters
    ----------
    formula, data, W
        The formula, the table of units and the spatial weights, as in `Model`.
    degree : int, optional
        The polynomial's highest power, from 0 to 16. The default is 2.
    powers : list of int, optional
        In place of `degree`, the powers to include, like `[0, 2]`. They must include 0.
    **keywords
        The keywords that all models share, which are described under `Model`, and by
        `help(bayesar.SAR)`. This model does not take another `family`, `missing="integrate"`,
        `case_weights`, `variance`, `instruments` or `panel`.

    References
    ----------
    Fang, Lan, Pu and Zhang, *Spatial autoregressive models with generalized spatial
    disturbances*.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.boston()
    >>> model = bs.SARg("log_value ~ CRIM + RM2 + log_LSTAT", data, W, degree=2)
    >>> model.estimate().params.filter(like="theta").round(3).to_dict()
    {'theta[0]': 0.012, 'theta[1]': 0.004, 'theta[2]': 0.047}
    >>> model.select().powers
    [0, 2]
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        W: Any,
        degree: int | None = None,
        powers: Iterable[int] | None = None,
        **keywords: Any,
    ) -> None:
        self._options = {"powers": _checked_powers(degree, powers)}
        super().__init__(formula, data, W, **keywords)

    @property
    def powers(self) -> list[int]:
        """The powers in the covariance's polynomial, in increasing order."""
        return list(self.variant.options["powers"])

    def select(self, gamma: float = 0.5) -> Selection:
        """Choose among this model's powers by the extended Bayesian information criterion (EBIC).

            EBIC = -2 llf + s log(n) + 2 gamma s log(d)

        Here llf is the maximised log-likelihood of n units, with s of the model's d powers above 0.
        The search is stepwise, and starts from `SAR`. This model is left as it is.

        Parameters
        ----------
        gamma : float
            The weight of the extra penalty. A larger one keeps fewer powers, and 0 gives the
            ordinary criterion.

        Returns
        -------
        Selection
            It has the best `powers`, and a `table` of the models that were tried.
        """
        if not (isinstance(gamma, Real) and 0 <= float(gamma) < np.inf):
            raise InputError(f"gamma must be a number that is not negative, not {gamma!r}.")
        with one_blas_thread():
            trials, accuracy = forward_backward(self.variant.estimator_data, float(gamma))
        accuracy.warn_if_inaccurate()
        table = pd.DataFrame(map(asdict, trials)).rename_axis("step").sort_values("ebic")
        if table.on_floor.iloc[0]:
            warn("The selected model's estimate is on the positivity floor, so its EBIC is unsure.")
        notes = [f"EBIC with gamma = {gamma:g} for {self!r}; the lowest is best.", str(accuracy)]
        return Selection(list(table.powers.iloc[0]), noted(table, notes))

    def _shown_arguments(self) -> list[str]:
        full = self.powers[-1] == len(self.powers) - 1
        return [f"degree={self.powers[-1]}" if full else f"powers={self.powers}"]


def _checked_powers(degree: Any, powers: Any) -> tuple[int, ...]:
    if powers is None:
        degree = whole_number("degree", 2 if degree is None else degree, 0, HIGHEST_POWER)
        return tuple(range(degree + 1))
    if degree is not None:
        raise InputError("Give degree= or powers=, not both.")
    if not pd.api.types.is_list_like(powers):
        raise InputError(f"powers must be a list of whole numbers, like [0, 2], not {powers!r}.")
    chosen = sorted(whole_number("Each of powers", power, 0, HIGHEST_POWER) for power in powers)
    if len(set(chosen)) < len(chosen):
        raise InputError(f"powers names a power twice: {chosen}. Name each once.")
    if 0 not in chosen:
        raise InputError(
            "powers must include 0: without the identity the covariance is not positive on the "
            f"whole spectrum. Use powers={[0, *chosen]}."
        )
    return tuple(chosen)
