"""A saved posterior: netCDF groups as ArviZ lays them out, and JSON in the root's attributes."""

import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayesar.analysis.atomic import replacing
from bayesar.errors import InputError

FORMAT, VERSION = "bayesar posterior", 2
_GROUPS = ("posterior", "sample_stats", "observed_data", "constant_data")


def write(path: Any, about: Mapping[str, Any], groups: Mapping[str, Any]) -> None:
    """Write the file. `groups` are xarray Datasets, and `about` is kept as JSON."""
    import xarray

    root = {"format": FORMAT, "format_version": VERSION, "about": json.dumps(about)}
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
        raise InputError(f"There is no file {path!r}. Name one that post.save wrote.")

    def group(name: str | None) -> Any:
        return xarray.load_dataset(file.resolve(), engine="h5netcdf", group=name, phony_dims="sort")

    try:
        root = group(None).attrs
        if str(root.get("format")) != FORMAT:
            raise InputError(
                f"{path} was not written by bayesar's post.save. Open it with the program that "
                "wrote it, such as ArviZ."
            )
        if np.int64(root["format_version"]) > VERSION:
            raise InputError(
                f"{path} has format version {root['format_version']}, from a newer bayesar. This "
                f"one reads up to version {VERSION}: upgrade it."
            )
        about = json.loads(root["about"]) | {"format_version": int(root["format_version"])}
        return about, {name: group(name) for name in _GROUPS}
    except (InputError, PermissionError):
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise damaged(path, error) from None


def damaged(path: Any, error: Exception) -> InputError:
    return InputError(
        f"{path} is not a whole file from post.save: it is truncated, damaged or of another kind "
        f"({error}). Use another copy, or save the posterior again."
    )
