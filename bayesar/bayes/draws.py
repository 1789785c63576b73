"""Draws of the Gaussian models, and how labels gather into vectors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesar.linalg import Array


@dataclass(frozen=True)
class Draws:
    """Arrays whose first two axes are the chain and the draw."""

    #: "rho" and "lam", where the model has them, and "sigma".
    scalars: dict[str, Array]
    coefficients: Array
    stats: dict[str, np.ndarray]


def by_variable(labels: Sequence[str]) -> dict[str, tuple[list[str], list[int]]]:
    """For each name before a bracket: the terms within brackets, and where its labels stand."""
    variables: dict[str, tuple[list[str], list[int]]] = {}
    for place, label in enumerate(labels):
        name, bracket, rest = label.partition("[")
        terms, places = variables.setdefault(name, ([], []))
        terms += [rest[:-1]] if bracket else []
        places.append(place)
    return variables
