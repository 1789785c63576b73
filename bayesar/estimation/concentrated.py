"""Evaluate and maximise the Gaussian log-likelihood, with beta and sigma2 concentrated out.

l(rho, lam) = log|I - rho W| + log|I - lam M| - n/2 (log(2 pi SSR(rho, lam) / n) + 1)
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayesar.estimation.problem import Point, Problem, least_sum_of_squares
from bayesar.estimation.search import highest, peaks, searched
from bayesar.linalg import Array
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import WeightedPoints


@dataclass(frozen=True)
class Maximum:
    rho: float
    lam: float
    height: float


@dataclass(frozen=True)
class ConcentratedLikelihood:
    problem: Problem
    logdets: Mapping[str, Callable[[Any], Array]]
    #: The amount to subtract from the sum of squares at each rho, if X is measured with error.
    correction: Callable[[Any], Any] = np.zeros_like

    #: Two maxima are distinct if the likelihood dips by this much between them.
    least_dip: ClassVar[float] = 1e-4

    def __call__(self, rho: Any = 0.0, lam: Any = 0.0) -> Array:
        return self._given(lam)(rho)

    def _given(self, lam: Any) -> Callable[[Any], Array]:
        n, R = self.problem.n, self.problem.compressed.filtered(lam)
        rest = self._logdet("lam", lam) - n / 2 * (np.log(2 * np.pi / n) + 1)
        rest += self.problem.log_weights

        def at(rho: Any) -> Array:
            squares = least_sum_of_squares(R, rho) - self.correction(rho)
            return rest + self._logdet("rho", rho) - n / 2 * np.log(squares)

        return at

    def _logdet(self, name: str, value: Any) -> Any:
        return self.logdets[name](value) if name in self.logdets else 0.0

    def maxima(self) -> list[Maximum]:
        """Return all the local maxima, the highest first.

        With both parameters, search the profile likelihood of lam: for a given lam the model is a
        SAR, whose likelihood is unimodal.
        """
        domains = {name: engine.domain for name, engine in self.problem.engines.items()}
        if not domains:
            return [Maximum(0.0, 0.0, float(self()))]

        def best_rho(lam: Array) -> Array:
            if "rho" not in domains:
                return np.zeros_like(lam)
            return highest(self._given(lam[..., None]), domains["rho"])

        if "lam" in domains:
            lam = peaks(lambda lam: self(best_rho(lam), lam), domains["lam"], self.least_dip)
            rho = best_rho(lam)
        else:
            rho = peaks(self._given(0.0), domains["rho"], self.least_dip)
            rho = rho[:1] if self._is_unimodal else rho
            lam = np.zeros_like(rho)
        return list(map(Maximum, rho.tolist(), lam.tolist(), self(rho, lam).tolist()))

    @property
    def _is_unimodal(self) -> bool:
        """Whether this is SAR's own likelihood and W has real eigenvalues, so that it has one peak.

        Any other peak is then an error of the rough series, and is not worth exact values.
        """
        return (
            self.problem.missing is None
            and self.correction is np.zeros_like
            and isinstance(self.logdets.get("rho"), LogDetCurve)
            and self.problem.engines["rho"].network.similar is not None
        )

    def spread(self, at: Maximum) -> Array:
        """Return rough standard errors of the spatial parameters, from the Hessian at a maximum."""
        if not (names := list(self.problem.engines)):
            return np.zeros(0)
        domains = [engine.domain for engine in self.problem.engines.values()]
        radius = np.array([engine.network.radius for engine in self.problem.engines.values()])
        centre = np.array([getattr(at, name) for name in names])
        step = np.minimum(
            1e-3 / radius, [d.room(x) / 3 for d, x in zip(domains, centre, strict=True)]
        )
        axes = np.ix_(*(centre[:, None] + step[:, None] * np.arange(-2, 3)))
        values = self(**dict(zip(names, axes, strict=True)))
        middle = (2,) * len(names)
        hessian = [
            [
                np.gradient(np.gradient(values, a, axis=i), b, axis=j)[middle]
                for j, b in enumerate(step)
            ]
            for i, a in enumerate(step)
        ]
        information = -np.array(hessian)
        if np.linalg.eigvalsh(information)[0] <= 0:  # A boundary maximum need not be concave.
            return 1 / (radius * np.sqrt(self.problem.n))
        widest = [0.5 / domain.scale for domain in domains]
        return np.minimum(np.sqrt(np.diag(np.linalg.inv(information))), widest)


def regions_near_maxima(
    likelihood: ConcentratedLikelihood, maxima: Sequence[Maximum], curves: Sequence[LogDetCurve]
) -> list[WeightedPoints]:
    """Return where each log-determinant must be accurate: near any maximum that may be global."""
    engines, best = likelihood.problem.engines, maxima[0]
    # Where exact values are cheap, even a much lower maximum gets them, as its value is reported.
    floor = 1e-6 if all(engine.is_cheap for engine in engines.values()) else 0.0
    weights = []
    for maximum in maxima:
        error = sum(
            np.ptp(curve.cumulative_error(np.array([getattr(best, name), getattr(maximum, name)])))
            for name, curve in zip(engines, curves, strict=True)
        )
        weights.append(max(np.exp(min(0.0, maximum.height + error - best.height)), floor))
    spreads = np.array([likelihood.spread(maximum) for maximum in maxima])
    return [
        WeightedPoints.mixture(
            [
                WeightedPoints.around(getattr(maximum, name), sd, searched(engine.domain))
                for maximum, sd in zip(maxima, spreads[:, k], strict=True)
            ],
            weights,
        )
        for k, (name, engine) in enumerate(engines.items())
    ]


def log_likelihood(problem: Problem, point: Point) -> tuple[float, float]:
    """Return the full log-likelihood at any point, and a bound on its error."""
    errors = problem.scaled_errors(point)
    value = -problem.n / 2 * np.log(2 * np.pi * point.sigma2) - errors @ errors / (2 * point.sigma2)
    value, error = value + problem.log_weights, 0.0
    for name, engine in problem.engines.items():
        logdet, bound = engine.at(point.spatial([name]))
        value, error = value + logdet[0], error + bound[0]
    return float(value), float(error)
