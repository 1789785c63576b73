"""Fit data that are held in memory by averaged SGD (see `estimation.descent` and `online`)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesar.errors import unknown, whole_number
from bayesar.estimation.descent import Descent
from bayesar.estimation.equations import trace_shares
from bayesar.estimation.problem import Fit, Point, Problem
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.variants.gaussian.online import Batch, OnlineFit, columns_for
from bayesar.variants.gaussian.qmle import maximise
from bayesar.variants.gaussian.two_stage import Instruments

_INTERVALS = ("dependent", "independent")
_MOST_REPLICATES = 10_000
_MOST_DISTANCE = 3.0  # Warn if SGD ends this many standard errors from the root of its equations.


def check_bootstrap_options(replicates: int, intervals: str) -> int:
    """Validate both options, and return the number of replicates."""
    if not isinstance(intervals, str) or intervals not in _INTERVALS:
        raise unknown("kind of intervals", intervals, _INTERVALS)
    return whole_number("replicates", replicates, 10, _MOST_REPLICATES)


def fit_sgd(
    problem: Problem, replicates: int = 200, intervals: str = "dependent", seed: int = 0
) -> Fit:
    online, accuracy = one_pass(problem, check_bootstrap_options(replicates, intervals), seed)
    return replace(online_fit(online, intervals), accuracy=accuracy)


def one_pass(problem: Problem, replicates: int, seed: int) -> tuple[OnlineFit, Accuracy]:
    problem.require_stable("sgd")
    ((name, engine),) = problem.engines.items()
    network, kind = engine.network, "sar" if name == "rho" else "sem"
    # G_ii comes from the log-determinant, which is made accurate where the likelihood peaks.
    _, likelihood, accuracy = maximise(problem)
    curve: Any = likelihood.logdets[name]
    batch = Batch(
        *columns_for(kind, problem.X, problem.y, network.W, problem.intercept),
        trace_shares(network),
        lambda s: (-float(curve(s, 1)) / problem.n, -float(curve(s, 2)) / problem.n),
        network.radius,
    )
    return OnlineFit.start(kind, batch, replicates, np.random.default_rng(seed)), accuracy


def fit_2sls_sgd(
    problem: Problem, replicates: int = 200, intervals: str = "dependent", seed: int = 0
) -> Fit:
    """Fit 2SLS by SGD. Its scores are uncorrelated between units, so `intervals` has no effect."""
    replicates, instruments = (
        check_bootstrap_options(replicates, intervals),
        Instruments.of(problem),
    )
    network = problem.engines["rho"].network
    columns = columns_for("2sls", problem.X, problem.y, network.W, problem.intercept)
    batch = Batch(*columns, np.ones(problem.n), lambda _: (0.0, 0.0), network.radius)
    fit = online_fit(
        OnlineFit.start("2sls", batch, replicates, np.random.default_rng(seed)), intervals
    )
    fit.notes.extend(instruments.notes)
    fit.warnings.extend(instruments.warnings)
    return fit


def online_fit(online: OnlineFit, intervals: str) -> Fit:
    (A, b), more = online.to_original(), online.neighbours_covariance()
    values = A @ online.descent.averages[:, 0] + b
    rho, lam = (0.0, values[0]) if online.kind == "sem" else (values[0], 0.0)
    point = Point(rho, lam, values[1:-1], values[-1])
    widen = (lambda covariance: covariance + A @ more @ A.T) if intervals == "dependent" else None
    fit = bootstrap_fit(point, online.descent, A, widen)
    if intervals == "independent" and online.kind != "2sls":
        fit.notes.append("These intervals ignore dependence between units, and are too short.")
    return fit


def bootstrap_fit(
    point: Point, descent: Descent, A: Array, widen: Callable[[Array], Array] | None
) -> Fit:
    """Build a Fit whose covariance comes from the bootstrap paths.

    `A` maps changes in theta to changes in the reported parameters. `widen` adds the covariance
    that the bootstrap leaves out.
    """
    estimate, paths = np.hsplit(descent.averages, [1])
    deviations = (A @ (paths - estimate)).T
    bootstrap = np.atleast_2d(np.cov(deviations.T))
    covariance = widen(bootstrap) if widen else bootstrap
    se, replicates = np.sqrt(np.abs(np.diag(covariance))), len(deviations)
    distance = float(np.max(np.abs(A @ (estimate[:, 0] - descent.solution)) / se))
    warnings = [
        f"SGD has not converged: it ended {distance:.2g} standard errors from the solution of its "
        "equations. Look for wild values, shuffle a stream's batches, or use an exact method."
    ]
    return Fit(
        point,
        partial(_without_error, covariance),
        [
            f"One pass, which ended {distance:.1g} SE from the solution of its equations. "
            f"{replicates:,} replicates add up to {(2 * replicates) ** -0.5:.0%} of error to SEs."
        ],
        warnings if distance > _MOST_DISTANCE else [],
        details={"distance": distance},
        cov_type="bootstrap",
        deviations=deviations * se / np.sqrt(np.diag(bootstrap)),
    )


def _without_error(covariance: Array) -> tuple[Array, float]:
    return covariance, 0.0
