"""Transform the data to working coordinates, which are free of their location and scale.

X becomes orthogonal, with a mean square of one in each column. Wy and y become their residuals on
X, divided by the residual SD of y on X and Wy. rho is unchanged. The transformation is fixed by the
first sample, so later batches can share it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesar.linalg import Array
from bayesar.linalg.qr import r_factor


@dataclass(frozen=True)
class WorkingCoordinates:
    #: [X, Wy, y] @ transform is the data in these coordinates.
    transform: Array

    @staticmethod
    def of(Z: Array) -> "WorkingCoordinates":
        R, (n, p) = r_factor([Z]), (len(Z), Z.shape[1] - 2)
        inverse, sd = np.linalg.inv(R[:p, :p]), np.abs(R[-1, -1]) / np.sqrt(n)
        transform = linalg.block_diag(inverse * np.sqrt(n), np.eye(2) / sd)
        transform[:p, p:] = -inverse @ R[:p, p:] / sd
        return WorkingCoordinates(transform)

    @property
    def sd(self) -> float:
        return float(1 / self.transform[-1, -1])

    def to_original(self) -> tuple[Array, Array]:
        """Return (A, b) such that A @ (working coefficients, rho) + b is (rho, beta)."""
        rows = np.roll(self.transform[:-1] * self.sd, 1, axis=0)
        return rows[:, :-1], -rows[:, -1]
