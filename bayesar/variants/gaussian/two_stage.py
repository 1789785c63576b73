"""Fit two-stage least squares with the instruments X, WX, W^2 X (Kelejian and Prucha, 1998).

The intercept is not lagged, and lags that repeat other instruments are dropped. With endogenous
covariates, X there stands for the exogenous ones and the outside instruments.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayesar.errors import InputError
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.estimation.sandwich import Errors, Standardised
from bayesar.linalg import Array
from bayesar.linalg.qr import independent_columns, least_squares, r_factor
from bayesar.linalg.solve import Resolvent

WEAK = 5.0  # A first-stage F statistic below this gives a warning, and one below 10 a note.
#: Warn if rho's standard error changes by more than this share from the estimate to an end of its
#: 95% interval. To second order, one tail of that interval then holds over 5%, not 2.5%.
_MOST_CHANGE = 0.2


@dataclass(frozen=True)
class Strength:
    """The first-stage F statistics of one endogenous regressor."""

    plain: float
    #: Of what the instruments explain beyond the other endogenous regressors (Sanderson and
    #: Windmeijer, 2016). With one such regressor it is the plain one.
    conditional: float


@dataclass(frozen=True)
class Instruments:
    problem: Problem
    #: An orthonormal basis of the instruments, whose first columns span the exogenous covariates.
    basis: Array
    #: The number of lags that repeated other instruments.
    dropped: int = 0

    @staticmethod
    def of(problem: Problem) -> "Instruments":
        endogenous, outside = problem.endogenous, problem.outside_instruments
        if "rho" not in problem.engines and not endogenous:
            return Instruments(problem, np.linalg.qr(problem.X)[0])
        own = [j for j in range(problem.p) if j not in endogenous.values()]
        outside, W = problem.X[:, :0] if outside is None else outside, problem.engine.network.W
        blocks = [problem.X[:, own], outside]
        if "rho" in problem.engines or any(label.startswith("gamma[") for label in endogenous):
            varying = problem.X[:, [j for j in own if j != problem.intercept]]
            blocks.append(W @ np.hstack([varying, outside]))
        if "rho" in problem.engines:
            blocks.append(W @ blocks[-1])
        H = np.hstack(blocks)
        kept = independent_columns(r_factor([H])) if H.size else []
        found = Instruments(problem, np.linalg.qr(H[:, kept])[0], H.shape[1] - len(kept))
        found.require_identified()
        return found

    @property
    def endogenous(self) -> dict[str, Array]:
        """The endogenous regressors by label, with Wy last if the model has it."""
        columns = {label: self.problem.X[:, j] for label, j in self.problem.endogenous.items()}
        return columns | ({"rho": self.problem.Wy} if "rho" in self.problem.engines else {})

    @property
    def excluded(self) -> Array:
        """The part of the basis that the exogenous covariates do not span."""
        return self.basis[:, self.problem.p - len(self.problem.endogenous) :]

    def require_identified(self) -> None:
        Y = np.column_stack(list(self.endogenous.values()))
        explained = self.excluded.T @ Y / np.linalg.norm(Y, axis=0)
        if len(explained) >= Y.shape[1] and np.linalg.svd(explained)[1].min() > 1e-9:
            return
        if self.problem.endogenous:
            raise InputError(
                "The instruments cannot tell the endogenous covariates apart from each other, or "
                "from Wy. Add an instrument that moves each of them differently."
            )
        raise InputError(
            "This method needs instruments for Wy, and the lags of the covariates (WX, W^2 X) "
            "add nothing to the covariates themselves. Add a covariate that varies between "
            "neighbours, or use the method 'qmle'."
        )

    @cached_property
    def strengths(self) -> dict[str, Strength]:
        """The F statistics by label. There are none if there are as many instruments as units."""
        regressors, freedom = self.endogenous, self.problem.n - self.basis.shape[1]
        if not regressors or freedom <= 0:
            return {}
        Y = np.column_stack(list(regressors.values()))
        explained, rest = self.excluded.T @ Y, r_factor([Y - self.basis @ (self.basis.T @ Y)])

        def F(combination: Array, count: int) -> float:
            unexplained = np.sum((rest @ combination) ** 2) / freedom
            return float(np.sum((explained @ combination) ** 2) / count / max(unexplained, 1e-300))

        found, (count, m) = {}, explained.shape
        for j, label in enumerate(regressors):
            others = least_squares(np.delete(explained, j, axis=1), explained[:, j])
            beyond = F(np.insert(-others, j, 1), count - m + 1)
            found[label] = Strength(F(np.eye(m)[j], count), beyond)
        return found

    @property
    def least_f(self) -> float:
        """The least F of any endogenous regressor, alone or given the others."""
        return min(
            (min(own.plain, own.conditional) for own in self.strengths.values()), default=np.nan
        )

    @property
    def notes(self) -> list[str]:
        dropped = f"{self.dropped} collinear instruments among WX and W^2 X were dropped."
        notes = [dropped] * bool(self.dropped) + self._weak_for_the_lag(WEAK, 2 * WEAK)
        return notes + ([self.strengths_in_words] if self.problem.endogenous else [])

    @property
    def warnings(self) -> list[str]:
        if self.endogenous and not self.strengths:
            return ["There are as many instruments as units, so they remove no bias."]
        return self._weak_for_the_lag(0, WEAK) + self.weak_for_covariates

    @property
    def strengths_in_words(self) -> str:
        parts = [
            f"{own.plain:.3g} for {'Wy' if label == 'rho' else label}"
            + f" ({own.conditional:.3g} given the others)" * (len(self.strengths) > 1)
            for label, own in self.strengths.items()
        ]
        return f"First-stage F: {'; '.join(parts)}."

    @property
    def weak_for_covariates(self) -> list[str]:
        least = {k: min(own.plain, own.conditional) for k, own in self.strengths.items()}
        return [
            f"The instruments are weak for {label} (first-stage F = {F:.2g}, under {2 * WEAK:g}), "
            "so the results may be biased towards least squares, and their intervals may be too "
            "short. Find a stronger instrument."
            for label, F in least.items()
            if label != "rho" and F < 2 * WEAK
        ]

    def _weak_for_the_lag(self, least: float, most: float) -> list[str]:
        lag = self.strengths.get("rho")
        if not (lag and least <= (F := min(lag.plain, lag.conditional)) < most):
            return []
        way_out = "" if self.problem.endogenous else " The method 'qmle' needs none."
        return [
            f"The instruments WX and W^2 X are weak (first-stage F = {F:.2g}), so estimates that "
            f"start from them may be far off.{way_out}"
        ]

    def for_filtered(self, lam: float) -> "Instruments":
        """Return the instruments for the data times I - lam M.

        If all the regressors are exogenous they serve as their own, which makes 2SLS into GLS.
        """
        if self.endogenous:
            return self
        return replace(self, basis=np.linalg.qr(self.problem.filter(lam, self.problem.X))[0])

    def estimate(self, lam: float = 0.0) -> Point:
        """Run 2SLS on the data filtered by I - lam M."""
        problem = self.problem
        Z = self.for_filtered(lam).basis.T @ problem.filter(lam, problem.Z)
        if "rho" not in problem.engines:
            return problem.point(0.0, lam, least_squares(Z[:, :-2], Z[:, -1]))
        solution = least_squares(Z[:, :-1], Z[:, -1])
        return problem.point(solution[-1], lam, solution[:-1])

    def influence(self, slopes: Array) -> Array:
        """Return the influence of basis'v on the estimate, where `slopes` is -dv/d(parameters)."""
        return least_squares(self.basis.T @ slopes, np.eye(self.basis.shape[1]))


