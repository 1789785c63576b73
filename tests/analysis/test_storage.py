import json
import os
import pickle

import arviz
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayesar as bs
from bayesar.analysis import storage
from tests.analysis_cases import GAUSSIAN, Case
from tests.cases import FORMULA, ROOT, dataset, model_of

SAVED = ROOT / "tests/saved"
FIGURES = {
    f"{name}_{version}": figures
    for version in (1, 2, 3)
    for name, figures in json.loads((SAVED / f"posteriors_{version}.json").read_text()).items()
}


@pytest.fixture(scope="module")
def post():
    return model_of("columbus", priors={"rho": "Beta(2, 2)"}).sample(300, seed=0, sampler="direct")


@pytest.fixture
def path(post, tmp_path):
    post.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("name", [*GAUSSIAN, "t"])
def test_every_variant_comes_back_whole(name, tmp_path):
    post = Case(name, draws=20).post
    post.save(tmp_path / "fit.nc")
    for copy in (bs.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(post))):
        assert repr(copy.summary()) == repr(post.summary())
        pd.testing.assert_series_equal(copy.model.priors, post.model.priors)
        pd.testing.assert_frame_equal(copy.impacts(), post.impacts())
        assert copy.log_likelihood().values == pytest.approx(post.log_likelihood().values)


@pytest.mark.parametrize("name", FIGURES)
@pytest.mark.filterwarnings("ignore:LOO is unreliable")
def test_files_of_every_format_give_what_they_gave_when_they_were_written(name):
    post, then = bs.load(SAVED / f"{name}.nc"), FIGURES[name]
    assert repr(post.model) == then["model"]
    assert post.summary()["mean"].to_dict() == pytest.approx(then["means"])
    assert post.impacts()["mean"].tolist() == pytest.approx(then["impacts"])
    if "elpd" in then:
        assert post.loo().elpd == pytest.approx(then["elpd"], abs=1e-3)
    if "evidence" in then:
        assert post.log_evidence() == pytest.approx(then["evidence"], abs=1e-3)
        assert post.impacts(by="variable")["mean"].tolist() == pytest.approx(
            then["by_variable"], 1e-4
        )


def test_a_file_of_format_1_keeps_the_default_priors_that_it_was_sampled_under(tmp_path):
    model = bs.SAR("CRIME ~ 0 + C(CP) + INC", *dataset("columbus"))
    model.sample(seed=0, sampler="direct").save(path := tmp_path / "fit.nc")
    with h5py.File(path, "a") as file:
        about = json.loads(file.attrs["about"])
        del about["reading"]["has_format_1_priors"]
        file.attrs["about"], file.attrs["format_version"] = json.dumps(about), np.int64(1)
    bs.load(path).save(path)
    size = np.sqrt(np.mean(dataset("columbus")[0].CRIME ** 2))
    assert bs.load(path).model.variant.prior["sigma"].prior.values == pytest.approx((2.5 * size,))


def test_arviz_alone_reads_it(post, path):
    idata = arviz.from_netcdf(path)
    assert idata.posterior["beta"].sel(beta_term="INC").values == pytest.approx(
        post._sampled.samples.values["beta[INC]"]
    )
    assert set(arviz.summary(idata).index) == set(post.summary().index)


def test_loading_runs_no_formula(post, path, tmp_path):
    with h5py.File(path, "a") as file:
        about = json.loads(file.attrs["about"])
        about["reading"]["formula"] = f"CRIME ~ I(open({str(tmp_path / 'ran')!r}, 'w'))"
        file.attrs["about"] = json.dumps(about)
    loaded, (data, W) = bs.load(path), dataset("columbus")
    assert loaded.log_evidence() == pytest.approx(post.log_evidence())
    assert len(loaded.compare_estimates()) == 5
    with pytest.raises(bs.InputError, match="trust_formula"):
        loaded.predict(data.assign(CRIME=data.CRIME[1:]), W)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("ids", [[f"0{k}é" for k in range(49)], pd.date_range("2000", periods=49)])
def test_ids_and_odd_names_come_back(ids, tmp_path):
    data, W = dataset("columbus")
    data = data.rename(columns={"INC": "a/b [€]"}).set_axis(ids)
    post = bs.SAR("CRIME ~ `a/b [€]`", data, W.sparse).sample(seed=0, sampler="direct")
    post.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    assert list(loaded.model.estimate().resid.index) == list(ids)
    assert list(loaded.summary().index) == list(post.summary().index)


def test_a_prior_that_is_code_is_kept_as_its_name(tmp_path):
    model = bs.SAR(FORMULA, *dataset("columbus"), priors={"rho": pm.Gumbel.dist(0.2, 0.5)})
    (post := model.sample(seed=0, sampler="direct")).save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(loaded.model.priors, model.priors)
    pd.testing.assert_frame_equal(loaded.impacts(), post.impacts())
    with pytest.raises(bs.InputError, match="does not hold"):
        loaded.log_evidence()


def test_a_failed_write_leaves_the_old_file_and_nothing_else(post, path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        post.save(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])
    with pytest.raises(bs.InputError, match="folder that exists"):
        post.save(path.parent / "absent/fit.nc")


def test_truncated_damaged_foreign_and_newer_files(post, path):
    whole = path.read_bytes()
    at = whole.index(post._sampled.samples.values["rho"].tobytes()[:64])
    for content in (
        b"",
        b"a,b\n1,2",
        whole[:100],
        whole[:-100],
        whole[:at] + b"oops" + whole[at + 4 :],
    ):
        path.write_bytes(content)
        with pytest.raises(bs.InputError, match="truncated, damaged"):
            bs.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = np.int64(storage.VERSIONS[storage.POSTERIOR] + 1)
    with pytest.raises(bs.InputError, match="newer bayesar"):
        bs.load(path)
    post.idata.to_netcdf(str(path), engine="h5netcdf")
    with pytest.raises(bs.InputError, match="not written by bayesar"):
        bs.load(path)
    with pytest.raises(bs.InputError, match="no file"):
        bs.load(path.parent)
