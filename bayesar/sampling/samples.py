"""What a sampler is, what it returns, and the warning for draws that have not converged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import LogDetEngine
from bayesar.sampling.diagnostics import diagnose
from bayesar.sampling.request import Request

_HIGHEST_R_HAT = 1.01
_LEAST_ESS = 400
#: A posterior whose mean is within this many SDs of a bound is piled against it. The mean of an
#: exponential distribution is 1 SD from its bound, and that of a half-normal 1.3.
_NEAR_BOUNDARY = 1.2


@dataclass(frozen=True)
class Chains:
    """Draws as a sampling algorithm leaves them."""

    #: An array (chain, draw, parameter), in the order of the prior's labels.
    parameters: Array
    #: The algorithm's statistics, each (chain, draw), under ArviZ's names.
    stats: dict[str, Array]
    sampler: str
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Samples:
    """Draws that have been checked, with all that a user should be told of them."""

    #: An array (chain, draw) for each label.
    values: dict[str, Array]
    stats: dict[str, Array]
    sampler: str
    accuracy: Accuracy
    notes: Sequence[str] = ()
    #: What the sampler found wrong with the draws, each with what to try.
    faults: Sequence[tuple[str, str]] = ()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains, and of draws in each."""
        return next(iter(self.values.values())).shape

    @cached_property
    def pooled(self) -> dict[str, Array]:
        """The draws of all chains in one vector, by label."""
        return {label: values.ravel() for label, values in self.values.items()}

    @cached_property
    def diagnostics(self) -> dict[str, Array]:
        return diagnose(np.array(list(self.values.values())))

    def convergence_warning(self, has_direct_sampler: bool) -> str | None:
        """Say in one message why the draws cannot be relied on, or return None if they can."""
        labels, diverging, found = list(self.values), self.stats["diverging"], self.diagnostics
        faults, cures = [fault for fault, _ in self.faults], [cure for _, cure in self.faults]
        if diverging.any():
            faults.append(f"{diverging.sum()} of {diverging.size:,} draws diverged")
            cures.append("target_accept=0.95 or higher")
            cures[-1] += ", or sampler='direct'" if has_direct_sampler else ""
        ess = np.minimum(found["ess_bulk"], found["ess_tail"])
        if not np.isfinite(ess).all():
            faults.append("there are too few distinct draws to judge convergence")
        if (r_hat := np.nan_to_num(found["r_hat"])).max() > _HIGHEST_R_HAT:
            worst = labels[int(r_hat.argmax())]
            faults.append(f"the chains disagree on {worst} (R-hat {r_hat.max():.3f})")
        if ess.min() < _LEAST_ESS:
            faults.append(
                f"{labels[int(ess.argmin())]} has an effective sample size (ESS) of "
                f"{ess.min():.0f}, under {_LEAST_ESS}"
            )
        if len(faults) > len(cures):
            cures.append("more draws (draws=)")
        if not faults:
            return None
        return f"Do not rely on this posterior yet: {'; '.join(faults)}. Try {'; or '.join(cures)}."


class Sampler(Protocol):
    """Explores one posterior before any draw is made, samples it, and checks the draws."""

    @property
    def curves(self) -> dict[str, LogDetCurve]:
        """The log-determinants by parameter, accurate wherever the posterior has mass."""

    @property
    def start(self) -> tuple[Array, str]:
        """The parameters around which chains start, and a sentence that says where that is."""

    def approximate_draws(self, count: int) -> Array:
        """Return rows of parameters that are spread roughly as the posterior is."""

    def warn_before_sampling(self) -> None:
        """Give the warnings that somebody who samples the PyMC model would otherwise miss."""

    def run(self, request: Request) -> Chains: ...

    def diagnose(self, chains: Chains) -> Samples:
        """Check draws from any algorithm against what is known of the posterior."""


def boundary_warning(name: str, engine: LogDetEngine, near: float) -> str:
    return (
        f"The posterior of {name} is piled against {engine.domain.nearer_end(near):.4g}, the edge "
        f"of its {engine.interval} interval, so the data favour a value beyond it. "
        f"{engine.advice_at_edge(near)}"
    )


def boundary_warnings(engines: Mapping[str, LogDetEngine], draws: Mapping[str, Array]) -> list[str]:
    """Return a warning for each spatial parameter whose draws are piled against a bound."""
    return [
        boundary_warning(name, engine, draws[name].mean())
        for name, engine in engines.items()
        if engine.domain.room(draws[name].mean()) < _NEAR_BOUNDARY * draws[name].std()
    ]
