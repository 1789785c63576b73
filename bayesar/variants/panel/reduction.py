"""A few rows that stand for a panel, once its effects and missing outcomes are integrated out.

The sum of squares is |A (-beta, -rho, 1)|^2 for a small matrix A. That depends on a *point*

    (rho, lam, share),        share = T sigma_unit^2 / (T sigma_unit^2 + sigma^2),

and so does a further term of the log-likelihood. With fixed effects, A is the R factor of the
demeaned data. Random effects add the R factor of the units' means, times sqrt(1 - share).

Two cases have no closed form: missing outcomes, and random effects outside the errors' filter
(Baltagi, Song and Koh, 2003). Those take a sparse factorisation at each point, and are
interpolated.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from bayesar.estimation.projection import Projection
from bayesar.linalg import Array
from bayesar.linalg.box import Box, Interpolant
from bayesar.linalg.domain import Domain
from bayesar.linalg.logdet import TOLERANCE
from bayesar.linalg.qr import r_factor
from bayesar.variants.panel.problem import PanelProblem

RHO, LAM, SHARE = range(3)
_TASK = "Integrating out the effects"
_DENSE_ENTRIES = 100_000
_CHEAP_WORK = 300_000  # Factorisations times rows.


class Reduction(Protocol):
    #: The positions in a point of what it depends on.
    @property
    def depends_on(self) -> list[int]: ...

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return A and the further term, for each row of points."""


class ClosedForm:
    """Any missing outcomes count as their stand-ins, and random effects as within the filter."""

    def __init__(self, problem: PanelProblem) -> None:
        layout, Z, M = problem.layout, problem.Z, problem.M
        self.units, self.columns = len(layout.units), Z.shape[1]
        self.depends_on = [LAM] * (M is not None) + [SHARE] * layout.is_random
        table = layout.by_period(Z if M is None else np.hstack([Z, M @ Z]))
        self.between = self.in_plane = None
        if layout.fixes_units or layout.is_random:
            means = table.mean(axis=1, keepdims=True)
            table = table - means
            if layout.is_random:
                self.between = r_factor([means[:, 0]]) * np.sqrt(len(layout.periods))
        if layout.fixes_periods:
            # A period's effect lies in the plane of 1 and M 1, at an angle that depends on lam.
            sums = problem.lagged_ones
            self.sums = sums.mean(), sums.std()
            table = table - table.mean(axis=0)
            if sums.std() > 1e-6 * abs(sums.mean()):
                across = (sums - sums.mean()) / (sums.std() * np.sqrt(self.units))
                along = layout.by_period(np.hstack([Z, M @ Z])).sum(axis=0) / np.sqrt(self.units)
                along = along - along.mean(axis=0) * layout.fixes_units
                parts = np.tensordot(across, table, 1)
                table = table - across[:, None, None] * parts
                self.in_plane = np.hsplit(r_factor([along, parts]), 2)
        self.within = r_factor([table.reshape(-1, table.shape[-1])])

    def _filtered(self, rows: Array, lam: Array) -> Array:
        plain, lagged = rows[..., : self.columns], rows[..., self.columns :]
        return plain - lam * (lagged if lagged.size else 0.0)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        lam, left = points[:, LAM, None, None], 1 - points[:, SHARE]
        blocks = [self._filtered(self.within, lam)]
        if self.between is not None:
            blocks.append(self._filtered(self.between, lam) * np.sqrt(left)[:, None, None])
        if self.in_plane is not None:
            along, across = 1 - lam * self.sums[0], -lam * self.sums[1]
            turned = (along * self.in_plane[1] - across * self.in_plane[0]) / np.hypot(
                along, across
            )
            blocks.append(self._filtered(turned, lam))
        return np.concatenate(blocks, axis=1), self.units / 2 * np.log(left)


