"""Queen and rook contiguity between polygons whose borders need not match exactly.

Queen neighbours come within the snapping distance of each other. Rook neighbours do so along a
stretch of border, and not only at a point. Candidate pairs come from an STRtree of bounding boxes.
"""

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from bayesar.errors import listing, warn
from bayesar.inputs.limits import require_room_for_links
from bayesar.linalg import Array

# These three are shares of the width of a small unit: the square root of the lowest decile of area.
_SNAP = 1e-4
_WIDEST_SLIVER = 2e-2
_SHORTEST_BORDER = 1e-2
#: Slivers or overlaps give a warning, and not just a note, when they affect this share of links.
_MANY = 0.02


def contiguity(
    shapes: Array, units: pd.Index, rook: bool, snap: float | None
) -> tuple[sparse.csr_array, list[str]]:
    """0/1 links, and notes on the map's flaws. `snap` is the user's snapping distance, if any."""
    n, rule = len(shapes), "rook" if rook else "queen"
    shapes = shapely.force_2d(shapes)
    drawn, invalid = shapes.copy(), ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid])
    width = float(np.sqrt(np.quantile(shapely.area(shapes), 0.1)))
    rounding = 8 * np.spacing(np.abs(shapely.total_bounds(shapes)).max())
    tolerance = max(_SNAP * width if snap is None else snap, rounding)
    sliver = max(_WIDEST_SLIVER * width, tolerance)

    corners, edges, facing = _exactly_shared(drawn, (100 * rounding, tolerance))
    i, j = _candidates(shapes, sliver)
    exact = np.isin(i * n + j, corners)
    touching = exact.copy()
    touching[~exact] = shapely.dwithin(shapes[i[~exact]], shapes[j[~exact]], tolerance)
    shortest = max(5 * tolerance, _SHORTEST_BORDER * width)
    if snap is None:  # A very short border between two other polygons is no error of rounding.
        parted = touching & ~exact & np.isin(i * n + j, facing)
        touching[parted] = _run_alongside(shapes, i[parted], j[parted], tolerance, shortest)
    linked = touching.copy()
    if rook:
        exact = np.isin(i * n + j, edges)
        rest = touching & ~exact
        linked[rest] = _run_alongside(shapes, i[rest], j[rest], tolerance, shortest)

    notes = []
    if snapped := int((linked & ~exact).sum()):
        notes.append(
            f"{snapped:,} pairs of neighbours have borders that meet within {tolerance:.2g}, but "
            f"share no {'edge' if rook else 'vertex'} exactly."
        )

    def report(flawed: Array, doubtful: Array, flaw: str, way_out: str) -> None:
        if flawed.any():
            examples = listing(zip(units[i[flawed]], units[j[flawed]], strict=True), 3)
            notes.append(f"{flawed.sum():,} pairs of polygons {flaw}: {examples}.")
            if snap is None and doubtful.sum() > _MANY * linked.sum():
                warn(f"{notes[-1]} {way_out}")

    gaps, overlaps, nested = np.zeros((3, len(i)), dtype=bool)
    overlaps[touching] = _overlap(shapes, i[touching], j[touching], tolerance)
    first, second = shapes[i[overlaps]], shapes[j[overlaps]]
    nested[overlaps] = shapely.covers(first, second) | shapely.covers(second, first)
    linked |= nested  # A polygon inside another may have no border near the other's.
    gaps[~linked] = _run_alongside(shapes, i[~linked], j[~linked], sliver, 20 * sliver)
    report(
        gaps,
        gaps,
        f"are parted only by a sliver less than {sliver:.2g} wide, and are not neighbours",
        f"To link them, give a snapping distance, like '{rule}:{sliver:.2g}'. To keep them apart, "
        f"write '{rule}:0'.",
    )
    report(
        overlaps,
        nested | (overlaps & ~exact),
        "overlap",
        "Look for repeated or nested units. If the borders are only imprecise, give a snapping "
        f"distance as wide as the overlaps, like '{rule}:{sliver:.2g}'.",
    )
    i, j = i[linked], j[linked]
    return sparse.csr_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])), (n, n)), notes


