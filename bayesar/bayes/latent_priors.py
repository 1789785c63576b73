"""The parameters that latent covariates add, and their priors.

The true covariates are U = Z alpha + H, where Z is a constant and the exact covariates, centred.
Column k of H is (I - kappa_k A)^-1 times innovations of SD tau_k, with A = (W + W') / 2. With s the
SD of the covariate as it is seen, the defaults are

    alpha          Normal(0, 2.5 s / r) as for a slope; the constant, Normal(its mean, 2.5 s)
    tau            HalfNormal(2.5 s)
    kappa          uniform on A's stable interval
    error_sd       1 / error_sd, where replicates or validation tell of it
    shift          flat
    correlations   LKJ(2), among the innovations and among the errors
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from bayesar.bayes.families import Flat, Named, Prior
from bayesar.bayes.priors import WIDTH, Priors, leftover_sds, read, within
from bayesar.errors import InputError
from bayesar.estimation.problem import Problem
from bayesar.inputs.measurement import Measurement
from bayesar.linalg import Array
from bayesar.linalg.qr import independent_columns, r_factor
from bayesar.linalg.spectral import symmetric_part

POSITIVE, ANYWHERE = (0.0, np.inf), (-np.inf, np.inf)


def error_priors(measurement: Measurement) -> dict[str, Prior]:
    """Those of an `ErrorPrior`, by label."""
    priors = {}
    for name, value in measurement.priors.items():
        try:
            priors[f"error_sd[{name}]"] = prior = read(value, "error_sd")
        except InputError as error:
            raise InputError(f"The prior for the error SD of {name!r}: {error}") from None
        if not (prior.quantiles() > 0).any():
            raise InputError(
                f"The error SD of {name!r} needs a proper prior with mass above zero, like "
                "'LogNormal(-0.5, 0.2)': the data alone say little of it."
            )
    return priors


def error_estimate(measurement: Measurement) -> tuple[Array, Array]:
    """Delta, and independent terms of its error. A prior gives its median and its spread."""
    d = measurement.d
    if measurement.sample:
        return measurement.sample.estimate, measurement.sample.influence
    Delta, influence = np.zeros((d, d)), np.zeros((d, d, d))
    for k, prior in enumerate(error_priors(measurement).values()):
        sds = prior.quantiles()
        low, Delta[k, k], high = np.quantile(sds[sds > 0] ** 2, [0.025, 0.5, 0.975])
        influence[k, k, k] = (high - low) / 3.92
    return Delta, influence


@dataclass(frozen=True)
class Exposure:
    lag: Problem
    measurement: Measurement
    #: Of X's columns, and the positions of the latent ones.
    labels: Sequence[str]
    columns: list[int]
    spatial: bool

    @property
    def is_sampled(self) -> bool:
        """Whether the latents are sampled, since they cannot be integrated out."""
        return self.spatial and not self.measurement.is_constant

    @cached_property
    def exact(self) -> list[int]:
        """The columns of X that Z takes. Some factors' levels add up to the constant."""
        others = [j for j in range(self.lag.p) if j not in self.columns]
        R = r_factor([np.ones(self.lag.n), self.lag.X[:, others]])
        return [others[k - 1] for k in independent_columns(R)[1:]]

    @cached_property
    def Z(self) -> Array:
        exact = self.lag.X[:, self.exact]
        return np.column_stack([np.ones(self.lag.n), exact - exact.mean(axis=0)])

    @cached_property
    def parts(self) -> dict[str, list[str]]:
        """The labels of each kind of parameter, in their order."""
        names, sample = self.measurement.names, self.measurement.sample
        terms = [
            "Intercept",
            *(re.sub(r"^beta\[(.*)]$", r"\1", self.labels[j]) for j in self.exact),
        ]
        pairs = [f"{a}:{b}" for a, b in combinations(names, 2)]
        members = {
            "kappa": names if self.spatial else [],
            "tau": names,
            "error_sd": names if sample or self.measurement.priors else [],
            "shift": names if sample and sample.shifts is not None else [],
            "alpha": [f"{name}:{term}" for name in names for term in terms],
            "tau_corr": pairs,
            "error_corr": pairs if sample and sample.paired else [],
        }
        return {part: [f"{part}[{term}]" for term in own] for part, own in members.items()}

    @property
    def settable(self) -> list[str]:
        """The labels that `priors=` can name. An `ErrorPrior` has set the errors' SDs."""
        fixed = ["tau_corr", "error_corr", *["error_sd"] * bool(self.measurement.priors)]
        return [label for part, own in self.parts.items() if part not in fixed for label in own]

    def priors(self, priors: Priors) -> dict[str, tuple[Prior, tuple[float, float]]]:
        """By label, the prior and the range."""
        seen = self.measurement.observed
        scales, spreads = WIDTH * seen.std(axis=0), leftover_sds(r_factor([self.Z]), self.lag.n)
        alpha: list[Prior] = []
        for mean, scale in zip(seen.mean(axis=0), scales, strict=True):
            alpha += [Named("Normal", (mean, scale))]
            alpha += [Named("Normal", (0.0, scale / spread)) for spread in spreads[1:]]
        A = symmetric_part(self.lag.engines["rho"].network)
        defaults: dict[str, tuple[Any, tuple[float, float]]] = {
            "kappa": ([Flat()] * len(scales), A.bounds if self.spatial else ANYWHERE),
            "tau": ([Named("HalfNormal", (scale,)) for scale in scales], POSITIVE),
            "error_sd": ([Flat(reciprocal=True)] * len(scales), POSITIVE),
            "alpha": (alpha, ANYWHERE),
        }
        given, chosen = priors.given | error_priors(self.measurement), {}
        for part, labels in self.parts.items():
            usual, allowed = defaults.get(part, ([Flat()] * len(labels), ANYWHERE))
            for label, default in zip(labels, usual, strict=False):
                shared = default if label.endswith(":Intercept]") else given.get(part, default)
                prior = given.get(label, shared)
                chosen[label] = prior, within(label, prior, allowed)
        return chosen

    def describe(self, priors: Priors) -> dict[str, str]:
        text = {}
        for label, (prior, (low, high)) in self.priors(priors).items():
            text[label] = "LKJ(2)" if "_corr[" in label else str(prior).replace("1/sigma", "1/SD")
            text[label] += f" on ({low:.4g}, {high:.4g})" * label.startswith("kappa")
        return text
