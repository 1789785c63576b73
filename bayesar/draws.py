"""Draws of parameters, held as a dict with an array for each label such as `rho` or `beta[x]`."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesar.linalg import Array
from bayesar.linalg.parallel import with_progress

Draws = Mapping[str, Array]

_ENTRIES_AT_ONCE = 500_000


def by_label(labels: Sequence[str], vectors: Array) -> dict[str, Array]:
    """Split an array whose last axis runs over the parameters into a dict by label."""
    return dict(zip(labels, np.moveaxis(vectors, -1, 0), strict=True))


def as_vectors(labels: Sequence[str], draws: Draws) -> Array:
    """Stack these parameters along a new last axis. This is the inverse of `by_label`."""
    return np.stack([draws[label] for label in labels], axis=-1)


def by_variable(labels: Sequence[str]) -> dict[str, tuple[list[str], list[int]]]:
    """Group labels such as `beta[x]` by the name before the bracket.

    Each name gets the terms within its brackets, and the positions of its labels.
    """
    variables: dict[str, tuple[list[str], list[int]]] = {}
    for position, label in enumerate(labels):
        name, bracket, rest = label.partition("[")
        terms, positions = variables.setdefault(name, ([], []))
        terms += [rest[:-1]] if bracket else []
        positions.append(position)
    return variables


def as_coordinate(units: pd.Index) -> pd.Index:
    """Return ids that xarray and netCDF can hold. A panel's rows become text like "Ohio, 1970"."""
    if not isinstance(units, pd.MultiIndex):
        return units
    texts = [
        level.astype(str).to_numpy(str)[codes]
        for level, codes in zip(units.levels, units.codes, strict=True)
    ]
    return pd.Index(np.char.add(np.char.add(texts[0], ", "), texts[1]))


def count_of(draws: Draws) -> int:
    return len(next(iter(draws.values())))


def subset(draws: Draws, which: Array | slice) -> dict[str, Array]:
    return {label: values[which] for label, values in draws.items()}


def thinned(draws: Draws, most: int) -> dict[str, Array]:
    """Keep at most this many draws, evenly spaced."""
    size = count_of(draws)
    return subset(draws, np.arange(min(most, size)) * size // min(most, size))


def typical_draw(draws: Draws) -> dict[str, Array]:
    """Keep the draw that is nearest to the parameters' medians.

    Where parameters are correlated, their medians together may be an unlikely point.
    """
    rows = np.array(list(draws.values()))
    gaps = (rows.T - np.median(rows, axis=1)) / (rows.std(axis=1) + 1e-300)
    return subset(draws, np.sum(gaps**2, axis=1).argmin(keepdims=True))


def has_heavy_tail(values: Array) -> bool:
    """Whether, in some row of draws, one draw gives over a quarter of the variance."""
    with np.errstate(all="ignore"):
        squares = (values - np.median(values, axis=1, keepdims=True)) ** 2
        is_tame = np.isfinite(totals := squares.sum(axis=1)) & (squares.max(axis=1) <= totals / 4)
    return values.shape[1] >= 200 and not is_tame.all()


def in_blocks(draws: Draws, rows: int, task: str) -> Iterator[dict[str, Array]]:
    """Yield so few draws at a time that an array with `rows` rows and a column a draw is small."""
    width = max(4, _ENTRIES_AT_ONCE // rows)
    for start in with_progress(range(0, count_of(draws), width), task):
        yield subset(draws, slice(start, start + width))
