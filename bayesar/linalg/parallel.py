"""Run independent tasks in threads, limit BLAS threads, and show progress on slow work."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

_SECONDS_BEFORE_BAR = 2.0
_MOST_THREADS = 4  # Sparse products are bound by memory traffic, and each thread holds arrays.
_visible = ContextVar("progress", default=True)


@contextmanager
def progress(visible: bool) -> Iterator[None]:
    """Show or hide progress bars within this context."""
    token = _visible.set(visible)
    try:
        yield
    finally:
        _visible.reset(token)


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _blas_threads() -> int:
    return min((pool["num_threads"] for pool in _pools().select(user_api="blas").info()), default=1)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread: on small or thin matrices, more threads only occupy other cores."""
    _blas_threads()
    with _pools().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def all_blas_threads() -> Iterator[None]:
    """Restore the original number of BLAS threads, for the rare large dense matrix."""
    with _pools().limit(limits=_blas_threads(), user_api="blas"):
        yield


def cores() -> int:
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return min(len(usable) if usable else os.cpu_count() or 1, _MOST_THREADS)


def with_progress(items: Iterable[Item], label: str, count: int | None = None) -> Iterable[Item]:
    """Iterate over the items, showing a progress bar if that is slow."""
    if not _visible.get():
        return items
    return tqdm(items, label, count, leave=False, mininterval=1, delay=_SECONDS_BEFORE_BAR)


def run_all(
    task: Callable[[Item], Result], items: Sequence[Item], label: str, threads: bool
) -> list[Result]:
    """Return `task(item)` for each item, in order. Threads help as sparse kernels free the GIL."""
    pool = ThreadPoolExecutor(cores()) if threads and len(items) > 1 else None
    try:
        return list(
            with_progress(pool.map(task, items) if pool else map(task, items), label, len(items))
        )
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
