"""Run the Gibbs chains: how long they warm up, how they are thinned, and how often they interweave.

A cycle is far cheaper than a step of NUTS, and its draws are more alike. So the chains measure
their autocorrelation time, and then keep one cycle in several. Those choices rest on
nominal times and not on the clock, so that a seed always gives the same draws.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesar.linalg import Array
from bayesar.linalg.network import Network
from bayesar.linalg.parallel import cores, with_progress
from bayesar.sampling.diagnostics import diagnose
from bayesar.sampling.request import Request
from bayesar.variants.limited import noncentred
from bayesar.variants.limited.centred import Target
from bayesar.variants.limited.chain import advance
from bayesar.variants.limited.expectation_propagation import Approximation
from bayesar.variants.limited.sweep import Limits, Outcomes, as_arrays

#: The thinning aims at an effective sample size of half the number of draws. If the default number
#: of draws would then be slow, it aims lower, but at no less than 0.22 of them.
_BEST_EFFICIENCY, _LEAST_EFFICIENCY = 0.5, 0.22
_USUAL_DRAWS = 4000
#: In nominal seconds: the time beyond which a run is slow, and the most that thinning may take.
_QUICK, _LONGEST = 20.0, 500.0
_MOST_THINNING = 300
#: The number of cycles from which the autocorrelation time is first estimated.
_FIRST_ROUND = 500
#: That estimate is good enough once the recorded cycles have this effective sample size.
_ENOUGH_ESS = 400
#: The warm-up lasts for at least this many autocorrelation times.
_WARM_UP_TIMES = 10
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
        frequency, is_symmetric = 0.0, network.similar is not None
        if outcomes is not None:
            reach = float(np.clip(radius * abs(near.theta[-2]), 0.3, noncentred.FURTHEST))
            rate = noncentred.relaxation(reach, is_symmetric)[1]
            passes = np.log([noncentred.EXACT, noncentred.ROUGH]) @ [1, 2 * size] / np.log(rate)
            extra = 1e-9 * (passes * (links + 3 * n) + n * (60 + 2 * size**2))
            # It gets at most half of the time, and less the more that each outcome says of its z.
            share_of_prior = np.mean(1 / (1 + near.precisions / near.gaussian.prior_diagonal))
            frequency = min(1.0, seconds / extra * min(1.0, 2 * share_of_prior**2))
            seconds += frequency * extra
        precisions = precisions.copy()
        precisions[-2] += 3 * network.radius**2  # This is that of a uniform distribution.
        plan = noncentred.Interweaving(
            float(frequency), float(radius), is_symmetric, precisions, size
        )
        return Cycle(target, limits, outcomes, plan, seconds)

    def run(self, states: Sequence[State], count: int, thin: int, threads: int, task: str) -> Array:
        """Advance the chains, and return draws of theta as an array (chain, draw, element)."""
        draws = np.empty((len(states), count, len(states[0].theta)))
        fixed = thin, self.target, self.limits, self.outcomes, self.interweaving
        size = max(1, int(_SECONDS_A_CALL / self.seconds / thin))
        with ThreadPoolExecutor(min(threads, len(states))) as pool:
            for start in with_progress(range(0, count, size), task):
                parts = zip(states, draws[:, start : start + size], strict=True)
                for call in [pool.submit(advance, *state, rows, *fixed) for state, rows in parts]:
                    call.result()
        return draws

    def sample(
        self, states: Sequence[State], request: Request, reported: Callable[[Array], Array]
    ) -> tuple[Array, int, int]:
        """Return draws of theta, the number of cycles of warm-up, and the thinning.

        At first every cycle is recorded, in rounds of doubling length, until the record shows the
        autocorrelation time. The record then gives the first of the draws. `reported` converts
        theta to the parameters whose autocorrelation matters.
        """
        threads, count = request.cores or cores(), request.draws
        self.run(states, request.tune, 1, threads, "Warming up")
        record = self.run(states, min(count, _FIRST_ROUND), 1, threads, "Sampling")
        while True:
            length, ess = record.shape[1], _least_ess(reported(record))
            time = len(states) * length / ess
            thin, extra = self._thinning(time), max(int(_WARM_UP_TIMES * time) - request.tune, 0)
            extra = min(extra, thin * count // 2)
            if ess >= _ENOUGH_ESS or (wanted := extra + thin * count) <= length:
                break
            more = self.run(states, min(length, wanted - length), 1, threads, "Sampling")
            record = np.concatenate([record, more], axis=1)
        # The record is thinned from its end, so that the later draws follow on evenly.
        first = record[:, extra:][:, ::-thin][:, :count][:, ::-1]
        rest = self.run(states, count - first.shape[1], thin, threads, "Sampling")
        warm_up = request.tune + length - thin * first.shape[1]
        return np.concatenate([first, rest], axis=1), warm_up, thin

    def _thinning(self, time: float) -> int:
        """Return how many cycles make one draw, for this autocorrelation time."""
        seconds = _USUAL_DRAWS * self.seconds
        efficiency = np.clip(_QUICK / (time * seconds), _LEAST_EFFICIENCY, _BEST_EFFICIENCY)
        most = np.clip(_LONGEST // seconds, 1, _MOST_THINNING)
        return int(min(np.ceil(time * efficiency), most))


def _least_ess(draws: Array) -> float:
    """Draws that are too few to judge count as independent."""
    found = diagnose(np.moveaxis(draws, -1, 0))
    ess = np.minimum(found["ess_bulk"], 2 * found["ess_tail"]).min()
    return float(np.nan_to_num(ess, nan=draws[..., 0].size))
