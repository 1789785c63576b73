"""Weights built from places, against brute force and maps whose neighbours are known."""

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist

import bayesar as bs
from bayesar.simulate import lattice
from tests.cases import standardise


def table(n, **columns):
    return pd.DataFrame({"z": np.random.default_rng(1).normal(size=n), **columns})


def mapped(shapes, crs=None):
    return geopandas.GeoDataFrame(table(len(shapes)), geometry=list(shapes), crs=crs)


def links(data, rule, **keywords):
    return bs.SAR("z ~ 1", data, rule, standardize=False, **keywords).W.toarray()


def notes(data, rule, **keywords):
    return " ".join(repr(bs.SAR("z ~ 1", data, rule, **keywords).estimate().summary()).split())


def squares(side=12, step=0.1, grow=0.0, origin=0.0):
    starts = origin + np.arange(side) * step
    far = step + grow
    return [shapely.box(x, y, x + far, y + far) for y in starts for x in starts]


def scattered(west, east, south, north, n=150):
    return np.random.default_rng(2).uniform([west, south], [east, north], (n, 2))


def haversine(lonlat):
    lon, lat = np.radians(lonlat).T
    across = np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    return 2 * 6_371_008.8 * np.arcsin(np.sqrt(np.sin((lat[:, None] - lat) / 2) ** 2 + across))


def nearest(distances, k):
    ranks = distances.argsort().argsort()
    return 1.0 * ((ranks >= 1) & (ranks <= k))


def within(distances, band):
    return (distances <= band) - np.eye(len(distances))


@pytest.mark.parametrize("rule", ["queen", "rook"])
@pytest.mark.parametrize(("origin", "grow"), [(0, 0), (5e6, 0), (0, 1e-7), (0, -1e-7)])
def test_borders_that_differ_by_rounding(rule, origin, grow):
    found = links(mapped(squares(grow=grow, origin=origin)), rule)
    assert np.array_equal(found, lattice(12, queen=rule == "queen").toarray())


def test_a_field_laid_out_like_mercer_and_halls_wheat_plots():
    """spdep finds 3,734 queen links on spData's map of that field."""
    centres = [(2.51 * j, 3.3 * i - 0.3) for i in range(1, 21) for j in range(1, 26)]
    plots = mapped([shapely.box(x - 1.255, y - 1.65, x + 1.255, y + 1.65) for x, y in centres])
    assert libpysal.graph.Graph.build_contiguity(plots, rook=False).nonzero < 3734
    assert links(plots, "queen").sum() == 3734


def test_a_code_among_the_coordinates_gives_a_warning():
    x, y = scattered(5000, 9000, 5000, 9000).T
    x[3] = -999
    with pytest.warns(bs.BayesarWarning, match="'x' has -999 in rows 3"):
        links(table(150, x=x, y=y), "knn:4", coords=["x", "y"])


@pytest.mark.parametrize("rule", ["queen", "rook"])
def test_bricks_touch_without_sharing_a_vertex(rule):
    corners = np.array([(x + y % 2 / 2, y) for y in range(5) for x in range(5)])
    bricks = mapped([shapely.box(x, y, x + 1, y + 1) for x, y in corners])
    assert np.array_equal(links(bricks, rule), within(cdist(corners, corners), 1.2))


@pytest.mark.parametrize("rule", ["queen", "rook"])
@pytest.mark.parametrize("name", ["columbus.shp", "sids2.shp", "virginia.shp"])
def test_clean_maps_agree_with_libpysal(rule, name):
    shapes = geopandas.read_file(libpysal.examples.get_path(name)).geometry
    graph = libpysal.graph.Graph.build_contiguity(shapes, rook=rule == "rook")
    assert np.array_equal(links(mapped(shapes), rule), graph.sparse.toarray())


@pytest.mark.parametrize("rule", ["queen", "rook"])
def test_slivers_give_a_warning_and_a_snapping_distance_closes_them(rule):
    shapes = squares(6, 1.0)
    shapes[18:] = [shapely.affinity.translate(shape, 0, 0.003) for shape in shapes[18:]]
    data, whole = mapped(shapes), lattice(6, queen=rule == "queen").toarray()
    with pytest.warns(bs.BayesarWarning, match=f"6 pairs.*sliver.*'{rule}:0.02'"):
        links(data, rule)
    assert np.array_equal(links(data, f"{rule}:0.02"), whole)
    assert np.array_equal(links(data, f"{rule}:0"), whole * np.kron(np.eye(2), np.ones((18, 18))))


