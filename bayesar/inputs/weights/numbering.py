"""Ids that may be row numbers, and so can be matched to the data in more than one way.

Many tools number the units 0 to n - 1 in the order of the rows they were given. If the data's index
holds those numbers in another order, an id may be a label of the index or the position of a row. A
list of links that names neither 0 nor n may also count from zero or from one.

The units' places decide between such readings where they can, since neighbours are near each other.
Otherwise the index is used, and a warning says under which reading the regression's residuals are
more spatially autocorrelated.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import warn
from bayesar.inputs.weights.ids import renumbered, rows_of
from bayesar.inputs.weights.places import Places
from bayesar.inputs.weights.reading import Weights
from bayesar.linalg import Array

#: One set of links is clearly shorter than another if its mean length is below this share of it.
_SHORTER = 0.75
#: With fewer units, links can be as long as those between random pairs on a correct map.
_FEWEST_UNITS = 30


@dataclass(frozen=True)
class Evidence:
    """What the data can say about which units are neighbours."""

    places: Places
    #: The outcome and the covariates, of the rows that `observed` marks.
    y: Array
    X: Array
    observed: Array

    @staticmethod
    def of(places: Places, y: Array, X: Array, kept: Array) -> "Evidence":
        """y and X are for the rows that `kept` marks, and y may have NaN."""
        if (known := ~np.isnan(y)).all():
            return Evidence(places, y, X, kept)
        observed = kept.copy()
        observed[kept] = known
        return Evidence(places, y[known], X[known], observed)


@dataclass(frozen=True)
class Numbering:
    """One way to read the ids of the weights."""

    #: The words that complete "the ids are ...".
    meaning: str
    #: For each id, the row of the data that it then stands for.
    rows: Array
    #: How the user can say that this is meant.
    how_to_say: str


def checked_numbering(
    weights: Weights, name: str, index: pd.Index, rows: Array, evidence: Evidence
) -> tuple[Array, list[str]]:
    """The row for each unit of the weights, and notes on any choice between readings.

    `rows` is the usual match: to the data's index, or by position for weights with no ids.
    """
    first, *rest = _readings(weights, index, rows)
    if not weights.from_map and all(np.array_equal(first.rows, other.rows) for other in rest):
        return rows, []  # The usual case, which needs no copies of the matrix.
    n, (readings, matrices) = len(index), _distinct_readings(weights, index, rows)
    if len(readings) == 1 and not weights.from_map:
        return rows, []

    points = _points(evidence.places)
    nearest = None if points is None else _nearest_on_map(matrices, points)
    if len(readings) == 1:
        distant = points is not None and n >= _FEWEST_UNITS and _unrelated(matrices[0], points)
        return rows, _warned(_far_apart(name)) if distant else []
    if weights.ids is None:
        return rows, _doubt_of_position(name, readings, matrices, nearest, evidence)
    if nearest is not None:
        chosen = readings[nearest]
        return chosen.rows, [
            f"The ids of {name} were taken as {chosen.meaning}. They could be read in another way, "
            f"but the {'coordinates show' if evidence.places.columns else 'geometry shows'} that "
            "this one links units that are near each other."
        ]
    ways = " ".join(f"If they are {r.meaning}, {r.how_to_say}." for r in readings)
    others = " or ".join(reading.meaning for reading in readings[1:])
    return rows, _warned(
        f"The ids of {name} were taken as {readings[0].meaning}, but they may be {others}, which "
        f"gives other neighbours. {_what_the_data_favour(readings, matrices, evidence)} {ways}"
    )


def doubt_of_stated_ids(
    weights: Weights, name: str, units: pd.Index, rows: Array, places: Places
) -> list[str]:
    """Ids that the user has named are always used. Warn if the places show them to be wrong."""
    readings, matrices = _distinct_readings(weights, units, rows)
    if len(readings) == 1 or (points := _points(places)) is None:
        return []
    nearest = _nearest_on_map(matrices, points)
    if not nearest:
        return []
    return _warned(
        f"{name} was matched to the data by its ids, but it links far nearer units if those are "
        f"read as {readings[nearest].meaning}. If {name} is meant to link nearby units, mend the "
        "column of ids, or leave out ids= so that the places decide."
    )


def _distinct_readings(
    weights: Weights, index: pd.Index, rows: Array
) -> tuple[list[Numbering], list[sparse.csr_array]]:
    """The readings that give different matrices, with the absolute weights of each."""
    readings = []
    matrices: list[sparse.csr_array] = []
    for reading in _readings(weights, index, rows):
        matrix = renumbered(abs(weights.matrix), reading.rows, len(index))
        if all((matrix != other).nnz for other in matrices):
            readings.append(reading)
            matrices.append(matrix)
    return readings, matrices


def _readings(weights: Weights, index: pd.Index, rows: Array) -> list[Numbering]:
    """Every reading that fits, with the usual one first."""
    n, ids = len(index), weights.ids
    by_label = "pass data.rename_axis('unit') with ids='unit'"
    by_position = "pass data.reset_index(drop=True)"
    from_zero = _rows_of_numbers(index, 0)
    if ids is None:
        usual = Numbering("in the order of the data's rows", rows, by_position)
        if from_zero is None:
            return [usual]
        return [usual, Numbering("in the order of the index", from_zero, "pass data.sort_index()")]

    readings = [Numbering("labels of the data's index", rows, by_label)]
    if weights.ids_are_labels:
        return readings
    if from_zero is not None:
        numbers = np.argsort(from_zero)[rows]
        # Row numbers come in order. Ids in any other order were copied from an index.
        in_order = bool((np.diff(numbers) > 0).all())
        copied = not in_order and ((np.diff(rows) > 0).all() or _is_numbered_map(weights))
        if not copied:
            readings.append(Numbering("positions of the rows", numbers, by_position))
        if numbers.min() > 0:
            say = "pass data.assign(unit={}) with ids='unit'".format
            readings += [
                Numbering("row numbers counted from one", numbers - 1, say(f"range(1, {n + 1})")),
                Numbering("the index plus one", from_zero[numbers - 1], say("data.index + 1")),
            ]
    elif len(ids) < n and (from_one := _rows_of_numbers(index, 1)) is not None:
        numbers = np.argsort(from_one)[rows] + 1
        if numbers.max() < n:
            how = "pass data.assign(unit=data.index - 1) with ids='unit'"
            readings.append(Numbering("numbers counted from zero", from_one[numbers], how))
    return readings


def _is_numbered_map(weights: Weights) -> bool:
    """Whether these are libpysal's own integer ids, which keep the order of the frame's rows."""
    return weights.from_map and weights.ids is not None and weights.ids.dtype.kind in "iu"


def _rows_of_numbers(index: pd.Index, first: int) -> Array | None:
    """The rows that have the labels first, first + 1 and so on; None if the index has others."""
    if not index.is_unique or rows_of(pd.RangeIndex(first, first + 1), index)[0] < 0:
        return None
    rows = rows_of(pd.RangeIndex(first, first + len(index)), index)
    return rows if rows.min() >= 0 else None


def _warned(message: str) -> list[str]:
    warn(message)
    return [message]


def _far_apart(name: str) -> str:
    return (
        f"The units that {name} links are about as far apart as units picked at random. If {name} "
        "is meant to link nearby units, the rows have been reordered since it was built: build it "
        f"again. Name the column that holds the ids of {name} with ids= to settle the match."
    )


def _doubt_of_position(
    name: str,
    readings: list[Numbering],
    matrices: list[sparse.csr_array],
    nearest: int | None,
    evidence: Evidence,
) -> list[str]:
    """A matrix is always matched by position. Warn if it plainly dates from before a sort."""
    if nearest is None:
        (_, by_position), (_, by_index) = (_moran(W, evidence) for W in matrices)
        if by_index < max(4, 2 * abs(by_position)):
            return []
    elif nearest == 0:
        return []
    sign = "the residuals are far more alike" if nearest is None else "units are far nearer"
    return _warned(
        f"{name} has no ids, so it was matched to the data's rows by position. But the rows seem "
        f"to have been sorted since it was built: {sign} among neighbours if it follows the "
        f"index. If so, {readings[1].how_to_say}. If not, {readings[0].how_to_say}."
    )


def _points(places: Places) -> Array | None:
    return None if (points := places.points()) is None else points.cartesian


def _mean_length(pairs: tuple[Array, Array], points: Array) -> float:
    lengths = np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1)
    return float(lengths[known].mean()) if (known := np.isfinite(lengths)).any() else np.nan


def _length_at_random(points: Array) -> float:
    i, j = np.random.default_rng(0).integers(len(points), size=(2, 20_000))
    return _mean_length((i[i != j], j[i != j]), points)


def _unrelated(W: sparse.csr_array, points: Array) -> bool:
    """Whether links, each counted by its weight, are nearly as long as those of random pairs."""
    links = W.tocoo()
    lengths = np.linalg.norm(points[links.row] - points[links.col], axis=1)
    known = np.isfinite(lengths)
    if not known.any() or W.nnz > len(points) ** 2 / 4:  # Dense links must reach distant units.
        return False
    return np.average(lengths[known], weights=links.data[known]) > 0.8 * _length_at_random(points)


def _nearest_on_map(matrices: list[sparse.csr_array], points: Array) -> int | None:
    """The reading whose links are clearly the shortest, or None if no reading's are.

    Two readings are compared on the links where they differ, which may be only a few.
    """
    at_random = _length_at_random(points)

    def beats(own: sparse.csr_array, other: sparse.csr_array) -> bool:
        ours, theirs = (_mean_length(more.nonzero(), points) for more in (own > other, other > own))
        return ours < _SHORTER * theirs and ours < _SHORTER * at_random

    # Where most pairs are linked, readings differ in their weights and not in their links.
    patterns = [W if W.nnz > len(points) ** 2 / 4 else W.sign() for W in matrices]
    for k, own in enumerate(patterns):
        if all(beats(own, other) for other in patterns if other is not own):
            return k
    return None


def _moran(W: sparse.csr_array, evidence: Evidence) -> tuple[float, float]:
    """Moran's I of the least-squares residuals, and roughly how many standard errors it is."""
    W = W[evidence.observed][:, evidence.observed]
    if W.nnz == 0:
        return 0.0, 0.0
    y, X = evidence.y, evidence.X
    columns = np.column_stack([np.ones(len(y)), X / np.abs(X).max(axis=0, initial=1e-300)])
    residuals = y - columns @ np.linalg.lstsq(columns, y)[0]
    if not residuals.any():
        return 0.0, 0.0
    residuals /= np.abs(residuals).max()
    ratio = len(y) * (residuals @ (W @ residuals)) / (residuals @ residuals)
    return ratio / W.sum(), ratio / np.sqrt(((W + W.T) ** 2).sum() / 2)


def _what_the_data_favour(
    readings: list[Numbering], matrices: list[sparse.csr_array], evidence: Evidence
) -> str:
    if not evidence.observed.any():
        return "With no outcomes, the data cannot tell which is meant."
    moran, scores = np.array([_moran(W, evidence) for W in matrices]).T
    steps = np.diff(evidence.y)
    if (steps >= 0).all() or (steps <= 0).all():
        # Rows sorted by the outcome look autocorrelated by position, whatever the truth.
        if scores[0] < 3:
            return "The rows are sorted by the outcome, so the data cannot tell which is meant."
        return f"The data favour {readings[0].meaning}: Moran's I is then {moran[0]:.2f}."
    best, second = np.argsort(-np.abs(scores))[:2]
    figures = f"is {moran[best]:.2f} for {readings[best].meaning}, and {moran[second]:.2f} for "
    figures = f"Moran's I of the least-squares residuals {figures}{readings[second].meaning}."
    if abs(scores[best]) < max(2, abs(scores[second]) + 1):
        return f"The data favour neither reading clearly: {figures}"
    return f"The data favour {readings[best].meaning}: {figures}"
