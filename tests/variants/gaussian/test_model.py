"""The class's PyMC model against the plain scripts in `models/`, and under plain `pm.sample`."""

import runpy

import numpy as np
import pymc as pm
import pytest

import bayesar as bs
from tests.cases import ANSWERS, ROOT, dataset, jacobian, model_of, weights_of_kind


@pytest.mark.parametrize("kind", ["sar", "sem", "sarar"])
def test_the_script_and_the_class_have_the_same_density(kind):
    data, others = dataset("columbus")[0], {}
    if kind == "sarar":
        others["M"] = weights_of_kind("nearest", 7)
    model = model_of("columbus", getattr(bs, kind.upper()), **others)
    X = data[["INC", "HOVAL"]].to_numpy()
    script = runpy.run_path(ROOT / f"models/{kind}.py")[kind](
        data.CRIME.to_numpy(), X, model.W, **others
    )
    script = pm.model.transform.conditioning.remove_value_transforms(script)
    plain, ours = script.compile_logp(mode="FAST_COMPILE"), model.pymc_model
    scalars = [*model._spatial, "sigma"]
    outputs = ours.replace_rvs_by_values([ours[name] for name in [*scalars, "beta"]])
    evaluate = ours.compile_fn([ours.logp(), *outputs], inputs=ours.value_vars, mode="FAST_COMPILE")

    def at(z):
        return evaluate({f"{name}_z": z[k] for k, name in enumerate(scalars)} | {"beta_z": z[-3:]})

    gaps = []
    for z in 2 * np.random.default_rng(0).normal(size=(6, len(scalars) + 3)):
        logp, *values, beta = at(z)
        point = dict(zip(scalars, values, strict=True))
        point |= {"beta": beta[1:], "level": beta[0] + X.mean(axis=0) @ beta[1:]}
        stretch = np.linalg.slogdet(jacobian(lambda z: np.hstack(at(z)[1:]), z))[1]
        gaps.append(logp - stretch - plain(point))
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize(
    ("formula", "priors"),
    [
        ("CRIME ~ 0", None),
        ("CRIME ~ 0 + INC", {"beta": "HalfNormal(1)", "rho": "TruncatedNormal(0, 1, lower=0)"}),
        ("CRIME ~ INC + HOVAL", {"beta": pm.Gumbel.dist(0, 1), "beta[Intercept]": "Gamma(9, 0.2)"}),
        (
            "CRIME ~ INC",
            {"beta": "TruncatedNormal(0, 1, upper=0)", "beta[Intercept]": "Normal(9, 9)"},
        ),
    ],
)
def test_the_pymc_density_is_the_direct_samplers_under_any_priors(formula, priors):
    model = bs.SAR(formula, *dataset("columbus"), priors=priors)
    graph, target = model.pymc_model, model._route.target
    names = [name for name in ("rho", "sigma", "beta") if name in graph.named_vars]
    outputs = graph.replace_rvs_by_values([graph[name] for name in names])
    evaluate = graph.compile_fn(
        [graph.logp(), *outputs], inputs=graph.value_vars, mode="FAST_COMPILE"
    )
    shapes = model._route.layout[0].shape.free

    def at(z):
        parts = np.split(z, np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()]))
        return evaluate(
            {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=False)}
        )

    gaps = []
    for z in np.random.default_rng(0).normal(size=(4, 2 + model._problem.p)):
        logp, rho, sigma, *beta = at(z)
        working = -np.linalg.solve(target.centring, np.hstack([*(-b for b in beta), -rho, 1]))[:-2]
        scalars = {"rho": rho[None], "sigma": sigma[None]}
        direct = target.log_density(model._route.survey.table.curves, scalars, working[None])[0]
        gaps.append(
            logp - np.linalg.slogdet(jacobian(lambda z: np.hstack(at(z)[1:]), z))[1] - direct
        )
    assert np.ptp(gaps) < 1e-6


def test_plain_pm_sample():
    model = model_of("columbus", priors="flat").pymc_model
    assert isinstance(model, pm.Model)
    idata = pm.sample(
        500, tune=300, chains=2, cores=1, model=model, random_seed=0, progressbar=False
    )
    answer = ANSWERS["columbus"]["sar_posterior"]
    means = {
        "rho": idata.posterior["rho"],
        "beta[INC]": idata.posterior["beta"].sel(beta_term="INC"),
    }
    for label, draws in means.items():
        assert abs(draws.mean() - answer[label]["mean"]) < 4 * answer[label]["sd"] / np.sqrt(600)
