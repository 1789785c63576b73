"""Every accepted kind of W, as one canonical sparse matrix and the ids that came with it."""

import os
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, listing, warn
from bayesar.inputs.limits import require_within
from bayesar.inputs.tables.delimited import text_of
from bayesar.inputs.weights.contents import Links, Matrix
from bayesar.inputs.weights.files import is_made_from_a_map, read_weights_file
from bayesar.inputs.weights.frames import weights_in_frame
from bayesar.inputs.weights.geoda import gwt_links
from bayesar.inputs.weights.ids import canonical, rows_of
from bayesar.inputs.weights.rules import is_rule
from bayesar.linalg.spectrum import row_of_each_link


@dataclass(frozen=True)
class Weights:
    """A checked matrix, with all that its source says about which units its rows stand for."""

    matrix: sparse.csr_array
    ids: pd.Index | None = None
    #: False for a bare list of links, which has no way to name an island.
    names_every_unit: bool = True
    #: How many units a file's header claims.
    declared: int | None = None
    notes: list[str] = field(default_factory=list)
    #: For weights from a file: its name, and the column of ids that its header names.
    file: str | None = None
    id_column: str | None = None
    #: True once the column that the header names is known to agree with the data's index.
    index_confirmed: bool = False
    #: True if the ids are 1 to n as R writes them for any matrix, so they may be only row numbers.
    default_labels: bool = False
    #: True for sources that nearly always link nearby units: libpysal, GeoDa and ArcGIS.
    from_map: bool = False
    #: True for the example data's weights, whose ids are known to be labels and not positions.
    ids_are_labels: bool = False


def read_gwt(path: str | os.PathLike, values: str = "links") -> Weights:
    """Read spatial weights from a GWT file, GeoDa's format with a line for each link.

    Parameters
    ----------
    path : str or Path
        The file to read.
    values : str
        What to do with the file's third column. "links" ignores it and gives 0/1 links, "weights"
        takes it as the weights, and "inverse" takes it as distances and uses their inverses.

    Returns
    -------
    Weights
        The matrix with its units' ids, to pass to a model as `W`.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_gwt takes the path of a file, not a {type(path).__name__}.")
    file = Path(path)
    links = gwt_links(text_of(file, "weights file"), file.name, values)
    return replace(_from_links(links, "W", file.name), from_map=True)


def read_weights(W: Any, name: str = "W") -> Weights:
    """A checked copy of W. `name` is what error messages call it."""
    library = {cls.__module__.split(".")[0] for cls in type(W).__mro__}
    if isinstance(W, Weights):
        return W
    if is_rule(W):
        raise InputError(
            f"The weights {W!r} need a model's table. Pass a matrix, such as `model.W`."
        )
    if isinstance(W, str | os.PathLike):
        weights = _from_contents(read_weights_file(Path(W)), name, Path(W).name)
        return replace(weights, from_map=is_made_from_a_map(Path(W)))
    if isinstance(W, pd.Series) and W.index.nlevels == 2:  # As a libpysal Graph's adjacency is.
        W = W.rename("weight").rename_axis(["focal", "neighbor"]).reset_index()
    if isinstance(W, pd.DataFrame):
        return _from_contents(weights_in_frame(W, f"the data frame {name}"), name)
    if "libpysal" in library:
        matrix, ids = _from_libpysal(W)
    elif "networkx" in library:
        matrix, ids = _from_networkx(W, name)
    else:
        matrix, ids = W, None
    return Weights(
        _checked(matrix, ids, name),
        ids,
        from_map="libpysal" in library,
        ids_are_labels=getattr(W, "ids_are_labels", False),
    )


def matrix_as_given(W: Any, name: str = "W") -> sparse.csr_array:
    """W for a model with no table to match it to: units are in W's order, or sorted by id."""
    weights = read_weights(W, name)
    if weights.declared not in (None, weights.matrix.shape[0]):
        raise InputError(
            f"{name} declares {weights.declared:,} units and names {weights.matrix.shape[0]:,}, so "
            "the islands' places are unknown. Pass a matrix, such as `model.W`."
        )
    return weights.matrix


def _from_libpysal(W: Any) -> tuple[Any, pd.Index | None]:
    if not hasattr(W, "unique_ids"):
        order = getattr(W, "id_order", None)
        return W.sparse, None if order is None else pd.Index(order, tupleize_cols=False)
    ids, links = W.unique_ids, W.adjacency
    pairs = tuple(
        ids.get_indexer(level)[codes]
        for level, codes in zip(links.index.levels, links.index.codes, strict=True)
    )
    return sparse.coo_array((links.to_numpy(dtype=float), pairs), shape=(len(ids),) * 2), ids


def _from_networkx(W: Any, name: str) -> tuple[Any, pd.Index]:
    import networkx

    # Parallel edges are one link, unless they carry weights to add up.
    if W.is_multigraph() and not networkx.get_edge_attributes(W, "weight"):
        W = networkx.DiGraph(W)
    for focal, neighbor, weight in W.edges(data="weight", default=1):
        if not isinstance(weight, Real):
            raise InputError(
                f"In {name}, the edge from {focal} to {neighbor} has the weight {weight!r}. "
                "Make it a number, or remove the attribute."
            )
    ids = pd.Index(list(W), tupleize_cols=False)
    return networkx.to_scipy_sparse_array(W) if len(W) else np.zeros((0, 0)), ids


