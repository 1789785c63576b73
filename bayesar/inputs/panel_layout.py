"""What a user says of a panel, and how its rows are laid out: by unit, and then by period."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, unknown
from bayesar.linalg import Array

EFFECTS = ("unit", "time", "both", "random", "none")


@dataclass(frozen=True)
class Panel:
    """A description of panel data, which have a row for each unit and period.

    Pass it as a model's `panel`, with `ids` naming the column of units. W is among the units, and
    is the same in every period. In period t, the lag model with every option is

        y[t] = rho W y[t] + psi y[t-1] + eta W y[t-1] + X[t] beta + effects + e[t]

    Parameters
    ----------
    time : str
        The column of periods, which may be numbers, dates or text.
    effects : str
        "unit", "time" and "both" give fixed effects for each unit, for each period, or for both.
        "random" gives a random effect for each unit, with variance `sigma2_unit`. "none" gives no
        effects.
    dynamic : bool
        Whether the outcome depends on the unit's own last value, by `psi`, and on its neighbours'
        last values, by `eta`. It cannot be combined with random effects.
    spatial_effects : bool
        With random effects and a `lam`, whether the effects spread to neighbours as the errors do.

    References
    ----------
    Lee and Yu (2010), *Estimation of spatial autoregressive panel data models with fixed effects*.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.us_income()
    >>> panel = bs.Panel("year", effects="both", dynamic=True)
    >>> fit = bs.SAR("np.log(income) ~ 1", data, W, ids="state", panel=panel).estimate()
    >>> fit.params[["rho", "psi", "eta"]].round(2).to_dict()
    {'rho': 0.57, 'psi': 0.91, 'eta': -0.5}
    """

    time: Any
    effects: str = "unit"
    dynamic: bool = False
    spatial_effects: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.time, str | int):
            raise InputError(f"A Panel's time must be the name of a column, not {self.time!r}.")
        if not isinstance(self.effects, str) or self.effects not in EFFECTS:
            raise unknown("kind of effects", self.effects, EFFECTS)
        for name in ("dynamic", "spatial_effects"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if self.dynamic and self.effects == "random":
            raise InputError(
                "dynamic=True cannot be combined with effects='random': the first outcome depends "
                "on the unit's effect, which would bias psi. Use effects='unit'."
            )
        if self.spatial_effects and self.effects != "random":
            raise InputError("spatial_effects=True is for effects='random'. Leave it out.")

    def __repr__(self) -> str:
        flags = [f"{k}=True" for k in ("dynamic", "spatial_effects") if getattr(self, k)]
        return f"Panel({', '.join([repr(self.time), f'effects={self.effects!r}', *flags])})"


@dataclass(frozen=True)
class PanelLayout:
    panel: Panel
    units: pd.Index
    #: The periods that have an equation. In a dynamic panel the first of the data's has none.
    periods: pd.Index

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.units), len(self.periods)

    @cached_property
    def rows(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([self.units, self.periods])

    @property
    def fixes_units(self) -> bool:
        return self.panel.effects in ("unit", "both")

    @property
    def fixes_periods(self) -> bool:
        return self.panel.effects in ("time", "both")

    @property
    def has_fixed_effects(self) -> bool:
        return self.fixes_units or self.fixes_periods

    @property
    def is_random(self) -> bool:
        return self.panel.effects == "random"

    @property
    def copies(self) -> int:
        """The number of periods, less the one that fixed unit effects use up."""
        return len(self.periods) - self.fixes_units

    def by_period(self, V: Array) -> Array:
        """View an array with a row for each unit and period as (unit, period, ...)."""
        return V.reshape(*self.shape, *V.shape[1:])

    def demeaned(self, V: Array) -> Array:
        """Remove the means that the fixed effects absorb."""
        table = self.by_period(V)
        for axis in [1] * self.fixes_units + [0] * self.fixes_periods:
            table = table - table.mean(axis=axis, keepdims=True)
        return table.reshape(V.shape)

    def demeaned_among(self, V: Array, observed: Array) -> Array:
        """Return the observed rows of a matrix, less their regression on the fixed effects."""
        if observed.all():
            return self.demeaned(V)
        seen = self.by_period(observed).astype(float)
        shares = self.fixes_units * seen / seen.sum(axis=1, keepdims=True).clip(1)

        def within(table: Array) -> Array:
            return seen[..., None] * (table - np.sum(shares[..., None] * table, 1, keepdims=True))

        table = within(self.by_period(V))
        if self.fixes_periods:
            inverse = np.linalg.pinv(np.diag(seen.sum(axis=0)) - seen.T @ shares, 1e-10)
            table = table - within((inverse @ table.sum(axis=0))[None])
        return table.reshape(V.shape)[observed]


@dataclass(frozen=True)
class EachPeriod:
    """Multiplies each period's values by a matrix among the units."""

    matrix: Any

    def __matmul__(self, V: Array) -> Array:
        units = self.matrix.shape[1]
        return (self.matrix @ V.reshape(units, V.size // units)).reshape(V.shape)
