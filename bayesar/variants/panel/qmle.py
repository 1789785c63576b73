"""Fit a panel by quasi-maximum likelihood."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesar.errors import InputError, unknown
from bayesar.estimation import concentrated
from bayesar.estimation.problem import Fit
from bayesar.linalg import Array
from bayesar.linalg.logdet import WeightedPoints
from bayesar.variants.gaussian.qmle import edge_warnings, report_other_maxima
from bayesar.variants.panel.adjustment import spectral_radii
from bayesar.variants.panel.covariance import FixedEffectsCovariance
from bayesar.variants.panel.maximum import Maxima, Maximum
from bayesar.variants.panel.problem import PanelProblem

_COVARIANCES = ("information", "cluster")
_LIKELIHOODS = ("transformed", "direct")
#: A local maximum is doubtful if the adjusted likelihood falls by less than this beyond it.
_LEAST_FALL = 5.0
_FEWEST_CLUSTERS = 30


@dataclass(frozen=True)
class PanelData:
    problem: PanelProblem
    labels: list[str]

    def maxima(self, direct: bool = False) -> Maxima:
        return Maxima.of(self.problem, self.labels, direct)


def fit_panel(
    data: PanelData, cov: str = "information", likelihood: str = "transformed", seed: int = 0
) -> Fit:
    problem, layout = data.problem, data.problem.layout
    direct = _checked(problem, cov, likelihood)
    maxima = data.maxima(direct)
    best, point = maxima.found[0], maxima.found[0].point
    heights = [concentrated.Maximum(m.point.rho, m.point.lam, m.height) for m in maxima.found]
    notes, warnings = report_other_maxima(problem, heights if problem.engines else [])
    warnings += edge_warnings(problem, point) + weak_maximum_warnings(best)
    others, covariance, cov_type = (
        {"sigma2": point.sigma2},
        partial(_observed, best),
        "observed information",
    )
    if layout.is_random:
        others = {"sigma2_unit": float(best.x[-2] ** 2)} | others
        notes += ["The units' effects have no variance to speak of, so it has no SE."] * _at_zero(
            best
        )
    elif best.likelihood.adjustment:
        cov_type = "adjusted"
    elif problem.missing is None:
        found = FixedEffectsCovariance(problem, point, direct, seed)
        covariance, cov_type = partial(found.clustered if cov == "cluster" else found.expected), cov
    if cov == "cluster" and len(layout.units) < _FEWEST_CLUSTERS:
        warnings.append(
            f"With only {len(layout.units)} units, clustered standard errors run small."
        )
    if direct:
        biased = (
            "psi and eta" if layout.panel.dynamic else "sigma2, and with period effects rho and lam"
        )
        (warnings if layout.panel.dynamic else notes).append(
            f"The direct likelihood takes the effects as parameters, which biases {biased}."
        )
    if layout.panel.dynamic:
        radius = float(spectral_radii(problem.engine, np.array(point.rho), *point.beta[-2:]))
        notes.append(
            f"In the long run a shock is multiplied by {radius:.3f} a period, so at this estimate "
            f"the process is {'stable' if radius < 1 else 'not stable'}."
        )
    kind = "adjusted" if best.likelihood.adjustment else likelihood
    return Fit(
        point,
        covariance,
        notes,
        warnings,
        maxima.accuracy,
        {
            "maxima": [{k: getattr(m, k) for k in problem.engines} for m in heights],
            "likelihood": kind,
        },
        others,
        partial(_log_likelihood, best),
        cov_type=cov_type,
    )


def _checked(problem: PanelProblem, cov: str, likelihood: str) -> bool:
    """Check the options, and return whether the likelihood is the direct one."""
    layout = problem.layout
    for name, value, choices in (
        ("covariance", cov, _COVARIANCES),
        ("likelihood", likelihood, _LIKELIHOODS),
    ):
        if not isinstance(value, str) or value not in choices:
            raise unknown(f"{name} for a panel", value, choices)
    if likelihood == "direct" and not (layout.has_fixed_effects and problem.missing is None):
        raise InputError(
            "likelihood='direct' is for fixed effects with no missing outcomes. Leave it out."
        )
    adjusted = layout.panel.dynamic and layout.fixes_units
    if cov == "cluster" and (layout.is_random or adjusted or problem.missing is not None):
        raise InputError(
            "cov='cluster' cannot be combined with effects='random', with missing outcomes, or "
            "with dynamic=True and unit effects. Leave it out."
        )
    return likelihood == "direct"


def weak_maximum_warnings(best: Maximum) -> list[str]:
    if not best.likelihood.adjustment or best.trough[1] > _LEAST_FALL:
        return []
    return [
        "The outcome is too persistent for the periods given: beyond its local maximum, the "
        f"bias-adjusted likelihood falls by only {best.trough[1]:.1f} before it rises again. The "
        "intervals of psi and eta may miss, and a posterior is cut off there. Model the outcome's "
        "changes, add periods, or add period effects if the units share a trend."
    ]


def scores_covariance(best: Maximum) -> Array:
    """Return the estimate's covariance in the likelihood's order, from the observed information."""
    inverse, likelihood = best.root @ best.root.T, best.likelihood
    if likelihood.adjustment is None:
        return inverse
    excess = likelihood.adjustment.excess_variance(*likelihood.past(best.x[None])[0])
    present = [j for j, name in enumerate(("rho", "psi", "eta")) if name in likelihood.labels]
    rows = inverse[[likelihood.labels.index(("rho", "psi", "eta")[j]) for j in present]]
    return inverse + rows.T @ excess[np.ix_(present, present)] @ rows


def _at_zero(best: Maximum) -> bool:
    return bool(best.x[-2] < 0.1 * np.linalg.norm(best.root[-2]))


def _observed(best: Maximum) -> tuple[Array, float]:
    problem, size = best.likelihood.problem, len(best.x)
    p, sds = problem.p, problem.p + len(problem.engines)
    slopes = np.append(np.ones(sds), 2 * best.x[sds:])
    order = [*range(p, sds), *range(p), *range(sds, size)]
    covariance = (scores_covariance(best) * np.outer(slopes, slopes))[np.ix_(order, order)]
    if problem.layout.is_random and _at_zero(best):
        covariance[-2, -2] = np.inf
    return covariance, 0.0


def _log_likelihood(best: Maximum) -> tuple[float, float]:
    value, error = best.height, best.likelihood.level_error(best.draws())
    for name, curve in best.curves.items():
        at = WeightedPoints.of(best.point.spatial([name]))
        level, bound = best.likelihood.engines[name].level(curve, at)
        value, error = value + level, error + bound
    return float(value), float(error)
