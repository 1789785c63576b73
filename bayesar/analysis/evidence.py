"""The log marginal likelihood: from the direct sampler's grid, or by bridge sampling."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from bayesar.draws import Draws, as_vectors, by_label, thinned
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.accuracy import refine
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import LogDetEngine, WeightedPoints
from bayesar.linalg.qr import triangle
from bayesar.priors.joint import JointPrior
from bayesar.sampling.density import LOG_2PI, Likelihood
from bayesar.sampling.diagnostics import diagnose
from bayesar.sampling.direct.proposal import Proposal
from bayesar.sampling.transforms import Bounds

_PROPOSALS, _LEAST_EFFECTIVE = 100_000, 2000


class Evidence(float):
    """A log marginal likelihood, as `Posterior.log_evidence` returns it.

    It is a float, and the difference between two models' values is their log Bayes factor.

    Attributes
    ----------
    error : float
        The size of its numerical error, on the same log scale.
    method : str
        How it was computed: "quadrature", "importance sampling" or "bridge sampling".
    """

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


@dataclass(frozen=True)
class FullLikelihood:
    """A log-likelihood with its log-determinants, accurate in its level near some draws."""

    likelihood: Likelihood
    #: The log-determinants, by the position of their parameters.
    curves: dict[int, LogDetCurve]
    #: What the curves lack of the exact value, and a bound on the error that is left.
    level: float
    error: float

    @staticmethod
    def near(likelihood: Likelihood, labels: list[str], draws: Draws) -> "FullLikelihood":
        few, engines = thinned(draws, 64), likelihood.engines
        while (better := likelihood.refined(few)) is not likelihood:
            likelihood = better
        masses = [WeightedPoints.of(draws[name]) for name in engines]
        curves = refine(list(engines.values()), lambda _: (None, masses))[1]
        levels = map(LogDetEngine.level, engines.values(), curves, masses)
        level, error = np.sum([(0.0, 0.0), *levels], axis=0)
        by_position = dict(zip(map(labels.index, engines), curves, strict=True))
        return FullLikelihood(likelihood, by_position, level, error + likelihood.level_error(few))

    def at(self, parameters: Array, are_draws: bool = False) -> Array:
        """`are_draws` says that the rows are from the posterior, as `Likelihood.at_draws` asks."""
        logdets = sum(curve(parameters[:, j]) for j, curve in self.curves.items())
        own = self.likelihood.at_draws if are_draws else self.likelihood.at
        return own(parameters) + logdets + self.level


def by_quadrature(proposal: Proposal, rng: np.random.Generator) -> Evidence | None:
    """Return None if priors that are not normal leave the grid too far from the posterior."""
    grid = proposal.main_grid
    regression, problem = grid.regression, grid.regression.problem
    if regression.non_normal:
        draws = (proposal.draw(_PROPOSALS // 10, rng) for _ in range(10))
        log_ratios = np.concatenate([part.log_ratios for part in draws])
        weights = special.softmax(log_ratios)
        if not weights @ weights < 1 / _LEAST_EFFECTIVE:
            return None
        value = special.logsumexp(log_ratios) - np.log(len(log_ratios))
        error = np.sqrt(weights @ weights - 1 / len(log_ratios))
    else:  # The grid leaves out the constants of the likelihood and of the normal priors.
        precision, error = regression.normal_priors.precision, grid.grid.error
        value = grid.grid.log_integral + (np.log(precision) - LOG_2PI).sum() / 2
        value -= problem.n_observed * LOG_2PI / 2
    value += problem.p * LOG_2PI / 2 - regression.prior.log_mass()[0]
    for name, curve in grid.curves.items():
        level, bound = problem.engines[name].level(curve, grid.marginal(name))
        value, error = value + level, error + bound
    few = by_label(regression.prior.labels, proposal.draw(64, rng).parameters)
    error += regression.likelihood.level_error(few)
    return Evidence(value, error, "importance sampling" if regression.non_normal else "quadrature")


def by_bridge(
    likelihood: FullLikelihood, prior: JointPrior, chains: Draws, rng: np.random.Generator
) -> Evidence:
    """Use Meng and Wong's (1996) optimal bridge, with the error of Fruehwirth-Schnatter (2004).

    The bridge leads to a normal distribution that is fitted to the first half of each chain, and
    the second halves are its draws from the posterior.
    """
    centred = prior.centre(as_vectors(prior.labels, chains))
    size, halves = len(prior.labels), np.array_split(centred, 2, axis=1)
    early, late = (Bounds(prior.intervals).inverse(half.reshape(-1, size)) for half in halves)
    if len(late) < max(100, 4 * size):
        raise InputError("There are too few draws for bridge sampling. Sample more.")
    centre = early.mean(axis=0)
    root = triangle((early - centre) / np.sqrt(len(early) - 1))

    def log_ratios(points: Array, are_draws: bool) -> Array:
        z = linalg.solve_triangular(root, (points - centre).T, trans="T")
        log_normal = -np.sum(z**2 + LOG_2PI, axis=0) / 2 - np.log(np.abs(np.diag(root))).sum()
        mapped = [own.constrain(x) for own, x in zip(prior.intervals, points.T, strict=True)]
        values, log_jacobians = np.transpose(mapped, (1, 2, 0))
        total = prior.at(parameters := prior.uncentre(values))
        possible = np.isfinite(total)
        total[possible] += likelihood.at(parameters[possible], are_draws)
        return np.where(possible, total + log_jacobians.sum(axis=1) - log_normal, -np.inf)

    own, proposed = (
        log_ratios(late, True),
        log_ratios(centre + rng.normal(size=late.shape) @ root, False),
    )
    value, bridge_error = bridge(own.reshape(len(halves[1]), -1), proposed)
    mass, mass_error = prior.log_mass()
    error = np.hypot(bridge_error, mass_error) + likelihood.error
    return Evidence(value - mass, error, "bridge sampling")


def bridge(own: Array, proposed: Array) -> tuple[float, float]:
    """Return the log of a density's integral, and its standard error.

    The arguments are the log of its ratio to a proposal's density: at its own draws, with a row for
    each chain, and at as many independent draws from the proposal.
    """
    value = float(np.median(own))
    for _ in range(1000):
        up, down = special.log_expit(proposed - value), special.log_expit(value - own)
        step = special.logsumexp(up) - special.logsumexp(down)
        value += step / 2
        if abs(step) < 1e-9:
            break
    up, down = np.exp(up - up.max()), np.exp(down - down.max())
    effective = np.fmin(diagnose(down[None])["ess_bulk"][0], down.size)
    variance = up.var() / up.mean() ** 2 / len(up) + down.var() / down.mean() ** 2 / effective
    # If the two sets of ratios do not overlap, the integral may lie anywhere between them.
    return value, float(np.sqrt(variance) + max(own.min() - proposed.max(), 0) / 2)


def change_with_width(prior: JointPrior, draws: Draws, factor: float) -> float:
    """Return the change in the log evidence if the slopes' default priors were so much wider.

    It is the log of the posterior mean of the ratio of the two priors.
    """
    slopes: Any = [prior.coefficients[j].prior for j in prior.default_slopes]
    centred = prior.centre(as_vectors(prior.labels, draws))[:, list(prior.default_slopes)]
    squares = np.sum((centred / [own.parameters["sigma"] for own in slopes]) ** 2, axis=1)
    log_ratios = (1 - factor**-2) * squares / 2 - len(slopes) * np.log(factor)
    return float(special.logsumexp(log_ratios) - np.log(len(log_ratios)))
