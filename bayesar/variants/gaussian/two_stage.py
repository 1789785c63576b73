"""Fit two-stage least squares with the instruments X, WX, W^2 X (Kelejian and Prucha, 1998).

The intercept is not lagged, and lags that repeat other instruments are dropped.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesar.errors import InputError
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.estimation.sandwich import Standardised
from bayesar.linalg import Array
from bayesar.linalg.qr import independent_columns, least_squares, r_factor
from bayesar.linalg.solve import Resolvent

WEAK = 5.0  # A first-stage F statistic below this gives a warning, and one below 10 a note.
#: Warn if rho's standard error changes by more than this share from the estimate to an end of its
#: 95% interval. To second order, one tail of that interval then holds over 5%, not 2.5%.
_MOST_CHANGE = 0.2


@dataclass(frozen=True)
class Instruments:
    problem: Problem
    #: An orthonormal basis of the instruments, whose first columns span X.
    basis: Array
    notes: list[str]
    warnings: list[str]

    @staticmethod
    def of(problem: Problem) -> "Instruments":
        X, p = problem.X, problem.p
        if "rho" not in problem.engines:
            return Instruments(problem, np.linalg.qr(X)[0], [], [])
        W = problem.engines["rho"].network.W
        WX = W @ X[:, [j for j in range(p) if j != problem.intercept]]
        H = np.hstack([X, WX, W @ WX])
        kept = independent_columns(r_factor([H])) if p else []
        basis = np.linalg.qr(H[:, kept])[0]
        fitted = basis.T @ problem.Wy
        explained = fitted[p:] @ fitted[p:]
        if explained <= 1e-18 * (problem.Wy @ problem.Wy):
            raise InputError(
                "This method needs instruments for Wy, and the lags of the covariates (WX, W^2 X) "
                "add nothing to the covariates themselves. Add a covariate that varies between "
                "neighbours, or use the method 'qmle'."
            )
        notes, warnings = [], []
        if dropped := H.shape[1] - len(kept):
            notes.append(f"{dropped} collinear instruments among WX and W^2 X were dropped.")
        if len(kept) >= problem.n:
            warnings.append("There are as many instruments as units, so they remove no bias.")
            return Instruments(problem, basis, notes, warnings)
        unexplained = np.sum((problem.Wy - basis @ fitted) ** 2) / (problem.n - len(kept))
        F = explained / (len(kept) - p) / max(unexplained, 1e-300)
        if F < 2 * WEAK:
            (warnings if F < WEAK else notes).append(
                f"The instruments WX and W^2 X are weak (first-stage F = {F:.2g}), so estimates "
                "that start from them may be far off. The method 'qmle' needs none."
            )
        return Instruments(problem, basis, notes, warnings)

    def estimate(self, lam: float = 0.0) -> Point:
        """Run 2SLS on the data filtered by I - lam M. Without rho, this is least squares."""
        problem = self.problem
        Z = self.basis.T @ problem.filter(lam, problem.Z)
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
    if problem.outside(point):  # That has a warning of its own.
        return []
    excluded, network = instruments.basis[:, problem.p :], problem.engines["rho"].network
    h = excluded @ (problem.Wy @ excluded)
    lagged = network.W @ Resolvent(network, point.rho).solve(h, tolerance=1e-4)
    change = 1.96 * se * abs(h @ lagged) / (h @ h)
    message = (
        "The instruments are too weak for this much dependence: the standard error of rho changes "
        f"by about {change:.0%} from the estimate to an end of its 95% interval, so the intervals "
        "may cover too seldom. Use sample()."
    )
    return [message] if change > _MOST_CHANGE else []


def fit_2sls(problem: Problem) -> Fit:
    instruments = Instruments.of(problem)
    point = instruments.estimate()
    covariance = partial(_covariance, instruments, point)
    return Fit(point, covariance, instruments.notes, instruments.warnings)


def _covariance(instruments: Instruments, point: Point) -> tuple[Array, float]:
    at = Standardised(instruments.problem, point)
    influence = at.with_variance(np.pad(instruments.influence(at.slopes), ((0, 0), (0, 1))))
    return at.covariance(None, instruments.basis, lambda _: influence, "iid", seed=0)
