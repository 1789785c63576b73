"""A saved result: netCDF groups as ArviZ lays them out, and JSON in the root's attributes."""

import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayesar.analysis.atomic import replacing
from bayesar.errors import InputError

POSTERIOR, ESTIMATE = "bayesar posterior", "bayesar estimate"
#: For each format, its version and the groups that it has beside the model's data.
VERSIONS = {POSTERIOR: 3, ESTIMATE: 1}
_GROUPS = {POSTERIOR: ("posterior", "sample_stats"), ESTIMATE: ("estimate",)}


def write(path: Any, kind: str, about: Mapping[str, Any], groups: Mapping[str, Any]) -> None:
    """Write the file. `groups` are xarray Datasets, and `about` is kept as JSON."""
    import xarray

    text = json.dumps(about, default=lambda value: value.tolist())  # NumPy's numbers need that.
    root = {"format": kind, "format_version": VERSIONS[kind], "about": text}
    # The file is built in memory, since HDF5 does not recover from a write that fails.
    with replacing(path) as draft:
        memory = io.BytesIO()
        xarray.Dataset(attrs=root).to_netcdf(memory, engine="h5netcdf")
        for name, group in groups.items():
            checked = {
                key: {"fletcher32": True}
                for key, variable in group.variables.items()
                if variable.size and variable.dtype.kind in "biuf"
            }
            group.to_netcdf(memory, "a", group=name, engine="h5netcdf", encoding=checked)
        draft.write_bytes(memory.getbuffer())


def read(path: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    import xarray

    if not (isinstance(path, str | os.PathLike) and (file := Path(path).expanduser()).is_file()):
        raise InputError(f"There is no file {path!r}. Name one that post.save or est.save wrote.")

    def group(name: str | None) -> Any:
        return xarray.load_dataset(file.resolve(), engine="h5netcdf", group=name, phony_dims="sort")

    try:
        root = group(None).attrs
        if (kind := str(root.get("format"))) not in VERSIONS:
            raise InputError(
                f"{path} was not written by bayesar's post.save. Open it with the program that "
                "wrote it, such as ArviZ."
            )
        if np.int64(root["format_version"]) > VERSIONS[kind]:
            raise InputError(
                f"{path} has format version {root['format_version']}, from a newer bayesar. This "
                f"one reads up to version {VERSIONS[kind]}: upgrade it."
            )
        about = json.loads(root["about"]) | {"format_version": int(root["format_version"])}
        names = *_GROUPS[kind], "observed_data", "constant_data"
        return about, {name: group(name) for name in names}
    except (InputError, PermissionError):
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise damaged(path, error) from None


def damaged(path: Any, error: Exception) -> InputError:
    return InputError(
        f"{path} is not a whole file from post.save: it is truncated, damaged or of another kind "
        f"({error}). Use another copy, or save the result again."
    )
