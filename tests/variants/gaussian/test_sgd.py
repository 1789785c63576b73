"""SGD and streams against the exact estimators, and a plain Python loop."""

import numpy as np
import pandas as pd
import pytest

import bayesar as bs
from bayesar.estimation.descent_kernel import run
from bayesar.inputs.weights.reading import row_standardised
from bayesar.simulate import networks
from benchmarks.shared import simulated
from tests.cases import ROOT

SIDE = 120
LINKS = networks.lattice(SIDE)


def data_for(cls, value=0.5):
    return simulated(LINKS, np.random.default_rng(0), **{cls.spatial[0]: value}, beta=(2, 0.3))


def strips(data, count=3, depth=6):
    """The lattice in batches of whole rows, each with a halo."""
    for k in range(count):
        first, last = k * SIDE**2 // count, (k + 1) * SIDE**2 // count
        rows = np.arange(max(first - depth * SIDE, 0), min(last + depth * SIDE, SIDE**2))
        yield data.iloc[rows], LINKS[rows][:, rows], (rows < first) | (rows >= last)


def streamed(data, *arguments, **keywords):
    stream = bs.Stream("y ~ x", *arguments)
    for batch in strips(data, **keywords):
        stream.partial_fit(*batch)
    return stream


def assert_close(found, exact):
    """Averaging adds about a tenth to the variance, and 200 replicates 5% of noise to an SE."""
    assert ((found.params - exact.params).abs() / exact.bse).max() < 1.2
    np.testing.assert_allclose(found.bse / exact.bse, 1.05, atol=0.17)


@pytest.mark.parametrize("tau", [-1.0, 0.3])
def test_the_kernel(tau):
    rng = np.random.default_rng(0)
    theta, directions, rows = (rng.normal(size=s) for s in ((3, 5), (20, 3, 3), (20, 3, 4)))
    weights, steps = rng.integers(3, size=(20, 5), dtype=np.uint8), rng.random(20) / 10
    path, total = [theta], np.zeros((3, 5))
    for i in range(20):
        r = rows[i] @ np.vstack([path[-1], np.ones(5)])
        path.append(
            path[-1] + steps[i] * weights[i] * (directions[i].T @ (r if tau < 0 else tau - (r < 0)))
        )
    run(theta.copy(), total, directions, rows, weights, steps, tau)
    np.testing.assert_allclose(total, np.sum(path[1:], axis=0))


@pytest.mark.parametrize(
    ("cls", "method", "exact"),
    [(bs.SAR, "sgd", "qmle"), (bs.SEM, "sgd", "qmle"), (bs.SAR, "2sls_sgd", "2sls")],
)
def test_a_pass_and_a_stream_agree_with_the_exact_estimate(cls, method, exact):
    data = data_for(cls)
    model = cls("y ~ x", data, LINKS)
    assert_close(model.estimate(method), model.estimate(exact))
    assert_close(streamed(data, cls.__name__.lower(), method).estimate(), model.estimate(exact))


def test_independent_weights_miss_half_of_the_variance_in_the_error_model():
    model = bs.SEM("y ~ x", data_for(bs.SEM, 0.1), LINKS)
    default, paper = (model.estimate("sgd", intervals=k) for k in ("dependent", "independent"))
    assert (paper.bse / default.bse)["lam"] == pytest.approx(0.5**0.5, abs=0.06)
    widths = [default.conf_int(kind=kind).diff(axis=1).upper for kind in ("quantile", "normal")]
    np.testing.assert_allclose(*widths, rtol=0.15)
    with pytest.raises(bs.InputError, match="no bootstrap"):
        model.estimate().conf_int(kind="quantile")


def test_units_order_and_rare_levels_need_no_tuning():
    data = data_for(bs.SAR)
    data["rare"] = np.arange(len(data)) % 1000 == 0
    order = np.argsort(data.y)
    awkward = data.assign(y=1e6 * data.y + 1e9, x=1e-4 * data.x + 7).iloc[order]
    model = bs.SAR("y ~ x + rare", awkward, LINKS[order][:, order])
    found, exact = model.estimate("sgd"), model.estimate("qmle")
    assert ((found.params - exact.params).abs() / exact.bse).max() < 1.2


def test_a_stream_whose_later_batches_differ_reports_it():
    data = data_for(bs.SAR)
    late = data.index >= len(data) // 3
    with pytest.raises(bs.InputError, match="diverged"):
        streamed(data.assign(x=data.x * np.where(late, 30, 1)))
    with pytest.warns(bs.BayesarWarning, match="not converged"):
        streamed(data.assign(x=data.x * np.where(late, 4, 1))).estimate()


def test_a_shallow_halo_is_reported():
    with pytest.warns(bs.BayesarWarning, match="deeper halos"):
        streamed(data_for(bs.SAR, 0.7), count=12, depth=1).estimate()


@pytest.mark.parametrize("method", ["sgd", "2sls_sgd"])
def test_a_saved_stream_goes_on_exactly_and_does_not_grow(method, tmp_path):
    data, path, sizes = data_for(bs.SAR), tmp_path / "state", []
    bs.Stream("y ~ x", method=method).save(path)
    for batch in strips(data):
        bs.Stream.load(path).partial_fit(*batch).save(path)
        sizes.append(path.stat().st_size)
    whole = streamed(data, "sar", method).estimate().summary()
    pd.testing.assert_frame_equal(
        bs.Stream.load(path).estimate().summary(), whole, check_exact=True
    )
    assert max(sizes) - min(sizes) < 200
    assert list(tmp_path.iterdir()) == [path]
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(bs.InputError, match="not a whole file"):
        bs.Stream.load(path)


def test_a_file_of_the_first_format_opens():
    stream = bs.Stream.load(ROOT / "tests/saved/stream_1.npz")
    batches = list(strips(data_for(bs.SAR)))
    assert stream.n == 4800
    estimate = stream.partial_fit(*batches[1]).partial_fit(*batches[2]).estimate()
    assert_close(estimate, bs.SAR("y ~ x", data_for(bs.SAR), LINKS).estimate())


def test_a_bad_batch_leaves_the_stream_as_it_was():
    data = data_for(bs.SAR).assign(g=lambda f: np.where(f.index % 2, "a", "b"))
    (batch, W, halo), stream = next(strips(data)), bs.Stream("y ~ x + g")
    with pytest.raises(bs.InputError, match="no units yet"):
        stream.estimate()
    before = stream.partial_fit(batch, W, halo).estimate().params
    for bad, words in [
        ((batch.assign(g=batch.g.replace("a", "A")), W, halo), "levels"),
        ((batch.assign(x=batch.x.mask(batch.index == 7)), W, halo), "missing values"),
        ((batch, W, halo[:5]), "halo must be"),
        ((batch[:50], W), "has 50 rows"),
    ]:
        with pytest.raises(bs.InputError, match=words):
            stream.partial_fit(*bad)
    pd.testing.assert_series_equal(stream.estimate().params, before)
    for formula in ("y ~ center(x)", "y ~ I(x - x.mean())"):
        with pytest.raises(bs.InputError, match="differ between batches"):
            bs.Stream(formula).partial_fit(batch, W)
    with pytest.warns(bs.BayesarWarning, match="as a halo"):
        bs.Stream("y ~ x").partial_fit(data[:2400], row_standardised(LINKS)[:2400, :2400])
