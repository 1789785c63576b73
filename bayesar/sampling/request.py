"""The arguments of `sample`, checked."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bayesar.errors import InputError, random_generator, unknown, whole_number

_SAMPLERS = ("auto", "nuts", "direct", "metropolis", "pymc", "gibbs")


@dataclass(frozen=True)
class Request:
    draws: int
    chains: int
    rng: np.random.Generator
    sampler: str
    progressbar: bool
    tune: int
    target_accept: float | None
    cores: int | None
    #: NUTS doubles a path at most this many times. A sampler may lower it, and a user cannot.
    max_depth: int = 10

    @staticmethod
    def of(
        draws: int = 1000,
        chains: int = 4,
        seed: Any = None,
        sampler: str = "auto",
        progressbar: bool = True,
        tune: int = 500,
        target_accept: float | None = None,
        cores: int | None = None,
    ) -> "Request":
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
