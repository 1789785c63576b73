"""The log-posterior and its gradient in NumPy, which NUTS samples with nothing to compile.

A variant writes only the `Likelihood` of its errors. The log-determinants, the prior and the
change to unconstrained coordinates are added here.

This code runs tens of thousands of times a fit on very small arrays. It therefore uses `a.dot(b)`,
which for those takes half the time of `a @ b`.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from bayesar.draws import Draws, by_label
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.curve import LogDetCurve, evaluate_one
from bayesar.linalg.logdet import LogDetEngine
from bayesar.linalg.parallel import with_progress
from bayesar.linalg.spectral import Eigen, Integrand, Spectral
from bayesar.priors.joint import JointPrior
from bayesar.sampling.transforms import Pullback, Transform

LOG_2PI = float(np.log(2 * np.pi))


class Likelihood:
    """A model's log-likelihood, less the log-determinants of I - rho W and I - lam M."""

    #: The parameters that add a log-determinant, each with the engine that computes it.
    engines: Mapping[str, LogDetEngine]
    #: True if `at` gives only a random importance weight, which serves for bridge sampling.
    is_simulated: ClassVar[bool] = False
    #: False if it cannot be evaluated at all, and a call only says why.
    has_closed_form: ClassVar[bool] = True

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        """Return the value, constants included, and its gradient as a new array."""
        raise NotImplementedError

    def at(self, parameters: Array) -> Array:
        """Return the value at each row of parameters."""
        return np.array([self(row)[0] for row in with_progress(parameters, "Likelihood")])

    def at_draws(self, parameters: Array) -> Array:
        """Return `at` for draws from the posterior. It differs only if `is_simulated`."""
        return self.at(parameters)

    # The rest matter only to a likelihood that makes an approximation of its own.

    def refined(self, draws: Draws) -> Self:
        """Return a copy that is more accurate near these draws, or itself if none is needed."""
        return self

    def accuracy(self, draws: Draws) -> Accuracy | None:
        """Say how far the approximation can move a posterior with these draws."""
        return None

    def level_error(self, draws: Draws) -> float:
        """Bound the error in the value itself, which the evidence depends on."""
        return 0.0


@dataclass(frozen=True)
class LinearErrors:
    """The errors (Z - lam M Z) (-beta, -rho, 1), as a function of the vector of parameters.

    Z is [X, Wy, y], or fewer rows that stand for it. The arrays are stored transposed.
    """

    regressors: Array
    outcome: Array
    lagged: "LinearErrors | None" = None

    @staticmethod
    def of(spatial: Collection[str], Z: Array, MZ: Array | None = None) -> "LinearErrors":
        """`spatial` has "rho", "lam" or both."""
        regressors = np.ascontiguousarray(Z[:, : -1 if "rho" in spatial else -2].T)
        lagged = None if MZ is None or "lam" not in spatial else LinearErrors.of(spatial, MZ)
        return LinearErrors(regressors, Z[:, -1].copy(), lagged)

    def __call__(self, parameters: Array) -> tuple[Array, Pullback]:
        """Return the errors, and the map from a gradient in them to one in all the parameters."""
        k, lagged = len(self.regressors), self.lagged
        errors = self.outcome - parameters[:k].dot(self.regressors)
        if lagged:
            lam, lag = parameters[k], lagged.outcome - parameters[:k].dot(lagged.regressors)
            errors -= lam * lag

        def pullback(in_errors: Array) -> Array:
            gradient = np.zeros(len(parameters))
            gradient[:k] = -self.regressors.dot(in_errors)
            if lagged:
                gradient[:k] += lam * lagged.regressors.dot(in_errors)
                gradient[k] = -lag.dot(in_errors)
            return gradient

        return errors, pullback

    def at(self, parameters: Array) -> Array:
        """Return a row of errors for each row of parameters."""
        k = len(self.regressors)
        errors = self.outcome - parameters[:, :k] @ self.regressors
        return (
            errors - parameters[:, k, None] * self.lagged.at(parameters) if self.lagged else errors
        )


