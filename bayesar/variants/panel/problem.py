"""A panel's data, with a row for each unit and period. In period t the model is

    y_t = rho W y_t + X_t beta + mu + alpha_t 1 + u_t,        u_t = lam M u_t + e_t,

where mu holds the units' effects and alpha_t is the period's. In a dynamic panel the last two
columns of X are y_(t-1) and W y_(t-1), and their coefficients are psi and eta.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesar.estimation.problem import Compressed, Problem
from bayesar.inputs.panel_layout import EachPeriod, PanelLayout
from bayesar.linalg import Array
from bayesar.linalg.qr import r_factor


@dataclass(frozen=True, kw_only=True)
class PanelProblem(Problem):
    """Its engines are those of one period."""

    layout: PanelLayout

    @property
    def W(self) -> Any:
        return EachPeriod(self.engine.network.W)

    @cached_property
    def Wy(self) -> Array:
        return self.W @ self.y if "rho" in self.engines else np.zeros(self.n)

    @property
    def M(self) -> Any:
        return EachPeriod(self.engines["lam"].network.W) if "lam" in self.engines else None

    @cached_property
    def compressed(self) -> Compressed:
        """The data less the means that fixed effects absorb. It scales the priors and searches."""
        Z = self.Z
        if self.M is None:
            return Compressed.of(self.layout.demeaned(Z), None)
        blocks = [self.layout.demeaned(block) for block in (Z, self.M @ Z)]
        return Compressed(*np.hsplit(r_factor(blocks), 2))

    @cached_property
    def lagged_ones(self) -> Array:
        """M 1. A period's effect adds alpha_t (1 - lam M 1) to its errors."""
        engine = self.engines.get("lam")
        return engine.network.W.sum(axis=1) if engine else np.zeros(len(self.layout.units))

    def period_direction(self, lam: Any) -> Array:
        """Return 1 - lam M 1 at unit length, with a column for each lam if there are several."""
        direction = 1 - np.multiply.outer(self.lagged_ones, lam)
        return direction / np.linalg.norm(direction, axis=0)

    @property
    def effects_are_filtered(self) -> bool:
        """Whether random effects add (I - lam M) mu to the errors, which has no closed form."""
        layout = self.layout
        return layout.is_random and "lam" in self.engines and not layout.panel.spatial_effects

    @property
    def freedom(self) -> int:
        """The number of observations that the fixed effects leave."""
        layout = self.layout
        whole = (len(layout.units) - layout.fixes_periods) * layout.copies
        return whole - (self.n - self.n_observed)
