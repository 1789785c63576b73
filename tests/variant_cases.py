"""A small model of every variant, and its PyMC model's log-density at a vector of parameters."""

import numpy as np
from pymc.model.transform.conditioning import remove_value_transforms

import bayesar as bs
from bayesar.draws import by_variable
from tests.cases import endogenous_data, polynomial_data, simulate, weights_of_kind
from tests.latent_cases import ERRORS, homophily_data, latent_data
from tests.panel_cases import panel_data, panel_model

W, M = weights_of_kind("nearest", 7), weights_of_kind("row-standardised", 7)
DATA, LATENT = simulate(W, 0.4, 0.3, M), latent_data(W)
UNEQUAL = DATA.assign(w=np.random.default_rng(0).uniform(0.5, 2, len(DATA)))
SMALL = weights_of_kind("nearest", 5)
LONG = panel_data(SMALL, 5, 0.3, 0.3, psi=0.2)
LINKED = homophily_data(60, [2, -1], blocks=[[0.9, 0.1], [0.1, 0.9], [0.25, 0.25]])
VALIDATED = {"u": "u_true", "v": "v_true"}


def _sarme(errors, exposure="spatial"):
    return lambda **more: bs.SARME("y ~ u + v + x", LATENT, W, errors, exposure, **more)


#: Each takes the keywords of a model, such as `priors`.
MODELS = {
    "sar": lambda **more: bs.SAR("y ~ x + z", DATA, W, **more),
    "sem": lambda **more: bs.SEM("y ~ x + z", DATA, M, **more),
    "sarar": lambda **more: bs.SARAR("y ~ x + z", DATA, W, M, durbin=["x"], **more),
    "slx": lambda **more: bs.SLX("y ~ x + z", UNEQUAL, W, case_weights="w", **more),
    "case weights": lambda **more: bs.SEM("y ~ x + z", UNEQUAL, M, case_weights="w", **more),
    "variance": lambda **more: bs.SARAR(
        "y ~ x + z", UNEQUAL, W, M, case_weights="w", variance="x + I(z**2)", **more
    ),
    "instruments": lambda **more: bs.SARAR(
        "y ~ x + z",
        endogenous_data(W, 0.4, 0.3, M).assign(w=UNEQUAL.w),
        W,
        M,
        durbin=["x"],
        case_weights="w",
        instruments={"x": "q", "z": ["r", "s"]},
        **more,
    ),
    "panel": lambda **more: panel_model(bs.SARAR, LONG, SMALL, "both", True, durbin=["x"], **more),
    "panel random": lambda **more: panel_model(
        bs.SARAR, LONG, SMALL, "random", False, True, **more
    ),
    "t": lambda **more: bs.SARAR("y ~ x + z", DATA, W, M, family="t", **more),
    "quantile": lambda **more: bs.QuantileSAR("y ~ x + z", DATA, W, 0.3, **more),
    "sarg": lambda **more: bs.SARg("y ~ x + z", polynomial_data(W), W, **more),
    "sarme": _sarme(bs.KnownError({"u": 0.5})),
    "sarme prior": _sarme(bs.ErrorPrior({"u": "LogNormal(-0.6, 0.2)", "v": "Uniform(0.3, 0.5)"})),
    "sarme independent": _sarme(bs.Validation(VALIDATED, bias=True), "independent"),
    "sarme sampled": _sarme(bs.Validation(VALIDATED, bias=True)),
    "sarme by unit": _sarme(
        bs.KnownError(["u", "v"], cov=LATENT.sd.to_numpy()[:, None, None] * ERRORS)
    ),
    "sarme homophily": lambda **more: bs.SARME("y ~ x", *LINKED, bs.Homophily(2), **more),
}


def pymc_point(model, parameters):
    """A vector in the order of the prior's labels, and any latent values, as PyMC names them."""
    labels = model.variant.prior.labels
    point = {
        k: parameters[at if terms else at[0]] for k, (terms, at) in by_variable(labels).items()
    }
    if len(latents := parameters[len(labels) :]):
        point["noise"] = latents.reshape(-1, model.W.shape[0]).T
    return point


def plain_logp(pymc_model, names=None):
    """The log-density of all the variables, or of these, with no transforms. It is interpreted."""
    plain = remove_value_transforms(pymc_model)
    logp = plain.logp(names and [plain[name] for name in names])
    return plain.compile_fn(
        logp, inputs=plain.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )


def typical_parameters(model, count, spread=1.0, seed=0):
    """Rows of parameters and latent values, spread about as the posterior is."""
    density = model.variant.sampler.whitened[0]
    return density.parameters(
        spread * np.random.default_rng(seed).normal(size=(count, density.size))
    )
