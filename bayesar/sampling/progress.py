"""A line that shows the time spent on a long step whose length is not known beforehand."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread

from tqdm import tqdm


@contextmanager
def elapsed_time(task: str, visible: bool) -> Iterator[None]:
    """Show the task's name and its running time, once it has lasted two seconds."""
    if not visible:
        yield
        return
    finished = Event()
    with tqdm(desc=task, bar_format="{desc}: {elapsed}", leave=False, delay=2, miniters=0) as line:

        def tick() -> None:
            while not finished.wait(1):
                line.update(0)

        (thread := Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            finished.set()
            thread.join()