def test_overlaps_are_noted():
    data = mapped(squares(6, 1.0, grow=0.01))
    with pytest.warns(bs.BayesarWarning, match="overlap"):
        links(data, "rook")
    assert np.array_equal(links(data, "rook:0.02"), lattice(6).toarray())
    nested = mapped([*squares(8, 1.0), shapely.box(0.3, 0.3, 0.6, 0.6)])
    assert "1 pairs of polygons overlap: (0, 64)" in notes(nested, "rook")
    assert np.flatnonzero(links(nested, "rook")[64]).tolist() == [0]


def test_a_very_short_border_keeps_two_corners_apart():
    west, east = (-1e-6, 0), (1e-6, 0)
    rings = [[west, (-1, 1), (-1, -1)], [east, (1, 1), (1, -1)]]
    rings += [[west, east, (1, y), (-1, y)] for y in (1, -1)]
    expected = 1 - np.eye(4)
    expected[0, 1] = expected[1, 0] = 0
    assert np.array_equal(links(mapped([shapely.Polygon(r) for r in rings]), "queen"), expected)


def test_a_polygon_that_crosses_itself():
    shapes = squares(4, 1.0)
    shapes[0] = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
    assert np.array_equal(links(mapped(shapes), "queen"), lattice(4, queen=True).toarray())


@pytest.mark.parametrize("box", [(10, 20, 58, 62), (175, 185, -20, -15), (-180, 180, 85, 90)])
@pytest.mark.parametrize("by", ["crs", "columns"])
def test_degrees_are_measured_along_great_circles(box, by):
    xy = scattered(*box)
    xy[:, 0] = (xy[:, 0] + 180) % 360 - 180
    data, keywords = mapped(shapely.points(xy), 4326), {}
    if by == "columns":
        data, keywords = table(150, a=xy[:, 0], b=xy[:, 1]), {"lonlat": ["a", "b"]}
    metres = haversine(xy)
    assert np.array_equal(links(data, "knn:6", **keywords), nearest(metres, 6))
    assert np.array_equal(links(data, "band:90000", **keywords), within(metres, 90_000))
    least = np.sort(metres)[:, 1].max()
    assert np.array_equal(links(data, "band", **keywords), within(metres, least))


def test_a_polygon_that_the_date_line_cuts_stays_beside_it():
    halves = [shapely.box(179.5, 0, 180, 1), shapely.box(-180, 0, -179.5, 1)]
    others = [shapely.box(x, 0, x + 1, 1) for x in (178.5, -179.4, 0, 2, 5)]
    found = links(mapped([shapely.MultiPolygon(halves), *others], 4326), "knn:2")
    assert np.flatnonzero(found[0]).tolist() == [1, 2]


@pytest.mark.parametrize("box", [(10, 20, 58, 62), (-90, -80, 30, 40), (-180, 180, -10, 10)])
def test_coordinates_that_look_like_degrees(box):
    xy = scattered(*box)
    columns = table(150, x=xy[:, 0], y=xy[:, 1])
    for data, keywords in [(mapped(shapely.points(xy)), {}), (columns, {"coords": ["x", "y"]})]:
        with pytest.warns(bs.BayesarWarning, match="look like degrees.*lonlat=.*'knn:6:planar'"):
            found = links(data, "knn:6", **keywords)
        assert np.array_equal(found, nearest(cdist(xy, xy), 6))
        assert np.array_equal(links(data, "knn:6:planar", **keywords), found)


@pytest.mark.parametrize(
    "box", [(0, 1, 0, 1), (0, 50, 0, 50), (-40, 40, -40, 40), (4e5, 5e5, 6e6, 6.1e6)]
)
def test_planar_coordinates_give_no_warning(box):
    xy = scattered(*box)
    distances, data = cdist(xy, xy), table(150, x=xy[:, 0], y=xy[:, 1])
    assert np.array_equal(links(mapped(shapely.points(xy)), "knn:4"), nearest(distances, 4))
    band = (box[1] - box[0]) / 5
    assert np.array_equal(links(data, f"band:{band}", coords=("x", "y")), within(distances, band))


def test_a_band_reaches_exactly_its_distance_on_a_rounded_grid():
    assert np.array_equal(links(mapped(squares()), "band:0.1"), lattice(12).toarray())
    assert np.array_equal(links(mapped(squares(30, 1.0)), "band"), lattice(30).toarray())


