"""Neighbours by distance: the k nearest, or all within a band. Both use a KD-tree.

Neither depends on the order of the rows. Distances that differ only by rounding count as equal.
"""

from itertools import chain

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bayesar.errors import InputError
from bayesar.inputs.limits import require_room_for_links
from bayesar.inputs.weights.places import EARTH_RADIUS
from bayesar.linalg import Array


def nearest_neighbours(points: Array, k: int) -> tuple[sparse.csr_array, list[str]]:
    """Weights of one for each unit's k nearest, and notes on any ties.

    Units that tie for the last places share those places' weight equally, so every row sums to k.
    That is the average over all the ways of breaking the tie.
    """
    n, subject = len(points), f"'knn:{k}' makes"
    require_room_for_links(n * k, subject)
    sites, site_of, occupants = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    tree, m = KDTree(sites), len(sites)

    # The distance from each site at which k other units have been reached.
    distances, nearest = tree.query(sites, list(range(1, min(k + 1, m) + 1)))
    reach = distances[np.arange(m), (np.cumsum(occupants[nearest], axis=1) > k).argmax(axis=1)]
    slack = _rounding(points, reach)
    found = tree.query_ball_point(sites, reach + slack)
    i = np.repeat(np.arange(m), list(map(len, found)))
    j = np.fromiter(chain.from_iterable(found), int, len(i))

    others = occupants[j] - (i == j)
    require_room_for_links(int(occupants[i] @ others), f"With its ties, {subject}")
    tied = np.linalg.norm(sites[i] - sites[j], axis=1) >= (reach - slack)[i]
    share = (k - np.bincount(i, others * ~tied, m)) / np.bincount(i, others * tied, m)
    between_sites = sparse.csr_array((np.where(tied, share[i], 1.0), (i, j)), shape=(m, m))
    W = between_sites[site_of.ravel()][:, site_of.ravel()]
    W = sparse.csr_array(W - sparse.diags_array(W.diagonal()))

    notes = []
    if m < n:
        notes.append(
            f"{occupants[occupants > 1].sum():,} units share their place with another, and at "
            f"most {occupants.max():,} are at one place."
        )
    if with_ties := occupants[share < 1].sum():
        notes.append(
            f"For {with_ties:,} of the units, several neighbours tie for the last of the {k} "
            "places, and share its weight equally."
        )
    return W, notes


def distance_band(points: Array, distance: float, geographic: bool) -> sparse.csr_array:
    """0/1 links between the units that are at most `distance` apart."""
    n, tree = len(points), KDTree(points)
    radius = distance
    if geographic:  # The chord under a great-circle arc of that length.
        radius = 2 * EARTH_RADIUS * np.sin(min(distance / (2 * EARTH_RADIUS), np.pi / 2))
    radius += float(_rounding(points, radius))
    count = int(tree.count_neighbors(tree, radius)) - n
    if count == n * (n - 1):
        raise InputError(
            f"A band of {distance:g} links every unit to every other, so the spatial parameter is "
            "not identified. Use a shorter distance. If the coordinates are degrees, name them "
            "with lonlat= or give the geometry its CRS, and the distance will be in metres."
        )
    require_room_for_links(count, f"A band of {distance:g} makes")
    i, j = tree.query_pairs(radius, output_type="ndarray").T
    return sparse.csr_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])), shape=(n, n))


def least_band(points: Array, geographic: bool) -> float:
    """The least distance within which every unit has a neighbour."""
    sites, occupants = np.unique(points, axis=0, return_counts=True)
    alone = sites[occupants == 1]
    longest = KDTree(sites).query(alone, [2])[0].max() if len(alone) else 0.0
    if geographic:
        longest = 2 * EARTH_RADIUS * np.arcsin(min(longest / (2 * EARTH_RADIUS), 1))
    return float(longest)


def _rounding(points: Array, distance: Array | float) -> Array:
    """How far two equal distances may differ, given the rounding of the coordinates."""
    return 1e-9 * distance + 32 * np.spacing(np.abs(points).max())
