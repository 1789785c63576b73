"""What either sampler returns."""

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


def coordinates(labels: Sequence[str]) -> dict[str, list[str]]:
    """The terms of the vectors "beta" and "gamma", for those that have any."""
    terms: dict[str, list[str]] = {}
    for label in labels:
        vector, _, rest = label.partition("[")
        terms.setdefault(vector, []).append(rest[:-1])
    return terms
