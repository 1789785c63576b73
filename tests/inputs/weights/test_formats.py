"""Weights files, written here from a known matrix or shipped with libpysal."""

import gzip
from contextlib import suppress
from pathlib import Path

import libpysal
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import bayesar as bs
from bayesar.inputs.weights.reading import read_weights

# Unequal and one-sided weights, so that a transposed or reordered reading cannot pass.
N = 12
MATRIX = np.roll(np.eye(N), 1, 1) * np.arange(1, N + 1) / 8 + np.roll(np.eye(N), -1, 1) / 4
MATRIX[0, 5] = 2.5
IDS = np.array([107, 103, 111, 101, 105, 109, 102, 112, 104, 110, 106, 108])
DATA = pd.DataFrame({"y": np.random.default_rng(0).normal(size=N), "code": IDS})
ROWS, COLUMNS = np.nonzero(MATRIX)
EDGES = pd.DataFrame(
    {"focal": IDS[ROWS], "neighbor": IDS[COLUMNS], "weight": MATRIX[ROWS, COLUMNS]}
)
SQUARE = pd.DataFrame(MATRIX, IDS, IDS)
GRAPH = libpysal.graph.Graph.from_adjacency(EDGES)


def named(*names):
    return EDGES.set_axis(names, axis=1)


def by_libpysal(data_format, **keywords):
    def write(path):
        file = libpysal.io.open(str(path), "w", data_format)
        file.write(GRAPH.to_W(), **keywords)
        file.close()

    return write


