"""The two forms in which a file or a table can hold weights: a list of links, or a matrix."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Links:
    """One entry for each link. A link from a unit to itself, of weight zero, names an island."""

    focal: np.ndarray
    neighbor: np.ndarray
    weight: np.ndarray
    #: Every unit, where the format lists them.
    units: pd.Index | None = None
    #: The number of units, where a header gives it.
    declared: int | None = None
    notes: list[str] = field(default_factory=list)
    #: The data's column of ids, where a header names it.
    id_column: str | None = None


@dataclass(frozen=True)
class Matrix:
    """A dense or sparse matrix, not yet checked, with the ids of its rows if it has any."""

    values: Any
    ids: pd.Index | None = None
    id_column: str | None = None
    #: True if the ids are 1 to n as R writes them for any matrix, so they may be only row numbers.
    default_labels: bool = False


def id_column_named(word: str) -> str | None:
    """The name that a header gives. Programs write "Unknown" when they have none."""
    return None if word.strip().lower() in ("", "unknown") else word.strip()
