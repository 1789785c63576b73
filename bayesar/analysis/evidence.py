"""The log marginal likelihood: from the direct sampler's table, or by bridge sampling."""

from typing import Any

import numpy as np
from scipy import linalg, special

from bayesar.analysis.filters import chosen
from bayesar.analysis.joint_prior import JointPrior
from bayesar.analysis.law import LOG_2PI, Law
from bayesar.bayes.diagnostics import diagnose
from bayesar.bayes.general import Values
from bayesar.bayes.survey import Survey
from bayesar.bayes.target import Range
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.qr import triangle

_PROPOSALS, _LEAST_EFFECTIVE = 100_000, 2000


class Evidence(float):
    """A log marginal likelihood, with its numerical `error` and its `method`."""

    error: float
    method: str

    def __new__(cls, value: float, error: float = 0.0, method: str = "") -> "Evidence":
        self = super().__new__(cls, value)
        self.error, self.method = float(error), method
        return self

    def __repr__(self) -> str:
        return f"{float(self):.4f} (error {self.error:.1g}, by {self.method})"

    def __str__(self) -> str:
        return str(float(self))


def by_quadrature(survey: Survey, prior: JointPrior, rng: np.random.Generator) -> Evidence | None:
    """None if priors that are not normal leave the table too far from the posterior."""
    table, target = survey.table, prior.target
    if target.non_normal:
        ratios = np.concatenate(
            [survey.mixture.propose(_PROPOSALS // 10, rng).ratios for _ in range(10)]
        )
        weights = special.softmax(ratios)
        if not weights @ weights < 1 / _LEAST_EFFECTIVE:
            return None
        value = special.logsumexp(ratios) - np.log(len(ratios))
        error = np.sqrt(weights @ weights - 1 / len(ratios))
    else:
        value, error = table.grid.log_integral, table.grid.error

    precision = target.normal_sites.precision
    value += (target.problem.p - target.problem.n) * LOG_2PI / 2 - prior.log_mass()[0]
    value += np.sum(np.log(precision[precision > 0]) - LOG_2PI) / 2
    for name, curve in table.curves.items():
        level, bound = target.problem.engines[name].level(curve, table.mass(name))
        value, error = value + level, error + bound
    return Evidence(value, error, "importance sampling" if target.non_normal else "quadrature")


def by_bridge(law: Law, prior: JointPrior, chains: int, rng: np.random.Generator) -> Evidence:
    """Meng and Wong's (1996) optimal bridge to a normal that is fitted to each chain's first half.
    The error is Fruehwirth-Schnatter's (2004)."""
    spans = {k: Range(*ends) for k, ends in prior.ranges.items() if np.isfinite(ends).any()}
    labels = list(prior.ranges)
    x = np.array([spans[k].free(law.draws[k]) if k in spans else law.draws[k] for k in labels])
    by_chain = x.reshape(len(labels), chains, -1)
    early, late = (part.reshape(len(labels), -1) for part in np.array_split(by_chain, 2, axis=2))
    if late.shape[1] < max(100, 4 * len(labels)):
        raise InputError("There are too few draws for bridge sampling. Sample more.")
    centre = early.mean(axis=1, keepdims=True)
    root = triangle((early - centre).T / np.sqrt(early.shape[1] - 1)).T

    def log_ratios(points: Array) -> Array:
        z = linalg.solve_triangular(root, points - centre, lower=True)
        total = np.sum(z**2 + LOG_2PI, axis=0) / 2 + np.log(np.abs(np.diag(root))).sum()
        v: dict[str, Any] = dict(zip(labels, points, strict=True))
        for label, span in spans.items():
            v[label], stretch = span.constrain(v[label])
            total += stretch
        return total + _log_joint(law, prior, v)

    own, proposed = log_ratios(late), log_ratios(centre + root @ rng.normal(size=late.shape))
    value = float(np.median(own))
    for _ in range(1000):
        up, down = special.expit(proposed - value), special.expit(value - own)
        step = np.log(up.mean() / down.mean())
        value += step
        if abs(step) < 1e-9:
            break
    effective = min(diagnose(down.reshape(1, chains, -1))["ess_bulk"][0], len(down))
    variance = up.var() / up.mean() ** 2 / len(up) + down.var() / down.mean() ** 2 / effective
    mass, doubt = prior.log_mass()
    error = np.sqrt(variance + doubt**2) + law.likelihood.error
    return Evidence(value - mass, error, "bridge sampling")


def _log_joint(law: Law, prior: JointPrior, v: Values) -> Array:
    total = np.add(*prior.log_density(v))
    possible = np.isfinite(total)
    total[possible] += law.likelihood.at(chosen(v, possible))
    return np.where(possible, total, -np.inf)
