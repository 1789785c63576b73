"""Writing a file so that a failure or a kill leaves the old one whole."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4

from bayesar.errors import InputError


def writable(path: Any) -> Path:
    """Check that a file can be written at this path, and return it with any links resolved."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be text or a Path, not a {type(path).__name__}.")
    target = Path(path).expanduser().resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"{path} cannot be written. Name a file in a folder that exists.")
    return target


@contextmanager
def replacing(path: Any) -> Iterator[Path]:
    """Yield a temporary file, which replaces the path once it is whole and on the disk."""
    target = writable(path)
    draft = target.with_name(f".bayesar-{uuid4().hex}{target.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
