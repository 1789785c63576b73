"""Ids that may be row numbers, and samples that are part of a map."""

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import KNN, Queen

import bayesar as bs
from bayesar.errors import collected_warnings
from bayesar.simulate import lattice
from tests.cases import simulate, standardise

FORMULA = "CRIME ~ INC + HOVAL"
MAP = geopandas.read_file(libpysal.examples.get_path("columbus.shp"))
SORTED = MAP.sort_values("INC")
PLAIN = pd.DataFrame(SORTED.drop(columns="geometry"))


def queen(data):
    return Queen.from_dataframe(data, use_index=False)


BUILDERS = {
    "Queen": queen,
    "KNN": lambda data: KNN.from_array(data.centroid.get_coordinates().to_numpy(), k=4),
    "Graph": lambda data: Graph.build_knn(data.centroid.get_coordinates().to_numpy(), 4),
    "frame": lambda data: pd.DataFrame(queen(data).full()[0]),
}
TRUTH = standardise(queen(SORTED).full()[0])


def dense(weights):
    matrix = weights.to_numpy() if isinstance(weights, pd.DataFrame) else weights.sparse.toarray()
    return standardise(matrix)


def used(data, W, formula=FORMULA, **keywords):
    return bs.SAR(formula, data, W, **keywords).W.toarray()


def edges(links, first=0):
    return pd.DataFrame(np.argwhere(links) + first, columns=["focal", "neighbor"])


@pytest.mark.parametrize("kind", BUILDERS)
@pytest.mark.parametrize("built_from", [SORTED, MAP], ids=["after the sort", "before it"])
def test_geometry_decides_between_labels_and_positions(kind, built_from):
    assert used(SORTED, BUILDERS[kind](built_from)) == pytest.approx(dense(BUILDERS[kind](SORTED)))


def test_sorted_columbus_gives_the_published_rho_and_says_how():
    estimate = bs.SAR(FORMULA, SORTED, queen(SORTED)).estimate()
    assert estimate.params.rho == pytest.approx(0.423, abs=5e-4)
    assert "taken as positions of the rows" in " ".join(repr(estimate.summary()).split())


def test_coordinates_decide_too_and_so_for_m():
    model = bs.SARAR(FORMULA, PLAIN, queen(MAP), M=queen(SORTED), coords=["X", "Y"])
    assert model.W.toarray() == pytest.approx(TRUTH)
    assert model.M.toarray() == pytest.approx(TRUTH)


def test_geometry_decides_when_only_two_rows_are_swapped():
    data = MAP.iloc[[48, *range(1, 48), 0]]
    assert used(data, queen(data)) == pytest.approx(dense(queen(data)))


def test_with_no_places_a_warning_says_what_the_data_favour():
    with pytest.warns(bs.BayesarWarning, match="favour positions of the rows"):
        used(PLAIN, queen(SORTED))
    with pytest.warns(bs.BayesarWarning, match="favour labels of the data's index"):
        assert used(PLAIN, queen(MAP)) == pytest.approx(TRUTH)


def test_rows_sorted_by_the_outcome_do_not_favour_positions():
    data = simulate(standardise(lattice(12).toarray()), 0.6).sort_values("y")
    with pytest.warns(bs.BayesarWarning, match="favour labels"):
        used(data, edges(lattice(12).toarray()), "y ~ x")


def test_saying_which_is_meant_ends_the_warning():
    assert used(PLAIN.reset_index(drop=True), queen(SORTED)) == pytest.approx(TRUTH)
    assert used(PLAIN, queen(SORTED).sparse) == pytest.approx(TRUTH)
    assert used(PLAIN.rename_axis("unit"), queen(MAP), ids="unit") == pytest.approx(TRUTH)
    assert used(PLAIN, Graph.build_contiguity(SORTED, rook=False)) == pytest.approx(TRUTH)


def test_a_matrix_from_before_the_sort_is_used_by_position_with_a_warning():
    with pytest.warns(bs.BayesarWarning, match="sort_index"):
        assert used(SORTED, queen(MAP).sparse) == pytest.approx(dense(queen(MAP)))
    links = lattice(12).toarray()
    with pytest.warns(bs.BayesarWarning, match="sort_index"):
        used(simulate(standardise(links), 0.7).sort_values("x"), links, "y ~ x + z")


def test_an_index_that_was_reset_after_the_sort():
    with pytest.warns(bs.BayesarWarning, match="as far apart as units picked at random"):
        used(SORTED.reset_index(drop=True), queen(MAP))


