"""Feed the per-unit scores of SAR, SEM or 2SLS to SGD, one batch of units at a time.

See chapter 2 of Luan (cited in `estimation.descent`). With e the unit's error, s the spatial
parameter and G = W (I - s W)^-1, the likelihood's scores are

    beta:  x e        s:  (Wy) e - sigma2 G_ii        sigma2:  e^2 - sigma2,

where SEM has x - s Wx for x, and W(y - X beta) for Wy. Neighbours' scores for s are correlated:
their covariances add up to sigma2^2 (tr GG - sum G_ii^2). A bootstrap with independent weights
leaves that out, so it is added to the bootstrap's covariance.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, sparse

from bayesar.errors import InputError
from bayesar.estimation.descent import Descent, pilot_first
from bayesar.estimation.equations import ScoreTerms
from bayesar.estimation.working import WorkingCoordinates
from bayesar.linalg import Array
from bayesar.linalg.qr import independent_columns, least_squares, r_factor

_EDGE = 0.999


@dataclass(frozen=True)
class Batch:
    #: [X, Wy, y], in which SEM's Wy is zero.
    Z: Array
    #: W Z for SEM, and the instruments for 2SLS.
    more: Array | None
    #: Each unit's share of tr G, with mean one.
    shares: Array
    #: Maps s to these units' mean G_ii and mean (GG)_ii.
    traces: Callable[[float], tuple[float, float]]
    radius: float


def columns_for(
    kind: str, X: Array, y: Array, W: sparse.csr_array, intercept: int | None
) -> tuple[Array, Array | None]:
    """Return a batch's `Z` and `more`. `kind` is "sar", "sem" or "2sls"."""
    Z = np.column_stack([X, 0 * y if kind == "sem" else W @ y, y])
    if kind != "2sls":
        return Z, W @ Z if kind == "sem" else None
    WX = W @ X[:, [j for j in range(X.shape[1]) if j != intercept]]
    return Z, np.hstack([X, WX, W @ WX])


