"""The Gibbs sampler: where its chains start, how long they warm up, and how they are thinned.

A cycle is far cheaper than a step of NUTS, and its draws are more alike. So the warm-up measures
their autocorrelation time, and the chains then keep one cycle in several. Those choices rest on
nominal times and not on the clock, so that a seed always gives the same draws.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesar.draws import by_label
from bayesar.errors import InputError, warn
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import WeightedPoints
from bayesar.linalg.network import Network
from bayesar.linalg.parallel import cores, with_progress
from bayesar.priors.joint import JointPrior
from bayesar.sampling.diagnostics import diagnose
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Chains, Samples, boundary_warnings
from bayesar.variants.limited import noncentred
from bayesar.variants.limited.centred import Target, fixed_products
from bayesar.variants.limited.chain import advance
from bayesar.variants.limited.equation import Equation, Observations
from bayesar.variants.limited.prior_arrays import PriorArrays, as_penalty
from bayesar.variants.limited.search import Maximum, first_approximation, maximise
from bayesar.variants.limited.sweep import Links, as_arrays

_START = "The chains started around the 'ep' estimate, with the priors as its penalty."
#: The search for the start ends at a step of this many posterior SDs, or after this many steps.
_TOLERANCE, _MOST_STEPS = 1.0, 25
#: The chains aim at the first effective sample size for each draw, if 4,000 draws then take under
#: the first time, in nominal seconds. Otherwise they aim lower, as far as the second pair.
_EFFICIENCY, _SECONDS = (0.5, 0.22), (20.0, 500.0)
_MOST_THINNING = 300
#: The warm-up goes on until the second halves of the chains are worth this many draws.
_WARM_UP_ESS = 50
_SECONDS_A_CALL = 0.25


@dataclass(frozen=True)
class GibbsSampler:
    problem: Problem
    observations: Observations
    prior: JointPrior
    #: What every posterior of this model must warn of.
    warnings: Sequence[str] = ()

    @cached_property
    def _mode(self) -> tuple[Maximum, LogDetCurve, Accuracy]:
        engine, penalty = self.problem.engine, as_penalty(self.prior)
        equation = Equation.of(self.problem, self.prior.columns.T)
        start = first_approximation(engine, equation, self.observations, penalty)
        return maximise(engine, start, penalty, _TOLERANCE, _MOST_STEPS)

    @property
    def mode(self) -> Maximum:
        return self._mode[0]

    @property
    def curves(self) -> dict[str, LogDetCurve]:
        return dict.fromkeys(self.problem.engines, self._mode[1])

    @property
    def start(self) -> tuple[Array, str]:
        return self._as_parameters(self.mode.theta), _START

    def _as_parameters(self, theta: Array) -> Array:
        return self.prior.uncentre(theta[..., : len(self.prior.labels)])

    def _near_the_mode(self, count: int, rng: np.random.Generator) -> Array:
        """Draw rows of theta from the normal approximation, kept well inside the bounds."""
        theta, prior = self.mode.theta, self.target.prior
        draws = theta + rng.normal(size=(count, self._root.shape[1])) @ self._root.T
        return draws.clip(theta + 0.9 * (prior.lower - theta), theta + 0.9 * (prior.upper - theta))

    def approximate_draws(self, count: int) -> Array:
        return self._as_parameters(self._near_the_mode(count, np.random.default_rng(0)))

    def warn_before_sampling(self) -> None:
        for message in self.warnings:
            warn(message)
        self._mode[2].warn_if_inaccurate()

    @cached_property
    def _root(self) -> Array:
        return _root_of(self.mode.covariance, np.diag(self.mode.covariance) > 0)

    @cached_property
    def target(self) -> Target:
        mode, curve, network = self.mode, self._mode[1], self.problem.engine.network
        sds = np.sqrt(np.diag(mode.covariance))
        prior = PriorArrays.of(self.prior, mode.theta, sds)
        return Target(
            mode.approximation.equation,
            Links.of(network.W),
            Links.of(network.transpose),
            prior,
            np.ascontiguousarray(curve.table),
            float(curve.domain.centre),
            np.flatnonzero(prior.is_conjugate),
            np.ascontiguousarray(_root_of(mode.covariance, ~prior.is_conjugate & (sds > 0)).T),
        )

    @cached_property
    def _plan(self) -> tuple[noncentred.Interweaving, float]:
        """How often to interweave, and the nominal seconds of a cycle."""
        (n, p), network, size = (
            self.problem.X.shape,
            self.problem.engine.network,
            len(self.prior.labels),
        )
        links, best = network.W.nnz, self.mode.approximation
        radius = network.radius if network.W.min() >= 0 else Network.of(abs(network.W)).radius
        seconds = 1e-9 * (
            n * (60 + 4 * p) + 4 * links + 500 * (p + 4) * len(self.target.directions)
        )
        frequency = 0.0
        if as_arrays(self.observations)[1] is not None:
            rate = np.clip(radius * abs(best.theta[-2]), 0.3, noncentred.FURTHEST)
            solves = np.log([noncentred.EXACT, noncentred.ROUGH]) @ [1, 2 * size] / np.log(rate**2)
            extra = 1e-9 * (solves * (links + 3 * n) + n * (60 + 2 * size**2))
            # It gets at most half of the time, and less the more that each outcome says of its z.
            share_of_prior = np.mean(1 / (1 + best.precisions / best.gaussian.prior_diagonal))
            frequency = min(1.0, seconds / extra * min(1.0, 2 * share_of_prior**2))
            seconds += frequency * extra
        precisions = as_penalty(self.prior).precisions
        assert precisions is not None
        precisions[-2] += 3 * network.radius**2  # This is that of a uniform distribution.
        return noncentred.Interweaving(frequency, float(radius), precisions, size), seconds

    def run(self, request: Request) -> Chains:
        if request.sampler not in ("auto", "gibbs"):
            raise InputError(
                f"sampler={request.sampler!r} is for continuous outcomes. For this family use "
                "'gibbs', which is the default, or 'pymc'."
            )
        plan, seconds = self._plan
        fixed = self.target, *as_arrays(self.observations), plan
        best, products = self.mode.approximation, fixed_products(self.target.equation)
        limits = self.observations.family.limits(self.observations.y) or (-np.inf, np.inf)
        streams = np.random.default_rng(request.rng.integers(2**63)).spawn(request.chains)
        states = [
            (self._near_the_mode(1, rng)[0], best.mean.clip(*limits), products.copy(), rng)
            for rng in streams
        ]

        def sample(count: int, thin: int, task: str) -> Array:
            draws = np.empty((request.chains, count, len(best.theta)))
            size = max(1, int(_SECONDS_A_CALL / seconds / thin))  # Ctrl-C acts between the calls.
            for start in with_progress(range(0, count, size), task):
                parts = zip(states, draws[:, start : start + size], strict=True)
                calls = [pool.submit(advance, *own, rows, thin, *fixed) for own, rows in parts]
                for call in calls:
                    call.result()
            return draws

        most = int(np.clip(_SECONDS[1] / (4000 * seconds), 1, _MOST_THINNING))
        with ThreadPoolExecutor(min(request.cores or cores(), request.chains)) as pool:
            thin, cycles = 1, 0
            while True:
                pilot = sample(request.tune, thin, "Warming up")[:, request.tune // 2 :]
                cycles, ess = cycles + thin * request.tune, _least_ess(self._as_parameters(pilot))
                time = thin * pilot[..., 0].size / ess
                is_cheap = 3 * cycles * request.chains * seconds < _SECONDS[0] / 40
                if thin >= most or not ess < _WARM_UP_ESS * (4 if is_cheap else 1):
                    break
                thin = min(3 * thin, most)
            efficiency = np.clip(_SECONDS[0] / (4000 * time * seconds), *_EFFICIENCY[::-1])
            thin = int(np.clip(np.ceil(np.nan_to_num(time * efficiency)), 1, most))
            draws = sample(request.draws, thin, "Sampling")
        if not np.isfinite(draws).all():
            raise InputError(
                "The chains ran off to infinity. Give every coefficient a proper prior."
            )
        note = (
            "The sampler is Gibbs, which draws each latent z in turn and then the parameters. "
            f"After {cycles:,} such cycles of warm-up, it kept "
            f"{f'one in {thin}' if thin > 1 else 'each'}."
        )
        stats = {"diverging": np.zeros(draws.shape[:2], bool)}
        return Chains(self._as_parameters(draws), stats, "gibbs", [_START, note])

    def diagnose(self, chains: Chains) -> Samples:
        values, (name,) = by_label(self.prior.labels, chains.parameters), self.problem.engines
        warnings = [*self.warnings, *boundary_warnings(self.problem.engines, values)]
        for message in warnings:
            warn(message)
        accuracy = Accuracy.of([self.curves[name]], [WeightedPoints.of(values[name])])
        if chains.sampler == "gibbs":
            thetas = self.prior.centre(chains.parameters.reshape(-1, len(values)))
            error = self.target.prior.error(self.prior, thetas)
            accuracy = replace(accuracy, shift=accuracy.shift + error)
        return Samples(values, chains.stats, chains.sampler, accuracy, [*chains.notes, *warnings])


def _root_of(covariance: Array, used: Array) -> Array:
    """Return a square root of the covariance of these elements, with rows of zeros for the rest."""
    sds = np.sqrt(np.diag(covariance)[used])
    values, vectors = np.linalg.eigh(covariance[np.ix_(used, used)] / np.outer(sds, sds))
    root = np.zeros((len(covariance), len(sds)))
    root[used] = sds[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return root


def _least_ess(parameters: Array) -> float:
    """It is NaN if the chains are too short to tell."""
    found = diagnose(np.moveaxis(parameters, -1, 0))
    return float(np.minimum(found["ess_bulk"], 2 * found["ess_tail"]).min())
