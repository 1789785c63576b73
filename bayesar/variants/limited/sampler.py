"""The Gibbs sampler of one posterior: where its chains start, and what is reported of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesar.draws import by_label
from bayesar.errors import InputError, warn
from bayesar.estimation.problem import Problem
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import WeightedPoints
from bayesar.priors.joint import JointPrior
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Chains, Samples, boundary_warnings
from bayesar.variants.limited.centred import Target, fixed_products
from bayesar.variants.limited.equation import Equation, Observations
from bayesar.variants.limited.prior_arrays import PriorArrays, as_penalty
from bayesar.variants.limited.schedule import Cycle, State
from bayesar.variants.limited.search import Maximum, first_approximation, maximise
from bayesar.variants.limited.sweep import Links

_START = "The chains started around the 'ep' estimate, with the priors as its penalty."
#: The search for the start ends at a step of this many posterior SDs, or after this many steps.
_TOLERANCE, _MOST_STEPS = 1.0, 25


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
        return self.as_parameters(self.mode.theta), _START

    def as_parameters(self, theta: Array) -> Array:
        """Convert theta, along the last axis, to the parameters as they are reported."""
        return self.prior.uncentre(theta[..., : len(self.prior.labels)])

    def _near_the_mode(self, count: int, rng: np.random.Generator) -> Array:
        """Draw rows of theta from the normal approximation, kept well inside the bounds."""
        theta, prior = self.mode.theta, self.target.prior
        draws = theta + rng.normal(size=(count, self._root.shape[1])) @ self._root.T
        return draws.clip(theta + 0.9 * (prior.lower - theta), theta + 0.9 * (prior.upper - theta))

    def approximate_draws(self, count: int) -> Array:
        return self.as_parameters(self._near_the_mode(count, np.random.default_rng(0)))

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
    def cycle(self) -> Cycle:
        precisions = as_penalty(self.prior).precisions
        assert precisions is not None
        return Cycle.of(self.target, self.mode.approximation, precisions)

    def first_state(self, rng: np.random.Generator) -> State:
        limits = self.observations.family.limits(self.observations.y) or (-np.inf, np.inf)
        z, products = (
            self.mode.approximation.mean.clip(*limits),
            fixed_products(self.target.equation),
        )
        return State(self._near_the_mode(1, rng)[0], z, products, rng)

    def run(self, request: Request) -> Chains:
        if request.sampler not in ("auto", "gibbs"):
            raise InputError(
                f"sampler={request.sampler!r} is for continuous outcomes. For this family use "
                "'gibbs', which is the default, or 'pymc'."
            )
        streams = np.random.default_rng(request.rng.integers(2**63)).spawn(request.chains)
        states = list(map(self.first_state, streams))
        draws, cycles, thin = self.cycle.sample(states, request, self.as_parameters)
        if not np.isfinite(draws).all():
            raise InputError(
                "The chains ran off to infinity. Give every coefficient a proper prior."
            )
        note = (
            "The sampler is Gibbs, which draws each latent z in turn and then the parameters. "
            f"After {cycles:,} such cycles of warm-up, it kept "
            f"{f'one in {thin}' if thin > 1 else 'each'}."
        )
        if error := self.target.prior.error(self.prior, draws.reshape(-1, draws.shape[-1])):
            note += (
                f" It interpolated the priors, which moves the result by at most {error:.1g} SD."
            )
        stats = {"diverging": np.zeros(draws.shape[:2], bool)}
        return Chains(self.as_parameters(draws), stats, "gibbs", [_START, note])

    def diagnose(self, chains: Chains) -> Samples:
        values, (name,) = by_label(self.prior.labels, chains.parameters), self.problem.engines
        warnings = [*self.warnings, *boundary_warnings(self.problem.engines, values)]
        for message in warnings:
            warn(message)
        accuracy = Accuracy.of([self.curves[name]], [WeightedPoints.of(values[name])])
        return Samples(values, chains.stats, chains.sampler, accuracy, [*chains.notes, *warnings])


def _root_of(covariance: Array, used: Array) -> Array:
    """Return a square root of the covariance of these elements, with rows of zeros for the rest."""
    sds = np.sqrt(np.diag(covariance)[used])
    values, vectors = np.linalg.eigh(covariance[np.ix_(used, used)] / np.outer(sds, sds))
    root = np.zeros((len(covariance), len(sds)))
    root[used] = sds[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return root
