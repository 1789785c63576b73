"""A route is the way from a model's data and priors to its posterior."""

from dataclasses import dataclass, field
from numbers import Real
from threading import RLock
from typing import Any, Protocol

import numpy as np

from bayesar.errors import InputError, random_generator, unknown, whole_number
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy

_SAMPLERS = ("auto", "nuts", "direct")

#: Held while a graph is built or run, since PyTensor's settings and functions are shared.
PYTENSOR = RLock()


@dataclass(frozen=True)
class Request:
    """The arguments of `sample`, checked."""

    draws: int
    chains: int
    rng: np.random.Generator
    sampler: str
    progress_bar: bool
    tune: int
    target_accept: float | None
    cores: int | None


def checked_request(
    draws: int,
    chains: int,
    seed: Any,
    sampler: str,
    progressbar: bool,
    tune: int,
    target_accept: float | None,
    cores: int | None,
) -> Request:
    if sampler not in _SAMPLERS:
        raise unknown("sampler", sampler, _SAMPLERS)
    valid = isinstance(target_accept, Real) and 0 < float(target_accept) < 1
    if not (valid or target_accept is None):
        raise InputError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
    return Request(
        whole_number("draws", draws, 1),
        whole_number("chains", chains, 1),
        random_generator(seed),
        sampler,
        progressbar,
        whole_number("tune", tune, 1),
        target_accept,
        None if cores is None else whole_number("cores", cores, 1),
    )


@dataclass(frozen=True)
class Sampled:
    #: By label, an array (chain, draw).
    values: dict[str, Array]
    stats: dict[str, Array]
    sampler: str
    accuracy: Accuracy
    notes: list[str]
    #: What the route alone can see to be wrong with the draws, each with what to try.
    faults: list[tuple[str, str]] = field(default_factory=list)


class Route(Protocol):
    def describe_priors(self) -> dict[str, str]:
        """As text, by label."""

    def pymc_model(self) -> Any: ...

    def sample(self, request: Request) -> Sampled: ...
