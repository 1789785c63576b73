"""Files as people save them give the clean numbers, or a message that names the cause."""

import gzip
import re
import shutil
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesar as bs
from bayesar.inputs.tables.files import read_table
from tests.cli_cases import CLEAN, files, gal, printed, refusal, run, squares, table

NAMED = table().assign(name=[f"Zürich; {k}, Süd" for k in range(49)], note=["NA", ""] * 24 + ["x"])
CSV = NAMED.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)
GERMAN = NAMED.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
SAVED = {
    "BOM": CSV.encode("utf-8-sig"),
    "UTF-16": NAMED.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 with no mark": CSV.encode("utf-16-be"),
    "Latin-1": CSV.encode("latin-1"),
    "decimal commas": GERMAN.encode("cp1252"),
    "quoted decimal commas": NAMED.to_csv(index=False, decimal=",").encode(),
    "a declared separator": f"sep=;\r\n{GERMAN}".encode(),
    "old Mac lines": CSV.replace("\n", "\r").encode(),
    "blank rows": ("\n" + CSV.replace("\n", "\n\n,,,,,,\n", 3) + "\n  \n").encode(),
    "a title": f"Crime, Columbus, 1980\n\n{CSV}".encode(),
    "a padded title": f"Crime in Columbus,,,,,,\nSource: Anselin,,,,,,\n,,,,,,\n{CSV}".encode(),
    "a title of many fields": f"a, b, c, d, e, f, g\nSource: Anselin, 1988\n{CSV}".encode(),
    "a header as a comment": f"# {CSV}".encode(),
    "notes below": f"{CSV}\nSource: Anselin\nIncome is in thousands\n".encode(),
    "comments": f"# a, b, c, d, e, f, g\n{CSV}".encode(),
    "padded names in another case": f"{HEADER.swapcase().replace(',', ' , ')}\n{BODY}".encode(),
    "a separator after each row": CSV.replace("\n", ",\n").encode(),
    "pandas' index": NAMED.to_csv().encode(),
    "R's row names": NAMED.set_axis(list(map(str, range(49))))
    .to_csv(sep=" ", index_label=False, quoting=2)
    .encode(),
    "aligned columns": table().to_string(index=False, float_format="{:.8f}".format).encode(),
    "shuffled, with ids as decimals": table()
    .sample(frac=1, random_state=0)
    .astype(float)
    .to_csv(index=False)
    .encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_text(form, tmp_path):
    (tmp_path / "data.csv").write_bytes(SAVED[form])
    assert printed("estimate", *files(tmp_path))["params"] == pytest.approx(CLEAN)


@pytest.mark.parametrize("name", ["data.xlsx", "data.parquet", "data.dta", "data.csv.gz"])
def test_other_formats(name, tmp_path):
    data, path = table().rename(columns={"INC": "inc"}), tmp_path / name
    if name.endswith("xlsx"):
        with pd.ExcelWriter(path) as book:
            typed_as_text = data.astype({"HOVAL": object}).assign(
                HOVAL=[str(data.HOVAL[0]), *data.HOVAL[1:]]
            )
            typed_as_text.to_excel(book, index=False, startrow=2, startcol=1)
            book.sheets["Sheet1"]["A1"] = "Crime in Columbus"
    elif name.endswith("gz"):
        path.write_bytes(gzip.compress(CSV.encode()))
    else:
        data.to_parquet(path) if name.endswith("parquet") else data.to_stata(path)
    assert printed("estimate", *files(tmp_path, name))["params"] == pytest.approx(CLEAN)
    path.write_bytes(path.read_bytes()[:300])
    assert "cannot be read" in refusal("estimate", *files(tmp_path, name))


@pytest.mark.parametrize("name", ["map.shp", "map.gpkg", "map.geojson", "map.parquet"])
def test_files_with_geometry(name, tmp_path):
    data, path = squares(), tmp_path / name
    data.to_parquet(path) if name.endswith("parquet") else data.to_file(path)
    found = printed("estimate", path, "--weights", "rook", "--formula", "y ~ x + z")["params"]
    assert found == pytest.approx(
        bs.SAR("y ~ x + z", data, bs.simulate.lattice(8)).estimate().params.to_dict()
    )


@pytest.mark.parametrize("cell", ["NA", "", "n/a", ".", "#N/A"])
def test_a_missing_cell_is_named_or_dropped(cell, tmp_path):
    data = table().astype({"INC": object})
    data.loc[4, "INC"] = cell
    data.to_csv(tmp_path / "data.csv", index=False)
    assert re.search(r"'INC' in rows '5'.*--missing drop", refusal("estimate", *files(tmp_path)))
    found = printed("estimate", *files(tmp_path), "--missing", "drop")["params"]
    links = bs.datasets.columbus()[1].sparse.toarray() > 0
    reduced = bs.SAR(
        "CRIME ~ INC + HOVAL", table().drop(4), np.delete(np.delete(links, 4, 0), 4, 1)
    )
    assert found == pytest.approx(reduced.estimate().params.to_dict())


@pytest.mark.parametrize("cell", ["11.2.5", "l1.25", "11,252", "11,25", "$11.25"])
@pytest.mark.parametrize("formula", ["CRIME ~ INC", "CRIME ~ np.log(INC)", "INC ~ CRIME"])
def test_a_mistyped_number_is_named(cell, formula, tmp_path):
    data = table().astype({"INC": object})
    data.loc[4, "INC"] = cell
    data.to_csv(tmp_path / "data.csv", index=False)
    message = refusal("estimate", *files(tmp_path, formula=formula))
    assert f"'INC' holds numbers stored as text: row 5 has {cell!r}" in message


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("a;b\n1.234,5;1\n2.000;2", None, [1234.5, 2000]),
        ('a,b\n"1,234.5",1\n"2,000",2', None, [1234.5, 2000]),
        ("a;b\n1,234;0,5\n2,000;2", None, [1.234, 2]),
        ("a,b\n1.234,1\n2.000,2", None, [1.234, 2]),
        ("a;b\n1.234;1\n790;2", None, "may be decimal"),
        ("a;b\n80.46;1\n33,200;2\n23,225;3", None, ["80.46", "33,200", "23,225"]),
        ("a;b\n1,234;1\n2,000;2", None, "may be decimal"),
        ("a;b\n1.234;0,5\n2.000;2", None, "may be decimal"),
        ("a;b\n1,234;1\n2,000;2", ".", [1234, 2000]),
        ("a,b\n1,5,2\n2,5,3", None, "more fields"),
    ],
)
def test_a_mark_in_doubt_is_not_guessed(text, decimal, expected, tmp_path):
    (path := tmp_path / "data.csv").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(bs.InputError, match=expected):
            read_table(path, ["a"], decimal=decimal)
    else:
        assert read_table(path, ["a"], decimal=decimal).a.tolist() == expected


