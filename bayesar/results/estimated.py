"""A variant with a point estimate. Its predictions, figures and file start here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError
from bayesar.estimation.concentrated import log_likelihood
from bayesar.estimation.problem import Fit
from bayesar.linalg import Array
from bayesar.variants.base import Variant

_DRAWS = 4000
_POSITIVE = ("sigma2", "sigma2_unit", "nu")


@dataclass(frozen=True, eq=False)
class EstimatedModel:
    #: The user's model. Results name it and hand it back, and need nothing else from it.
    model: Any
    variant: Variant
    method: str
    fit: Fit

    @property
    def maximises_likelihood(self) -> bool:
        """Whether the estimate is a maximum of the outcome's own likelihood, as AIC assumes."""
        is_plain = self.fit.details.get("likelihood") != "adjusted"
        return (
            self.method in ("qmle", "amle", "ols", "ep")
            and is_plain
            and not self.variant.other_data[0].size
        )

    @cached_property
    def log_likelihood(self) -> tuple[float, float]:
        """The log-likelihood, and a bound on its error."""
        own = self.fit.log_likelihood
        return own() if own else log_likelihood(self.variant.problem, self.fit.point)

    @cached_property
    def errors(self) -> Array:
        """The estimated errors, with any missing outcomes at their conditional means."""
        return self.variant.errors_at(self.fit)

    def as_draws(self, rows: pd.DataFrame) -> dict[str, Array]:
        """Convert rows of parameters to the draws that the outcome's distribution takes."""
        draws = {label: column.to_numpy() for label, column in rows.items()}
        for variance in draws.keys() & {"sigma2", "sigma2_unit"}:
            draws[variance.replace("2", "")] = np.sqrt(draws[variance])
        self.variant.outcome({})  # This refuses a model that gives the outcome no distribution.
        if not draws.keys() >= set(self.variant.outcome_labels):
            raise InputError(
                f"The {self.method} estimate lacks some parameters of this model's outcome, so it "
                "gives that no distribution. Use sample()."
            )
        return draws

    def sampling_draws(
        self, params: pd.Series, covariance: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Draw from the estimate's normal approximation, on the log scale for what is positive."""
        known = np.isfinite(np.diag(covariance))
        sds = np.sqrt(np.diag(covariance)[known])
        correlation = covariance[np.ix_(known, known)] / np.outer(sds, sds)
        z = rng.multivariate_normal(0 * sds, correlation, _DRAWS // 2, check_valid="ignore")
        changes = pd.DataFrame(0.0, range(_DRAWS), params.index)
        changes.loc[:, known] = rng.permutation(np.vstack([z, -z])) * sds
        factors = {}
        for label in params.index[known].intersection(_POSITIVE):
            logs = changes.pop(label) / params[label]
            factors[label] = np.exp(logs / max(logs.std(), 1))
        # As in a posterior, the other parameters spread more where sigma is larger. And the
        # estimate of sigma2 divides by n, which understates a new unit's error.
        rows = changes.mul(np.sqrt(factors.get("sigma2", 1.0)), axis=0) + params[changes.columns]
        rows = rows.assign(**{label: params[label] * own for label, own in factors.items()})
        if "sigma2" in rows:
            n = self.variant.problem.n_observed
            rows["sigma2"] *= n / max(n - self.variant.problem.p - 1, 1)
        return self.as_draws(rows)
