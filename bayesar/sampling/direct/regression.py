"""The posterior of a regression with normal errors, arranged for the direct sampler.

In this folder the coefficients are *centred*, as `priors.joint` describes, so that their priors
are independent. The *scalars* are rho and lam, where the model has them, and sigma.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from bayesar.estimation.concentrated import ConcentratedLikelihood
from bayesar.estimation.problem import Compressed, Problem
from bayesar.linalg import Array
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import WeightedPoints
from bayesar.priors.families import FLAT, NamedPrior
from bayesar.priors.joint import JointPrior
from bayesar.sampling.density import Likelihood


@dataclass(frozen=True)
class NormalPriors:
    """Independent normal priors on the coefficients. A precision of zero makes one flat."""

    mean: Array
    precision: Array


@dataclass(frozen=True)
class Regression:
    problem: Problem
    prior: JointPrior
    likelihood: Likelihood

    #: Whether the R factor of the filtered data depends on rho, and not only on lam.
    varies_with_rho: ClassVar[bool] = False

    @property
    def scalars(self) -> list[str]:
        return self.prior.labels[self.problem.p :]

    @property
    def centring(self) -> Array:
        """The matrix that takes the columns of [X, Wy, y] to the centred ones."""
        return self.prior.columns.T

    @cached_property
    def compressed(self) -> Compressed:
        raw = self.problem.compressed
        return Compressed(raw.plain @ self.centring, raw.lagged @ self.centring)

    def factors(self, lam: Array, rho: Array) -> tuple[Array, Array]:
        """Return the centred data's R factor at each pair, and any further log-likelihood there."""
        return self.compressed.filtered(lam), np.full(len(lam), self.problem.log_weights)

    def concentrated(self, curves: Mapping[str, LogDetCurve]) -> ConcentratedLikelihood:
        return ConcentratedLikelihood(self.problem, curves)

    def refined(self, masses: Mapping[str, WeightedPoints]) -> Self:
        """Return a copy that is more accurate where these masses lie, or itself if it is exact."""
        return self

    @cached_property
    def normal_priors(self) -> NormalPriors:
        """The coefficients' priors that are normal, with the others taken as flat."""
        mean, precision = np.zeros((2, self.problem.p))
        for j, parameter in enumerate(self.prior.coefficients):
            if isinstance(prior := parameter.prior, NamedPrior) and prior.family == "Normal":
                mean[j], precision[j] = prior.values[0], prior.values[1] ** -2.0
        return NormalPriors(mean, precision)

    @cached_property
    def non_normal(self) -> list[int]:
        """The coefficients whose priors are neither normal nor flat."""
        coefficients = enumerate(self.prior.coefficients)
        return [j for j, own in coefficients if own.prior != FLAT and own.family != "Normal"]

    def log_posterior(self, curves: Mapping[str, LogDetCurve], parameters: Array) -> Array:
        """Return the log of the likelihood times the prior at each row of parameters."""
        total = self.likelihood.at(parameters) + self.prior.at(parameters)
        for name, curve in curves.items():
            total += curve(parameters[:, self.prior.labels.index(name)])
        return total
