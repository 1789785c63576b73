"""What an estimate has in common with a result of statsmodels, and its file."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesar as bs
from tests.cases import FORMULA, ROOT, dataset, model_of
from tests.cli_cases import squares
from tests.variant_cases import DATA, MODELS, W

COLUMBUS, GRAPH = dataset("columbus")
GAPS = DATA.assign(y=DATA.y.mask(DATA.index % 9 == 2))
FITS = {name: lambda make=make: make().estimate() for name, make in MODELS.items()} | {
    "sgd": lambda: MODELS["sar"]().estimate("sgd"),
    "qsm": lambda: MODELS["sar"]().estimate("qsm"),
    "missing": lambda: bs.SAR("y ~ x + z", GAPS, W, missing="integrate").estimate(),
}


def test_fitted_values_and_residuals_make_up_the_outcome():
    model, A, y = model_of("columbus", bs.SARAR), GRAPH.sparse.toarray(), COLUMBUS.CRIME
    X = np.column_stack([np.ones(49), COLUMBUS.INC, COLUMBUS.HOVAL])

    def errors(rho, lam, beta):
        return (np.eye(49) - lam * A) @ (y - rho * A @ y - X @ beta)

    found = model.estimate()
    rho, lam, *beta, _ = found.params
    assert found.fittedvalues.tolist() == pytest.approx(y - errors(rho, lam, beta))
    assert found.predict()["mean"].tolist() == pytest.approx(
        np.linalg.solve(np.eye(49) - rho * A, X @ beta), 1e-5
    )
    assert (found.nobs, found.bic) == (49, pytest.approx(found.aic + 6 * (np.log(49) - 2)))

    post = model.sample(300, seed=0, sampler="direct")
    rho, lam, beta = (post.idata.posterior[name].values for name in ("rho", "lam", "beta"))
    expected = np.mean(list(map(errors, rho.ravel(), lam.ravel(), beta.reshape(-1, 3))), axis=0)
    assert post.resid.tolist() == pytest.approx(expected)
    assert (post.resid + post.fittedvalues).tolist() == pytest.approx(y)


def test_a_prediction_by_least_squares_has_the_textbook_interval():
    found = bs.OLS(FORMULA, COLUMBUS, GRAPH).estimate()
    X = np.column_stack([np.ones(49), COLUMBUS.INC, COLUMBUS.HOVAL])
    sds = np.sqrt(np.sum(found.resid**2) / 46 * (1 + np.diag(X @ np.linalg.pinv(X))))
    predicted = found.predict()
    assert (predicted.upper - predicted["mean"]).tolist() == pytest.approx(
        stats.t.ppf(0.975, 46) * sds, 0.02
    )


@pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")
@pytest.mark.parametrize("name", FITS)
def test_an_estimate_comes_back_whole_from_its_file(name, tmp_path):
    found = FITS[name]()
    found.save(tmp_path / "fit.nc")
    copy = bs.load(tmp_path / "fit.nc")
    assert repr(copy.summary()) == repr(found.summary())
    assert f"The covariance, {found.cov_type!r}" in repr(found.summary())
    pd.testing.assert_frame_equal(copy.impacts(), found.impacts())
    pd.testing.assert_series_equal(copy.resid, found.resid, check_index_type=False)
    assert copy.details == found.details
    assert name in ("instruments", "quantile") or copy.aic == found.aic
    assert copy.plot("moran").axes and copy.plot().axes and copy.plot("impacts").axes
    if name.startswith(("quantile", "sarme")):
        with pytest.raises(bs.InputError, match="no distribution"):
            copy.predict()
    else:
        pd.testing.assert_frame_equal(copy.predict(), found.predict(), check_index_type=False)


@pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")
@pytest.mark.parametrize("name", json.loads((ROOT / "tests/saved/estimates_1.json").read_text()))
def test_saved_estimates_give_what_they_gave_when_they_were_written(name):
    then = json.loads((ROOT / "tests/saved/estimates_1.json").read_text())[name]
    found = bs.load(ROOT / f"tests/saved/{name}_estimate_1.nc")
    assert found.params.to_dict() == pytest.approx(then["params"])
    assert found.bse.to_dict() == pytest.approx(then["bse"])
    assert found.diagnostics().statistic.to_dict() == pytest.approx(then["tests"], 1e-4)
    assert found.plot("map").axes


def test_maps_work_after_loading(tmp_path):
    cells = squares(6)
    model = bs.SAR("y ~ x", cells, "rook", durbin=True)
    for fit in (model.estimate(), model.sample(seed=0, sampler="direct")):
        fit.save(tmp_path / "fit.nc")
        copy = bs.load(tmp_path / "fit.nc")
        geometry = copy.model.variant.inputs.geometry
        assert geometry.crs == cells.crs and list(geometry) == list(cells.geometry)
        assert len(copy.plot("map").axes[0].collections[0].get_paths()) == 36
        assert "a spatial Durbin model" in copy.summary().attrs["notes"][0]