@dataclass(frozen=True)
class Factorised:
    """Regresses the errors on the columns of the missing outcomes and of the effects, exactly."""

    problem: PanelProblem
    #: The values so far, by point.
    known: dict[tuple[float, ...], Array] = field(default_factory=dict)

    @cached_property
    def depends_on(self) -> list[int]:
        problem = self.problem
        rho = "rho" in problem.engines and problem.missing is not None
        return [RHO] * rho + [LAM] * ("lam" in problem.engines) + [SHARE] * problem.layout.is_random

    @cached_property
    def _data(self) -> tuple[Array, Array | float]:
        """The columns that the model uses, and their lags."""
        Z, M = self.problem.Z[:, self._used], self.problem.M
        if self.problem.missing is not None and "rho" in self.problem.engines:
            # Any values serve for the missing outcomes. These keep Wy clear of collinearity.
            noise = np.random.default_rng(0).normal(size=len(Z)) * self.problem.missing
            noise *= self.problem.layout.demeaned(self.problem.y).std()
            Z[:, -2:] += np.column_stack([self.problem.W @ noise, noise])
        return Z, 0.0 if M is None else M @ Z

    @cached_property
    def axes(self) -> tuple[list[Domain], Array]:
        """For interpolation, each coordinate's domain, and the least and the greatest t of each.

        The values are singular where the share is one. They are smooth up to the ends of rho and
        lam, so those get intervals twice as wide, unless a whole period is missing.
        """
        problem, domains, limits = self.problem, [], []
        is_smooth = problem.layout.by_period(problem.observed).any(axis=0).all()
        for j in self.depends_on:
            if j == SHARE:
                domain, ends = Domain("share", 0.0, 1.0), (0.0, 14.0)
            else:
                own = problem.engines[("rho", "lam")[j]].domain
                domain = replace(own, scale=own.scale / 2) if is_smooth else own
                ends = tuple(np.arctanh(domain.to_unit(np.array(own.inner(1 - 1e-4)))))
            domains.append(domain)
            limits.append(ends)
        return domains, np.transpose(limits)

    def stretched(self, points: Array) -> Array:
        """Return the coordinates t of what it depends on, within their limits."""
        pairs = zip(self.axes[0], points[:, self.depends_on].T, strict=True)
        units = np.transpose([domain.to_unit(x) for domain, x in pairs])
        return np.arctanh(units.clip(*np.tanh(self.axes[1])))

    @property
    def _used(self) -> Array:
        return np.delete(
            np.arange(self.problem.p + 2), [] if "rho" in self.problem.engines else [-2]
        )

    def _columns(
        self, rho: float, lam: float
    ) -> tuple[list[sparse.sparray], sparse.sparray | None]:
        """Return the blocks of the missing outcomes and fixed effects, and that of random ones."""
        problem, layout = self.problem, self.problem.layout
        (n, T), identity = layout.shape, sparse.eye_array(len(layout.units), format="csr")
        S, R = (
            identity - value * problem.engines[name].network.W
            if name in problem.engines
            else identity
            for name, value in (("rho", rho), ("lam", lam))
        )
        blocks, ones = [], np.ones((T, 1))
        if problem.missing is not None:
            units, periods = np.divmod(np.flatnonzero(problem.missing), T)
            own = (R @ S.tocsc()[:, units]).tocoo()
            places = own.row * np.int64(T) + periods[own.col], own.col
            blocks.append(sparse.coo_array((own.data, places), (n * T, len(units))))
        if layout.fixes_units:
            blocks.append(sparse.kron(identity, ones / np.sqrt(T), "coo"))
        if layout.fixes_periods:  # With unit effects too, these are contrasts between periods.
            contrasts = np.linalg.qr(np.eye(T) - layout.fixes_units / T)[0][:, : layout.copies]
            blocks.append(sparse.kron(problem.period_direction(lam)[:, None], contrasts, "coo"))
        random = R if problem.effects_are_filtered else identity
        return blocks, sparse.kron(random, ones / np.sqrt(T), "coo") if layout.is_random else None

    def __call__(self, values: tuple[float, ...]) -> Array:
        """Return the R factor and the further term as one vector, at the values it depends on."""
        if values not in self.known:
            point, size = np.zeros(3), self.problem.p + 2
            point[self.depends_on] = values
            (Z, MZ), (blocks, random) = self._data, self._columns(point[RHO], point[LAM])
            filtered = Z - point[LAM] * MZ
            if random is None:
                columns = sparse.hstack(blocks, "csc")
            else:  # The effects, in their own SDs, have a row each for their prior.
                count, scaled = random.shape[1], random * np.sqrt(point[SHARE] / (1 - point[SHARE]))
                rows = [[*blocks, scaled], [*[None] * len(blocks), sparse.eye_array(count)]]
                columns, filtered = (
                    sparse.block_array(rows, format="csc"),
                    np.pad(filtered, ((0, count), (0, 0))),
                )
            is_small = columns.shape[0] * columns.shape[1] <= _DENSE_ENTRIES
            projection = Projection.of(columns.toarray() if is_small else columns)
            factor, R = r_factor([projection.residual(filtered)]), np.zeros((size, size))
            R[np.ix_(self._used, self._used)] = (
                factor * np.where(np.diag(factor) < 0, -1, 1)[:, None]
            )
            self.known[values] = np.append(R, -projection.logdet / 2)
        return self.known[values]


@dataclass(frozen=True)
class Interpolated:
    """Outside its box, it has the values of the nearest point within."""

    exact: Factorised
    table: Interpolant | None

    @staticmethod
    def around(exact: Factorised, low: Array, high: Array, degree: int) -> "Interpolated":
        """`low` and `high` are the box's corners in t."""
        least, most = exact.axes[1]
        low = low.clip(least, most - 1e-4)
        box = Box(exact.axes[0], low, high.clip(low + 1e-4, most))
        return Interpolated(exact, Interpolant.of(exact, box, degree, _TASK))

    @property
    def target(self) -> float:
        """The error to aim for, in SDs. It is far below the tolerance while that costs little."""
        assert self.table is not None
        nodes = (2 * self.table.degree + 1) ** len(self.depends_on)
        return (
            1e-5 if nodes * max(self.exact.problem.n, 800) <= _CHEAP_WORK else TOLERANCE["lu"] / 2
        )

    @property
    def depends_on(self) -> list[int]:
        return self.exact.depends_on

    def __call__(self, points: Array) -> tuple[Array, Array]:
        size = self.exact.problem.p + 2
        if self.table is None:
            values = np.tile(self.exact(()), (len(points), 1))
        else:
            blocks = np.split(points[:, self.depends_on], range(500, len(points), 500))
            values = np.vstack([self.table.basis(own) @ self.table.coefficients for own in blocks])
        return values[:, :-1].reshape(-1, size, size), values[:, -1]

    def without_last_terms(self) -> "Interpolated":
        """Return a rougher copy. Its difference from this one overstates this one's error."""
        if self.table is None:
            return self
        coefficients = self.table.coefficients.copy()
        for k, rows in enumerate(self.table.last_rows):
            coefficients[rows] *= 0.9 if k % 2 else 0.0
        return replace(self, table=replace(self.table, coefficients=coefficients))
