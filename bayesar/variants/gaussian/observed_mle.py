"""Maximise the normal likelihood of the observed outcomes, which `estimation.observed` gives.

Standard errors are from the observed information, which unlike the expected information is right
whenever outcomes are missing at random (Kenward and Molenberghs, 1998).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from bayesar.errors import InputError
from bayesar.estimation.concentrated import Maximum, regions_near_maxima
from bayesar.estimation.observed import ObservedConcentrated, ObservedTable
from bayesar.estimation.problem import Compressed, Fit, Point, Problem
from bayesar.estimation.projection import Projection
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy, refine
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import WeightedPoints
from bayesar.linalg.qr import r_factor
from bayesar.variants.gaussian.density import ObservedLikelihood
from bayesar.variants.gaussian.qmle import edge_warnings, errors_for, report_other_maxima


@dataclass(frozen=True)
class ObservedMaximum:
    """The likelihood's maxima, with the table and the curves as they were refined near them."""

    table: ObservedTable
    curves: dict[str, LogDetCurve]
    maxima: list[Maximum]
    masses: dict[str, WeightedPoints]

    @staticmethod
    def of(problem: Problem) -> "ObservedMaximum":
        """Search once for each problem, which a prior study shares between its fits."""
        if "observed maximum" not in problem.memo:
            problem.memo["observed maximum"] = _search(problem)
        return problem.memo["observed maximum"]

    @property
    def problem(self) -> Problem:
        return self.table.problem

    @cached_property
    def point(self) -> Point:
        return self.table.point(self.maxima[0].rho, self.maxima[0].lam)

    @property
    def accuracy(self) -> Accuracy:
        of_curves = Accuracy.of(list(self.curves.values()), list(self.masses.values()))
        return of_curves.plus(self.table.accuracy(self.masses))

    def projection(self) -> Projection:
        return self.table.outcomes.projection(tuple(self.point.spatial(self.curves)))

    def completed(self, projection: Projection | None = None) -> Problem:
        """Return the complete problem, with the missing outcomes at their conditional means."""
        change = -(projection or self.projection()).fit(self.problem.errors(self.point))
        return self.table.outcomes.completed(change)

    @cached_property
    def data_near_maximum(self) -> Compressed:
        """Data whose sum of squares agrees with that of this likelihood, near its maximum."""
        projection = self.projection()
        Z, M = self.completed(projection).Z, self.problem.M
        if M is None:
            return Compressed.of(projection.residual(Z), None)
        return Compressed(*np.hsplit(r_factor([projection.residual(np.hstack([Z, M @ Z]))]), 2))

    @cached_property
    def rough_covariance_root(self) -> Array:
        """Roughly a square root of the covariance of (beta, rho, lam, sigma)."""
        problem, point = self.problem, self.point
        count, R = problem.p + ("rho" in self.curves), self.table(point.rho, point.lam)[0].copy()
        sds = {name: max(mass.sd(mass.points), 1e-9) for name, mass in self.masses.items()}
        R[-2, -2] = point.sigma / sds.get("rho", 1)
        others = [sds["lam"]] if "lam" in sds else []
        others.append(point.sigma / np.sqrt(2 * problem.n_observed))
        return linalg.block_diag(point.sigma * np.linalg.inv(R[:count, :count]), np.diag(others))

    def covariance(self) -> tuple[Array, float]:
        point, likelihood, p = self.point, ObservedLikelihood(self.table), self.problem.p
        x = np.concatenate([point.beta, point.spatial(self.curves), [point.sigma]])
        information = observed_information(
            lambda x: likelihood(x)[1], x, self.rough_covariance_root
        )
        for j, (name, curve) in enumerate(self.curves.items(), p):
            row = self.rough_covariance_root[j]
            information -= curve(getattr(point, name), 2) * np.outer(row, row)
        rows = np.vstack(
            [
                self.rough_covariance_root[p:-1],
                self.rough_covariance_root[:p],
                2 * x[-1] * self.rough_covariance_root[-1],
            ]
        )
        return rows @ np.linalg.solve(information, rows.T), 0.0

    def log_likelihood(self) -> tuple[float, float]:
        value, error = self.maxima[0].height, self.table.errors(self.masses)[1]
        for name, curve in self.curves.items():
            at = WeightedPoints.of(self.point.spatial([name]))
            level, bound = self.problem.engines[name].level(curve, at)
            value, error = value + level, error + bound
        return value, error


def observed_information(gradient: Callable[[Array], Array], x: Array, root: Array) -> Array:
    """Return minus the Hessian in the coordinates z of x + root z, by central differences."""
    changes = np.array([gradient(x - h) - gradient(x + h) for h in 1e-3 * root.T]) @ root / 2e-3
    return (changes + changes.T) / 2


def _search(problem: Problem) -> ObservedMaximum:
    """Refine the log-determinants before the table, since a rough one can give a false maximum."""

    def search(
        table: ObservedTable, listed: list[LogDetCurve]
    ) -> tuple[ObservedMaximum, list[WeightedPoints]]:
        curves = dict(zip(problem.engines, listed, strict=True))
        maxima = (likelihood := ObservedConcentrated(problem, curves, table=table)).maxima()
        masses = regions_near_maxima(likelihood, maxima, listed)
        return ObservedMaximum(
            table, curves, maxima, dict(zip(curves, masses, strict=True))
        ), masses

    table, engines = ObservedTable.of(problem), list(problem.engines.values())
    while True:
        found = refine(engines, partial(search, table), whole_if_cheap=True)[0]
        if (table := table.refined(found.masses)) is found.table:
            return found


def require_information(cov: str) -> None:
    if errors_for(cov) != "normal":
        raise InputError(
            "With missing='integrate' the covariance is the observed information. Leave out cov=."
        )


def fit_observed(found: ObservedMaximum, cov: str = "information") -> Fit:
    require_information(cov)
    problem, point = found.problem, found.point
    notes, warnings = report_other_maxima(problem, found.maxima)
    return Fit(
        point,
        found.covariance,
        notes,
        warnings + edge_warnings(problem, point),
        found.accuracy,
        {"maxima": [{name: getattr(m, name) for name in problem.engines} for m in found.maxima]},
        log_likelihood=found.log_likelihood,
        completed=found.completed,
        cov_type="observed information",
    )