@pytest.mark.parametrize("padded", ["data", "weights", "both"])
def test_ids_that_lose_their_zeros_or_sort_as_text(padded, tmp_path):
    in_data, in_weights = (
        ("{:05}" if padded in (k, "both") else "{}").format for k in ("data", "weights")
    )
    data = table().assign(id=table().id.map(in_data)).sort_values("id", ascending=False)
    data.to_csv(tmp_path / "data.csv", index=False)
    assert printed("estimate", *files(tmp_path, weights=gal(in_weights)))[
        "params"
    ] == pytest.approx(CLEAN)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from(["BOM", "decimal commas", "UTF-16"]),
    st.integers(0, 400),
    st.integers(0, 80),
    st.binary(max_size=4) | st.sampled_from([b'"', b"\n", b";", b",", b"inf"]),
)
def test_a_damaged_table_gives_a_result_or_a_message(tmp_path_factory, form, at, cut, junk):
    folder = tmp_path_factory.mktemp("damaged")
    (folder / "data.csv").write_bytes(SAVED[form][:at] + junk + SAVED[form][at + cut :])
    assert run("estimate", *files(folder))[0] in (0, 2)


def test_a_workbooks_numbers_say_nothing_of_the_mark_in_its_text(tmp_path):
    pd.DataFrame({"a": ["80,467", "44,567"], "b": [1.5, 19.531]}).to_excel(tmp_path / "d.xlsx")
    with pytest.raises(bs.InputError, match="may be decimal"):
        read_table(tmp_path / "d.xlsx", ["a", "b"])
    found = read_table(tmp_path / "d.xlsx", ["a", "b"], decimal=",")
    assert found.to_numpy().tolist() == [[80.467, 1.5], [44.567, 19.531]]


def test_a_column_used_through_a_method_is_numbers(tmp_path):
    formula = "CRIME ~ I(INC.rank())"
    expected = bs.SAR(formula, *bs.datasets.columbus()).estimate().params.to_dict()
    assert printed("estimate", *files(tmp_path, formula=formula))["params"] == pytest.approx(
        expected
    )


def test_statas_empty_text_is_missing_and_parquets_decimals_are_numbers(tmp_path):
    table().assign(g=["a", "b"] * 24 + [""]).to_stata(tmp_path / "d.dta")
    assert "'g' in rows 49" in refusal("estimate", *files(tmp_path, "d.dta", "CRIME ~ g"))
    table().assign(INC=table().INC.map(str).map(Decimal)).to_parquet(tmp_path / "d.parquet")
    assert printed("estimate", *files(tmp_path, "d.parquet"))["params"] == pytest.approx(CLEAN)


def test_a_zipped_folder_with_a_shapefile_and_a_formula_of_every_column(tmp_path):
    (tmp_path / "maps/in").mkdir(parents=True)
    squares().to_file(tmp_path / "maps/in/map.shp")
    path = shutil.make_archive(tmp_path / "map", "zip", tmp_path / "maps")
    found = printed("estimate", path, "--weights", "rook", "--formula", "y ~ .")["params"]
    assert found == pytest.approx(
        bs.SAR("y ~ x + z", squares(), "rook").estimate().params.to_dict()
    )
