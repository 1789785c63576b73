"""Every variant's PyMC model under PyMC's own tools, and against its NumPy density.

The graphs are interpreted, since compiling them all would take many minutes.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import bayesar as bs
from bayesar.draws import by_variable
from bayesar.sampling.request import Request
from tests.cases import jacobian
from tests.variant_cases import MODELS, plain_logp, pymc_point, typical_parameters

QUIET = {"progressbar": False}
EACH_KIND = ["sar", "sem", "sarar", "t", "quantile", "sarg", "sarme", "sarme by unit"]

scales = st.floats(0.5, 3).map(lambda x: round(x, 2))
anywhere = st.one_of(
    st.just("flat"),
    *(
        st.builds(text.format, scales, scales)
        for text in (
            "Normal(0.{0:.0f}, {1})",
            "StudentT({}, 0, {})",
            "Laplace(-0.{0:.0f}, {1})",
            "Logistic(0.{0:.0f}, {1})",
            "Cauchy(0.{0:.0f}, {1})",
            "Uniform(-{}, {})",
            "TruncatedNormal(0, {}, lower=-{})",
        )
    ),
)
positive = st.one_of(
    st.builds(text.format, scales, scales)
    for text in (
        "Gamma(2{0:.0f}, 2{1:.0f})",
        "InverseGamma({}, {})",
        "LogNormal(0.{0:.0f}, {1})",
        "HalfStudentT({}, {})",
        "HalfCauchy({0})",
        "HalfNormal({0})",
        "Exponential({0})",
        "Normal({}, {})",
    )
)
#: The priors that each model is given at random, beside those of its coefficients.
OTHERS = {
    "sem": {"lam": anywhere, "sigma": positive},
    "slx": {"gamma": anywhere, "sigma": positive},
    "case": {"lam": anywhere, "sigma": positive},
    "variance": {"rho": anywhere, "delta": anywhere},
    "instruments": {"lam": anywhere, "phi": anywhere, "corr": anywhere, "tau": positive},
    "panel": {"rho": anywhere, "sigma": positive},
    "t": {"rho": anywhere, "lam": anywhere, "nu": positive, "sigma": positive},
    "sarg": {"rho": anywhere, "theta[0]": positive, "theta[2]": anywhere},
    "sarme": {"rho": anywhere, "tau": positive, "alpha": anywhere},
}


@pytest.fixture(autouse=True)
def _interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")  # Random priors can be poor ones.
@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=2, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(data=st.data())
def test_the_two_densities_and_their_gradients_agree_under_random_priors(name, data):
    chosen = {"beta": anywhere, "beta[Intercept]": anywhere}
    chosen |= OTHERS.get(name.split()[0], {"rho": anywhere, "sigma": positive})
    if name == "panel":  # Its fixed effects take the intercept's place.
        del chosen["beta[Intercept]"]
    model = MODELS[name](priors=data.draw(st.fixed_dictionaries({}, optional=chosen)))
    graph = remove_value_transforms(model.pymc_model)
    logp, values = graph.logp(), graph.value_vars
    evaluate = graph.compile_fn([logp, *pytensor.grad(logp, values)], inputs=values)
    whitened = model.variant.sampler.whitened[0]
    ours, gaps = replace(whitened, transforms=()), []
    for parameters in typical_parameters(model, 3, seed=data.draw(st.integers(0, 99))):
        (value, gradient), (theirs, *slopes) = (
            ours(parameters),
            evaluate(pymc_point(model, parameters)),
        )
        gaps.append(value - theirs)
        for variable, slope in zip(values, slopes, strict=True):
            assert slope == pytest.approx(pymc_point(model, gradient)[variable.name], 1e-5, 1e-6)
    assert np.ptp(gaps) < 1e-6

    # NUTS also needs the gradient and the Jacobian of its changes of variables.
    size, gaps = whitened.size, []
    for z in np.random.default_rng(0).normal(size=(2, size)):
        assert whitened(z)[1] == pytest.approx(
            jacobian(lambda z: np.array(whitened(z)[:1]), z)[0], 1e-4, 1e-5
        )
        volume = np.linalg.slogdet(jacobian(whitened.parameters, z))[1]
        gaps.append(whitened(z)[0] - volume - ours(whitened.parameters(z))[0])
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("name", ["sarar", "sarg", "sarme prior"])
def test_pymcs_transforms_have_their_jacobians_and_their_inverses(name):
    model = MODELS[name](priors={"beta[x]": "HalfNormal(2)"})
    graph = model.pymc_model
    start = graph.initial_point()
    ends = np.cumsum([value.size for value in start.values()])
    outputs = [
        graph.logp() - graph.logp(jacobian=False),
        *graph.replace_rvs_by_values(graph.free_RVs),
    ]
    evaluate = graph.compile_fn(outputs, inputs=graph.value_vars)

    def at(z):
        parts = zip(start.items(), np.split(z, ends[:-1]), strict=True)
        return evaluate({k: part.reshape(v.shape) for (k, v), part in parts})

    z = 0.5 * np.random.default_rng(0).normal(size=ends[-1])
    volume = np.linalg.slogdet(jacobian(lambda z: np.hstack(at(z)[1:]), z))[1]
    assert at(z)[0] == pytest.approx(volume, abs=1e-5)
    values = dict(zip(graph.free_RVs, at(z)[1:], strict=True))
    back = pm.initial_point.make_initial_point_fn(model=graph, overrides=values)(0)
    assert np.hstack(list(back.values())) == pytest.approx(z, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*(samples|draws|divergence|R-hat|effective)")
@pytest.mark.parametrize("name", EACH_KIND)
def test_pymcs_tools_work(name):
    model = MODELS[name]()
    graph, names = model.pymc_model, list(by_variable(model.variant.prior.labels))
    spatial, n = model.spatial[0], model.W.shape[0]
    assert {variable.name for variable in graph.free_RVs} - {"noise"} == set(names)
    assert graph["y"] in graph.observed_RVs
    assert not graph.potentials
    with graph:
        pm.Deterministic("multiplier", 1 / (1 - graph[spatial]))
        pm.Normal("forecast", graph["beta"][1], 0.1)
        prior = pm.sample_prior_predictive(20, random_seed=0)
        options = {"chains": 1, "nuts_sampler": "pymc", "compute_convergence_checks": False}
        trace = pm.sample(5, tune=5, max_treedepth=3, random_seed=0, **options, **QUIET)
        predictive = pm.sample_posterior_predictive(trace, random_seed=0, **QUIET)
        approximation = pm.fit(20, random_seed=0, **QUIET)
    assert prior.prior_predictive["y"].shape == (1, 20, n)
    assert trace.posterior["beta"].beta_term[0] == "Intercept"
    assert trace.posterior["multiplier"].values == pytest.approx(
        1 / (1 - trace.posterior[spatial].values)
    )
    assert np.isfinite(predictive.posterior_predictive["y"].values).all()
    assert np.isfinite(approximation.hist).all()
    with pytest.warns(bs.BayesarWarning, match="added 'forecast'.*only sampler='pymc'"):
        model.variant.sample(Request.of(200, 1, 0, tune=50, progressbar=False))


@pytest.mark.parametrize("name", EACH_KIND)
def test_do_and_observe_change_the_density_as_they_should(name):
    model = MODELS[name]()
    graph, spatial = model.pymc_model, model.spatial[0]
    point = pymc_point(model, typical_parameters(model, 1)[0])
    rest = {k: value for k, value in point.items() if k != spatial}
    whole = plain_logp(graph)(point | {spatial: 0.1})
    assert plain_logp(pm.observe(graph, {spatial: 0.1}))(rest) == pytest.approx(whole)
    # Setting it also takes away its own prior, which is uniform on (-1, 1).
    assert plain_logp(pm.do(graph, {spatial: 0.1}))(rest) == pytest.approx(whole + np.log(2))


@pytest.mark.parametrize("name", EACH_KIND[:-1])
def test_the_map_is_near_the_posteriors_centre(name):
    model = MODELS[name]()
    found = pm.find_MAP(model=model.pymc_model, **QUIET)
    rows = model.variant.sampler.approximate_draws(200)
    mean, sd = pymc_point(model, rows.mean(axis=0)), pymc_point(model, rows.std(axis=0))
    for label in (*model.spatial, "beta"):
        assert np.all(np.abs(found[label] - mean[label]) < sd[label])


@pytest.mark.parametrize("name", [name for name in MODELS if name != "sarme sampled"])
def test_draws_of_the_data_follow_their_log_density(name):
    """At the true parameters the score has a mean of zero, which ties the draws to the density."""
    model = MODELS[name]()
    graph, size = remove_value_transforms(model.pymc_model), len(model.variant.prior.labels)
    point = pymc_point(model, typical_parameters(model, 1)[0][:size])
    data = [v for v in graph.basic_RVs if v.name not in point]
    fixed = pm.do(graph, point)
    draws = pm.draw([fixed[v.name] for v in data], 150, random_seed=0)

    values = {v: v.type(name=v.name) for v in graph.basic_RVs}
    terms = pm.logprob.conditional_logp(values)
    logp = sum(terms[values[v]].sum() for v in data)
    parameters = [values[graph[k]] for k in point]
    score = pytensor.function(
        [*parameters, *(values[v] for v in data)], pytensor.grad(logp, parameters)
    )
    scores = [np.hstack(score(*point.values(), *one)) for one in zip(*draws, strict=True)]
    assert stats.ttest_1samp(scores, 0).pvalue.min() > 0.001 / size


@pytest.mark.parametrize("name", ["sar", "sarg"])
def test_draws_from_a_flat_prior_are_refused_with_the_reason(name):
    with pytest.raises(bs.InputError, match=r"needs proper priors.*improper"):
        pm.sample_prior_predictive(2, model=MODELS[name](priors="flat").pymc_model)


@pytest.mark.parametrize(
    "name", ["sem", "t", "quantile", "sarg", "sarme", "slx", "variance", "panel random"]
)
def test_pymcs_sampler_returns_the_usual_posterior(name):
    model, draws = MODELS[name](), 100 if name == "quantile" else 6  # It adjusts by their spread.
    with pytest.warns(bs.BayesarWarning, match="Do not rely"):
        theirs, ours = (model.sample(draws, 1, 0, s, tune=10, **QUIET) for s in ("pymc", "nuts"))
    assert theirs.sampler == "pymc"
    assert list(theirs.summary().index) == list(ours.summary().index)
    assert set(theirs.idata.sample_stats) == set(ours.idata.sample_stats)


def test_predicting_under_do_keeps_the_posteriors_coefficients_or_warns():
    model = MODELS["sar"]()
    idata = model.sample(200, seed=0, sampler="direct", **QUIET).idata

    def spread(**options):
        changed = pm.do(model.pymc_model, {"rho": 0}, **options)
        found = pm.sample_posterior_predictive(idata, changed, random_seed=0, **QUIET)
        return float(found.posterior_predictive["y"].std(["chain", "draw"]).mean())

    sigma = float(idata.posterior["sigma"].mean())
    assert spread(make_interventions_shared=False) == pytest.approx(sigma, rel=0.3)
    if pm.__version__.startswith("5"):
        with pytest.warns(bs.BayesarWarning, match="drawing 'beta' from its prior"):
            spread()
