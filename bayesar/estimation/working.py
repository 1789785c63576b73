"""Coordinates in which the data have no units and no origins, fixed by a first sample.

There X is orthonormal with entries of size one, and Wy and y are what X leaves of them, over the
SD of what X and Wy leave of y. rho is unchanged.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesar.linalg import Array
from bayesar.linalg.qr import r_factor


@dataclass(frozen=True)
class Working:
    #: [X, Wy, y] @ turn is the data in these coordinates.
    turn: Array

    @staticmethod
    def of(Z: Array) -> "Working":
        R, (n, p) = r_factor([Z]), (len(Z), Z.shape[1] - 2)
        inverse, sd = np.linalg.inv(R[:p, :p]), np.abs(R[-1, -1]) / np.sqrt(n)
        turn = linalg.block_diag(inverse * np.sqrt(n), np.eye(2) / sd)
        turn[:p, p:] = -inverse @ R[:p, p:] / sd
        return Working(turn)

    @property
    def sd(self) -> float:
        return float(1 / self.turn[-1, -1])

    def back(self) -> tuple[Array, Array]:
        """(A, b), such that A @ (working coefficients, rho) + b is (rho, beta)."""
        rows = np.roll(self.turn[:-1] * self.sd, 1, axis=0)
        return rows[:, :-1], -rows[:, -1]
