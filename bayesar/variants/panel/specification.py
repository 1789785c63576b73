"""Specification tests for a panel.

The Lagrange multiplier tests are those of `specification.least_squares`, on the data less their
effects and with the traces of one period counted for each (Debarsy and Ertur, 2010).
"""

from dataclasses import replace

import numpy as np

from bayesar.linalg.qr import independent_columns, r_factor
from bayesar.variants.panel.covariance import without_fixed_effects
from bayesar.variants.panel.qmle import PanelData
from bayesar.variants.specification.least_squares import five_tests, symmetric_trace
from bayesar.variants.specification.statistic import Statistic


def multiplier_tests(data: PanelData) -> dict[str, Statistic]:
    """Test the residuals of the model with no spatial parameter."""
    problem, layout, best = data.problem, data.problem.layout, data.maxima().found[0]
    network, point, share = (
        problem.engine.network,
        best.point,
        best.likelihood.points(best.x[None])[0, 2],
    )
    Z = np.column_stack([problem.X, problem.errors(point), problem.W @ problem.y])
    table = layout.by_period(without_fixed_effects(problem, 0.0, Z))
    table = table - (1 - np.sqrt(1 - share)) * table.mean(axis=1, keepdims=True)
    X, e, Wy = np.hsplit(table.reshape(Z.shape), [-2, -1])
    e, Wy, Q = e[:, 0] / point.sigma, Wy[:, 0] / point.sigma, np.linalg.qr(X)[0]
    We = without_fixed_effects(problem, 0.0, problem.W @ e)
    left = Wy - We - Q @ (Q.T @ (Wy - We))
    error, trace = e @ We, symmetric_trace(network)
    if layout.fixes_periods:  # They take the constant out of each period, and so out of W.
        sums = (network.W.sum(axis=0) + network.W.sum(axis=1)) / 2
        error += layout.copies * sums.mean()
        trace += 2 * sums.mean() ** 2 * (1 - 1 / (network.n - 1)) - 4 * np.mean(sums**2)
    return five_tests(error, e @ left, layout.copies * trace, left @ left, Wy @ Wy)


def likelihood_ratio(data: PanelData, simpler: PanelData, count: int) -> Statistic:
    gain = data.maxima().found[0].height - simpler.maxima().found[0].height
    return Statistic.chi_squared(2 * gain, count)


def hausman(data: PanelData) -> Statistic | None:
    """Test random effects against fixed ones, by adding the units' means of X (Mundlak, 1978).

    In a linear model that is Hausman's test. Unlike a difference of covariances, it is never
    negative.
    """
    problem, layout = data.problem, data.problem.layout
    means = np.repeat(layout.by_period(problem.X).mean(axis=1), len(layout.periods), axis=0)
    wide = np.hstack([problem.X, means])
    wide = wide[:, independent_columns(r_factor([wide]))]
    if not 0 < (added := wide.shape[1] - problem.p) < len(layout.units) - 2:
        return None
    labels = data.labels + [f"mean {k}" for k in range(added)]
    return likelihood_ratio(PanelData(replace(problem, X=wide), labels), data, added)
