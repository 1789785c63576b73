"""The joint prior of a model's parameters.

Every density in the package takes the parameters as one vector, in the order of
`JointPrior.labels`: the coefficients, then rho and lam, then the rest.

A coefficient's default prior may be on a combination of the coefficients and rho, as `centring`
describes. The *centred* vector has those combinations in the coefficients' places.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from bayesar.draws import by_label
from bayesar.errors import InputError, listing
from bayesar.linalg import Array
from bayesar.priors.centring import Centring
from bayesar.priors.families import FLAT, FlatPrior, NamedPrior, Prior
from bayesar.priors.interval import REAL, Interval


@dataclass(frozen=True)
class Parameter:
    """A parameter whose prior is independent of the others', and truncated to an interval."""

    label: str
    prior: Prior
    interval: Interval

    @staticmethod
    def within(label: str, prior: Prior, allowed: Interval = REAL) -> "Parameter":
        """Truncate the prior to the values that the model allows."""
        low, high = max(prior.support.low, allowed.low), min(prior.support.high, allowed.high)
        if low >= high:
            raise InputError(
                f"The prior for {label!r}, {prior}, has no mass between {allowed.low:.4g} and "
                f"{allowed.high:.4g}, where {label} must lie. Choose one that does."
            )
        return Parameter(label, prior, Interval(low, high))

    @property
    def is_proper(self) -> bool:
        named = isinstance(self.prior, NamedPrior)
        return named or self.interval.is_finite or self.prior.quantiles().size > 0

    @property
    def family(self) -> str | None:
        return self.prior.family if isinstance(self.prior, NamedPrior) else None


class Block(Protocol):
    """Parameters whose priors depend on each other, such as the entries of a correlation matrix.

    Its methods take and return the block's own part of the vector of parameters.
    """

    @property
    def labels(self) -> Sequence[str]: ...

    @property
    def interval(self) -> Interval:
        """An interval that holds each of the parameters."""

    @property
    def improper(self) -> list[str]:
        """The labels of the quantities whose priors are improper."""

    def __call__(self, values: Array) -> tuple[float, Array]:
        """Return the log-density, less `log_mass`, and its gradient."""

    def contains(self, values: Array) -> Array:
        """Say for each row of values whether the density is positive there."""

    def log_jacobian(self, values: Array) -> Array | float:
        """Return the part of the log-density that comes from a change of variables."""

    def log_mass(self) -> tuple[float, float]:
        """Return the log of the density's integral, and its standard error."""

    def draw(self, count: int, rng: np.random.Generator) -> Array: ...

    def describe(self) -> dict[str, str]: ...


