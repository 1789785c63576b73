"""A route is the way from a model's data and priors to its posterior."""

from dataclasses import dataclass, field
from threading import RLock
from typing import Any, Protocol

import numpy as np

from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy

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
