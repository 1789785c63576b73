"""A spatial panel as a PyMC model. In period t,

    y_t = rho W y_t + psi y_(t-1) + eta W y_(t-1) + X_t beta + mu + alpha_t 1 + u_t,
    u_t = lam M u_t + e_t,        e_t ~ Normal(0, sigma^2 I).

Fixed effects have no prior. The log-density of y is that of what they leave, as in `jacobian`, and
new draws of y take the effects that the data give. Random effects are Normal(0, sigma_unit^2). They
are integrated out, but for those outside the errors' filter, which are the variable `unit_effect`.
PyMC imputes any missing outcomes, as the variable `y_unobserved`.
"""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

from bayesar.backend.custom import custom_distribution
from bayesar.backend.priors import ModelParts
from bayesar.backend.spatial_outcome import as_tensor, spatial_lag
from bayesar.draws import by_label
from bayesar.linalg import Array
from bayesar.variants.panel.adjustment import Adjustment
from bayesar.variants.panel.outcome import PanelOutcome
from bayesar.variants.panel.problem import PanelProblem


def panel_model(
    problem: PanelProblem, labels: list[str], adjustment: Adjustment | None, parts: ModelParts
) -> pm.Model:
    layout, W = problem.layout, problem.engine.network.W
    (n, T), static = layout.shape, problem.p - 2 * layout.panel.dynamic
    count = (n - layout.fixes_periods) * layout.copies

    def logp(y: Any, beta: Any, rho: Any, lam: Any, sigma: Any, unit: Any) -> Any:
        """`unit` has the effects if they are a variable, and otherwise any sigma_unit."""
        y, mean = y.reshape((n, T)).T, (problem.X[:, :static] @ beta[:static]).reshape((n, T)).T
        u, total = y - rho * spatial_lag(W, y) - mean, 0.0
        if layout.panel.dynamic:
            past = pt.concatenate([problem.X[None, ::T, -2], y[:-1]])
            u -= beta[-2] * past + beta[-1] * spatial_lag(W, past)
        u -= unit if problem.effects_are_filtered else 0.0
        e = u if problem.M is None else u - lam * spatial_lag(problem.M.matrix, u)
        if layout.fixes_units:
            e -= e.mean(axis=0)
        elif layout.is_random and not problem.effects_are_filtered:
            left = 1 / pt.sqrt(1 + T * (unit[0] / sigma) ** 2)
            e, total = e - (1 - left) * e.mean(axis=0), n * pt.log(left)
        if layout.fixes_periods:
            direction = 1 - lam * problem.lagged_ones
            e -= (e @ direction)[:, None] * direction / (direction @ direction)
        if adjustment:
            total += _adjustment(adjustment, rho, beta[-2], beta[-1])
        total += sum(logdet({"rho": rho, "lam": lam}[k]) for k, logdet in parts.logdets.items())
        return total - pt.sum(e**2) / (2 * sigma**2) - count * pt.log(np.sqrt(2 * np.pi) * sigma)

    def draw(rng: Any, beta: Array, rho: float, lam: float, sigma: float, unit: Array) -> Array:
        v = by_label(
            [*labels, "rho", "lam", "sigma", "sigma_unit"],
            np.array([[*beta, rho, lam, sigma, unit[0]]]),
        )
        v = {k: value for k, value in v.items() if k not in ("rho", "lam") or k in problem.engines}
        outcome = PanelOutcome(problem, labels, v, has_new_effects=True)
        if not problem.effects_are_filtered:
            return outcome.replicate(v, rng)[:, 0]
        added = np.repeat(outcome.B.shift("lam", v, unit[:, None]), T, axis=0)
        return outcome.outcomes(v, outcome.noise(v, rng) + added - outcome.errors(v))[:, 0]

    with (
        parts.model(panel_unit=layout.units) as model,
        warnings.catch_warnings(action="ignore", category=ImputationWarning),
    ):
        rho, lam, sigma = parts.variable("rho"), parts.variable("lam"), parts.variable("sigma")
        past = {name: parts.variable(name) for name in ("psi", "eta") if layout.panel.dynamic}
        beta = parts.coefficients(rho, past)
        pm.Deterministic("sigma2", sigma**2)
        unit = as_tensor([0.0])
        if layout.is_random:
            sigma_unit = parts.variable("sigma_unit")
            pm.Deterministic("sigma2_unit", sigma_unit**2)
            unit = sigma_unit[None]
            if problem.effects_are_filtered:
                unit = pm.Normal("unit_effect", 0, sigma_unit, dims="panel_unit")
        spatial = [(as_tensor(0.0 if value is None else value), 0) for value in (rho, lam)]
        custom_distribution(
            "y",
            "SpatialPanel",
            [(beta, 1), *spatial, (sigma, 0), (unit, 1)],
            (n * T,),
            logp=logp,
            draw=draw,
            support_point=lambda *_: problem.y,
            observed=np.where(problem.observed, problem.y, np.nan),
            dims="unit",
        )
    return model


def _adjustment(adjustment: Adjustment, rho: Any, psi: Any, eta: Any) -> Any:
    """The sum of `adjustment`. PyTensor has few complex functions, so a is in polar form."""
    (nodes, weights), k = adjustment.rule, np.arange(1, len(adjustment.coefficients) + 1)[:, None]
    if np.iscomplexobj(nodes):
        top, bottom = (
            (psi + eta * nodes.real, eta * nodes.imag),
            (1 - rho * nodes.real, -rho * nodes.imag),
        )
        size = pt.sqrt((top[0] ** 2 + top[1] ** 2) / (bottom[0] ** 2 + bottom[1] ** 2))
        angle = pt.arctan2(top[1], top[0]) - pt.arctan2(bottom[1], bottom[0])
        terms = np.abs(weights) * size**k * pt.cos(k * angle + np.angle(weights))
    else:
        terms = weights * ((psi + eta * nodes) / (1 - rho * nodes)) ** k
    reach = pt.max(pt.abs((psi + eta * adjustment.ends) / (1 - rho * adjustment.ends)))
    return pt.switch(
        reach <= adjustment.furthest, adjustment.coefficients @ terms.sum(axis=1), -np.inf
    )
