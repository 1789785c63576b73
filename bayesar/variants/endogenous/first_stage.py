"""The first stage of the endogenous covariates, and the labels of its parameters.

For each such covariate x, less its mean,

    x = phi W x + H pi + spillover W e + v,

where H has a constant and the centred instruments, and e holds the outcome's errors. In a spatial
model H has the instruments' lags too. phi allows for dependence in x, and `spillover` lets the part
of x that follows e spread differently from the rest. Without either, that dependence would bias rho
and lam. OLS needs neither.

In each unit, (e, v_1, v_2, ...) is normal with the SDs sigma and tau. `corr` is the correlation of
a v with e, and `partial_corr` that of two v's given e and the earlier ones. Each is free in (-1,
1).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bayesar.draws import Draws, as_vectors
from bayesar.inputs.prepare import Inputs
from bayesar.linalg import Array


@dataclass(frozen=True)
class FirstStage:
    names: list[str]
    regressors: list[str]
    #: The centred covariates, their lags if the first stage is spatial, and the regressors.
    x: Array
    Wx: Array | None
    H: Array

    @staticmethod
    def of(inputs: Inputs) -> "FirstStage":
        found, W = inputs.endogeneity, inputs.weights["W"]
        assert found is not None
        x, H = found.first_stage(inputs.X, inputs.labels, W)
        Wx = W @ x if found.is_spatial else None
        return FirstStage(found.covariates, found.regressors, x, Wx, H)

    @cached_property
    def parts(self) -> dict[str, list[str]]:
        """The labels of each vector of parameters, in the order that the densities take them."""
        names = self.names
        pairs = [f"{a}, {b}" for k, b in enumerate(names) for a in names[:k]]
        terms = {
            "phi": [] if self.Wx is None else names,
            "spillover": [] if self.Wx is None else names,
            "pi": [f"{name}:{regressor}" for name in names for regressor in self.regressors],
            "tau": names,
            "corr": names,
            "partial_corr": pairs,
        }
        return {part: [f"{part}[{term}]" for term in own] for part, own in terms.items()}

    @cached_property
    def labels(self) -> list[str]:
        return [label for own in self.parts.values() for label in own]

    def errors(self, v: Draws) -> Array:
        """Return x - phi W x - H pi, as an array (covariate, unit, draw)."""
        pi = as_vectors(self.parts["pi"], v).T.reshape(len(self.names), len(self.regressors), -1)
        errors = self.x.T[:, :, None] - self.H @ pi
        if self.Wx is None:
            return errors
        return errors - self.Wx.T[:, :, None] * as_vectors(self.parts["phi"], v).T[:, None]


def position(row: int, column: int, count: int) -> int:
    """Return the place of an entry's partial correlation, among `corr` and then `partial_corr`."""
    return row - 1 if column == 0 else count + (row - 1) * (row - 2) // 2 + column - 1


def correlation_root(correlations: Any, count: int) -> list[list[Any]]:
    """Return the rows of the lower Cholesky factor of the correlations of e and `count` v's.

    See Lewandowski, Kurowicka and Joe (2009). The entries may be numbers, arrays or tensors.
    """
    rows = []
    for i in range(count + 1):
        row, left = [], 1.0
        for j in range(i):
            partial = correlations[position(i, j, count)]
            row.append(partial * left)
            left = left * (1 - partial**2) ** 0.5
        rows.append([*row, left, *[0.0] * (count - i)])
    return rows
