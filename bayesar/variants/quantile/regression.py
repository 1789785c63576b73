"""Exact quantile regression, by HiGHS on the dual linear programme.

Most units are plainly above or below the fit. They are given their sides beforehand and checked
afterwards, so the programme stays small and the answer exact (Portnoy and Koenker, 1997).
"""

import numpy as np
from scipy import optimize, special

from bayesar.errors import InputError
from bayesar.linalg import Array

_SMALL = 600


def quantile_fit(X: Array, y: Array, tau: float) -> Array:
    """The b that minimises sum (tau - [r < 0]) r, for r = y - X b."""
    (n, p), (Q, R) = X.shape, np.linalg.qr(X)
    if p == 0:
        return np.zeros(0)
    # The solver's tolerances are absolute, so it gets columns and residuals of size one.
    Q, b = Q * np.sqrt(n), Q.T @ y / np.sqrt(n)
    scale = float(np.median(np.abs(y - Q @ b))) or float(np.abs(y - Q @ b).max()) or 1.0
    r = (y - Q @ b) / scale
    if n > _SMALL:
        b += scale * (step := _smoothed(Q, r, tau))
        r -= Q @ step
    nearness = np.abs(r) / np.maximum(np.linalg.norm(Q, axis=1), 1e-300)
    size = n if n <= _SMALL else int(np.sqrt(n * p)) + 20 * p
    while True:
        free = nearness <= np.partition(nearness, min(size, n) - 1)[min(size, n) - 1]
        sides = np.where(free, 0.0, tau - (r < 0))
        result = optimize.linprog(
            -r[free], A_eq=Q[free].T, b_eq=-sides @ Q, bounds=(tau - 1, tau), method="highs"
        )
        if result.success:
            step = -result.eqlin.marginals
            if not (wrong := sides * (r - Q @ step) < -1e-9).any():
                return np.linalg.solve(R, b + scale * step) * np.sqrt(n)
            nearness[wrong] = 0
        elif free.all():
            raise InputError(f"The quantile fit failed ({result.message}). Rescale the data.")
        size *= 2


def _smoothed(Q: Array, r: Array, tau: float) -> Array:
    """Near the answer: Newton's method on the loss smoothed by a logistic kernel."""
    b, width = np.zeros(Q.shape[1]), (Q.shape[1] / len(r)) ** 0.4 / 2

    def loss(b: Array) -> float:
        rest = r - Q @ b
        return float(np.sum(tau * rest + width * np.logaddexp(0, -rest / width)))

    height = loss(b)
    for _ in range(30):
        below = special.expit((Q @ b - r) / width)
        hessian = (Q.T * (below * (1 - below) / width)) @ Q + 1e-3 * len(r) * np.eye(len(b))
        gradient = (tau - below) @ Q
        step = np.linalg.solve(hessian, gradient)
        if step @ gradient < 0.01:
            break
        while (lower := loss(b + step)) > height and step @ gradient > 1e-3:
            step /= 3
        b, height = b + step, lower
    return b
