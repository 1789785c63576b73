"""Fit a regression for the errors' log SD by maximum likelihood.

Given delta, the model has case weights. Given the errors, the likelihood is concave in delta. The
two maximisations alternate, and converge quickly, since the information between them is small.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from bayesar.errors import InputError
from bayesar.estimation.concentrated import log_likelihood
from bayesar.estimation.problem import Fit, Problem
from bayesar.estimation.regression import MaximumLikelihood
from bayesar.linalg import Array
from bayesar.linalg.qr import least_squares
from bayesar.variants.gaussian.qmle import (
    errors_for,
    fit_qmle,
    likelihood_covariance,
    maximum_likelihood,
)

_MOST_ROUNDS = 300
#: The alternation stops when a round moves delta by less than this many standard errors.
_LAST_STEP = 1e-5
#: The widest range of the log SDs. Beyond it, some units are being fitted exactly.
_WIDEST = 15.0
#: Residuals are smaller than errors, so delta is biased where the fit absorbs many of some units'.
_BIAS_WORTH_A_WARNING = 0.5


@dataclass(frozen=True)
class VarianceProblem:
    problem: Problem
    #: The centred terms, and the labels of their coefficients.
    z: Array
    labels: list[str]

    def weighted(self, delta: Array) -> Problem:
        """Return the problem whose case weights give the variances of this delta."""
        known = 1.0 if self.problem.weights is None else self.problem.weights
        return replace(self.problem, weights=known * np.exp(-2 * self.z @ delta))

    def maximise(self) -> tuple[Array, MaximumLikelihood]:
        """Return delta, and the maximum over the other parameters there."""
        delta = np.zeros(len(self.labels))
        for _ in range(_MOST_ROUNDS):
            found = maximum_likelihood(self.weighted(delta))
            step = _best_change(self.z, found.problem.scaled_errors(found.point))
            if np.sqrt(2) * np.linalg.norm(self.z @ step) < _LAST_STEP:
                return delta, found
            if not np.ptp(self.z @ (delta := delta + step)) < _WIDEST:
                break
        raise InputError(
            "The likelihood has no maximum under variance=: it can fit a few units exactly, and "
            "take their variance to zero. Use fewer terms there, merge rare levels, or use "
            "sample()."
        )

    def refit(self, problem: Problem) -> MaximumLikelihood:
        """Fit another model for the same units. Its own case weights are ignored."""
        return replace(self, problem=replace(problem, weights=self.problem.weights)).maximise()[1]


def _best_change(z: Array, errors: Array) -> Array:
    """Minimise log sum_i e_i^2 exp(-2 z_i' change) by Newton's method, with steps kept short."""
    change, logs = np.zeros(z.shape[1]), np.log(errors**2 + 1e-300)
    for _ in range(20):
        shares = special.softmax(logs - 2 * z @ change)
        mean = shares @ z
        hessian = (z - mean).T @ ((z - mean) * shares[:, None]) + 1e-9 * z.T @ z / len(z)
        step = np.linalg.solve(hessian, mean) / 2
        change += step / max(1.0, size := float(np.ptp(z @ step)))
        if size < 1e-4:
            break
    return change


def fit_variance(data: VarianceProblem, cov: str = "information", seed: int = 0) -> Fit:
    errors, (delta, found) = errors_for(cov), data.maximise()
    fit = fit_qmle(found.problem, cov, seed)
    return replace(
        fit,
        covariance=partial(likelihood_covariance, found.problem, fit.point, errors, seed, data.z),
        warnings=fit.warnings + _bias_warnings(data, found),
        others=dict(zip(data.labels, delta.tolist(), strict=True)) | {"sigma2": fit.point.sigma2},
        log_likelihood=partial(log_likelihood, found.problem, fit.point),
    )


def _bias_warnings(data: VarianceProblem, found: MaximumLikelihood) -> list[str]:
    """A residual's SD lacks half its leverage, and the regression of that on z biases delta."""
    rescaled = found.problem.rescaled
    leverage = np.sum(np.linalg.qr(rescaled.filter(found.point.lam, rescaled.X))[0] ** 2, axis=1)
    se = np.sqrt(np.diag(np.linalg.inv(2 * data.z.T @ data.z)))
    bias = np.abs(least_squares(data.z, leverage) / 2) / se
    return [
        f"The fit absorbs much of the errors of some units, which biases {label} by about "
        f"{size:.1f} standard errors, and can make the other standard errors too small. Use "
        "sample()."
        for label, size in zip(data.labels, bias, strict=True)
        if size > _BIAS_WORTH_A_WARNING
    ]
