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
    """Load crime in 49 neighbourhoods of Columbus, Ohio (Anselin, 1988).

    Returns
    -------
    data : DataFrame
        CRIME is burglaries and vehicle thefts per thousand households. INC is household income and
        HOVAL is house value, in thousands of dollars. CP is 1 in the city's core. The usual formula
        is `CRIME ~ INC + HOVAL`.
    W : libpysal.graph.Graph
        The row-standardised weights, whose ids are the index of `data`.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> data.shape, W.n
    ((49, 4), 49)
    """
    return _load("columbus")


def boston() -> tuple[pd.DataFrame, Any]:
    """Load house values in 506 census tracts of Boston.

    The data are from Harrison and Rubinfeld (1978), as corrected by Gilley and Pace (1996).

    Returns
    -------
    data : DataFrame
        The outcome is log_value. The covariates are CRIM, ZN, INDUS, CHAS, NOX2, RM2, AGE, log_DIS,
        log_RAD, TAX, PTRATIO and log_LSTAT. A name that ends in 2 is a square.
    W : libpysal.graph.Graph
        The row-standardised weights, whose ids are the index of `data`.
    """
    return _load("boston")


def elect80() -> tuple[pd.DataFrame, Any]:
    """Load turnout in the 1980 election in 3,107 US counties (Pace and Barry, 1997).

    Four of the counties have no neighbours.

    Returns
    -------
    data : DataFrame
        Its columns are those of `log_turnout ~ log_college + log_homeownership + log_income`.
    W : libpysal.graph.Graph
        The row-standardised weights, whose ids are the index of `data`.
    """
    return _load("elect80")


def sids() -> tuple[pd.DataFrame, Any]:
    """Load sudden infant deaths in the 100 counties of North Carolina (Cressie and Read, 1985).

    Returns
    -------
    data : DataFrame
        SID74, BIR74 and NWBIR74 count the deaths, the births and the non-white births of 1974-78,
        and the columns that end in 79 count those of 1979-84. county is the name, and lon and lat
        are the location. For a Poisson model, add the log of the births as the offset's column.
    W : libpysal.graph.Graph
        The row-standardised weights, whose ids are the index of `data`.
    """
    return _load("sids")


def us_income() -> tuple[pd.DataFrame, Any]:
    """Load a panel of income in 48 US states from 1929 to 2009 (Bureau of Economic Analysis).

    Returns
    -------
    data : DataFrame
        A row for each state and year, with the columns state, year and income, which is per head
        and in current dollars.
    W : libpysal.graph.Graph
        The row-standardised weights among states that touch. Its ids are their names, so give a
        model `ids="state"`.
    """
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
