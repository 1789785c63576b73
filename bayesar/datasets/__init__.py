"""Example data. The README beside them has their sources.

Each function returns a DataFrame and a row-standardised libpysal Graph. Its ids are the frame's
index, or in a panel its units, so the two stay matched if the rows are sorted.
"""

from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

__all__ = ["boston", "columbus", "elect80", "sids", "us_income"]


def columbus() -> tuple[pd.DataFrame, Any]:
    """Crime in 49 neighbourhoods of Columbus, Ohio (Anselin, 1988): CRIME ~ INC + HOVAL."""
    return _load("columbus")


def boston() -> tuple[pd.DataFrame, Any]:
    """House values in 506 Boston tracts (Harrison and Rubinfeld, 1978; corrected by Gilley and
    Pace, 1996). The outcome is log_value."""
    return _load("boston")


def elect80() -> tuple[pd.DataFrame, Any]:
    """Turnout in 3,107 US counties in 1980 (Pace and Barry, 1997), four of them islands:
    log_turnout ~ log_college + log_homeownership + log_income."""
    return _load("elect80")


def sids() -> tuple[pd.DataFrame, Any]:
    """Sudden infant deaths in the 100 counties of North Carolina (Cressie and Read, 1985).

    SID74, BIR74 and NWBIR74 count the deaths, the births and the non-white births of 1974-78, and
    the columns that end in 79 count those of 1979-84. lon and lat locate each county.
    """
    return _load("sids")


def us_income() -> tuple[pd.DataFrame, Any]:
    """Income per head, in current dollars, in 48 US states from 1929 to 2009 (Bureau of Economic
    Analysis). It is a panel, with the columns state, year and income."""
    from libpysal.graph import Graph

    links = _read("us_income_edges")
    graph = Graph.from_arrays(
        links.focal.to_numpy(), links.neighbor.to_numpy(), np.ones(len(links))
    )
    return _read("us_income"), graph.transform("R")


def _read(stem: str) -> pd.DataFrame:
    with (files(__package__) / f"{stem}.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip")


def _load(name: str) -> tuple[pd.DataFrame, Any]:
    from libpysal.graph import Graph

    data, links = _read(name).drop(columns="id"), _read(f"{name}_edges") - 1
    links["weight"] = 1 / links.groupby("focal").neighbor.transform("size")
    # A Graph marks an island by a link to itself of weight zero.
    islands = np.setdiff1d(data.index, links.focal)
    loops = pd.DataFrame({"focal": islands, "neighbor": islands, "weight": 0.0})
    links = pd.concat([links, loops]).set_index(["focal", "neighbor"]).sort_index()
    graph = Graph(links.weight, transformation="R", is_sorted=True)
    graph.ids_are_labels = True  # Otherwise the ids 0 to n - 1 could be the positions of the rows.
    return data, graph
