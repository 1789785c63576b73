"""The model for the true covariates, called the exposure model, and the layout of its parameters.

The true covariates are U = Z alpha + H, where Z is a constant and the exact covariates, centred.
Column k of H is (I - kappa_k A)^-1 times innovations, with A = (W + W') / 2. The innovations have
the covariance Psi, and their SDs are tau. The errors xi = measured - U have the covariance that
`Measurement` describes. Two residuals can be computed from the data:

    h = measured - Z alpha = H + xi,        r = y - rho W y - X beta = e - xi'slopes,

where X holds the measured values, and `slopes` are their coefficients.

The likelihood takes H and xi to be independent of the links. Positions that are estimated from the
links are not: Wy tells of the true ones, and has a covariance c with their errors, whose own
covariance is E. But Wy - measured E^-1 c is uncorrelated with xi. So under homophily Z gains that
adjusted lag as a column. Wy is then a combination of Z and the measured positions, and with one E
for all units the likelihood implies the moments that `me_qmle` corrects for.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.linalg.network import Network
from bayesar.linalg.qr import independent_columns, r_factor
from bayesar.linalg.spectral import Spectral, on_common_nodes, symmetric_part
from bayesar.variants.sarme.measurement import Measurement


@dataclass(frozen=True)
class Exposure:
    #: The SAR problem with the covariates as they were measured, and the labels of its columns.
    lag: Problem
    labels: Sequence[str]
    measurement: Measurement
    #: Whether H is spatially autocorrelated. If not, there is no kappa.
    spatial: bool

    @property
    def is_sampled(self) -> bool:
        """Whether the PyMC model samples the true values, since no sum over nodes removes them."""
        return self.spatial and not self.measurement.is_constant

    @property
    def A(self) -> Network:
        return symmetric_part(self.lag.engines["rho"].network)

    @cached_property
    def latent(self) -> list[int]:
        """The columns of X that are measured with error."""
        return [list(self.labels).index(f"beta[{name}]") for name in self.measurement.names]

    @cached_property
    def exact(self) -> list[int]:
        """The columns of X that Z takes. Some factors' levels add up to the constant."""
        others = [j for j in range(self.lag.p) if j not in self.latent]
        R = r_factor([np.ones(self.lag.n), self.lag.X[:, others]])
        return [others[k - 1] for k in independent_columns(R)[1:]]

    @property
    def _lag_column(self) -> list[Array]:
        """The column that Z gains under homophily, or none."""
        return [] if (column := self.measurement.adjusted_lag) is None else [column]

    @cached_property
    def Z(self) -> Array:
        exact = np.column_stack([self.lag.X[:, self.exact], *self._lag_column])
        return np.column_stack([np.ones(self.lag.n), exact - exact.mean(axis=0)])

    @cached_property
    def parts(self) -> dict[str, list[str]]:
        """The labels of each kind of parameter that SAR lacks, in their order."""
        names, sample = self.measurement.names, self.measurement.sample
        terms = [re.sub(r"^beta\[(.*)]$", r"\1", self.labels[j]) for j in self.exact]
        terms += ["(Wy)"] * len(self._lag_column)
        pairs = [f"{a}:{b}" for a, b in combinations(names, 2)]
        members = {
            "kappa": names if self.spatial else [],
            "tau": names,
            "error_sd": names if sample or self.measurement.priors else [],
            "shift": names if sample and sample.shifts is not None else [],
            "alpha": [f"{name}:{term}" for name in names for term in ["Intercept", *terms]],
            "tau_corr": pairs,
            "error_corr": pairs if sample and sample.paired else [],
        }
        return {part: [f"{part}[{term}]" for term in own] for part, own in members.items()}

    @cached_property
    def all_labels(self) -> list[str]:
        """The labels of the whole vector of parameters."""
        return [*self.labels, "rho", "sigma", *(k for own in self.parts.values() for k in own)]

    @cached_property
    def positions(self) -> dict[str, slice]:
        """Where each part is in the vector of parameters. They follow rho and sigma."""
        ends = self.lag.p + 2 + np.cumsum([0, *map(len, self.parts.values())])
        return dict(zip(self.parts, map(slice, ends.tolist(), ends[1:].tolist()), strict=False))

    @property
    def removed_shift(self) -> Array:
        """The mean error of the validation sample, which has been taken off the measured values."""
        sample = self.measurement.sample
        shifts = None if sample is None else sample.shifts
        return np.zeros(self.measurement.d) if shifts is None else shifts.mean(axis=0)

    @property
    def proxied(self) -> Array:
        """By unit and covariate, one where a shift moves the measured value."""
        return np.broadcast_to(self.measurement.scales, (self.lag.n, self.measurement.d))

    @cached_property
    def data(self) -> Array:
        """The columns that h and r are combinations of.

        They are [X, Wy, y, 1], and then `proxied` if there is a shift, or the adjusted lag.
        """
        proxied = [self.proxied] * bool(self.parts["shift"])
        return np.column_stack([self.lag.Z, np.ones(self.lag.n), *proxied, *self._lag_column])

    @cached_property
    def mean_labels(self) -> list[str]:
        """The parameters that h and r depend on."""
        return [*self.labels, "rho", *self.parts["shift"], *self.parts["alpha"]]

    @cached_property
    def linear_weights(self) -> tuple[Array, Array]:
        """The slopes and the offset of `weights`, leaving out the products of slopes and shifts."""
        p, d, shifts = self.lag.p, self.measurement.d, len(self.parts["shift"])
        eye = np.eye(self.data.shape[1])
        columns = self.exact + [-1] * len(self._lag_column)
        means = self.data[:, columns].mean(axis=0)
        Z = np.vstack([eye[p + 2], eye[columns] - np.outer(means, eye[p + 2])])
        offset, slopes = (
            eye[[*self.latent, p + 1]],
            np.zeros((len(self.mean_labels), d + 1, len(eye))),
        )
        slopes[: p + 1, d] = -eye[: p + 1]
        for k in range(d):
            slopes[p + 1 + shifts + k * len(Z) :][: len(Z), k] = -Z
        for k in range(shifts):
            slopes[p + 1 + k, k, p + 3 + k], offset[k, p + 3 + k] = -1, self.removed_shift[k]
        return slopes.reshape(len(slopes), -1), offset.ravel()

    def weights(self, means: Array) -> Array:
        """Return the rows that take `data` to h and r, given the values of `mean_labels`."""
        (slopes, offset), p = self.linear_weights, self.lag.p
        weights = (means.dot(slopes) + offset).reshape(
            *means.shape[:-1], self.measurement.d + 1, -1
        )
        if self.parts["shift"]:
            weights[..., -1, p + 3 :] = -means[..., self.latent] * np.diagonal(
                weights[..., :-1, p + 3 :], 0, -2, -1
            )
        return weights

    @cached_property
    def known_roots(self) -> Array:
        values, vectors = np.linalg.eigh(self.measurement.known)
        return (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.mT

    def by_node(self, spectral: Spectral | None, columns: Array) -> tuple[Array, Array, Array]:
        """Return nodes, weights and rows for these columns, with h and r independent by row.

        The nodes stand for eigenvalues of A. They are zero if the exposure is not spatial.
        """
        if spectral is not None:
            same = np.array_equal(columns, spectral.Z)
            return on_common_nodes(spectral if same else replace(spectral, Z=columns))
        rows = r_factor([columns]) if self.measurement.is_constant else columns
        return np.zeros(len(rows)), np.full(len(rows), self.lag.n / len(rows)), rows
