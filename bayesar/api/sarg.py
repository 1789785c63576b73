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
    #: The best model's, as `SARg(..., powers=)` takes them.
    powers: list[int]
    #: A row for each model that was tried, the best first.
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"EBIC selects powers={self.powers}, of {len(self.table)} models tried."


class SARg(Model, variants={"normal": PolynomialCovariance}):
    """y = rho W y + X beta + e, with cov(e) = sum_k theta[k] A^k and A = (W + W') / 2.

    k runs from 0 to `degree`, which is 2 by default; or over `powers`, which must include 0. The
    other keywords are those of `SAR`, but for `family`.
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
        return list(self.variant.options["powers"])

    def select(self, gamma: float = 0.5) -> Selection:
        """Choose among this model's powers by the extended BIC. A larger `gamma` keeps fewer."""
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
