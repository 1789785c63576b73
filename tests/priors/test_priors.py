import contextlib

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesar as bs
from bayesar.priors.families import FAMILIES
from bayesar.priors.pymc_prior import from_pymc
from bayesar.priors.reading import parse
from tests.cases import FORMULA, dataset, model_of


@pytest.mark.parametrize("family", FAMILIES)
def test_text_means_what_it_means_in_pymc(family):
    values = dict(zip(FAMILIES[family].parameters, [0.25, 1.5, 0.125, 3.0], strict=False))
    dist, x = getattr(pm, family).dist(**values), np.array([-0.5, 0.3, 0.9, 2.0])
    prior = parse(f"{family}({', '.join(map(str, values.values()))})")
    assert prior.logpdf(x) == pytest.approx(pm.logp(dist, x).eval(mode="FAST_COMPILE"), rel=1e-5)
    assert from_pymc(dist).values == pytest.approx(prior.values)


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"roh": "Normal(0, 1)"}, "Did you mean 'rho'"),
        ({"beta[inc]": "Normal(0, 1)"}, r"Did you mean 'beta\[INC\]'"),
        ({"lam": "Normal(0, 1)"}, "prior label 'lam'"),
        ({"sigma2": "Gamma(1, 1)"}, "set on 'sigma'"),
        ({"rho": "Nromal(0, 1)"}, "'rho'.*Did you mean 'Normal'"),
        ({"rho": "Normal(0, -1)"}, "not a distribution"),
        ({"rho": "Normal(0, sd=1)"}, r"Normal\(mu, sigma\)"),
        ({"rho": "Normal(0, 1, 2)"}, "wrong arguments"),
        ({"rho": "Normal(__import__('os').getpid(), 1)"}, "cannot be read"),
        ({"rho": "Uniform(2, 3)"}, "no mass between -1 and 1"),
        ({"rho": 0.5}, "write text"),
        ({"beta": pm.Normal.dist(0, [1, 2])}, "one number"),
        ({"beta": pm.Poisson.dist(1)}, "continuous"),
        ({"beta": pm.Normal.dist(pm.Normal.dist(), 1)}, "hierarchical"),
        ("weak", "'flat'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_priors(priors, words):
    with pytest.raises(bs.InputError, match=words):
        model_of("columbus", priors=priors)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(FAMILIES)), st.text("0199e-.,=*() mu", max_size=12))
def test_damaged_text_gives_a_prior_or_an_input_error(family, arguments):
    with contextlib.suppress(bs.InputError):
        low, high = parse(f"{family}({arguments})").support
        assert low < high


def test_a_label_overrides_its_group_and_the_group_spares_the_intercept():
    priors = model_of("columbus", priors={"beta": "Normal(0, 2)", "beta[INC]": "flat"}).priors
    assert list(priors[["beta[INC]", "beta[HOVAL]"]]) == ["flat", "Normal(0, 2)"]
    assert priors["beta[Intercept]"] == model_of("columbus").priors["beta[Intercept]"]


@pytest.mark.parametrize("cls", [bs.SAR, bs.SARAR])
@pytest.mark.parametrize("column", ["CRIME", "INC"])
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1000)])
def test_default_priors_do_not_depend_on_units_or_origins(cls, column, scale, shift):
    data, W = dataset("columbus")
    moved = data.assign(**{column: scale * data[column] + shift * data[column].std()})
    first, second = (
        cls(FORMULA, frame, W).sample(sampler="direct", seed=0).summary().loc["rho", ["mean", "sd"]]
        for frame in (data, moved)
    )
    assert second.to_numpy() == pytest.approx(first.to_numpy(), abs=1e-6)
