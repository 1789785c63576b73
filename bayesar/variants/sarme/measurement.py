"""What is known of the errors with which some covariates are seen."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesar.linalg import Array


@dataclass(frozen=True)
class Sample:
    """Observed errors, from replicates or validation, in independent groups."""

    #: Each group's sum of products (group, d, d), and its degrees of freedom (group, d).
    scatter: Array
    freedom: Array
    #: Whether errors of different covariates were seen together, and so may be correlated.
    paired: bool = True
    #: Whether the groups are the model's own units, in order.
    by_unit: bool = False
    #: For a shifted proxy, the errors before they were centred (group, d).
    shifts: Array | None = None

    def only(self, kept: Array) -> "Sample | None":
        """For some of the covariates."""
        shifts = None if self.shifts is None else self.shifts[:, kept]
        scatter, freedom = self.scatter[:, kept][:, :, kept], self.freedom[:, kept]
        return replace(self, scatter=scatter, freedom=freedom, shifts=shifts) if kept.size else None

    @property
    def estimate(self) -> Array:
        return self.scatter.sum(axis=0) / self.freedom.sum(axis=0)

    @property
    def influence(self) -> Array:
        """What each group adds to the estimate's error."""
        groups = np.count_nonzero(self.freedom, axis=0)
        excess = self.scatter - self.freedom[:, None, :] * self.estimate
        return excess / self.freedom.sum(axis=0) * np.sqrt(groups / (groups - 1))


@dataclass(frozen=True)
class Measurement:
    """Unit i's errors have the covariance known_i + outer(scales_i, scales_i) * Delta, where Delta
    is unknown. `known` and `scales` have one row if it serves every unit, and one is all zero."""

    names: list[str]
    #: The covariates as the model is to see them (unit, d).
    observed: Array
    known: Array
    scales: Array
    sample: Sample | None = None
    #: The user's priors on the errors' SDs, by name, where there is no sample.
    priors: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    #: The covariance of each unit's errors with its Wy (unit, d), where there is any.
    with_lag: Array | None = None
    #: Wy less the combination of `observed` that leaves it uncorrelated with the errors, where
    #: there is a `with_lag`. Files that were saved before the posterior used it have none.
    adjusted_lag: Array | None = None
    #: What to try if the errors are too large for the covariates' own variance.
    advice: str = "Check that SDs were not given as variances, or the reverse"

    def __post_init__(self) -> None:
        # The densities add a root of each part, times one standard normal vector. That has the sum
        # of the two covariances only if one of them is zero.
        if self.known.any() and self.scales.any():
            raise ValueError("The errors' covariance must be wholly known or wholly estimated.")

    @staticmethod
    def of_known(names: list[str], observed: Array, known: Array, *notes: str) -> "Measurement":
        scales = np.zeros((1, len(names)))
        return Measurement(names, observed, one_if_alike(known), scales, notes=list(notes))

    @property
    def d(self) -> int:
        return len(self.names)

    @property
    def is_constant(self) -> bool:
        return len(self.known) == len(self.scales) == 1

    @cached_property
    def multipliers(self) -> Array:
        return self.scales[:, :, None] * self.scales[:, None, :]

    def without_exact(self) -> "Measurement":
        """Less the covariates that have no error in any unit."""
        kept = np.flatnonzero(self.known.any(axis=(0, 1)) | self.scales.any(axis=0))
        if len(kept) == self.d:
            return self
        names = [self.names[k] for k in kept]
        known, sample = self.known[:, kept][:, :, kept], self.sample and self.sample.only(kept)
        return Measurement(names, self.observed[:, kept], known, self.scales[:, kept], sample)


def one_if_alike(rows: Array) -> Array:
    return rows[:1] if (rows == rows[0]).all() else rows