def _candidates(shapes: Array, margin: float) -> tuple[Array, Array]:
    """The pairs i < j whose bounding boxes are within the margin of each other."""
    boxes = shapely.box(*(shapely.bounds(shapes) + margin * np.array([-1, -1, 1, 1])).T)
    tree, step = shapely.STRtree(shapes), max(len(shapes) // 200, 1)
    expected = step * tree.query(boxes[::step]).shape[1]
    require_room_for_links(expected, "The polygons' bounding boxes meet in about")
    i, j = tree.query(boxes).astype(np.int64)
    return i[i < j], j[i < j]


def _exactly_shared(shapes: Array, short: tuple[float, float]) -> tuple[Array, Array, Array]:
    """Three sets of pairs, each pair coded as i * n + j: those that share a vertex, those that
    share an edge, and those at the two ends of a shared edge whose length is in the range `short`.

    On a clean map this settles nearly every pair, far faster than comparing the shapes does.
    """
    n = len(shapes)
    parts, unit_of_part = shapely.get_parts(shapes, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    unit = unit_of_part[part_of_ring[ring]]
    vertex = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)[1].astype(np.int64)
    start, end = vertex[:-1], vertex[1:]
    is_edge = (ring[:-1] == ring[1:]) & (start != end)
    ends = np.minimum(start, end) * len(vertex) + np.maximum(start, end)
    edge = np.unique(ends[is_edge], return_inverse=True)[1]

    def incidence(owner: Array, item: Array) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(item)), (owner, item)), (n, len(vertex)))

    def coded(pairs: sparse.csr_array) -> Array:
        i, j = pairs.nonzero()
        return i.astype(np.int64) * n + j

    vertices, edges = incidence(unit, vertex), incidence(unit[:-1][is_edge], edge)
    lengths = np.linalg.norm(np.diff(xy, axis=0)[is_edge], axis=1)
    tiny = (np.bincount(edge)[edge] > 1) & (lengths > short[0]) & (lengths <= short[1])
    facing = vertices[:, start[is_edge][tiny]] @ vertices[:, end[is_edge][tiny]].T
    return coded(vertices @ vertices.T), coded(edges @ edges.T), coded(facing + facing.T)


def _common_box(shapes: Array, i: Array, j: Array) -> Array:
    """The width and height of the part that two bounding boxes share; negative for a gap."""
    bounds = shapely.bounds(shapes)
    return np.minimum(bounds[i, 2:], bounds[j, 2:]) - np.maximum(bounds[i, :2], bounds[j, :2])


def _run_alongside(shapes: Array, i: Array, j: Array, gap: float, length: float) -> Array:
    """Whether each polygon's border stays within `gap` of the other for more than `length`."""
    result = (_common_box(shapes, i, j) + 2 * gap).sum(axis=1) > length
    result[result] = shapely.dwithin(shapes[i[result]], shapes[j[result]], gap)
    grown = _buffered(shapes, np.r_[i[result], j[result]], gap)
    for own, other in ((i, j), (j, i)):  # Both ways, so that the order of the rows is irrelevant.
        near = shapely.intersection(shapely.boundary(shapes[own[result]]), grown[other[result]])
        result[result] = shapely.length(near) > length
    return result


def _overlap(shapes: Array, i: Array, j: Array, tolerance: float) -> Array:
    """Whether two polygons overlap by more than the tolerance."""
    result = _common_box(shapes, i, j).min(axis=1) > tolerance
    shrunk = _buffered(shapes, np.r_[i[result], j[result]], -tolerance / 2)
    shapely.prepare(shrunk)
    result[result] = shapely.intersects(shrunk[i[result]], shrunk[j[result]])
    return result


def _buffered(shapes: Array, wanted: Array, distance: float) -> Array:
    """The wanted shapes grown by a distance, in their positions. The others are None."""
    result, wanted = np.full(len(shapes), None), np.unique(wanted)
    result[wanted] = shapely.buffer(shapes[wanted], distance, quad_segs=2)
    return result
