"""Draws as xarray objects, laid out as ArviZ has them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesar.draws import as_coordinate, by_variable
from bayesar.linalg import Array


def of_draws(values: Mapping[str, Array], **attrs: Any) -> Any:
    """Return a Dataset of arrays (chain, draw), in which labels with brackets make vectors."""
    import xarray

    arrays, variables = list(values.values()), dict[str, Any]()
    coords: dict[str, Any] = dict(
        zip(("chain", "draw"), map(np.arange, arrays[0].shape), strict=True)
    )
    for name, (terms, places) in by_variable(list(values)).items():
        stacked = np.stack([arrays[place] for place in places], axis=-1)
        if terms:
            coords[f"{name}_term"] = terms
            variables[name] = ("chain", "draw", f"{name}_term"), stacked
        else:
            variables[name] = ("chain", "draw"), stacked[..., 0]
    return xarray.Dataset(variables, coords, attrs)


def from_dataset(dataset: Any) -> dict[str, Array]:
    """Invert `of_draws`. The labels' order may differ."""
    values: dict[str, Array] = {}
    for name, array in dataset.items():
        if (axis := f"{name}_term") in array.dims:
            terms, rows = array[axis].to_numpy(), array.transpose(axis, ...).to_numpy()
            values |= {f"{name}[{term}]": row.copy() for term, row in zip(terms, rows, strict=True)}
        else:
            values[name] = array.to_numpy()
    return values


def of_units(array: Array, units: pd.Index) -> Any:
    """Return a DataArray named y, whose axes are the last of (chain, draw, unit)."""
    import xarray

    coords = [*map(np.arange, array.shape[:-1]), as_coordinate(units).to_numpy()]
    dims = ("chain", "draw", "unit")[-array.ndim :]
    return xarray.DataArray(array, dict(zip(dims, coords, strict=True)), dims, name="y")
