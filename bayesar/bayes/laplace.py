"""A normal stand-in for a density: where it peaks, and how it spreads."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesar.errors import InputError
from bayesar.linalg import Array

_MOST_ROUNDS = 60


@dataclass(frozen=True)
class Bell:
    centre: Array
    #: centre + basis @ z is nearly the density, for standard normal z.
    basis: Array
    log_mass: float = 0.0

    def points(self, count: int) -> Array:
        z = np.random.default_rng(0).normal(size=(count, len(self.centre)))
        return self.centre + z @ self.basis.T

    def distance(self, x: Array) -> float:
        """The most SDs that any coordinate of x is from the centre."""
        return float(np.max(np.abs(x - self.centre) / np.linalg.norm(self.basis, axis=1)))


def fit_bell(density: Callable[[Array], tuple[float, Array]], guess: Bell) -> Bell:
    """Newton's method on a log-density and its gradient. Curvature is the gradient's change over an
    SD to either side, which describes the bulk better than a Hessian does, and allows for kinks."""
    x, basis = guess.centre, guess.basis
    height, gradient = density(x)
    if not np.isfinite(height):
        raise InputError("The priors give no density near the estimate. Widen them.")
    for _ in range(_MOST_ROUNDS):
        changes = np.array([density(x - b)[1] - density(x + b)[1] for b in basis.T]) @ basis / 2
        if not np.isfinite(changes).all():
            basis = basis / 3
            continue
        values, vectors = np.linalg.eigh((changes + changes.T) / 2)
        # The symmetric root turns the basis as little as it can.
        sizes = np.clip(np.abs(values), 0.25, 1e12)
        basis = basis @ (vectors / np.sqrt(sizes)) @ vectors.T
        step, before = basis @ (basis.T @ gradient), height
        for length in 0.4 ** np.arange(20):
            trial, its_gradient = density(x + length * step)
            if trial > height and np.isfinite(its_gradient).all():
                x, height, gradient = x + length * step, trial, its_gradient
                break
        if height - before < 0.02 and 0.5 < sizes.min() <= sizes.max() < 2:
            break
    return Bell(x, basis, float(height + np.linalg.slogdet(basis)[1]))
