"""Solve quantile regression exactly, by HiGHS on the dual linear programme.

Most units are clearly above or below the fit. The signs of their residuals are fixed beforehand and
checked afterwards, so the programme stays small and exact (Portnoy and Koenker, 1997).
"""

import numpy as np
from scipy import optimize, special

from bayesar.errors import InputError
from bayesar.linalg import Array

_SMALL = 600


def quantile_fit(X: Array, y: Array, tau: float) -> Array:
    """Return the b that minimises sum (tau - [r < 0]) r, for r = y - X b."""
    (n, p), (Q, R) = X.shape, np.linalg.qr(X)
    if p == 0:
        return np.zeros(0)
    # The solver's tolerances are absolute, so scale the columns and residuals to about one.
    Q, b = Q * np.sqrt(n), Q.T @ y / np.sqrt(n)
    scale = float(np.median(np.abs(y - Q @ b))) or float(np.abs(y - Q @ b).max()) or 1.0
    r = (y - Q @ b) / scale
    if n > _SMALL:
        b += scale * (step := _smoothed_fit(Q, r, tau))
        r -= Q @ step
    distance = np.abs(r) / np.maximum(np.linalg.norm(Q, axis=1), 1e-300)
    size = n if n <= _SMALL else int(np.sqrt(n * p)) + 20 * p
    while True:
        free = distance <= np.partition(distance, min(size, n) - 1)[min(size, n) - 1]
        sides = np.where(free, 0.0, tau - (r < 0))
        result = optimize.linprog(
            -r[free], A_eq=Q[free].T, b_eq=-sides @ Q, bounds=(tau - 1, tau), method="highs"
        )
        if result.success:
            step = -result.eqlin.marginals
            if not (wrong := sides * (r - Q @ step) < -1e-9).any():
                return np.linalg.solve(R, b + scale * step) * np.sqrt(n)
            distance[wrong] = 0
        elif free.all():
            raise InputError(f"The quantile fit failed ({result.message}). Rescale the data.")
        size *= 2


def _smoothed_fit(Q: Array, r: Array, tau: float) -> Array:
    """Approximate the fit by Newton's method on the loss smoothed with a logistic kernel."""
    b, width = np.zeros(Q.shape[1]), (Q.shape[1] / len(r)) ** 0.4 / 2

    def loss(b: Array) -> float:
        residual = r - Q @ b
        return float(np.sum(tau * residual + width * np.logaddexp(0, -residual / width)))

    current_loss = loss(b)
    for _ in range(30):
        below = special.expit((Q @ b - r) / width)
        hessian = (Q.T * (below * (1 - below) / width)) @ Q + 1e-3 * len(r) * np.eye(len(b))
        gradient = (tau - below) @ Q
        step = np.linalg.solve(hessian, gradient)
        if step @ gradient < 0.01:
            break
        while (new_loss := loss(b + step)) > current_loss and step @ gradient > 1e-3:
            step /= 3
        b, current_loss = b + step, new_loss
    return b