@dataclass(frozen=True)
class SpectralLikelihood(Likelihood):
    """A likelihood that sums over the eigenvalues of (W + W') / 2, by quadrature at large n."""

    spectral: Spectral | None

    def integrand(self, draws: Draws) -> Integrand:
        """Return the terms of that sum at these draws, to judge the quadrature's error by."""
        raise NotImplementedError

    def refined(self, draws: Draws) -> Self:
        better = self.spectral and self.spectral.improved(self.integrand(draws))
        return self if better is self.spectral else replace(self, spectral=better)

    def accuracy(self, draws: Draws) -> Accuracy | None:
        return self.spectral.accuracy(self.integrand(draws)) if self.spectral else None

    def level_error(self, draws: Draws) -> float:
        if self.spectral is None or isinstance(self.spectral, Eigen):
            return 0.0
        truncation, noise = self.spectral.errors(self.integrand(draws))
        return float(np.abs(truncation).sum(axis=0).mean() + np.sqrt(np.mean(noise**2)))


@dataclass(frozen=True)
class LogPosterior:
    """The log-posterior of a vector x, which the transforms take in turn to the parameters."""

    prior: JointPrior
    likelihood: Likelihood
    curves: Mapping[str, LogDetCurve]
    transforms: Sequence[Transform] = ()
    #: How many latent values follow the parameters. The likelihood includes their density.
    latents: int = 0

    @property
    def size(self) -> int:
        return len(self.prior.labels) + self.latents

    def preceded_by(self, transform: Transform) -> "LogPosterior":
        return replace(self, transforms=(transform, *self.transforms))

    def parameters(self, points: Array) -> Array:
        """Convert points, which run along the last axis, to parameters."""
        rows = []
        for x in points.reshape(-1, points.shape[-1]):
            for transform in self.transforms:
                x = transform(x)[0]
            rows.append(x)
        return np.reshape(rows, (*points.shape[:-1], -1))

    def draws(self, points: Array) -> dict[str, Array]:
        return by_label(self.prior.labels, self.parameters(points))

    @np.errstate(all="ignore")
    def at(self, points: Array) -> tuple[Array, Array]:
        """Return the log-posterior and the parameters at each row, if there are no latents."""
        rows, total = [], np.zeros(len(points))
        for k, x in enumerate(points):
            for transform in self.transforms:
                x, log_jacobian, _ = transform(x)
                total[k] += log_jacobian
            rows.append(x)
        parameters = np.array(rows)
        total += self.prior.at(parameters)
        for name in self.likelihood.engines:
            total += self.curves[name](parameters[:, self.prior.labels.index(name)])
        possible = np.isfinite(total)
        total[possible] += self.likelihood.at(parameters[possible])
        return np.where(np.isfinite(total), total, -np.inf), parameters

    @cached_property
    def _tables(self) -> list[tuple[int, float, list]]:
        """For each log-determinant: its parameter's position and centre, and its table as lists."""
        curves = {self.prior.labels.index(k): self.curves[k] for k in self.likelihood.engines}
        return [(j, curve.domain.centre, curve.table.tolist()) for j, curve in curves.items()]

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        total, pullbacks = 0.0, []
        for transform in self.transforms:
            x, log_jacobian, pullback = transform(x)
            total += log_jacobian
            pullbacks.append(pullback)
        count = len(x) - self.latents
        try:
            likelihood, gradient = self.likelihood(x)
            prior, prior_gradient = self.prior(x[:count])
        except np.linalg.LinAlgError:  # A step went so far that a covariance rounded to singular.
            return -np.inf, np.zeros(len(x))
        gradient[:count] += prior_gradient
        for j, centre, table in self._tables:
            logdet, slope, _ = evaluate_one(table, x.item(j) - centre, False)
            total += logdet
            gradient[j] += slope
        for pullback in reversed(pullbacks):
            gradient = pullback(gradient)
        return float(total + likelihood + prior), gradient
