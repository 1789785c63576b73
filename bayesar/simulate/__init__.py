"""Networks and data with a known truth, and Monte Carlo studies of the estimators on them.

The names here are public, and the modules are private.
"""

from bayesar.simulate.designs import data, homophily_data, noisy_data, quantile_data
from bayesar.simulate.monte_carlo import study
from bayesar.simulate.networks import (
    bernoulli,
    blocks,
    lattice,
    nearest_neighbours,
    power_law,
    window,
)

__all__ = [
    "bernoulli",
    "blocks",
    "data",
    "homophily_data",
    "lattice",
    "nearest_neighbours",
    "noisy_data",
    "power_law",
    "quantile_data",
    "study",
    "window",
]
