"""Run the Gibbs chains: how long they warm up, how they are thinned, and how often they interweave.

A cycle is far cheaper than a step of NUTS, and its draws are more alike. So the warm-up measures
their autocorrelation time, and the chains then keep one cycle in several. Those choices rest on
nominal times and not on the clock, so that a seed always gives the same draws.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesar.linalg import Array
from bayesar.linalg.network import Network
from bayesar.linalg.parallel import with_progress
from bayesar.sampling.diagnostics import diagnose
from bayesar.variants.limited import noncentred
from bayesar.variants.limited.centred import Target
from bayesar.variants.limited.chain import advance
from bayesar.variants.limited.expectation_propagation import Approximation
from bayesar.variants.limited.sweep import Limits, Outcomes, as_arrays

#: The chains aim at this effective sample size for each draw, if the usual number of draws then
#: takes no longer than `_QUICK`. Otherwise they aim lower, but not below the second figure.
_BEST_EFFICIENCY, _LEAST_EFFICIENCY = 0.5, 0.22
#: These are nominal seconds. Thinning never makes the usual number of draws take over `_LONGEST`.
_USUAL_DRAWS, _QUICK, _LONGEST = 4000, 20.0, 500.0
_MOST_THINNING = 300
#: The warm-up goes on until the second halves of the chains are worth this many draws. It asks for
#: four times as many while a further round would take under half a second.
_WARM_UP_ESS = 50
#: The compiled code returns this often, so that Ctrl-C and the progress bar work.
_SECONDS_A_CALL = 0.25


class State(NamedTuple):
    """What one chain changes as it runs."""

    theta: Array
    z: Array
    products: Array
    rng: np.random.Generator


@dataclass(frozen=True)
class Cycle:
    """What is the same in every cycle of every chain."""

    target: Target
    limits: Limits | None
    outcomes: Outcomes | None
    interweaving: noncentred.Interweaving
    #: Its nominal time.
    seconds: float

    @staticmethod
    def of(target: Target, near: Approximation, precisions: Array) -> "Cycle":
        """`near` is at the posterior's mode, and `precisions` stand for the priors."""
        (n, p), network, links = target.equation.X.shape, near.network, near.network.W.nnz
        size, (limits, outcomes) = (
            p + 1 + near.observations.family.has_sigma,
            as_arrays(near.observations),
        )
        radius = network.radius if network.W.min() >= 0 else Network.of(abs(network.W)).radius
        # These are rough nanoseconds for a unit, a link, and a slice update of the parameters.
        seconds = 1e-9 * (n * (60 + 4 * p) + 4 * links + 500 * (p + 4) * len(target.directions))
        frequency = 0.0
        if outcomes is not None:
            rate = np.clip(radius * abs(near.theta[-2]), 0.3, noncentred.FURTHEST) ** 2
            passes = np.log([noncentred.EXACT, noncentred.ROUGH]) @ [1, 2 * size] / np.log(rate)
            extra = 1e-9 * (passes * (links + 3 * n) + n * (60 + 2 * size**2))
            # It gets at most half of the time, and less the more that each outcome says of its z.
            share_of_prior = np.mean(1 / (1 + near.precisions / near.gaussian.prior_diagonal))
            frequency = min(1.0, seconds / extra * min(1.0, 2 * share_of_prior**2))
            seconds += frequency * extra
        precisions = precisions.copy()
        precisions[-2] += 3 * network.radius**2  # This is that of a uniform distribution.
        plan = noncentred.Interweaving(float(frequency), float(radius), precisions, size)
        return Cycle(target, limits, outcomes, plan, seconds)

    def run(self, states: Sequence[State], count: int, thin: int, cores: int, task: str) -> Array:
        """Advance the chains, and return draws of theta as an array (chain, draw, element)."""
        draws = np.empty((len(states), count, len(states[0].theta)))
        fixed = thin, self.target, self.limits, self.outcomes, self.interweaving
        size = max(1, int(_SECONDS_A_CALL / self.seconds / thin))
        with ThreadPoolExecutor(min(cores, len(states))) as pool:
            for start in with_progress(range(0, count, size), task):
                parts = zip(states, draws[:, start : start + size], strict=True)
                for call in [pool.submit(advance, *state, rows, *fixed) for state, rows in parts]:
                    call.result()
        return draws

    def warm_up(
        self, states: Sequence[State], count: int, cores: int, reported: Callable[[Array], Array]
    ) -> tuple[int, int]:
        """Return the number of cycles that it took, and the thinning for the draws that follow.

        Each round has `count` draws, and is thinned three times as much as the last. `reported`
        converts theta to the parameters whose autocorrelation matters.
        """
        most = int(np.clip(_LONGEST / (_USUAL_DRAWS * self.seconds), 1, _MOST_THINNING))
        thin, cycles = 1, 0
        while True:
            later_half = self.run(states, count, thin, cores, "Warming up")[:, count // 2 :]
            found, cycles = (
                diagnose(np.moveaxis(reported(later_half), -1, 0)),
                cycles + thin * count,
            )
            ess = np.minimum(found["ess_bulk"], 2 * found["ess_tail"]).min()
            if np.isnan(ess):  # The rounds are too short to tell.
                return cycles, 1
            is_cheap = 3 * cycles * len(states) * self.seconds < 0.5
            if thin >= most or ess >= _WARM_UP_ESS * (4 if is_cheap else 1):
                break
            thin = min(3 * thin, most)
        time = thin * later_half[..., 0].size / ess
        affordable = _QUICK / (_USUAL_DRAWS * time * self.seconds)
        efficiency = np.clip(affordable, _LEAST_EFFICIENCY, _BEST_EFFICIENCY)
        return cycles, int(np.clip(np.ceil(time * efficiency), 1, most))
