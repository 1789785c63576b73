import numpy as np
import pytest
from scipy import signal, stats

from bayesar.report.smoothing import smooth_density
from tests.cases import model_of


def peaks(x, heights):
    return x[signal.find_peaks(heights, prominence=0.01 * heights.max())[0]]


def test_normal_draws_have_one_peak_and_the_normal_density():
    for draws in np.random.default_rng(0).normal(size=(30, 4000)):
        x, heights = smooth_density(draws, 4000)
        assert len(peaks(x, heights)) == 1
        assert heights == pytest.approx(stats.norm.pdf(x), abs=0.04)


def test_the_slope_of_house_values_has_one_peak():
    for seed in range(3):
        post = model_of("columbus").sample(sampler="direct", seed=seed)
        curve = post.plot(labels="beta[HOVAL]", methods=[]).axes[0].lines[0]
        assert len(peaks(*curve.get_data())) == 1


@pytest.mark.parametrize(
    ("share", "place", "sd"), [(0.5, 3, 1), (0.05, 40, 1), (0.03, 5, 0.5), (0.25, 2, 0.05)]
)
@pytest.mark.parametrize("ess", [4000, 5])
def test_a_real_second_mode_stays(share, place, sd, ess):
    rng = np.random.default_rng(0)
    draws = np.where(rng.random(4000) < share, rng.normal(place, sd, 4000), rng.normal(size=4000))
    found = peaks(*smooth_density(draws, ess))
    assert found[[0, -1]] == pytest.approx([0, place], abs=0.5)


def test_a_density_keeps_its_height_at_a_bound_and_does_not_cross_it():
    x, heights = smooth_density(np.abs(np.random.default_rng(0).normal(size=4000)), 4000)
    assert 0 < x[0] < 0.01
    assert heights == pytest.approx(stats.halfnorm.pdf(x), abs=0.08)
