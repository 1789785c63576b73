"""The independence Metropolis sampler, which corrects proposals that do not depend on its state.

It makes the posterior exact however rough the proposal is. Where it rejects often, several steps
are taken for each draw, so that draws stay nearly independent.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayesar.linalg import Array
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Chains

PILOT = 1000
_WARM_UP = 20
_BLOCK_ENTRIES = 500_000


@dataclass(frozen=True)
class ProposedDraws:
    parameters: Array
    #: The log of the posterior's density over the proposal's, up to a constant.
    log_ratios: Array

    @property
    def weights(self) -> Array:
        """The importance weights, which sum to one."""
        if not np.isfinite(top := self.log_ratios.max()):
            return np.full(len(self.log_ratios), 1 / len(self.log_ratios))
        return (weights := np.exp(self.log_ratios - top)) / weights.sum()


class IndependentProposal(Protocol):
    def draw(self, count: int, rng: np.random.Generator) -> ProposedDraws: ...


def sample_metropolis(
    proposal: IndependentProposal,
    request: Request,
    name: str,
    *,
    repeats: float,
    least_efficiency: float,
    pilot_size: int = PILOT,
) -> Chains | None:
    """Return the chains under the sampler's `name`, or None if the proposal is too poor to use.

    `repeats` is the share of draws that may repeat the one before. The proposal is too poor if its
    acceptance rate or its weights' effective share is below `least_efficiency`.
    """
    chains, draws, rng = request.chains, request.draws, request.rng
    pilot = proposal.draw(pilot_size, rng)
    if (efficiency := _efficiency(pilot.log_ratios)) < least_efficiency:
        return None
    steps = int(np.ceil(np.log(repeats) / np.log1p(-min(efficiency, 0.99))))

    # Proposals do not depend on the state, so the chains are parts of one long run, each after its
    # own warm-up.
    length, size = chains * (draws + _WARM_UP), pilot.parameters.shape[1]
    block = max(1, _BLOCK_ENTRIES // (steps * (size + 1)))
    state, state_ratio = np.full(size, np.nan), -np.inf
    kept, rates, log_ratios = [], [], []
    for start in range(0, length, block):
        new = proposal.draw(steps * min(block, length - start), rng)
        path, state_ratio = _accepted(state_ratio, new.log_ratios, rng)
        rates.append((path == np.arange(1, len(path) + 1)).reshape(-1, steps).mean(axis=1))
        kept.append(np.vstack([state, new.parameters])[path[steps - 1 :: steps]])
        state = kept[-1][-1]
        log_ratios.append(new.log_ratios)
    if _efficiency(np.concatenate(log_ratios)) < least_efficiency:
        return None  # The pilot missed a rare proposal at which the chain sticks.

    def by_chain(blocks: list[Array]) -> Array:
        values = np.concatenate(blocks)
        return values.reshape(chains, draws + _WARM_UP, *values.shape[1:])[:, _WARM_UP:]

    stats = {"acceptance_rate": by_chain(rates), "diverging": np.zeros((chains, draws), bool)}
    return Chains(by_chain(kept), stats, name)


def _efficiency(log_ratios: Array) -> float:
    """Return the lesser of the acceptance rate and the importance weights' effective share."""
    if not np.isfinite(log_ratios.max()):
        return 0.0
    weights = np.sort(np.exp(log_ratios - log_ratios.max()))
    pairs = 2 * np.arange(len(weights), 0, -1) - 1  # How often each is the lesser of a pair.
    acceptance = weights @ pairs / (len(weights) * weights.sum())
    return float(min(acceptance, weights.sum() ** 2 / (len(weights) * weights @ weights)))


def _accepted(current: float, log_ratios: Array, rng: np.random.Generator) -> tuple[Array, float]:
    """Return the proposal that the chain holds after each step, and the last one's log-ratio.

    Proposals are counted from 1, and 0 is the state before them, whose log-ratio is `current`.
    """
    path, held = [], 0
    raised = log_ratios + rng.standard_exponential(len(log_ratios))
    for k, (ratio, bound) in enumerate(zip(log_ratios.tolist(), raised.tolist(), strict=True), 1):
        if bound > current:
            held, current = k, ratio
        path.append(held)
    return np.array(path), current
