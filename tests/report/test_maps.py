import numpy as np
import pandas as pd
import pytest
from shapely import Point

import bayesar as bs
from bayesar.results.spillover import spillover
from tests.cli_cases import squares

pytestmark = pytest.mark.filterwarnings("ignore:Rows dropped:bayesar.BayesarWarning")


def values(figure, panel=0):
    return np.asarray(figure.axes[panel].collections[0].get_array())


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def dense_spillover(W, draws, term, position):
    beta, eye = draws[f"beta[{term}]"], np.eye(len(W))
    rows = zip(draws.get("rho", 0 * beta), beta, draws.get(f"gamma[{term}]", 0 * beta), strict=True)
    columns = [np.linalg.solve(eye - r * W, (b * eye + g * W)[:, position]) for r, b, g in rows]
    return np.mean(columns, axis=0)


@pytest.mark.parametrize(
    ("model", "W", "keywords"),
    [
        (bs.SAR, "knn:3", {"durbin": True}),
        (bs.SARAR, "rook", {"standardize": False}),
        (bs.SEM, "knn:3", {"durbin": ["x"]}),
    ],
)
@pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")
def test_a_spillover_is_a_column_of_the_dense_matrix(model, W, keywords):
    cells = squares(6).assign(id=[f"u{k}" for k in range(36)])
    model = model("y ~ x + z", cells, W, ids="id", **keywords)
    post, found = model.sample(100, sampler="direct", seed=0), model.estimate()
    point = {label: np.array([value]) for label, value in found.params.items()}
    for fit, draws in ((post, post._sampled.draws), (found, point)):
        expected = dense_spillover(model.W.toarray(), draws, "x", 7)
        figure = fit.plot("spillover", labels="x", unit="u7")
        assert values(figure) == pytest.approx(np.delete(expected, 7), abs=1e-6)
        assert f"({expected[7]:.3g} at the source)" in figure.axes[0].get_title()


def test_a_spillover_near_the_edge_of_stability():
    model, rng = bs.SAR("y ~ x", squares(6), "knn:3"), np.random.default_rng(0)
    draws = {"rho": rng.uniform(-0.5, 0.999, 200), "beta[x]": rng.normal(1, 1, 200)}
    expected = dense_spillover(model.W.toarray(), draws, "x", 7)
    assert spillover(model.variant, draws, "x", 7) == pytest.approx(expected, abs=1e-5)


def test_an_error_model_has_no_spillover():
    with pytest.raises(bs.InputError, match="durbin=True"):
        bs.SEM("y ~ x", squares(6), "rook").estimate().plot("spillover", unit=0)


def test_a_panels_maps_are_of_its_last_period():
    cells, rng = squares(5).assign(unit=range(25)), np.random.default_rng(0)
    years = [cells.assign(t=t, x=rng.normal(size=25), y=rng.normal(size=25)) for t in (1, 2, 3)]
    long = pd.concat(years, ignore_index=True)
    found = bs.SAR("y ~ x", long, "rook", ids="unit", panel=bs.Panel("t", "both")).estimate()
    figure = found.plot("map", labels="fitted")
    assert values(figure) == pytest.approx(found.fittedvalues[:, 3].to_numpy())
    assert figure.axes[0].get_title() == "Fitted y, 3"
    point = {label: np.array([value]) for label, value in found.params.items()}
    expected = dense_spillover(found.model.W.toarray(), point, "x", 0)
    assert values(found.plot("spillover", unit=0)) == pytest.approx(expected[1:], abs=1e-6)


def test_fitted_values_share_the_outcomes_scale():
    model = bs.SAR("y ~ x", cells := squares(6), "rook")
    post = model.sample(sampler="direct", seed=0)
    figure, mean = post.plot("map", labels=["outcome", "fitted"]), post.summary()["mean"]
    fitted = (
        mean.rho * model.W.toarray() @ cells.y + mean["beta[Intercept]"] + mean["beta[x]"] * cells.x
    )
    assert values(figure, 1) == pytest.approx(fitted.to_numpy())
    assert figure.axes[0].collections[0].get_clim() == figure.axes[1].collections[0].get_clim()


def test_an_outlier_does_not_set_the_scale():
    cells = squares()
    cells.loc[20, "y"] += 60
    figure = bs.OLS("y ~ x + z", cells, "rook").estimate().plot("map")
    for panel in (0, 1):
        assert values(figure, panel).max() > 50
        assert figure.axes[panel].collections[0].get_clim()[1] < 15


@pytest.mark.parametrize("shapes", ["geometry", "centroid", "boundary"])
@pytest.mark.parametrize(
    ("missing", "words"), [("drop", "dropped from the fit"), ("integrate", "outcome missing")]
)
def test_a_unit_with_no_value_is_marked_and_named(shapes, missing, words, tmp_path):
    cells = squares(6)
    cells = cells.set_geometry(getattr(cells, shapes).values)
    cells.loc[8, "y"] = np.nan
    bs.SAR("y ~ x", cells, "knn:4", missing=missing).estimate().save(tmp_path / "fit.nc")
    figure = bs.load(tmp_path / "fit.nc").plot("map", labels="residual")
    figure.draw_without_rendering()
    assert (len(values(figure)), legend(figure)) == (35, [words])
    ax = figure.axes[0]
    box = ax.collections[1].get_datalim(ax.transData)
    assert cells.geometry[8].distance(Point(box.get_points().mean(axis=0))) < 1e-9


@pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")
def test_latent_covariates_are_mapped():
    model = bs.SARME("y ~ x + z", squares(5), "rook", errors=bs.KnownError({"x": 0.3}))
    post = model.sample(50, chains=1, tune=50, seed=0, progressbar=False)
    figure, table = post.plot("latent", rename={"x": "Income"}), post.latent().loc["x"]
    assert np.array([values(figure, 0), values(figure, 1)]) == pytest.approx(
        table[["mean", "sd"]].T.values
    )
    assert figure.axes[1].get_title() == "Latent Income, posterior SD"