@dataclass
class OnlineFit:
    """The state of a streaming fit, in theta = (working coefficients, s, working sigma2)."""

    kind: str
    working: WorkingCoordinates
    #: For 2SLS, the indices of the instruments in use, and the running R factor of those and Wy.
    instruments: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    first_stage: Array = field(default_factory=lambda: np.zeros((0, 1)))
    #: The sum of the covariances between different units' scores for s, divided by sigma2^2.
    between: float = 0.0
    descent: Descent = field(init=False)

    @staticmethod
    def start(kind: str, batch: Batch, replicates: int, rng: np.random.Generator) -> "OnlineFit":
        self, p = OnlineFit(kind, WorkingCoordinates.of(batch.Z)), batch.Z.shape[1] - 2
        if kind == "2sls":
            assert batch.more is not None
            self.instruments = np.array(independent_columns(r_factor([batch.more])), dtype=int)
            self.first_stage = np.zeros((0, len(self.instruments) + 1))
            if len(self.instruments) <= p:
                raise InputError(
                    "This method needs instruments for Wy, and the lags of the covariates add "
                    "nothing to them. Add a covariate that varies between neighbours, or use 'sgd'."
                )
        terms_at = self._terms_function(batch)
        pilot, rest = pilot_first((batch.Z @ self.working.transform)[:, :p], p + 2, rng)
        theta = self._solve_pilot(lambda anchor: terms_at(pilot, anchor), p, batch.radius)
        self.descent = Descent.start(terms_at(pilot, theta), theta, replicates, rng)
        self._descend(batch, terms_at, rest)
        return self

    def take(self, batch: Batch) -> None:
        self._descend(
            batch, self._terms_function(batch), self.descent.rng.permutation(len(batch.Z))
        )

    def _descend(self, batch: Batch, terms_at: Callable, units: Array) -> None:
        self.descent.take(terms_at, units)
        s, sigma2 = self.descent.averages[-2:, 0]
        if not sigma2 > 0 or (self.kind != "2sls" and abs(s) * batch.radius >= 1):
            raise InputError(
                f"SGD diverged within {self.descent.count:,} units: its average left the range of "
                "the parameters. Look for wild values, weak instruments, or a batch unlike the "
                "first; or use an exact method."
            )
        if self.kind != "2sls":
            g, square = batch.traces(_clip_to_stable(s, batch.radius))
            self.between += float(len(batch.Z) * square - g**2 * batch.shares @ batch.shares)

    def _solve_pilot(self, terms_at: Callable[[Array], ScoreTerms], p: int, radius: float) -> Array:
        """Solve the pilot sample's equations by Newton's method, within the stable interval."""
        theta = np.append(np.zeros(p + 1), 1.0)
        with suppress(np.linalg.LinAlgError):
            for _ in range(100):
                terms = terms_at(theta)
                step = np.linalg.solve(terms.curvature(), terms.scores(theta).sum(axis=0))
                if np.abs(step[:-2]).max(initial=0) + abs(step[-2]) * radius + abs(step[-1]) < 1e-7:
                    return theta
                room = _EDGE / radius - theta[-2] * np.sign(step[-2])
                if self.kind != "2sls":
                    step *= min(1, 0.7 * room / max(abs(step[-2]), 1e-300))
                theta += step
                theta[-1] = np.mean(terms_at(theta).residuals(theta)[:, 0] ** 2)
        raise InputError(
            "SGD diverged at its start: the first units give no estimate inside the stable "
            "interval. Check the model and the weights with the method 'qmle'."
        )

    def _terms_function(self, batch: Batch) -> Callable[[Array, Array], ScoreTerms]:
        Z, kind = batch.Z @ self.working.transform, self.kind
        other = Z if batch.more is None else batch.more
        if kind == "sem":
            other = other @ self.working.transform
        elif kind == "2sls":
            seen = np.column_stack([other[:, self.instruments], Z[:, -2]])
            R = self.first_stage = r_factor([np.vstack([self.first_stage, seen])])
            other = seen[:, :-1] @ least_squares(R[:, :-1], R[:, -1])

        def terms_at(units: Array, anchor: Array) -> ScoreTerms:
            beta, s, sigma2 = anchor[:-2], anchor[-2], anchor[-1]
            data, size = Z[units], len(anchor)
            if kind == "sem":  # The error is bilinear. Linearised, it has the form of SAR's.
                lagged, s = other[units], _clip_to_stable(s, batch.radius)
                data = data - s * lagged
                data[:, -2] = lagged[:, -1] - lagged[:, :-2] @ beta
                data[:, -1] += s * data[:, -2]
            directions, rows = np.zeros((len(data), 3, size)), np.zeros((len(data), 3, size + 1))
            directions[:, 0, :-1] = data[:, :-1]
            rows[:, 0, :-2], rows[:, 0, -1] = -data[:, :-1], data[:, -1]
            e = rows[:, 0] @ np.append(anchor, 1)
            directions[:, 1, -1], rows[:, 1] = 1, 2 * e[:, None] * rows[:, 0]
            rows[:, 1, -2], rows[:, 1, -1] = -1, rows[:, 1, -1] - e**2
            if kind == "2sls":
                directions[:, 0, -2] = other[units]
            else:
                g, slope = batch.traces(s := _clip_to_stable(s, batch.radius))
                directions[:, 2, -2] = batch.shares[units]
                rows[:, 2, -3:] = -sigma2 * slope, -g, sigma2 * slope * s
            return ScoreTerms(directions, rows)

        return terms_at

    @property
    def first_stage_F(self) -> float:
        lags = self.first_stage[len(self.working.transform) - 2 : -1, -1]
        return float(np.mean(lags**2) / self.first_stage[-1, -1] ** 2 * self.descent.count)

    def to_original(self) -> tuple[Array, Array]:
        """Return (A, b) such that A @ theta + b is (s, beta, sigma2)."""
        A, b = self.working.to_original()
        return linalg.block_diag(A, self.working.sd**2), np.append(b, 0)

    def neighbours_covariance(self) -> Array:
        """Return what dependence between units' scores adds to the covariance of theta."""
        influence = np.linalg.inv(self.descent.curvature)[:, -2]
        return self.between * self.descent.averages[-1, 0] ** 2 * np.outer(influence, influence)


def _clip_to_stable(s: float, radius: float) -> float:
    return float(np.clip(s, -_EDGE / radius, _EDGE / radius))