@dataclass(frozen=True)
class JointPrior:
    coefficients: Sequence[Parameter]
    #: rho, lam or both.
    spatial: Sequence[Parameter]
    others: Sequence[Parameter]
    columns: Centring
    #: The positions of the slopes and Durbin terms that have the default prior.
    default_slopes: Sequence[int]
    blocks: Sequence[Block] = ()

    def with_others(self, *others: Parameter, blocks: Sequence[Block] = ()) -> "JointPrior":
        """Return a copy with these parameters after the coefficients, rho and lam."""
        return replace(self, others=others, blocks=blocks)

    @cached_property
    def independent(self) -> list[Parameter]:
        return [*self.coefficients, *self.spatial, *self.others]

    @cached_property
    def labels(self) -> list[str]:
        in_blocks = [label for block in self.blocks for label in block.labels]
        return [*(parameter.label for parameter in self.independent), *in_blocks]

    @cached_property
    def intervals(self) -> list[Interval]:
        in_blocks = [block.interval for block in self.blocks for _ in block.labels]
        return [*(parameter.interval for parameter in self.independent), *in_blocks]

    @cached_property
    def block_positions(self) -> list[tuple[Block, slice]]:
        starts = [self.labels.index(block.labels[0]) for block in self.blocks]
        return [(b, slice(k, k + len(b.labels))) for b, k in zip(self.blocks, starts, strict=True)]

    def __getitem__(self, label: str) -> Parameter:
        return self.independent[self.labels.index(label)]

    def _affine(self, change: Array) -> tuple[Array, Array]:
        """Convert a change of the weights (-beta, -rho, 1) to a map of the parameters."""
        matrix, offset, p = np.eye(len(self.labels)), np.zeros(len(self.labels)), len(change) - 2
        columns = p + ("rho" in self.labels)
        matrix[:p, :columns], offset[:p] = change[:p, :columns], -change[:p, -1]
        return matrix, offset

    @cached_property
    def centring(self) -> tuple[Array, Array]:
        """The matrix C and the vector c for which the centred vector is C @ parameters + c."""
        return self._affine(self.columns.inverse)

    @cached_property
    def uncentring(self) -> tuple[Array, Array]:
        return self._affine(self.columns.T)

    def centre(self, parameters: Array) -> Array:
        """Convert each row of parameters to the centred vector."""
        return _mapped(parameters, *self.centring)

    def uncentre(self, centred: Array) -> Array:
        return _mapped(centred, *self.uncentring)

    @cached_property
    def normal_part(self) -> tuple[Array, Array, float]:
        """A, b and a constant, with which the normal priors add constant - |A x + b|^2 / 2."""
        rows, means, sds, constant = [], [], [], 0.0
        for j, parameter in enumerate(self.independent):
            if isinstance(prior := parameter.prior, NamedPrior) and _is_normal(parameter):
                rows.append(j)
                means.append(prior.parameters.get("mu", 0.0))
                sds.append(prior.parameters["sigma"])
                constant += prior.log_constant
        matrix, offset = self.centring
        return matrix[rows] / np.array(sds)[:, None], (offset[rows] - means) / sds, constant

    @cached_property
    def _other_priors(self) -> list[tuple[int, Prior]]:
        return [
            (j, parameter.prior)
            for j, parameter in enumerate(self.independent)
            if not (_is_normal(parameter) or parameter.prior == FLAT)
        ]

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        """Return the log-density, less `log_mass`, and its gradient, at a point in the support."""
        A, b, value = self.normal_part
        z = A.dot(parameters) + b
        value, gradient = value - z.dot(z) / 2, (-z).dot(A)
        for j, prior in self._other_priors:
            own, slope = prior.logpdf_and_slope(parameters[j])
            value += own
            gradient[j] += slope
        for block, positions in self.block_positions:
            own, gradient[positions] = block(parameters[positions])
            value += own
        return value, gradient

    def at(self, parameters: Array) -> Array:
        """Return the log-density, less `log_mass`, at each row of parameters."""
        A, b, constant = self.normal_part
        total = constant - np.sum((parameters @ A.T + b) ** 2, axis=1) / 2
        with np.errstate(all="ignore"):
            for j, prior in self._other_priors:
                total += prior.logpdf(parameters[:, j])
            for block, positions in self.block_positions:
                inside = block.contains(parameters[:, positions])
                total[inside] += [block(row)[0] for row in parameters[inside, positions]]
                total[~inside] = -np.inf
        return total

    def log_jacobian(self, parameters: Array) -> Array | float:
        """Return what `at` adds to the density of the quantities that the priors are stated on."""
        return sum(block.log_jacobian(parameters[:, k]) for block, k in self.block_positions)

    def log_mass(self) -> tuple[float, float]:
        """Return the log of the density's integral, and its standard error."""
        parts = [(p.prior.log_mass(p.interval), 0.0) for p in self.independent]
        values, errors = np.transpose(parts + [block.log_mass() for block in self.blocks])
        if not np.isfinite(values).all():
            raise InputError("A prior has too little mass in its parameter's range. Widen it.")
        return float(values.sum()), float(np.linalg.norm(errors))

    def require_proper(self, purpose: str) -> None:
        improper = [p.label for p in self.independent if not p.is_proper]
        require_none_improper(improper + [k for b in self.blocks for k in b.improper], purpose)

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Draw the parameters by label. Those whose priors are improper are NaN."""
        centred = np.full((count, len(self.labels)), np.nan)
        for j, parameter in enumerate(self.independent):
            if parameter.is_proper:
                centred[:, j] = parameter.prior.draw(count, parameter.interval, rng)
        for block, positions in self.block_positions:
            if not block.improper:
                centred[:, positions] = block.draw(count, rng)
        return by_label(self.labels, self.uncentre(centred))

    @property
    def evaluated_by_pymc(self) -> list[str]:
        """The labels whose priors are outside the named families."""
        known = NamedPrior | FlatPrior
        return [p.label for p in self.independent if not isinstance(p.prior, known)]

    def describe(self) -> dict[str, str]:
        """Return each prior as text, by label."""
        text = {
            p.label: "{} on ({:.4g}, {:.4g})".format(p.prior, *p.interval) for p in self.spatial
        }
        text |= {p.label: str(p.prior) for p in (*self.coefficients, *self.others)}
        for j, coefficient in enumerate(self.coefficients):
            text[coefficient.label] += self.columns.meaning(j)
        return text | {k: own for block in self.blocks for k, own in block.describe().items()}


def _mapped(rows: Array, matrix: Array, offset: Array) -> Array:
    """Apply an affine map. A value that is not finite spoils only the results that depend on it."""
    result = rows.copy()
    for j in np.flatnonzero((np.count_nonzero(matrix, axis=1) > 1) | (offset != 0)):
        used = np.flatnonzero(matrix[j])
        result[..., j] = rows[..., used] @ matrix[j, used] + offset[j]
    return result


def _is_normal(parameter: Parameter) -> bool:
    return parameter.family in ("Normal", "HalfNormal", "TruncatedNormal")


def require_none_improper(improper: Sequence[str], purpose: str) -> None:
    if improper:
        raise InputError(
            f"{purpose} needs proper priors, and those of {listing(improper)} are improper "
            "(flat). Give each a proper one with priors=, such as a Normal or a HalfNormal."
        )
