"""Inputs that trip users of the peers, limits, and what must change nothing."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from shapely import points

import bayesar as bs
from bayesar.priors.families import FAMILIES
from tests.cases import FORMULA, dataset, simulate, standardise, weights_of_kind
from tests.cli_cases import gal, squares

quick = settings(max_examples=12, derandomize=True, deadline=None)


@pytest.mark.parametrize("rule", ["rook", "Queen", "knn:5"])
def test_weights_from_geometry_follow_the_rows(rule):
    data, order = squares(), np.random.default_rng(0).permutation(64)
    links = bs.simulate.lattice(8, queen=rule == "Queen").toarray()
    if rule == "knn:5":
        places = np.random.default_rng(0).random((64, 2))
        data, ranks = data.set_geometry(points(places)), cdist(places, places).argsort().argsort()
        links = (ranks >= 1) & (ranks <= 5)
    model = bs.SAR("y ~ x", data.iloc[order].set_axis([7] * 64), rule)
    assert model.W.toarray() == pytest.approx(standardise(links[order][:, order]))


@pytest.mark.parametrize(
    ("change", "rule", "words"),
    [
        (lambda data: data.drop(columns="geometry"), "queen", "has none"),
        (lambda data: data.set_geometry(data.centroid), "rook", "need polygons"),
        (
            lambda data: data.set_geometry(data.geometry.mask(data.index == 3)),
            "rook",
            "Units 3 have no",
        ),
        (lambda data: data, "knn:64", "1 to 63"),
        (lambda data: data, "knn", "like 'knn:6'"),
    ],
)
def test_geometry_that_gives_no_weights(change, rule, words):
    with pytest.raises(bs.InputError, match=words):
        bs.SAR("y ~ x", change(squares()), rule)


@pytest.mark.parametrize(("values", "power"), [("links", 0), ("weights", 1), ("inverse", -1)])
def test_a_gwt_files_distances_are_used_only_when_asked_for(values, power, tmp_path):
    W, path = weights_of_kind("symmetric"), tmp_path / "w.gwt"
    path.write_text("0 81 map id\n" + "".join(f"{i} {j} {W[i, j]}\n" for i, j in np.argwhere(W)))
    data = simulate(W).assign(id=range(81))
    with pytest.warns(bs.BayesarWarning, match="islands"):
        model = bs.SAR("y ~ x", data, bs.read_gwt(path, values), standardize=False)
    assert model.W.toarray() == pytest.approx(np.where(W > 0, (W + (W == 0)) ** power, 0))
    assert "third column" in repr(model.estimate().summary())


def test_an_edge_list_from_a_spreadsheet(tmp_path):
    W, path = weights_of_kind("symmetric"), tmp_path / "links.csv"
    rows = [f"{i};{j};{W[i, j]}".replace(".", ",") for i, j in np.argwhere(W)]
    path.write_text(
        "\r\n".join(["Links;;", " Focal ;Neighbour;WEIGHT", *rows, rows[0], ";;"]), "utf-16"
    )
    with pytest.warns(bs.BayesarWarning, match="islands"):
        model = bs.SAR("y ~ x", simulate(W).assign(id=range(81)), path, ids="id")
    assert model.W.toarray() == pytest.approx(W)


@pytest.mark.parametrize("kind", [bool, np.int8, np.uint64, np.float32, "stored zeros"])
def test_the_type_of_w_changes_nothing(kind):
    links = weights_of_kind("nearest") > 0
    data = simulate(standardise(links), 0.4)
    if kind == "stored zeros":
        W = sparse.csr_array(np.ones(links.shape))
        W.data[:] = links.ravel()
    else:
        W = sparse.csr_array(links.astype(kind))
    assert bs.SAR("y ~ x", data, W).W.toarray() == pytest.approx(standardise(links), rel=1e-15)


def test_a_covariate_that_is_constant_within_components_and_a_level_with_no_rows():
    W = sparse.block_diag([bs.simulate.lattice(4)] * 3).toarray()
    data = simulate(standardise(W), 0.4).assign(region=np.repeat([1.0, 5, 2], 16))
    with pytest.raises(bs.InputError, match=r"'region' is collinear with its own lag.*constant"):
        bs.SAR("y ~ x + region", data, W, durbin=True)
    data["g"] = pd.Categorical(list("bc") * 24, list("abc"))
    found = bs.SAR("y ~ g + region", data, W).estimate().params
    by_hand = bs.SAR("y ~ c + region", data.assign(c=1.0 * (data.g == "c")), W).estimate().params
    assert found.values == pytest.approx(by_hand.values)


@pytest.mark.parametrize("column", ["INC", "CP"])
def test_one_number_typed_as_text_is_named(column):
    data, W = dataset("columbus")
    data = data.astype({column: object})
    data.loc[7, column] = "1"
    with pytest.raises(bs.InputError, match="row 7 has '1'"):
        bs.SAR(f"CRIME ~ {column}", data, W)


@pytest.mark.parametrize(
    "twin", ["SÜD", "Süd ", "Süd.", "Su\u0308d", "<b>Süd</b>&nbsp;", "**Süd**", "Süd\nsee note"]
)
def test_levels_that_look_alike_give_a_warning(twin):
    data, W = dataset("columbus")
    with pytest.warns(bs.BayesarWarning, match="look alike"):
        bs.SAR("CRIME ~ area", data.assign(area=["Nord", "Süd"] * 24 + [twin]), W)


def test_islands_that_would_hold_rho_at_zero_give_a_warning():
    W = weights_of_kind("row-standardised")
    data = simulate(W, 0.5).assign(island=1.0 * ~W.any(axis=1))
    far = data.assign(y=data.y + 100)
    with pytest.warns(bs.BayesarWarning, match="as with islands.*row_sums=True"):
        assert abs(bs.SAR("y ~ x + z", far, W).estimate().params.rho) < 0.1
    mended, before = (bs.SAR("y ~ x + z + island", d, W).estimate().params.rho for d in (far, data))
    assert mended == pytest.approx(before, abs=1e-5)


def test_limits(tmp_path):
    links = bs.simulate.lattice(400, 500)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200_000, 2)), columns=["y", "x"])
    (tmp_path / "w.gal").write_text("1000000000\n1 1\n2\n")
    for formula, W, keywords, words in [
        ("y ~ x", links, {"logdet": "eigen"}, "up to 15,000 units.*Use 'auto'"),
        ("y ~ C(x)", links, {}, "200,000 columns, and the limit is 2,000"),
        ("y ~ C(x + 1)", links, {}, "at least 5,000 columns"),
        ("y ~ x", tmp_path / "w.gal", {}, "claims 1,000,000,000 units"),
        ("y ~ x", sparse.coo_array((10**10, 10**10)), {}, "the limit is 50,000,000"),
    ]:
        with pytest.raises(bs.InputError, match=words):
            bs.SAR(formula, data, W, **keywords)


def figures(cls, data, W, **keywords):
    estimate = cls(FORMULA, data, W, **keywords).estimate()
    return np.array([estimate.params, estimate.bse]), estimate.impacts()[["estimate", "se"]].values


@quick
@given(
    st.sampled_from([bs.SAR, bs.SEM, bs.SARAR]),
    st.permutations(range(49)),
    st.permutations(range(49)),
    st.sampled_from(["{}", "{:04}", "unit {}"]),
)
def test_relabelling_and_reordering_change_nothing(cls, order, labels, form):
    (data, W), names = dataset("columbus"), np.array([form.format(k) for k in labels])
    links = pd.DataFrame(names[np.argwhere(W.sparse.toarray())], columns=["focal", "neighbor"])
    found = figures(cls, data.assign(code=names).iloc[order], links, ids="code")
    for own, expected in zip(found, figures(cls, data, W), strict=True):
        assert own == pytest.approx(expected, rel=1e-5)


@quick
@given(
    st.sampled_from([bs.SAR, bs.SEM]), st.integers(-8, 8), st.integers(-8, 8), st.integers(-3, 3)
)
def test_rescaling_changes_nothing_but_the_units(cls, of_y, of_x, of_w):
    data, W = dataset("columbus")
    y, x, w = 10.0 ** np.array([of_y, of_x, of_w])
    scaled = cls(FORMULA, data.assign(CRIME=y * data.CRIME, INC=x * data.INC), w * W.sparse)
    model, units = cls(FORMULA, data, W), np.array([1 / w, y, y / x, y, y**2])
    assert scaled.estimate().params.values / units == pytest.approx(
        model.estimate().params.values, rel=1e-5
    )
    before, after = (
        m.sample(seed=0, sampler="direct").summary().drop("sigma") for m in (model, scaled)
    )
    assert (abs(after["mean"] / units - before["mean"]) / before.sd).max() < 4 * (2 / 3000) ** 0.5


NUMBERS = st.sampled_from(["0", "1", "-1", "2.5", "1e-90", "1e90", "1e999", "nan", "x", "mu=1", ""])
CALLS = st.builds(
    lambda name, values: f"{name}({', '.join(values)})",
    st.sampled_from(list(FAMILIES)),
    st.lists(NUMBERS, max_size=4),
)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.sampled_from(["rho", "beta", "sigma"]),
    CALLS,
    st.integers(0, 25),
    st.just("") | st.text(max_size=3),
)
def test_damaged_prior_text_gives_a_model_or_an_input_error(label, call, at, junk):
    with suppress(bs.InputError):
        model = bs.SAR(FORMULA, *dataset("columbus"), priors={label: call[:at] + junk + call[at:]})
        assert model.priors.notna().all()


def test_the_active_geometry_is_the_one_used():
    data = squares()
    data = data.assign(other=data.geometry.sample(frac=1, random_state=0).values)
    alone = bs.SAR("y ~ x", data.set_geometry(data.other.values).drop(columns="other"), "rook").W
    assert (alone != bs.SAR("y ~ x", data.set_geometry("other"), "rook").W).nnz == 0
    assert (alone != bs.SAR("y ~ x", data, "rook").W).nnz > 0


def test_a_header_that_names_a_column_is_not_overruled_by_row_numbers(tmp_path):
    (path := tmp_path / "w.gal").write_text(gal(lambda k: str(k - 1), "0 49 map code"))
    data = dataset("columbus")[0].assign(code=range(49))
    assert "rows' numbers" in repr(bs.SAR(FORMULA, data, path).estimate().summary())
    with pytest.raises(bs.InputError, match="Pass ids='code'"):
        bs.SAR(FORMULA, data.sort_values("INC", ignore_index=True), path)
    with pytest.warns(bs.BayesarWarning, match="which the data lacks"):
        bs.SAR(FORMULA, data.drop(columns="code"), path)


@pytest.mark.parametrize(("term", "hint"), [("factor(CP)", r"C\(g\)"), ("I(INC^2)", r"x\*\*2")])
def test_a_formula_from_r(term, hint):
    with pytest.raises(bs.InputError, match=hint):
        bs.SAR(f"CRIME ~ {term}", *dataset("columbus"))
