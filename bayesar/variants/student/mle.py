"""Fit by maximum likelihood with Student's t errors: e / sigma has nu degrees of freedom."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg, optimize

from bayesar.errors import InputError
from bayesar.estimation.concentrated import Maximum
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.estimation.search import searched
from bayesar.estimation.working import WorkingCoordinates
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy, refine
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import WeightedPoints
from bayesar.sampling.density import LinearErrors
from bayesar.variants.gaussian.qmle import (
    CLOSE_MAXIMUM_GAP,
    edge_warnings,
    maximise,
    report_other_maxima,
)
from bayesar.variants.student.density import StudentLikelihood

#: Above the first, t is indistinguishable from normal. Below the second, the likelihood can be
#: unbounded.
MOST_NU, LEAST_NU = 500.0, 0.5


@dataclass(frozen=True)
class SearchLikelihood:
    """The log-likelihood in x = (working coefficients, rho, lam, log working sigma, log nu)."""

    problem: Problem
    curves: Mapping[str, LogDetCurve]

    @cached_property
    def working(self) -> WorkingCoordinates:
        return WorkingCoordinates.of(self.problem.Z)

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        Z = self.problem.Z @ self.working.transform
        return Z, Z - self.problem.filter(1.0, Z)

    @cached_property
    def _of_errors(self) -> StudentLikelihood:
        return StudentLikelihood({}, LinearErrors.of(("rho", "lam"), *self._columns))

    def __call__(self, x: Array) -> tuple[float, Array]:
        """Return the log-likelihood and its gradient."""
        (rho, lam), (sigma, nu) = x[-4:-2], np.exp(x[-2:])
        value, gradient = self._of_errors(np.append(x[:-2], [nu, sigma]))
        value -= self.problem.n * np.log(self.working.sd)
        gradient[-2:] = gradient[-1] * sigma, gradient[-2] * nu
        for name, k, at in (("rho", -4, rho), ("lam", -3, lam)):
            if name in self.curves:
                value += self.curves[name](at)
                gradient[k] += self.curves[name](at, 1)
        return float(value), gradient

    @property
    def _scales(self) -> Array:
        """The scale of each coordinate, or zero for a spatial parameter that the model lacks."""
        engines = self.problem.engines
        spatial = [1 / engines[k].network.radius if k in engines else 0 for k in ("rho", "lam")]
        return np.concatenate([np.ones(self.problem.p), spatial, [1, 1]])

    def maximise_from(self, start: Maximum) -> tuple[Array, float]:
        """Maximise by L-BFGS-B from `start`, and return x and its log-likelihood."""
        (Z, MZ), units, p = self._columns, self._scales, self.problem.p
        filtered = Z - start.lam * MZ
        outcome = filtered[:, -1] - start.rho * filtered[:, -2]
        beta = np.linalg.lstsq(filtered[:, :-2], outcome)[0]
        size = np.median(np.abs(outcome - filtered[:, :-2] @ beta)) / 0.7 + 1e-9
        x = np.append(beta, [start.rho, start.lam, np.log(size), np.log(5)])
        # Scale the parameters so that the Hessian's diagonal is near one.
        lengths = np.append(
            np.linalg.norm(filtered[:, :-1], axis=0), np.linalg.norm(MZ @ np.append(-x[:-3], 1))
        )
        scale = np.append(size / np.maximum(lengths, 1e-100), [len(Z) ** -0.5] * 2)
        scale = np.where(units > 0, np.minimum(scale, units), 1)
        limits = np.column_stack([-np.full(len(x), np.inf), np.full(len(x), np.inf)])
        limits[p:-2] = [
            searched(self.curves[k].domain) if k in self.curves else (0, 0) for k in ("rho", "lam")
        ]
        limits[-2:] = (np.log(size) - 25, np.log(size) + 25), np.log([LEAST_NU, MOST_NU])
        base = self(x)[0]

        def objective(u: Array) -> tuple[float, Array]:
            value, gradient = self(u * scale)
            return base - value, -gradient * scale

        options = {"ftol": 1e-15, "gtol": 1e-6, "maxiter": 2000, "maxcor": 30}
        found = optimize.minimize(
            objective,
            x / scale,
            jac=True,
            method="L-BFGS-B",
            bounds=limits / scale[:, None],
            options=options,
        )
        return found.x * scale, base - found.fun

    def covariance(self, x: Array) -> Array:
        """Return the inverse of the observed information, for (spatial, beta, nu, sigma2)."""
        free = self._scales > 0
        free[-1] = np.log(LEAST_NU) + 1e-6 < x[-1] < np.log(MOST_NU) - 1e-6
        sizes = np.where(np.arange(len(x)) < self.problem.p, np.exp(x[-2]), self._scales)
        steps = 1e-6 * np.diag(sizes)[free]
        hessian = np.array([(self(x - h)[1] - self(x + h)[1]) / (2 * h.sum()) for h in steps])[
            :, free
        ]
        A, p = self.working.to_original()[0], self.problem.p
        rows = linalg.block_diag(A, 1, [[0, np.exp(x[-1])], [2 * self.point(x).sigma2, 0]])
        order = [
            *[0] * ("rho" in self.curves),
            *[p + 1] * ("lam" in self.curves),
            *range(1, p + 1),
            -2,
            -1,
        ]
        rows = rows[order][:, free]
        covariance = rows @ np.linalg.solve((hessian + hessian.T) / 2, rows.T)
        covariance[-2, -2] += 0 if free[-1] else np.inf
        return covariance

    def point(self, x: Array) -> Point:
        A, b = self.working.to_original()
        beta = (A @ x[:-3] + b)[1:]
        return Point(float(x[-4]), float(x[-3]), beta, float(np.exp(x[-2]) * self.working.sd) ** 2)


def student_maxima(
    problem: Problem,
) -> tuple[SearchLikelihood, list[tuple[Array, float]], Accuracy]:
    """Maximise from each Gaussian maximum. The (x, log-likelihood) pairs come highest first."""
    starts = maximise(problem)[0]
    radii = [engine.network.radius for engine in problem.engines.values()]
    if len(problem.engines) == 2:  # Outliers can hide a mode with rho and lam swapped.
        starts.append(
            Maximum(starts[0].lam * radii[1] / radii[0], starts[0].rho * radii[0] / radii[1], 0)
        )

    def search(curves: list[LogDetCurve]) -> tuple[tuple, list[WeightedPoints]]:
        likelihood = SearchLikelihood(problem, dict(zip(problem.engines, curves, strict=True)))
        found: list[tuple[Array, float]] = []
        for x, height in sorted(map(likelihood.maximise_from, starts), key=lambda pair: -pair[1]):
            if all(np.abs(x - other)[-4:-2].max() * radii[0] > 0.01 for other, _ in found):
                found.append((x, height))
        masses, close = (
            [],
            [x for x, height in found if height > found[0][1] - 3 * CLOSE_MAXIMUM_GAP],
        )
        variances = np.abs(np.diag(likelihood.covariance(found[0][0])))
        for (name, curve), sd in zip(likelihood.curves.items(), np.sqrt(variances), strict=False):
            sd, limits = min(sd, 1 / curve.domain.scale), searched(curve.domain)
            parts = [
                WeightedPoints.around(getattr(likelihood.point(x), name), sd, limits) for x in close
            ]
            masses.append(WeightedPoints.mixture(parts, [1, *[1e-6] * (len(parts) - 1)]))
        return (likelihood, found), masses

    (likelihood, found), _, accuracy = refine(list(problem.engines.values()), search)
    return likelihood, found, accuracy


def fit_student(problem: Problem, cov: str = "information") -> Fit:
    if cov != "information":
        raise InputError(
            "With family='t' the covariance is the observed information. For the sandwich, which "
            "allows any one error distribution, use family='normal'."
        )
    likelihood, found, accuracy = student_maxima(problem)
    x, point = found[0][0], likelihood.point(found[0][0])
    maxima = [Maximum(other[-4], other[-3], height) for other, height in found]
    notes, warnings = report_other_maxima(problem, maxima)
    on_nu, doubts = remarks_on_nu(nu := float(np.exp(x[-1])))
    notes, warnings = notes + on_nu, warnings + doubts
    return Fit(
        point,
        partial(_covariance, likelihood, x),
        notes,
        warnings + edge_warnings(problem, point),
        accuracy,
        {"maxima": [{name: float(getattr(m, name)) for name in problem.engines} for m in maxima]},
        {"nu": nu, "sigma2": point.sigma2},
        partial(_log_likelihood, likelihood, point, found[0][1]),
        cov_type="observed information",
    )


def remarks_on_nu(nu: float) -> tuple[list[str], list[str]]:
    """Return a note if nu is at the top of its range, and a warning if it is at the bottom."""
    note = f"The errors look normal: nu stopped at {MOST_NU:g}, and has no standard error."
    warning = (
        f"nu stopped at {LEAST_NU}, so the standard errors do not hold. Many units may be fitted "
        "exactly, as when the outcome has many ties."
    )
    return [note] * (nu > 0.999 * MOST_NU), [warning] * (nu < 1.001 * LEAST_NU)


def _covariance(likelihood: SearchLikelihood, x: Array) -> tuple[Array, float]:
    return likelihood.covariance(x), 0.0


def _log_likelihood(
    likelihood: SearchLikelihood, point: Point, height: float
) -> tuple[float, float]:
    error = 0.0
    for name, engine in likelihood.problem.engines.items():
        at = WeightedPoints.of(point.spatial([name]))
        level, bound = engine.level(likelihood.curves[name], at)
        height, error = height + level, error + bound
    return float(height), float(error)