def test_predictions_and_batches_are_matched_in_the_same_way():
    post = bs.SAR(FORMULA, MAP[:40], "queen").sample(sampler="direct", seed=0)
    data = SORTED.assign(CRIME=SORTED.CRIME.where(SORTED.index < 40))
    found, expected = (post.predict(data, W, seed=0) for W in (queen(SORTED), TRUTH))
    assert found.to_numpy() == pytest.approx(expected.to_numpy())
    found, expected = (
        bs.Stream("CRIME ~ INC").partial_fit(SORTED, W).estimate().params
        for W in (queen(SORTED), TRUTH)
    )
    assert found.to_numpy() == pytest.approx(expected.to_numpy())
    with pytest.warns(bs.BayesarWarning, match="may be positions"):
        bs.Stream("CRIME ~ INC").partial_fit(PLAIN, queen(SORTED))


def with_an_island(row):
    points = np.random.default_rng(0).random((200, 2))
    links = KNN.from_array(points, k=4).full()[0]
    links[row] = links[:, row] = 0
    return simulate(standardise(links), 0.6).assign(a=points[:, 0], b=points[:, 1]), links


@pytest.mark.filterwarnings("ignore:W never names", "ignore:The weights matrix is not")
@pytest.mark.parametrize(
    ("island", "first", "favoured"), [(-1, 1, "row numbers counted from one"), (0, 0, "labels")]
)
def test_an_edge_list_that_may_count_from_zero_or_from_one(island, first, favoured):
    data, links = with_an_island(island)
    W, expected = edges(links, first), pytest.approx(standardise(links))
    with pytest.warns(bs.BayesarWarning, match=f"counted from one.*favour {favoured}"):
        used(data, W, "y ~ x + z")
    assert used(data, W, "y ~ x", coords=["a", "b"]) == expected
    assert used(data.assign(unit=data.index + first), W, "y ~ x", ids="unit") == expected
    assert used(data.set_axis(data.index + 1), W, "y ~ x", coords=["a", "b"]) == expected


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize("ids", [None, "unit"])
def test_ids_from_one_are_not_taken_for_a_larger_map(missing, ids):
    with pytest.raises(bs.InputError, match="count from one"):
        used(MAP.assign(unit=MAP.index), edges(TRUTH, 1), ids=ids, missing=missing)


@pytest.mark.parametrize("kind", ["file", "standardised", "edges", "index"])
def test_a_sample_that_is_part_of_the_map(kind):
    part, graph = SORTED[SORTED.index >= 10], Graph.build_contiguity(MAP, rook=False)
    W, ids = {
        "file": (libpysal.examples.get_path("columbus.gal"), "POLYID"),
        "standardised": (
            Graph.build_contiguity(MAP.set_index("POLYID"), False).transform("r"),
            "POLYID",
        ),
        "edges": (edges(graph.sparse.toarray(), 1), "POLYID"),
        "index": (graph, None),
    }[kind]
    with pytest.raises(bs.InputError, match="pass missing='drop'"):
        used(part, W, ids=ids)
    with collected_warnings() as messages:
        found = used(part, W, ids=ids, missing="drop")
    assert "10 units that the data lacks" in messages[0]
    assert found == pytest.approx(dense(queen(part)))


def test_row_numbers_cannot_say_which_part_of_the_map_a_sample_is():
    with pytest.raises(bs.InputError, match="ids="):
        used(MAP[10:].reset_index(drop=True), queen(MAP), missing="drop")
    with pytest.raises(bs.InputError, match="ids="):
        used(MAP[10:], libpysal.examples.get_path("columbus.gal"), missing="drop")


def test_named_ids_are_used_but_doubted_if_the_map_disagrees():
    data = SORTED.assign(unit=SORTED.index)
    assert used(data, queen(MAP), ids="unit") == pytest.approx(TRUTH)
    with pytest.warns(bs.BayesarWarning, match="far nearer units.*positions of the rows"):
        found = used(data, queen(SORTED), ids="unit")
    assert found == pytest.approx(TRUTH[data.unit][:, data.unit])
    links = np.pad(lattice(6, 8).toarray(), (0, 1))
    with pytest.warns(bs.BayesarWarning, match="islands: 0. Check that W counts from zero"):
        used(PLAIN.assign(unit=PLAIN.index), edges(links, 1), ids="unit")