def _from_contents(contents: Links | Matrix, name: str, file: str | None = None) -> Weights:
    if isinstance(contents, Links):
        return _from_links(contents, name, file)
    return Weights(
        _checked(contents.values, contents.ids, name),
        contents.ids,
        file=file,
        id_column=contents.id_column,
        default_labels=contents.default_labels,
    )


def _from_links(links: Links, name: str, file: str | None = None) -> Weights:
    # The two columns may write an id in different forms, such as 7 and 7.0.
    codes, named = pd.factorize(links.neighbor)
    named = pd.Index(named)
    ids = pd.Index(pd.unique(links.focal)) if links.units is None else links.units
    if links.units is None:
        ids = ids.append(named[rows_of(named, ids) < 0])
        numbers = pd.to_numeric(ids, errors="coerce")
        ids = ids[np.argsort(canonical(ids) if numbers.hasnans else numbers)]
    table = pd.DataFrame({"i": ids.get_indexer(links.focal), "j": rows_of(named, ids)[codes]})
    if (table.j < 0).any():
        raise InputError(
            f"{name} has neighbours with no entry of their own: "
            f"{listing(pd.unique(links.neighbor[table.j < 0]))}. Add them, or remove the links."
        )
    table = table.assign(weight=links.weight).drop_duplicates()
    if (clash := table.duplicated(["i", "j"])).any():
        i, j = table.loc[clash, ["i", "j"]].iloc[0]
        raise InputError(
            f"{name} gives the link from {ids[i]} to {ids[j]} two different weights. Keep one."
        )
    raw = sparse.coo_array((table.weight, (table.i, table.j)), shape=(len(ids),) * 2)
    matrix = _checked(raw, ids, name)
    if matrix.multiply(matrix.T).nnz == 0:
        warn(
            f"No link in {name} has a link back, so it is read as a directed network. If "
            "neighbours are mutual, list each pair in both directions."
        )
    return Weights(
        matrix, ids, links.units is not None, links.declared, links.notes, file, links.id_column
    )


def _checked(raw: Any, ids: pd.Index | None, name: str) -> sparse.csr_array:
    values = raw
    if not sparse.issparse(raw):
        try:
            values = np.asarray(raw)
            values = values if values.dtype.kind == "c" else values.astype(float)
        except (TypeError, ValueError):
            values = np.asarray(None)
    if values.ndim == 0 or values.dtype.kind not in "biuf":
        raise InputError(
            f"{name} cannot be read as a matrix of real weights (it is a {type(raw).__name__}). "
            "Pass a libpysal Graph or W, a SciPy sparse matrix, a NumPy array, a NetworkX graph, "
            "or the path of a weights file."
        )
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise InputError(
            f"{name} must be square, with a row and a column for each unit, but its shape is "
            f"{values.shape}."
        )
    require_within("units", values.shape[0], f"{name} has")
    require_within(
        "links",
        values.nnz if sparse.issparse(values) else int(np.count_nonzero(values)),
        f"{name} has",
    )
    matrix = canonical_matrix(values)
    if getattr(values, "format", None) == "coo" and np.all(values.data == 1):
        matrix.data[:] = 1  # A list of links, in which a repeat counts once.

    def unit(position: Any) -> Any:
        return position if ids is None else ids[position]

    if (bad := np.flatnonzero(~np.isfinite(matrix.data))).size:
        row, column = row_of_each_link(matrix)[bad[0]], matrix.indices[bad[0]]
        raise InputError(
            f"{name} is not finite at row {unit(row)}, column {unit(column)}: it is "
            f"{matrix.data[bad[0]]} ({bad.size:,} such weights in all). Use 0 for no link; an "
            "island's row is all zeros."
        )
    if (loops := np.flatnonzero(matrix.diagonal())).size:
        raise InputError(
            f"{name} has a non-zero diagonal at units {listing(map(unit, loops))}. A unit cannot "
            "be its own neighbour: set the diagonal to zero."
        )
    if matrix.nnz == 0:
        raise InputError(
            f"{name} is all zeros. With no links the spatial parameter is not identified: check "
            "how the weights were built."
        )
    return matrix


def canonical_matrix(values: Any) -> sparse.csr_array:
    """A copy in CSR form: doubles, sorted narrow indices, no duplicates and no stored zeros."""
    matrix = sparse.csr_array(values, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if max(matrix.nnz, matrix.shape[0]) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def rows_sum_to_one(W: sparse.csr_array) -> bool:
    """Whether every row but an island's sums to one, allowing for weights rounded in a file."""
    counts = np.diff(W.indptr)
    slack = np.minimum(5e-4 * counts, 0.02)  # The weights may have only three decimals.
    return bool(np.all((np.abs(W.sum(axis=1) - 1) <= slack) | (counts == 0)))


def row_standardised(W: sparse.csr_array) -> sparse.csr_array:
    sums = np.repeat(W.sum(axis=1), np.diff(W.indptr))
    return sparse.csr_array((W.data / sums, W.indices, W.indptr), shape=W.shape)
