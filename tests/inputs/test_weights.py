import contextlib

import libpysal
import networkx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import bayesar as bs
from bayesar.simulate import networks
from tests.cases import simulate, standardise

LINKS = networks.lattice(4, 3).toarray()
LINKS[4] = LINKS[:, 4] = 0
EXPECTED = standardise(LINKS)
DATA = simulate(EXPECTED, 0.3).assign(id=np.arange(1, 13))
NEIGHBOURS = {i + 1: (np.flatnonzero(row) + 1).tolist() for i, row in enumerate(LINKS)}
PAIRS = [(i, j) for i, others in NEIGHBOURS.items() for j in others]
GAL = "".join(f"{i} {len(js)}\n{' '.join(map(str, js))}\n" for i, js in NEIGHBOURS.items())
FILES = {
    "short.gal": "12\n" + GAL,
    "long.gal": "0 12 layer id\r\n" + GAL.replace("\n\n", "\n"),
    "w.gwt": "0 12 layer id\n" + "".join(f"{i} {j} {i + j}.5\n" for i, j in PAIRS),
    "repeats.csv": "focal,neighbor\n" + "".join(f"{i:03},{j:03}\n" for i, j in PAIRS + PAIRS[:3]),
    "forms.csv": "focal,neighbor\n" + "".join(f"{i},{j}.0\n" for i, j in PAIRS),
    "weights.csv": "\ufeffFocal;neighbor;weight\n" + "".join(f"{i};{j};1\n" for i, j in PAIRS),
}


def weights_in_use(W, data=DATA, **keywords):
    return bs.SAR("y ~ x", data, W, **keywords).W.toarray()


@pytest.mark.parametrize(
    "convert",
    [np.array, np.ndarray.tolist, sparse.csr_matrix, sparse.coo_array, sparse.lil_array,
     lambda A: A.astype(bool), lambda A: A.astype("int8"), lambda A: A.astype("float32")],
)  # fmt: skip
def test_matrices_are_matched_by_position(convert):
    assert weights_in_use(convert(LINKS)) == pytest.approx(EXPECTED)


@pytest.mark.parametrize("kind", ["W", "Graph", "networkx", "frame"])
@pytest.mark.parametrize("by", ["column", "index", "text"])
def test_weights_with_ids_follow_shuffled_rows(kind, by):
    legacy = libpysal.weights.W(NEIGHBOURS, silence_warnings=True)
    W = {
        "W": legacy,
        "Graph": libpysal.graph.Graph.from_W(legacy),
        "networkx": networkx.Graph(NEIGHBOURS),
        "frame": pd.DataFrame(LINKS, DATA.id, DATA.id.astype(str)).iloc[:, ::-1],
    }[kind]
    order = np.random.default_rng(0).permutation(12)
    data = DATA.iloc[order].astype({"id": str if by == "text" else int})
    found = (
        weights_in_use(W, data.set_index("id"))
        if by == "index"
        else weights_in_use(W, data, ids="id")
    )
    assert found == pytest.approx(EXPECTED[order][:, order])


@pytest.mark.parametrize("name", FILES)
def test_files(name, tmp_path):
    (path := tmp_path / name).write_text(FILES[name], encoding="utf-8")
    unnamed = pytest.warns(bs.BayesarWarning, match="islands: 5")
    with contextlib.nullcontext() if name.endswith("gal") else unnamed:
        assert weights_in_use(path, DATA[::-1], ids="id") == pytest.approx(EXPECTED[::-1, ::-1])


def test_one_way_links_are_not_made_mutual_in_silence():
    edges = pd.DataFrame([(i, i + 1) for i in range(11)], columns=["focal", "neighbor"])
    with pytest.warns(bs.BayesarWarning, match="directed"):
        assert weights_in_use(edges) == pytest.approx(np.eye(12, k=1))


def test_a_repeated_link_in_a_coo_matrix_counts_once():
    pairs = np.array(PAIRS + PAIRS[:1]).T - 1
    W = sparse.coo_array((np.ones(len(PAIRS) + 1), pairs), shape=(12, 12))
    assert weights_in_use(W) == pytest.approx(EXPECTED)


