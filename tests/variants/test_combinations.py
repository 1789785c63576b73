"""Every pair of options either works through a whole analysis, or is refused by name."""

from itertools import combinations

import numpy as np
import pytest

import bayesar as bs
from tests.cases import endogenous_data, weights_of_kind

W = weights_of_kind("row-standardised", 7)
DATA = endogenous_data(W, 0.3).assign(w=np.random.default_rng(1).uniform(1, 3, 49))
OPTIONS = {
    "family": "t",
    "missing": "integrate",
    "case_weights": "w",
    "variance": "s",
    "instruments": {"x": ["q", "r"]},
    "durbin": ["z"],
    "row_sums": True,
    "interval": "invertible",
}
NEW = {"case_weights", "variance", "instruments"}
CLASSES = {
    **dict.fromkeys([bs.OLS, bs.SLX, bs.SAR, bs.SEM, bs.SARAR, bs.SARg, bs.QuantileSAR], ()),
    bs.SARME: (bs.KnownError({"x": 0.1}),),
}
#: The pairs that the manual says are refused. With no spatial parameter, so is a third.
REFUSED = [{a, b} for a in ("family", "missing") for b in NEW] + [{"variance", "instruments"}]


@pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")  # The chains are very short.
@pytest.mark.parametrize(
    ("cls", "pair"),
    [
        pytest.param(cls, set(pair), id=f"{cls.__name__}-{'-'.join(pair)}")
        for cls in CLASSES
        for pair in combinations(OPTIONS, 2)
        if NEW & set(pair) or not cls.spatial
    ],
)
@pytest.mark.once
def test_a_pair_works_or_is_refused_by_name(cls, pair, tmp_path):
    data = DATA.assign(y=DATA.y.mask(DATA.index % 12 == 3)) if "missing" in pair else DATA
    arguments = "y ~ x + z", data, W, *CLASSES[cls]
    keywords = {name: OPTIONS[name] for name in pair}
    if cls in (bs.SARg, bs.QuantileSAR, bs.SARME):
        with pytest.raises(bs.InputError, match="|".join(pair)):
            cls(*arguments, **keywords)
        return
    if pair in REFUSED or pair == {"family", "missing"}:
        with pytest.raises(bs.InputError, match="cannot combine") as refusal:
            cls(*arguments, **keywords)
        assert all(name in str(refusal.value) for name in pair)
        return

    model = cls(*arguments, **keywords)
    found, post = model.estimate(), model.sample(100, 1, 0, "metropolis", False, tune=60)
    assert post.compare_estimates([found]).iloc[:, -1].drop("nu", errors="ignore").abs().max() < 3
    tables = [post.check(20), post.impacts(by="variable"), post.loo().elpd_i.to_pandas()]
    if not pair & {"family", "missing"}:
        tables.append(found.diagnostics().p_value)
    for fit in (found, post):
        fit.save(tmp_path / "fit.nc")
        copy = bs.load(tmp_path / "fit.nc")
        assert repr(copy.summary()) == repr(fit.summary())
    tables.append(copy.predict(DATA.assign(y=DATA.y.mask(DATA.index < 3)), W))
    assert all(np.isfinite(table.to_numpy(float)).all() for table in tables)
