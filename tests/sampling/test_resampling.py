"""Importance resampling of chains."""

import numpy as np
import pytest

from bayesar.sampling.resampling import effective_share, resampled
from bayesar.sampling.samples import Chains


def test_draws_of_one_normal_become_those_of_another_and_no_divergence_is_lost():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 20_000))
    x[0, 50] = x[1, -1] = -9  # These have no weight, and are the ones that diverged.
    chains = Chains(x[..., None], {"diverging": x == -9, "energy": x**2}, "nuts")
    found = resampled(chains, (x**2 - (x - 0.4) ** 2 / 0.64) / 2, rng)
    draws = found.parameters[..., 0]
    assert [draws.mean(), draws.std()] == pytest.approx([0.4, 0.8], abs=0.02)
    np.testing.assert_array_equal(found.stats["energy"], draws**2)
    assert draws.min() > -9
    assert found.stats["diverging"].sum(axis=1).tolist() == [1, 1]
    assert effective_share(0.5 * x) == pytest.approx(np.exp(-0.25), abs=0.02)
