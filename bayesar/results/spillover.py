"""How every unit's outcome moves when a covariate rises by one in a single unit j.

That is column j of (I - rho W)^-1 (beta I + gamma W), which is beta e_j + (rho beta + gamma) G e_j
with G = W (I - rho W)^-1. G e_j is smooth in rho, so a few sparse solves serve all the draws. For a
binary, censored or count outcome, each change in z is multiplied by that unit's slope in z.
"""

from typing import Any

import numpy as np

from bayesar.draws import Draws, in_blocks
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.box import Box, Interpolant
from bayesar.linalg.solve import Resolvent
from bayesar.variants.base import Variant

_TOLERANCE = 1e-6


def spillover(variant: Variant, draws: Draws, term: str, position: int) -> Array:
    """Return the mean over the draws of each unit's change. In a panel it is within the period."""
    W, beta = variant.inputs.weights["W"], draws[f"beta[{term}]"]
    gamma, source = draws.get(f"gamma[{term}]", 0 * beta), np.zeros(W.shape[0])
    source[position] = 1
    basis, columns = _lags(variant, draws, source) if "rho" in draws else (1, [W @ source])
    spillovers = (draws.get("rho", 0.0) * beta + gamma)[:, None] * basis
    weights, columns = np.column_stack([beta, spillovers]), np.vstack([source, columns])
    if not variant.inputs.response:
        return weights.mean(axis=0) @ columns
    outcome: Any = variant.outcome(draws)
    total = np.zeros(len(source))
    for v in in_blocks({**draws, "weights": weights}, len(source), "The spillover"):
        total += np.sum(outcome.slopes(v) @ v["weights"] * columns.T, axis=1)
    return total / len(beta)


def _lags(variant: Variant, draws: Draws, source: Array) -> tuple[Array, Array]:
    """Return two matrices whose product has G e_j in a row for each draw."""
    engine, rho = variant.problem.engines["rho"], draws["rho"]
    if not engine.domain.contains(rho).all():
        raise InputError(
            f"rho is outside its {engine.domain.name} interval, where a spillover has no meaning. "
            "Use 'qmle' or a posterior."
        )
    radius = engine.network.radius  # Dividing by it frees the tolerance from the scale of W.

    def column(point: tuple[float, ...]) -> Array:
        return engine.network.W @ Resolvent(engine.network, point[0]).solve(source) / radius

    box = Box.around([engine.domain], rho[:, None])
    found = Interpolant.converged(column, box, _TOLERANCE, "The spillover")
    return found.basis(rho[:, None]), radius * found.coefficients
