"""A study's finished parts, a line of JSON each, so that a study that was killed can go on."""

import hashlib
import json
import os
from typing import Any

import numpy as np

from bayesar.analysis.atomic import replacing, writable
from bayesar.errors import InputError

_FORMAT, _VERSION = "bayesar study", 1


def fingerprint(*parts: Any) -> str:
    """Hash arrays and JSON values. Arrays are rounded, since last bits can differ by machine."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            mantissa, exponent = np.frexp(part.astype(float) * np.pi)  # No round number is a tie.
            digest.update(mantissa.astype("<f4").tobytes() + exponent.astype("<i4").tobytes())
        else:
            digest.update(json.dumps(part, sort_keys=True, default=str).encode())
    return digest.hexdigest()[:32]


class Checkpoint:
    def __init__(self, path: Any, study: str) -> None:
        """`study` is a fingerprint of all that the parts share."""
        self._path, header = (
            writable(path),
            {"format": _FORMAT, "version": _VERSION, "study": study},
        )
        if not self._path.exists() or not self._path.stat().st_size:
            with replacing(path) as draft:
                draft.write_text(json.dumps(header), encoding="utf-8")
        first, *lines = map(_parsed, self._path.read_bytes().split(b"\n"))
        if first.get("format") != _FORMAT:
            raise InputError(f"{path} is not a study's checkpoint. Name another file.")
        if first.get("version") != _VERSION:
            raise InputError(f"{path} is from a newer bayesar. Upgrade, or name another file.")
        if first.get("study") != study:
            raise InputError(
                f"{path} is the checkpoint of a different study: its data, model, draws or seed "
                "differ. Name another file, or delete that one."
            )
        self.done = {line["key"]: line["result"] for line in lines if "result" in line}

    def add(self, key: str, result: Any) -> None:
        # The line break comes first, so that a line that a kill cut short spoils no other.
        with self._path.open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps({"key": key, "result": result}))
            file.flush()
            os.fsync(file.fileno())


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        value = json.loads(line)
    except ValueError:
        return {}
    return value if isinstance(value, dict) else {}
