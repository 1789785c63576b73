"""The Laplace approximation: a normal distribution centred on the mode of a density."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesar.errors import InputError
from bayesar.estimation.problem import Point, Problem
from bayesar.linalg import Array
from bayesar.linalg.qr import triangle
from bayesar.priors.joint import JointPrior
from bayesar.sampling.transforms import Affine, usual_transforms

_MOST_ROUNDS = 60


@dataclass(frozen=True)
class LaplaceApproximation:
    centre: Array
    #: A square root of the covariance.
    root: Array
    #: The log of the density's integral, less a constant that depends only on the dimension.
    log_mass: float = 0.0

    @property
    def transform(self) -> Affine:
        """The map from a standard normal vector to this distribution."""
        return Affine(self.centre, self.root)

    def points(self, count: int) -> Array:
        z = np.random.default_rng(0).normal(size=(count, len(self.centre)))
        return self.centre + z @ self.root.T

    def distance(self, x: Array) -> float:
        """Return the most SDs by which any coordinate of x differs from the centre."""
        return float(np.max(np.abs(x - self.centre) / np.linalg.norm(self.root, axis=1)))


def fit_laplace(
    density: Callable[[Array], tuple[float, Array]], guess: LaplaceApproximation
) -> LaplaceApproximation:
    """Find the mode by Newton's method, from a log-density that also returns its gradient.

    The curvature is the change in the gradient over one SD to either side. That describes the bulk
    of the density better than the Hessian does, and allows for kinks.
    """
    x, root = guess.centre, guess.root
    height, gradient = density(x)
    if not np.isfinite(height):
        raise InputError("The priors give no density near the estimate. Widen them.")
    for _ in range(_MOST_ROUNDS):
        changes = np.array([density(x - b)[1] - density(x + b)[1] for b in root.T]) @ root / 2
        if not np.isfinite(changes).all():
            root = root / 3
            continue
        values, vectors = np.linalg.eigh((changes + changes.T) / 2)
        # The symmetric square root rotates the axes as little as it can.
        sizes = np.clip(np.abs(values), 0.25, 1e12)
        root = root @ (vectors / np.sqrt(sizes)) @ vectors.T
        step, before = root @ (root.T @ gradient), height
        for length in 0.4 ** np.arange(20):
            trial, its_gradient = density(x + length * step)
            if trial > height and np.isfinite(its_gradient).all():
                x, height, gradient = x + length * step, trial, its_gradient
                break
        if height - before < 0.02 and 0.5 < sizes.min() <= sizes.max() < 2:
            break
    return LaplaceApproximation(x, root, float(height + np.linalg.slogdet(root)[1]))


def first_guess(
    problem: Problem, prior: JointPrior, point: Point, others: Mapping[str, tuple[float, float]]
) -> LaplaceApproximation:
    """Return a rough approximation around a point estimate, ahead of `usual_transforms`.

    `others` has a value and a rough SD for each parameter that a `Point` lacks. A value that is
    outside its prior's support, or at an end of it, is moved inside.
    """
    columns, small = problem.p + ("rho" in problem.engines), problem.n**-0.5
    uncentre = usual_transforms(prior)[1]
    data = problem.compressed.filtered(point.lam)[:, :columns] @ uncentre.matrix[:columns, :columns]
    R = triangle(data) / point.sigma
    if "rho" in problem.engines:  # The log-determinant adds about this much curvature.
        R[-1, -1] = np.hypot(R[-1, -1], np.linalg.norm(problem.engines["rho"].network.W.data))
    known = {"sigma": (point.sigma, point.sigma * small), **others}
    if "lam" in problem.engines:
        known["lam"] = point.lam, small / problem.engines["lam"].network.radius
    values, sds = np.transpose([known[label] for label in prior.labels[columns:]])
    x = prior.centre(np.concatenate([np.append(point.beta, point.rho)[:columns], values]))
    return guess_around(prior, x, linalg.block_diag(np.linalg.inv(R), np.diag(sds)))


def guess_around(prior: JointPrior, x: Array, root: Array) -> LaplaceApproximation:
    """Take a centred vector, and a square root of its covariance, to the real line."""
    x, root = x.copy(), root.copy()
    for j, interval in enumerate(usual_transforms(prior)[0].intervals):
        if interval.is_bounded:
            sd = float(np.linalg.norm(root[j]))
            margin = min(sd, interval.high - interval.low) / 4
            x[j] = interval.unconstrain(
                np.clip(x[j], interval.low + margin, interval.high - margin)
            )
            slope = np.exp(interval.constrain(x[j])[1])
            root[j] *= (1 if interval.low > -np.inf else -1) / max(float(slope), sd)
    return LaplaceApproximation(x, root)