def skew_warnings(instruments: Instruments, point: Point, se: float) -> list[str]:
    """Warn if rho's standard error `se` depends so much on rho that the interval falls short.

    The error in rho is in proportion to h'u, where u holds the disturbances and h is what the
    instruments add to X in fitting Wy. Residuals taken at a rho that is too high by d lack d G u,
    with G = W (I - rho W)^-1, which shrinks them along h by the share d h'Gh / h'h. So an estimate
    that is too high has too small a standard error. The first-stage F misses this, since it ignores
    both how endogenous Wy is and the correlation of the disturbances.
    """
    problem = instruments.problem
    if "rho" not in problem.engines or problem.outside(point):  # The latter has its own warning.
        return []
    excluded, network = instruments.excluded, problem.engines["rho"].network
    fitted = excluded.T @ np.column_stack(list(instruments.endogenous.values()))
    h = excluded @ (fitted[:, -1] - fitted[:, :-1] @ least_squares(fitted[:, :-1], fitted[:, -1]))
    lagged = network.W @ Resolvent(network, point.rho).solve(h, tolerance=1e-4)
    change = 1.96 * se * abs(h @ lagged) / (h @ h)
    message = (
        "The instruments are too weak for this much dependence: the standard error of rho changes "
        f"by about {change:.0%} from the estimate to an end of its 95% interval, so the intervals "
        "may cover too seldom. Use sample()."
    )
    # Outside instruments and their lags make many instruments, which biases rho upwards. In SARAR,
    # lam is then underestimated, which shrinks rho's standard error further. So warn sooner there.
    most = _MOST_CHANGE / 3 if problem.endogenous and "lam" in problem.engines else _MOST_CHANGE
    return [message] if change > most else []


def fit_2sls(problem: Problem, robust: bool = False) -> Fit:
    instruments = Instruments.of(problem)
    point = instruments.estimate()
    covariance = partial(_covariance, instruments, point, "heteroskedastic" if robust else "iid")
    cov_type = "robust" if robust else "classical"
    return Fit(point, covariance, instruments.notes, instruments.warnings, cov_type=cov_type)


def _covariance(instruments: Instruments, point: Point, errors: Errors) -> tuple[Array, float]:
    at = Standardised(instruments.problem, point)
    influence = at.with_variance(np.pad(instruments.influence(at.slopes), ((0, 0), (0, 1))))
    return at.covariance(None, instruments.basis, lambda _: influence, errors, seed=0)
