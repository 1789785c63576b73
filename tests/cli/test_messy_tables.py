"""Codes for missing values, numbers with signs, encodings and sheets: read right or named."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bayesar as bs
from bayesar.inputs.tables.files import read_table
from tests.cli_cases import CLEAN, files, gal, printed, refusal, run, squares, table


def with_cells(column, cells):
    data = table().assign(g=["north", "south"] * 24 + ["north"]).astype({column: object})
    data.loc[list(cells), column] = list(cells.values())
    return data


def without(rows, formula="CRIME ~ INC + HOVAL"):
    """The estimates from a table and weights from which these rows were removed beforehand."""
    links = bs.datasets.columbus()[1].sparse.toarray() > 0
    links = np.delete(np.delete(links, rows, 0), rows, 1)
    return bs.SAR(formula, with_cells("g", {}).drop(rows), links).estimate().params.to_dict()


def save(data, path):
    if path.suffix == ".dta":
        data.infer_objects().to_stata(path, write_index=False)
    elif path.suffix == ".parquet":
        mixed = data.INC.map(type).nunique() > 1
        data.astype({"INC": str if mixed else float}).to_parquet(path)
    else:
        (data.to_excel if path.suffix == ".xlsx" else data.to_csv)(path, index=False)


def test_a_column_that_is_mostly_gaps_is_no_factor(tmp_path):
    save(with_cells("INC", dict.fromkeys(range(3, 32), "..")), tmp_path / "data.csv")
    message = refusal("estimate", *files(tmp_path))
    assert "row 4 has '..'" in message and "--na='..'" in message


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("data.csv", {4: "-999.0", 9: ".."}),
        ("data.xlsx", {4: -999, 9: ".."}),
        ("data.parquet", {4: -999.0, 9: ".."}),
        ("data.dta", {4: -999.0, 9: -999.0}),
    ],
)
def test_codes_that_are_named_are_missing(name, cells, tmp_path):
    save(with_cells("INC", cells), tmp_path / name)
    flags = "estimate", *files(tmp_path, name), "--na", "-999,.."
    assert "missing values" in refusal(*flags)
    assert printed(*flags, "--missing", "drop")["params"] == pytest.approx(without([4, 9]))


def test_a_code_that_is_not_named_gives_a_warning(tmp_path):
    save(with_cells("INC", {4: -999}), tmp_path / "data.csv")
    (warning,) = printed("estimate", *files(tmp_path))["warnings"]
    assert "'INC' has -999 in rows '5'" in warning and "--na='-999'" in warning


@pytest.mark.parametrize("cell", ["#N/A", "NULL", ".", "#REF!"])
def test_a_programs_code_in_a_text_column_is_missing(cell, tmp_path):
    save(with_cells("g", {4: cell}), tmp_path / "data.csv")
    flags = "estimate", *files(tmp_path, formula="CRIME ~ g")
    assert "'g' in rows '5'" in refusal(*flags)
    assert printed(*flags, "--missing", "drop")["params"] == pytest.approx(
        without([4], "CRIME ~ g")
    )


@pytest.mark.parametrize(
    ("cells", "expected", "remark"),
    [
        (["19.5%", "-2%", "7.25 %"], [19.5, -2, 7.25], "in percent"),
        (["19,5 %", "2,25 %", "7 %"], [19.5, 2.25, 7], "in percent"),
        (["$8,047.50", "-$12.00", "$1,200,300.10"], [8047.5, -12, 1200300.1], None),
        (["1.234,50 €", "12,00 €", "2.000,10 €"], [1234.5, 12, 2000.1], None),
        (["(5.5)", "2.5", "3.25"], [-5.5, 2.5, 3.25], "negative"),
        (["($5.50)", "$2.50", "$3.25"], [-5.5, 2.5, 3.25], "negative"),
        (["$8,047", "$950", "$12,300"], [8047, 950, 12300], None),
        (["(5.5)", "-2.5", "3.25"], None, None),
        (["$5.5", "€2.5", "$3.25"], None, None),
        (["5.5%", "0.025", "3.25%"], None, None),
    ],
)
def test_signs_around_numbers_are_read_where_they_are_plain(cells, expected, remark, tmp_path):
    pd.DataFrame({"a": cells, "b": [1, 2, 3]}).to_csv(path := tmp_path / "d.csv", index=False)
    if remark:
        with pytest.warns(bs.BayesarWarning, match=remark):
            found = read_table(path, ["a"])
    else:
        found = read_table(path, ["a"])
    assert found.a.tolist() == (expected or cells)


@pytest.mark.parametrize(
    ("encoding", "levels"),
    [
        ("gbk", ["北京", "上海"]),
        ("shift-jis", ["東京", "大阪"]),
        ("latin2", ["Łódź", "Kraków"]),
        ("latin2", ["Plzeň", "Brno"]),
        ("latin2", ["Győr", "Pécs"]),
        ("cp1251", ["Москва", "Тверь"]),
    ],
)
def test_another_encoding_is_noticed_and_can_be_named(encoding, levels, tmp_path):
    data = table().assign(g=[*levels * 24, levels[0]])
    data.to_csv(tmp_path / "data.csv", index=False, encoding=encoding)
    flags = "estimate", *files(tmp_path, formula="CRIME ~ g")
    assert "--encoding" in printed(*flags)["warnings"][0]
    found = printed(*flags, "--encoding", encoding)
    assert (f"beta[g[T.{max(levels)}]]" in found["params"], found["warnings"]) == (True, [])


def test_western_text_gives_no_warning(tmp_path):
    names = "Zürich São_Paulo Logroño Ærøskøbing Jyväskylä Ísafjörður Forlì Côte-d\u2019Or m² «été»"
    table().assign(g=(names.split() * 5)[:49]).to_csv(tmp_path / "data.csv", encoding="cp1252")
    assert printed("estimate", *files(tmp_path))["warnings"] == []


def test_the_encoding_serves_names_and_the_weights_ids_too(tmp_path):
    data = table().assign(id=[f"区{k}" for k in range(1, 50)]).rename(columns={"INC": "收入"})
    data.to_csv(tmp_path / "data.csv", index=False, encoding="gbk")
    flags = "estimate", *files(tmp_path, formula="CRIME ~ 收入 + HOVAL")
    (tmp_path / "w.gal").write_text(gal("区{}".format), "gbk")
    assert "--encoding" in refusal(*flags)
    found = printed(*flags, "--encoding", "gbk")["params"]
    assert found["beta[收入]"] == pytest.approx(CLEAN["beta[INC]"])
    assert "line 1 cannot be read" in refusal(
        *flags[:3], "queen", *flags[4:], "--encoding", "ascii"
    )
    assert "Unknown encoding" in refusal(*flags, "--encoding", "hex")


def test_a_shapefile_with_no_code_page(tmp_path):
    squares().assign(g=["北京", "上海"] * 32).to_file(path := tmp_path / "m.shp", encoding="gbk")
    path.with_suffix(".cpg").unlink()
    with pytest.warns(bs.BayesarWarning, match="--encoding"):
        read_table(path, ["g"])
    assert read_table(path, ["g"], encoding="gbk").g[:2].tolist() == ["北京", "上海"]


@pytest.mark.parametrize("formula", ["CRIME ~ INC + HOVAL", "CRIME ~ . - CP - id"])
def test_the_sheet_with_the_table_is_found(formula, tmp_path):
    codebook = pd.DataFrame({"name": ["CRIME", "INC", "HOVAL", "id"], "year": 1980})
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        pd.DataFrame({"Read me": ["From Anselin (1988)"]}).to_excel(book, sheet_name="Notes")
        pd.DataFrame().to_excel(book, sheet_name="Empty")
        codebook.to_excel(book, sheet_name="Codebook", index=False)
        table().to_excel(book, sheet_name="Data", index=False)
    found = printed("estimate", *files(tmp_path, "d.xlsx", formula))
    assert (found["params"], found["warnings"]) == (pytest.approx(CLEAN), [])


def test_two_sheets_with_the_table_give_a_warning(tmp_path):
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        table().to_excel(book, sheet_name="1980")
        table().eval("INC = 2 * INC").to_excel(book, sheet_name="1990")
    flags = "estimate", *files(tmp_path, "d.xlsx")
    assert "'1980', '1990'" in printed(*flags)["warnings"][0]
    slope = printed(*flags, "--sheet", "1990")["params"]["beta[INC]"]
    assert slope == pytest.approx(CLEAN["beta[INC]"] / 2)


def test_the_layer_with_the_columns_is_found(tmp_path):
    squares()[["geometry"]].to_file(path := tmp_path / "m.gpkg", layer="outline")
    squares().to_file(path, layer="tracts")
    assert read_table(path, ["y", "x"]).y.tolist() == squares().y.tolist()


def test_awkward_names_in_a_file(tmp_path):
    table().rename(columns={"INC": "inc.1980", "HOVAL": "np"}).to_csv(tmp_path / "data.csv")
    formula = "CRIME ~ np.abs(inc.1980) + np"
    found = printed("estimate", *files(tmp_path, formula=formula))["params"]
    assert list(found.values()) == pytest.approx(list(CLEAN.values()))


def test_a_map_with_lists_among_its_properties(tmp_path):
    features = json.loads(squares().to_json())
    for feature in features["features"]:
        feature["properties"]["tags"] = ["a", "b"]
    (tmp_path / "m.geojson").write_text(json.dumps(features))
    links = np.argwhere(bs.simulate.lattice(8).toarray())
    pd.DataFrame(links, columns=["focal", "neighbor"]).to_csv(tmp_path / "w.csv", index=False)
    flags = tmp_path / "m.geojson", "--weights", tmp_path / "w.csv", "--formula", "y ~ x"
    assert run("estimate", *flags)[0] == 0


@pytest.mark.parametrize(
    "text",
    ["```csv\na,g\n1.5,x\n2,y\n```\n", "a,g\n\uff11\uff0e\uff15,x\n2,y\n"],
    ids=["pasted Markdown", "full-width digits"],
)
def test_other_ways_of_typing(text, tmp_path):
    (path := tmp_path / "d.csv").write_text(text, "utf-8")
    assert read_table(path, ["a", "g"]).a.tolist() == [1.5, 2]


def test_accents_are_composed_and_a_stray_byte_is_named(tmp_path):
    text = table().assign(g=["Nord", "Süd"] * 24 + ["Su\u0308d"]).to_csv(lineterminator="\n")
    (tmp_path / "data.csv").write_bytes(text.encode())
    flags = "estimate", *files(tmp_path, formula="CRIME ~ g")
    assert list(printed(*flags)["params"]) == ["rho", "beta[Intercept]", "beta[g[T.Süd]]", "sigma2"]
    (tmp_path / "data.csv").write_bytes(text.encode().replace("ü".encode(), b"\xfc", 1))
    assert "may be garbled" in printed(*flags)["warnings"][0]
    assert "line 3" in refusal(*flags, "--encoding", "utf-8")


@pytest.mark.parametrize("flag", ["--coords", "--lonlat"])
def test_places_in_two_columns(flag, tmp_path):
    places = np.random.default_rng(0).uniform([10, 59], [12, 60], (49, 2))
    if flag == "--lonlat":
        lon, lat = np.radians(places).T
        points = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
    else:
        points = places = 1000 * places
    ranks = cdist(points, points).argsort().argsort()
    expected = bs.SAR("CRIME ~ INC", table(), (ranks > 0) & (ranks <= 4)).estimate().params
    data = table().assign(East=places[:, 0], North=places[:, 1])
    data.to_csv(path := tmp_path / "d.csv", sep=";", decimal=",")
    flags = "estimate", path, "--weights", "knn:4", "--formula", "CRIME ~ INC"
    assert printed(*flags, flag, "east,north")["params"] == pytest.approx(expected.to_dict())
    assert "--lonlat lon,lat" in refusal(*flags)
    assert "two different columns" in refusal(*flags, flag, "east")
