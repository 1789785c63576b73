"""How bayesar tells its user that something is wrong."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np


class InputError(ValueError):
    """The error for bad data or arguments. Its message says what is wrong, and what to do.

    It is a `ValueError`. It is also raised when a result is asked for something that its model does
    not have, such as the log-likelihood of a quantile regression.
    """


class BayesarWarning(UserWarning):
    """The warning that a result was returned, but may not be reliable.

    Its causes include chains that have not converged, weak instruments and doubtful data. To make
    it an error, call `warnings.simplefilter("error", bayesar.BayesarWarning)`.
    """


_collecting: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list, and do not issue them."""
    messages: list[str] = []
    token = _collecting.set(messages)
    try:
        yield messages
    finally:
        _collecting.reset(token)


def warn(message: str) -> None:
    """Issue a warning that points at the user's line, however deep it arose."""
    if (messages := _collecting.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    ours = ("bayesar", "functools", "contextlib")
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BayesarWarning, stacklevel=level)


def listing(items: Iterable[Any], most: int = 5) -> str:
    """The first few items as text, and how many more there are."""
    values = list(items)
    shown = ", ".join(repr(str(v)) if isinstance(v, str) else str(v) for v in islice(values, most))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def unknown(kind: str, name: Any, choices: Iterable[Any]) -> InputError:
    """The error for a name that is not among the choices, with the nearest as a suggestion."""
    known = {str(choice).casefold(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), known, n=1, cutoff=0.5)
    hint = f" Did you mean {known[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from {listing(known.values(), 20)}.")


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Check an argument that counts something."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and value > most:
        raise InputError(f"{name} can be at most {most:,}, not {value:,}.")
    return int(value)


def real_number(name: str, value: Any, least: float = -np.inf, most: float = np.inf) -> float:
    if not (isinstance(value, Real) and np.isfinite(x := float(value)) and least <= x <= most):
        within = f" from {least:.3g} to {most:.3g}" if np.isfinite(least) else ""
        raise InputError(f"{name} must be a finite number{within}, not {value!r}.")
    return x


def fixed_seed(seed: Any) -> int:
    """A whole number, which every part of a study can be seeded from."""
    rng = random_generator(seed)
    return int(seed if isinstance(seed, Integral) else rng.integers(2**63))


def random_generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a non-negative whole number, not {seed!r}.") from None
