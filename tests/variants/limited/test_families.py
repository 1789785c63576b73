"""Each family's formulas, and the sweep's draws of a single z, against quadrature."""

import numpy as np
import pytest
from scipy import sparse, special, stats

from bayesar.inputs.response import Response
from bayesar.variants.limited.equation import Observations
from bayesar.variants.limited.families import family_of
from bayesar.variants.limited.sweep import Links, as_arrays, repeat_sweep
from tests.limited_cases import CENSOR, FAMILIES, probability

#: A family, an outcome, and the mean and the SD of z.
CASES = [
    *[(family, y, 0.4, 0.8) for family in FAMILIES[:2] for y in (0, 1)],
    ("probit", 1, -5.0, 1.0),
    ("logit", 1, -6.0, 1.0),
    ("logit", 0, 1.0, 4.0),
    ("tobit", CENSOR[0], 1.0, 0.7),
    ("tobit", CENSOR[1], 3.0, 2.0),
    ("poisson", 0, 0.5, 0.3),
    ("poisson", 0, 2.0, 1.5),
    ("poisson", 3, -4.0, 0.5),
    ("poisson", 400, 4.0, 0.4),
    ("poisson", 2, 9.0, 1.0),
]


def family_named(name):
    return family_of(Response(name, CENSOR))


def on_a_grid(family, y, mean, sd):
    z = mean + sd * np.linspace(-12, 12, 400_001)
    return z, stats.norm.pdf(z, mean, sd) * probability(family, y, z) * (z[1] - z[0])


@pytest.mark.parametrize(("family", "y", "mean", "sd"), CASES)
def test_the_distribution_of_z_given_an_outcome(family, y, mean, sd):
    z, mass = on_a_grid(family, y, mean, sd)
    centre = np.average(z, weights=mass)
    exact = np.log(mass.sum()), centre, np.average((z - centre) ** 2, weights=mass)
    found = family_named(family).given(*np.array([[y], [mean], [sd**2]]))
    assert np.ravel(found) == pytest.approx(exact, abs=5e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("mean", "sd"), [(0.3, 0.6), (-2.0, 1.3), (3.0, 0.2)])
def test_the_outcomes_mean_its_slope_and_its_variance(family, mean, sd):
    x = np.linspace(-12, 12, 400_001)
    z, mass = mean + sd * x, special.softmax(-(x**2) / 2)
    given = {"probit": z > 0, "logit": special.expit(z), "tobit": z.clip(*CENSOR)}
    first = given.get(family, np.exp(z))
    second = {"tobit": first**2, "poisson": first + first**2}.get(family, first)
    own, arguments = family_named(family), np.array([[mean], [sd**2]])
    found = [*own.moments(*arguments), own.slope(*arguments)]
    exact = mass @ first, mass @ second - (mass @ first) ** 2, mass @ (first * x) / sd
    assert np.ravel(found) == pytest.approx(exact, abs=5e-5)


@pytest.mark.xdist_group("limited")
@pytest.mark.parametrize(("family", "y", "mean", "sd"), CASES)
def test_a_sweep_draws_from_that_distribution(family, y, mean, sd):
    n, offset = 40_000, 0.7 * (family == "poisson")
    observations = Observations(family_named(family), np.full(n, float(y)), np.full(n, offset))
    z, links = np.full(n, mean - offset), Links.of(sparse.csr_array((n, n)))
    rng = np.random.default_rng(0)
    repeat_sweep(1, z, np.zeros(n), 0.0, sd, links, *as_arrays(observations), rng)
    grid, mass = on_a_grid(family, y, mean, sd)
    levels = np.interp(z + offset, grid, mass.cumsum() / mass.sum())
    assert stats.kstest(levels, "uniform").pvalue > 1e-4