def workbook_with_notes(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(["Made in 2020", "See the next sheet"]).to_excel(book, sheet_name="Notes")
        EDGES.to_excel(book, sheet_name="Links", index=False, startrow=2, startcol=1)


BY_ID = {
    "links.xlsx": workbook_with_notes,
    "links.dta": EDGES.to_stata,
    "links.parquet": EDGES.to_parquet,
    "graph.parquet": GRAPH.to_parquet,
    "from_to.csv": named("from", "to", "weights").to_csv,
    "source.csv.gz": named("Source_ID", "Target_ID", "W").assign(km=EDGES.focal / 3).to_csv,
    "reversed.csv": EDGES.iloc[:, ::-1].to_csv,
    "links.dat": lambda path: np.savetxt(path, EDGES, "%10.4f"),
    "square.csv": SQUARE.to_csv,
    "square.xlsx": SQUARE.to_excel,
    "square.parquet": SQUARE.rename(columns=str).to_parquet,
    "square.dta": SQUARE.set_axis([f"v{k + 1}" for k in range(N)], axis=1).to_stata,
    "shuffled.csv": SQUARE.iloc[:, ::-1].to_csv,
    "commas.csv": lambda path: SQUARE.to_csv(path, sep=";", decimal=","),
    "header.csv": lambda path: SQUARE.to_csv(path, index=False),
    "beside.csv": lambda path: SQUARE.to_csv(path, header=False),
    "r.txt": lambda path: SQUARE.add_prefix("X").to_csv(path, sep=" ", index_label=False),
    "stata.txt": by_libpysal("stata_text", matrix_form=True),
    "arcgis.txt": by_libpysal("arcgis_text"),
    "arcgis.swm": by_libpysal("swm"),
}
BY_POSITION = {
    "bare.txt": lambda path: np.savetxt(path, MATRIX),
    "bare.xlsx": lambda path: SQUARE.to_excel(path, header=False, index=False),
    "r.csv": pd.DataFrame(MATRIX, range(1, N + 1), [f"V{k + 1}" for k in range(N)]).to_csv,
    "w.mtx": lambda path: io.mmwrite(path, sparse.coo_array(MATRIX)),
    "dense.mat": lambda path: io.savemat(path, {"W": MATRIX, "n": N}),
    "sparse.mat": lambda path: io.savemat(path, {"W": sparse.csc_array(MATRIX)}),
    "w.npy": lambda path: np.save(path, MATRIX),
    "w.npz": lambda path: sparse.save_npz(path, sparse.csr_array(MATRIX)),
}


def used(W, data=DATA, **keywords):
    return bs.SAR("y ~ 1", data, W, standardize=False, **keywords).W.toarray()


@pytest.mark.parametrize("name", BY_ID)
def test_files_with_ids(name, tmp_path):
    BY_ID[name](tmp_path / name)
    assert used(tmp_path / name, DATA[::-1], ids="code") == pytest.approx(MATRIX[::-1, ::-1])


@pytest.mark.parametrize("name", BY_POSITION)
def test_files_without_ids(name, tmp_path):
    BY_POSITION[name](tmp_path / name)
    assert used(tmp_path / name) == pytest.approx(MATRIX)


@pytest.mark.parametrize(
    "W",
    [named("from", "to", "w"), GRAPH.adjacency, GRAPH.adjacency.to_frame(), SQUARE.reset_index()],
)
def test_frames(W):
    assert used(W, ids="code") == pytest.approx(MATRIX)


def test_frames_that_are_refused():
    with pytest.raises(bs.InputError, match="lists in place of ids"):
        used(EDGES.groupby("focal").neighbor.agg(list).reset_index(), ids="code")
    with pytest.raises(bs.InputError, match="not a number"):
        used(EDGES.assign(weight=pd.Timestamp("2020")), ids="code")


def test_a_compressed_gal_file(tmp_path):
    GRAPH.to_gal(tmp_path / "w.gal")
    (tmp_path / "w.gal.gz").write_bytes(gzip.compress((tmp_path / "w.gal").read_bytes()))
    assert np.array_equal(used(tmp_path / "w.gal.gz", ids="code"), MATRIX > 0)


@pytest.mark.parametrize(("values", "power"), [("links", 0), ("weights", 1), ("inverse", -1)])
def test_an_island_in_a_gwt_file(values, power, tmp_path):
    matrix = MATRIX.copy()
    matrix[3] = matrix[:, 3] = 0
    libpysal.graph.Graph.from_sparse(sparse.csr_array(matrix)).to_gwt(tmp_path / "w.gwt")
    assert "3 3 0" in (tmp_path / "w.gwt").read_text()
    expected = (matrix > 0) * (matrix + (matrix == 0)) ** power
    assert used(bs.read_gwt(tmp_path / "w.gwt", values)) == pytest.approx(expected)


def test_a_column_that_may_hold_the_weights_is_named(tmp_path):
    with pytest.warns(bs.BayesarWarning, match="without its column 'flow'"):
        assert np.array_equal(used(named("from", "to", "flow"), ids="code"), MATRIX > 0)
    assert np.array_equal(used(named("from", "to", "distance"), ids="code"), MATRIX > 0)
    EDGES.to_csv(tmp_path / "w.csv", header=False, index=False)
    with pytest.warns(bs.BayesarWarning, match="third column was taken as the weights"):
        assert used(tmp_path / "w.csv", ids="code") == pytest.approx(MATRIX)


EXAMPLES = Path(libpysal.examples.__file__).parent
FORMATS = {
    "wmat/stata_sparse.txt": "stata_text",
    "wmat/stata_full.txt": "stata_text",
    "virginia/virginia_queen.txt": "stata_text",
    "wmat/geobugs_scot": "geobugs_text",
    "wmat/spdep_listw2WB_columbus": "geobugs_text",
    "arcgis/arcgis_txt.txt": "arcgis_text",
    "arcgis/arcgis_ohio.dbf": "arcgis_dbf",
    "virginia/virginia_queen.dbf": "arcgis_dbf",
} | {
    path.relative_to(EXAMPLES).as_posix(): ending
    for ending in ("gal", "gwt", "swm", "mat", "mtx", "dat", "wk1")
    for path in sorted(EXAMPLES.glob(f"*/*.{ending}"))
}


@pytest.mark.filterwarnings("ignore:::libpysal")
@pytest.mark.parametrize("name", FORMATS)
def test_libpysals_examples_are_read_as_it_reads_them(name):
    found, file = (
        read_weights(EXAMPLES / name),
        libpysal.io.open(str(EXAMPLES / name), "r", FORMATS[name]),
    )
    theirs = file.read()
    file.close()
    ids = [float(k) for k in theirs.id_order]
    expected = pd.DataFrame(theirs.full()[0], ids, ids)
    if found.ids is not None:
        expected = expected.loc[found.ids.astype(float), found.ids.astype(float)]
    expected = 1.0 * (expected > 0) if name.endswith("gwt") else expected
    assert np.allclose(found.matrix.toarray(), expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("w.csv", "a,b\n1,2\n2,1\n", "neither an edge list nor a square matrix"),
        ("w.csv", SQUARE.to_csv().replace("2.5", "x"), "'x' in row 1, column 6"),
        ("w.csv", SQUARE.to_csv().replace(",103,", ",999,", 1), "Give both the same ids"),
        ("w.csv", "from,to,w,weight\n1,2,1,1\n2,1,1,1\n", "mean the same"),
        ("w.kwt", "0 2 map id\n1 1 1\n1 2 0.5\n2 1 0.5\n", "own neighbour"),
        ("w.txt", "list(num = c(1, 1), adj = c(2, 3))", "GeoBUGS"),
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n9 9 99999999999\n", "limit"),
        *[(f"w.{end}", "no weights", f"w.{end}") for end in ("swm", "mat", "mtx", "xlsx", "dta")],
    ],
)
def test_files_that_are_refused(name, text, words, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(bs.InputError, match=words):
        read_weights(tmp_path / name)


@pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")
@pytest.mark.parametrize("name", ["from_to.csv", "square.csv", "stata.txt", "arcgis.swm", "w.mtx"])
def test_a_damaged_file_gives_weights_or_an_input_error(name, tmp_path):
    (BY_ID | BY_POSITION)[name](path := tmp_path / name)
    content, rng = path.read_bytes(), np.random.default_rng(0)
    for at in rng.integers(len(content), size=15):
        junk = bytes(rng.choice(list(b'019 ,;"\n-x.'), rng.integers(4)).tolist())
        path.write_bytes(content[:at] + junk + content[at + rng.integers(9) :])
        with suppress(bs.InputError):
            assert np.isfinite(read_weights(path).matrix.data).all()