@pytest.mark.parametrize("k", [1, 3, 6])
def test_ties_share_their_weight_in_any_order_of_the_rows(k):
    rng = np.random.default_rng(3)
    xy = rng.integers(5, size=(60, 2))
    distances, expected = cdist(xy, xy) + np.diag([np.inf] * 60), np.zeros((60, 60))
    for row, own in zip(expected, distances, strict=True):
        last = np.sort(own)[k - 1]
        row[own < last] = 1
        row[own == last] = (k - (own < last).sum()) / (own == last).sum()
    data, order = table(60, x=xy[:, 0] * 0.1, y=xy[:, 1] * 0.1), rng.permutation(60)
    assert links(data, f"knn:{k}", coords=["x", "y"]) == pytest.approx(expected)
    shuffled = bs.SAR("z ~ 1", data.iloc[order], f"knn:{k}", coords=["x", "y"])
    assert shuffled.W.toarray() == pytest.approx(expected[order][:, order] / k)


def test_units_with_no_place_can_be_dropped():
    xy = scattered(0, 1, 0, 1)
    data = table(150, x=xy[:, 0], y=np.r_[np.nan, xy[1:, 1]])
    with pytest.raises(bs.InputError, match="'y' in rows 0"):
        links(data, "knn:3", coords=["x", "y"])
    with pytest.warns(bs.BayesarWarning, match="Rows dropped"):
        found = links(data, "knn:3", coords=["x", "y"], missing="drop")
    assert np.array_equal(found, nearest(cdist(xy[1:], xy[1:]), 3))


@pytest.mark.parametrize(
    ("rule", "keywords", "words"),
    [
        ("knn:3", {}, "coords=.*lonlat="),
        ("queen", {"coords": ["x", "y"]}, "built from geometry"),
        ("knn:3", {"coords": "xy"}, "two columns"),
        ("knn:3", {"coords": np.zeros((150, 2))}, "two columns"),
        ("knn:3", {"coords": ["x", "yy"]}, "Did you mean 'y'"),
        ("knn:3", {"coords": ["x", "name"]}, "'a' in row 0"),
        ("knn:3", {"coords": ["x", "y"], "lonlat": ["x", "y"]}, "not both"),
        ("knn:3", {"lonlat": ["x", "y"]}, "not a longitude and a latitude"),
        ("knn:3", {"lonlat": ["lat", "lon"]}, "longitude first"),
        ("knn:2.5", {"coords": ["x", "y"]}, "like 'knn:6'"),
        ("band:2km", {"coords": ["x", "y"]}, "like 'band:2000'"),
        ("band:0.001", {"coords": ["x", "y"]}, "finds no neighbours"),
        ("band:2000", {"coords": ["lon", "lat"]}, "every unit to every other.*lonlat="),
    ],
)
def test_rules_that_cannot_be_followed(rule, keywords, words):
    x, y = scattered(0, 500, 0, 500).T
    with pytest.raises(bs.InputError, match=words):
        links(table(150, x=x, y=y, lon=x / 100, lat=y / 100, name="a"), rule, **keywords)


def test_m_follows_its_own_rule():
    xy = scattered(10, 20, 58, 62)
    data = table(150, a=xy[:, 0], b=xy[:, 1])
    model = bs.SARAR("z ~ 1", data, "knn:3", M="band:90000", lonlat=["a", "b"])
    assert model.M.toarray() == pytest.approx(standardise(within(haversine(xy), 90_000)))


def test_a_saved_fit_predicts_with_its_own_columns_and_band(tmp_path):
    xy = scattered(10, 20, 58, 62)
    data, metres = table(150, a=xy[:, 0], b=xy[:, 1]), haversine(xy)
    post = bs.SAR("z ~ 1", data[:60], "band", lonlat=["a", "b"]).sample(sampler="direct", seed=0)
    post.save(tmp_path / "fit.nc")
    data.loc[60:, "z"] = np.nan
    expected = post.predict(data, within(metres, np.sort(metres[:60, :60])[:, 1].max()), seed=0)
    found = bs.load(tmp_path / "fit.nc").predict(data, "band", seed=0)
    assert found.to_numpy() == pytest.approx(expected.to_numpy())


def test_a_stream_takes_rules_but_needs_the_width_of_a_band():
    data = mapped(squares()).assign(x=np.random.default_rng(4).normal(size=144))
    found, expected = (
        bs.Stream("z ~ x").partial_fit(data, W).estimate().params for W in ("rook", lattice(12))
    )
    assert found.to_numpy() == pytest.approx(expected.to_numpy())
    with pytest.raises(bs.InputError, match="differ between batches"):
        bs.Stream("z ~ x").partial_fit(data, "band")