@pytest.mark.filterwarnings("ignore:Rows dropped")
def test_rounded_weights_are_standardised_again_after_a_drop():
    data = DATA.assign(x=DATA.x.mask(DATA.index == 11))
    found = weights_in_use(EXPECTED.round(3), data, missing="drop")
    assert found == pytest.approx(standardise(LINKS[:11, :11]))


def test_standardize():
    weighted = LINKS * np.arange(1, 13)
    assert weights_in_use(weighted) == pytest.approx(weighted)
    assert weights_in_use(weighted, standardize=True) == pytest.approx(standardise(weighted))
    assert weights_in_use(LINKS, standardize=False) == pytest.approx(LINKS)
    for W, words in [(LINKS, "row-standardised; 1 island"), (weighted, "used as given")]:
        assert words in repr(bs.SAR("y ~ x", DATA, W).estimate().summary())


@pytest.mark.parametrize("W", [LINKS, EXPECTED], ids=["links", "standardised"])
def test_dropping_rows_equals_the_reduced_data_and_reports_new_islands(W):
    keep = ~DATA.index.isin([1, 3])
    with pytest.warns(bs.BayesarWarning) as caught:
        model = bs.SAR("y ~ x", DATA.assign(x=DATA.x.where(keep), z=np.nan), W, missing="drop")
    assert "new islands in W: 0." in str(caught[-1].message)
    reduced = bs.SAR("y ~ x", DATA[keep], LINKS[keep][:, keep])
    assert model.estimate().params.to_numpy() == pytest.approx(reduced.estimate().params.to_numpy())


def test_inputs_are_left_unchanged():
    W = sparse.csr_array(LINKS)
    W.data[0] = 0
    data = DATA.assign(
        g=pd.Categorical(["a", "b"] * 6, ["a", "b", "c"]), k=np.arange(12, dtype="int8")
    )
    before, stored = data.copy(), W.data.copy()
    bs.SAR("y ~ x + g + k", data, W).estimate()
    pd.testing.assert_frame_equal(data, before)
    assert np.array_equal(W.data, stored)


def changed(row, column, value):
    W = LINKS.copy()
    W[row, column] = value
    return W


@pytest.mark.parametrize(
    ("W", "words"),
    [
        (LINKS[:-1, :-1], "11 units.*12 rows"),
        (LINKS[:-1], r"square.*\(11, 12\)"),
        (changed(2, 7, np.nan), "not finite at row 2, column 7"),
        (changed(2, 7, np.inf), "not finite at row 2, column 7"),
        (changed(3, 3, 1), "diagonal at units 3"),
        (0 * LINKS, "all zeros"),
        (1 - np.eye(12), "not identified"),
        (None, "cannot be read as a matrix"),
        ("absent.gal", "absent.gal"),
        (networkx.Graph(NEIGHBOURS), r"data lacks \(12\).*W lacks \(0\).*ids="),
    ],
)
def test_bad_weights(W, words):
    with pytest.raises(bs.InputError, match=words):
        weights_in_use(W)


def test_repeated_ids():
    with pytest.raises(bs.InputError, match="repeated ids in the column 'id': 11"):
        weights_in_use(LINKS, DATA.replace({"id": {12: 11}}), ids="id")


def test_m_is_aligned_like_w():
    M = networkx.cycle_graph(range(12, 0, -1))
    model = bs.SARAR("y ~ x", DATA, LINKS, M=M, ids="id")
    assert model.M.toarray() == pytest.approx(
        (np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0)) / 2
    )
    with pytest.raises(bs.InputError, match="M is for 11 units"):
        bs.SARAR("y ~ x", DATA, LINKS, M=LINKS[1:, 1:])


@pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(list(FILES)),
    st.integers(0, 150),
    st.integers(0, 9),
    st.text('019 ,;"\n-ex.', max_size=6),
)
def test_a_damaged_file_gives_weights_or_an_input_error(tmp_path_factory, name, at, cut, junk):
    path = tmp_path_factory.mktemp("damaged") / name
    path.write_text(FILES[name][:at] + junk + FILES[name][at + cut :], encoding="utf-8")
    with contextlib.suppress(bs.InputError):
        assert np.isfinite(weights_in_use(path, ids="id")).all()
