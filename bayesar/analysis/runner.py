"""Running a study's parts on any executor.

A worker in another process gets the shared inputs once and keeps them: from Dask's own store, or
from a temporary file. One that can see neither is sent them with each part.
"""

import pickle
import tempfile
import threading
import warnings
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any
from uuid import uuid4

from bayesar.analysis.checkpoint import Checkpoint
from bayesar.errors import InputError, collected_warnings
from bayesar.linalg.parallel import one_blas_thread, progress, with_progress

#: Does one part of a study, and returns values that JSON can hold.
Work = Callable[[Any], dict[str, Any]]
Result = dict[str, Any]

_kept: dict[str, Work] = {}
_KEPT_STUDIES = 2
_lock = threading.Lock()


def run(
    work: Work, items: Mapping[str, Any], executor: Any, checkpoint: Checkpoint | None
) -> dict[str, Result]:
    """Do the work on each item, and return by key its result and "warnings", or else an "error".

    Failures are not kept in the checkpoint, so they are tried again.
    """
    if not (executor is None or callable(getattr(executor, "submit", None))):
        raise InputError(
            "executor must be None, a concurrent.futures executor or a Dask client, not "
            f"{executor!r}."
        )
    results = dict(checkpoint.done) if checkpoint else {}
    waiting = {key: item for key, item in items.items() if key not in results}
    with one_blas_thread(), closing(_finished(work, waiting, executor)) as finished:
        for key, result in with_progress(finished, "Fitting", len(waiting)):
            results[key] = result
            if checkpoint and "error" not in result:
                checkpoint.add(key, result)
    return {key: results[key] for key in items}


def failure(error: BaseException) -> Result:
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return {"error": f"{kind}{error}"}


def attempt(work: Work, item: Any) -> Result:
    with collected_warnings() as messages, progress(False):
        try:
            return work(item) | {"warnings": messages}
        except Exception as error:
            return failure(error)


def _attempt_elsewhere(token: str, source: bytes | str, item: bytes) -> Result | None:
    """Run in a worker process. Return None if it lacks the work and cannot see its file."""
    with _lock:
        if token not in _kept:
            if isinstance(source, str) and not Path(source).exists():
                return None
            while len(_kept) >= _KEPT_STUDIES:
                del _kept[next(iter(_kept))]
            _kept[token] = pickle.loads(
                Path(source).read_bytes() if isinstance(source, str) else source
            )
        work = _kept[token]
    return attempt(work, pickle.loads(item))


def _finished(
    work: Work, items: Mapping[str, Any], executor: Any
) -> Generator[tuple[str, Result], None, None]:
    if executor is None or not items:
        yield from ((key, attempt(work, item)) for key, item in items.items())
        return
    with ExitStack() as stack:
        submit, pending = _submitter(work, executor, stack), dict[Future, str]()
        stack.callback(lambda: [future.cancel() for future in pending])

        def start(key: str, with_work: bool) -> None:
            try:
                future = submit(items[key], with_work)
            except Exception as error:  # The pool is broken, or the item cannot be sent.
                future = Future()
                future.set_exception(error)
            pending[future] = key

        for key in items:
            start(key, False)
        while pending:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                key = pending.pop(future)
                try:
                    result = future.result()
                except Exception as error:
                    result = failure(error)
                if result is None:
                    start(key, True)
                else:
                    yield key, result


def _submitter(work: Work, executor: Any, stack: ExitStack) -> Callable[[Any, bool], Future]:
    if isinstance(executor, ThreadPoolExecutor):
        return lambda item, _: executor.submit(attempt, work, item)
    import cloudpickle

    # A Dask executor has no public way to its client, which alone can send data to every worker.
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    client = getattr(executor, "_client", None)
    token, packed = uuid4().hex, cloudpickle.dumps(work)
    if client is not None and hasattr(client, "scatter"):
        # If its workers die, Dask can make a task's result again. Scattered data would be lost.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            source = client.submit(bytes, packed, pure=False)
    else:
        source = str(Path(stack.enter_context(tempfile.TemporaryDirectory())) / token)
        Path(source).write_bytes(packed)
    return lambda item, with_work: executor.submit(
        _attempt_elsewhere, token, packed if with_work else source, cloudpickle.dumps(item)
    )
