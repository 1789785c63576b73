"""The direct sampler: independent proposals from the table, corrected by a Metropolis step.

The step makes the posterior exact whatever the table's resolution and whatever the priors. Where it
rejects often, several steps are taken for each draw, so that draws stay nearly independent.
"""

import numpy as np

from bayesar.bayes.draws import Draws
from bayesar.bayes.survey import Survey
from bayesar.linalg import Array

_PILOT = 1000
_WARM_UP = 20
_REPEATS = 0.01  # The share of draws that may repeat the one before.
_LEAST_EFFICIENCY = 0.02
_BLOCK_ENTRIES = 500_000


def sample_direct(
    survey: Survey, draws: int, chains: int, rng: np.random.Generator
) -> Draws | None:
    """None if the priors leave the proposal too poor to trust."""
    table = survey.table
    efficiency = _efficiency(
        survey.mixture.propose(_PILOT * len(survey.mixture.tables), rng).ratios
    )
    if efficiency < _LEAST_EFFICIENCY:
        return None
    steps = int(np.ceil(np.log(_REPEATS) / np.log1p(-min(efficiency, 0.99))))

    # Proposals do not depend on the state, so the chains are stretches of one run, each after its
    # own warm-up.
    length = chains * (draws + _WARM_UP)
    block = max(1, _BLOCK_ENTRIES // (steps * (table.target.problem.p + 3)))
    state, state_ratio = np.full(len(table.names) + table.target.problem.p, np.nan), -np.inf
    kept, rates = [], []
    for start in range(0, length, block):
        new = survey.mixture.propose(steps * min(block, length - start), rng)
        candidates = np.vstack([state, np.column_stack([*new.scalars.values(), new.working])])
        path, state_ratio = _walk(state_ratio, new.ratios, rng)
        rates.append((path == np.arange(1, len(path) + 1)).reshape(-1, steps).mean(axis=1))
        kept.append(candidates[path[steps - 1 :: steps]])
        state = kept[-1][-1]

    def by_chain(values: Array) -> Array:
        return values.reshape(chains, draws + _WARM_UP, *values.shape[1:])[:, _WARM_UP:]

    columns = np.concatenate(kept)
    named = dict(zip(table.names, columns.T, strict=False))
    rho = named.get("rho", np.zeros(length))
    coefficients = table.target.coefficients(columns[:, len(named) :], rho)
    return Draws(
        {name: by_chain(named[name]) for name in table.target.ranges},
        by_chain(coefficients),
        {
            "acceptance_rate": by_chain(np.concatenate(rates)),
            "diverging": np.zeros((chains, draws), bool),
        },
    )


def _efficiency(ratios: Array) -> float:
    """The lesser of the acceptance rate and the importance weights' effective share."""
    if not np.isfinite(ratios.max()):
        return 0.0
    weights = np.sort(np.exp(ratios - ratios.max()))
    pairs = 2 * np.arange(len(weights), 0, -1) - 1  # How often each is the lesser of a pair.
    total = len(weights) * weights.sum()
    return float(
        min(weights @ pairs / total, weights.sum() ** 2 / (len(weights) * weights @ weights))
    )


def _walk(current: float, ratios: Array, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Which proposal the chain holds after each step, counted from 1, and the last one's ratio."""
    path, held = [], 0
    hurdles = ratios + rng.standard_exponential(len(ratios))
    for k, (ratio, hurdle) in enumerate(zip(ratios.tolist(), hurdles.tolist(), strict=True), 1):
        if hurdle > current:
            held, current = k, ratio
        path.append(held)
    return np.array(path), current
