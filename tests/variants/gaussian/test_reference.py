"""Against spatialreg, and spreg."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayesar as bs
from bayesar.errors import collected_warnings
from tests.cases import ANSWERS, dataset, model_of

MODELS = {
    "sar": (bs.SAR, False),
    "sdm": (bs.SAR, True),
    "sem": (bs.SEM, False),
    "sarar": (bs.SARAR, False),
}


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize("kind", MODELS)
def test_qmle(name, kind):
    cls, durbin = MODELS[kind]
    estimate, answer = model_of(name, cls, durbin=durbin).estimate("qmle"), ANSWERS[name][kind]
    params, bse = pd.Series(answer["params"]), pd.Series(answer["bse"])
    assert list(estimate.params.index) == list(params.index)
    assert ((estimate.params - params) / estimate.bse).abs().max() < 1e-3
    assert (estimate.bse / bse - 1).abs().max() < (0.01 if name == "elect80" else 1e-3)
    assert estimate.llf == pytest.approx(answer["llf"], abs=1e-6)
    assert estimate.aic == pytest.approx(2 * len(params) - 2 * answer["llf"], abs=1e-5)


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize("method", ["qsm", "2sls"])
def test_qsm_and_2sls(name, method):
    estimate = model_of(name).estimate(method)
    answer = ANSWERS[name]["qsm"] if method == "qsm" else ANSWERS[name]["sar_2sls"]["params"]
    assert ((estimate.params - pd.Series(answer)) / estimate.bse)[list(answer)].abs().max() < 1e-3


@pytest.mark.parametrize("name", ["columbus", "boston"])
def test_gs2sls_and_2sls_match_spreg(name):
    import libpysal
    import spreg
    from scipy import sparse

    model = model_of(name, bs.SARAR)
    outcome, terms = ANSWERS[name]["formula"].split(" ~ ")
    data = dataset(name)[0]
    y, X = data[[outcome]].to_numpy(), data[terms.split(" + ")].to_numpy(dtype=float)
    with warnings.catch_warnings(action="ignore"):
        w = libpysal.weights.WSP(sparse.csr_matrix(model.W)).to_W()
        combined, lag = spreg.GM_Combo(y, X, w=w, w_lags=2), spreg.GM_Lag(y, X, w=w, w_lags=2)

    with collected_warnings() as messages:
        ours = model.estimate("gs2sls")
    # On data drawn from the fit to Columbus, this method's interval for rho covers 86%.
    assert ["too weak" in text for text in messages] == [True] * (name == "columbus")
    order = [*ours.params.index[2:-1], "rho", "lam"]
    assert np.abs((ours.params[order] - combined.betas[:, 0]) / ours.bse[order]).max() < 1e-3
    assert ours.bse[order[:-1]].to_numpy() == pytest.approx(combined.std_err, rel=1e-3)
    assert model_of(name).estimate("2sls").bse[order[:-1]].to_numpy() == pytest.approx(lag.std_err)
