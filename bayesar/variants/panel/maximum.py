"""The maximum of a panel's likelihood: a scan over rho, lam and the share, then Newton steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from bayesar.draws import by_label
from bayesar.errors import InputError
from bayesar.estimation.problem import Point, least_sum_of_squares
from bayesar.estimation.search import SCAN, prominent, searched
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy, refine
from bayesar.linalg.curve import LogDetCurve, evaluate_one
from bayesar.linalg.logdet import WeightedPoints
from bayesar.linalg.qr import triangle
from bayesar.variants.gaussian.observed_mle import observed_information
from bayesar.variants.panel.adjustment import Adjustment
from bayesar.variants.panel.density import PanelLikelihood
from bayesar.variants.panel.jacobian import panel_engines
from bayesar.variants.panel.problem import PanelProblem
from bayesar.variants.panel.reduction import ClosedForm, Factorised, Interpolated

_SHARES = special.expit(np.linspace(-6, 20, 27))
_MOST_STEPS = 100
#: In a dynamic panel, one step may move |a| by this much, so that it cannot jump the local maximum.
_LONGEST_STEP = 0.05
_FURTHEST = 1.5


@dataclass(frozen=True)
class Maximum:
    likelihood: PanelLikelihood
    curves: Mapping[str, LogDetCurve]
    #: The parameters in the likelihood's order, and a square root of the inverse information.
    x: Array
    root: Array
    height: float = -np.inf

    @property
    def point(self) -> Point:
        rho, lam, _ = self.likelihood.points(self.x[None])[0].tolist()
        return Point(rho, lam, self.x[: self.likelihood.problem.p], float(self.x[-1] ** 2))

    @cached_property
    def _tables(self) -> list[tuple[int, float, list]]:
        index = self.likelihood.labels.index
        return [(index(k), own.domain.centre, own.table.tolist()) for k, own in self.curves.items()]

    @np.errstate(all="ignore")
    def evaluate(self, x: Array) -> tuple[float, Array]:
        """Return the whole log-likelihood and its gradient."""
        value, gradient = self.likelihood(x)
        for j, centre, table in self._tables:
            logdet, slope, _ = evaluate_one(table, x.item(j) - centre, False)
            value, gradient[j] = value + logdet, gradient[j] + slope
        return value if np.isfinite(value) else -np.inf, gradient

    def polished(self) -> "Maximum":
        """Go from x to the nearest maximum. Each step also refits `root` to the curvature."""
        x, root, adjustment = self.x, self.root, self.likelihood.adjustment
        height, gradient = self.evaluate(x)
        for _ in range(_MOST_STEPS):
            information = observed_information(lambda x: self.evaluate(x)[1], x, root)
            values, vectors = np.linalg.eigh(np.nan_to_num(information))
            root = root @ vectors / np.sqrt(np.maximum(np.abs(values), 0.01))
            step, lengths = root @ (white := root.T @ gradient), 0.4 ** np.arange(25)
            if white @ white < 1e-12 and values.min() > 0.01:
                break
            if adjustment:
                here, *there = adjustment.reach(
                    self.likelihood.past(x + np.outer([0, *lengths], step))
                )
                if here > _FURTHEST:
                    raise InputError(
                        "The bias-adjusted likelihood has no maximum near these data: the outcome "
                        "is too persistent for the periods given. Model its changes, or add "
                        "periods, period effects or a covariate that matters."
                    )
                lengths = lengths[np.abs(there - here) < _LONGEST_STEP]
            for length in lengths:
                trial, its_gradient = self.evaluate(x + length * step)
                # Near the maximum, a gain can be smaller than the rounding error of the height.
                if trial > height - 1e-13 * abs(height) * (white @ white < 1e-4):
                    x, height, gradient = x + length * step, trial, its_gradient
                    break
            else:
                break
            if white @ white < 1e-8 and np.abs(values - 1).max() < 1e-3:
                break
        return replace(self, x=x, root=root, height=height)

    def settled(self) -> "Maximum":
        """Go to the nearest maximum, and refine the likelihood until it is accurate there."""
        found = self.polished()
        while (better := found.likelihood.refined(found.draws())) is not found.likelihood:
            found = replace(found, likelihood=better).polished()
        return found

    def draws(self, count: int = 64) -> dict[str, Array]:
        """Return draws from the normal approximation, kept where the likelihood is defined."""
        # The Cholesky factor is unique, as `root` is not, so equal covariances give equal draws.
        R = triangle(self.root.T)
        R = R * np.sign(np.diag(R))[:, None]
        rows = self.x + np.random.default_rng(0).normal(size=(count, len(self.x))) @ R
        draws = by_label(self.likelihood.labels, rows)
        return draws | {k: draws[k].clip(*searched(own.domain)) for k, own in self.curves.items()}

    def masses(self) -> list[WeightedPoints]:
        sds, index = np.linalg.norm(self.root, axis=1), self.likelihood.labels.index
        return [
            WeightedPoints.around(self.x[index(name)], sds[index(name)], searched(own.domain))
            for name, own in self.curves.items()
        ]

    @cached_property
    def trough(self) -> tuple[float, float]:
        """Return |a| where the adjusted likelihood stops falling beyond x, and its fall."""
        likelihood, adjustment = self.likelihood, self.likelihood.adjustment
        assert adjustment is not None

        def reach(rows: Array) -> Array:
            return adjustment.reach(likelihood.past(rows))

        slopes = (reach(self.x + 0.01 * self.root.T) - reach(self.x - 0.01 * self.root.T)) / 0.02
        direction = self.root @ slopes / (slopes @ slopes)
        rows = self.x + np.outer(np.linspace(0, 1, 101) ** 2, direction)
        with np.errstate(all="ignore"):
            squares, heights = likelihood.squares(rows)
            heights -= likelihood.count / 2 * np.log(squares)
            for name, curve in self.curves.items():
                heights += curve(rows[:, likelihood.labels.index(name)])
            falling = np.append(np.diff(heights) < 0, False)
        last = int(np.argmin(falling[3:])) + 3
        return float(reach(rows[[last]])[0]), float(heights[0] - heights[last])


@dataclass(frozen=True)
class Maxima:
    #: The highest first.
    found: list[Maximum]
    accuracy: Accuracy

    @staticmethod
    def of(problem: PanelProblem, coefficients: list[str], direct: bool = False) -> "Maxima":
        """`direct` is for the likelihood in which fixed effects are parameters."""
        if (key := f"maxima, direct={direct}") not in problem.memo:
            problem.memo[key] = _search(problem, coefficients, direct)
        return problem.memo[key]


def _search(problem: PanelProblem, coefficients: list[str], direct: bool) -> Maxima:
    layout, engines = problem.layout, panel_engines(problem, direct)
    labels = [*coefficients, *engines, *["sigma_unit"] * layout.is_random, "sigma"]
    count = problem.n if direct else problem.freedom
    rough = likelihood = PanelLikelihood(problem, labels, engines, ClosedForm(problem), None, count)
    if layout.panel.dynamic and layout.fixes_units and not direct:
        likelihood = replace(rough, adjustment=Adjustment(problem))
    is_exact = problem.missing is None and not problem.effects_are_filtered

    near: list[Maximum] = []

    def search(listed: list[LogDetCurve]) -> tuple[list[Maximum], list[WeightedPoints]]:
        nonlocal near
        curves = dict(zip(engines, listed, strict=True))
        if is_exact:
            starts = [replace(own, likelihood=likelihood) for own in _scan(rough, curves)]
        elif near:  # An interpolant holds only near its own maximum, so go on from there.
            starts = [replace(own, curves=curves) for own in near]
        else:
            starts = [
                replace(own, likelihood=replace(rough, reduction=_first_interpolant(own)))
                for own in map(Maximum.polished, _scan(rough, curves))
            ]
        found = sorted((own.settled() for own in starts), key=lambda own: -own.height)
        near = [own for own in _distinct(found) if own.height > found[0].height - 30]
        shares = special.softmax([own.height for own in near]).clip(1e-6).tolist()
        masses = zip(*(own.masses() for own in near), strict=True)
        return near, [WeightedPoints.mixture(own, shares) for own in masses]

    found, _, accuracy = refine(list(engines.values()), search)
    return Maxima(found, accuracy.plus(found[0].likelihood.accuracy(found[0].draws())))


def _distinct(found: list[Maximum]) -> list[Maximum]:
    kept: list[Maximum] = []
    for own in found:
        x = np.append(
            own.x[:-2],
            own.x[-2:] if not own.likelihood.problem.layout.is_random else np.abs(own.x[-2:]),
        )
        if all(np.linalg.norm(np.linalg.solve(other.root, x - other.x)) > 0.5 for other in kept):
            signs = np.where(x == own.x, 1, -1)  # The likelihood is even in sigma_unit.
            kept.append(replace(own, x=x, root=own.root * signs[:, None]))
    return kept


def _first_interpolant(start: Maximum) -> Interpolated:
    """Interpolate the likelihood over a wide range of the parameters around `start`.

    The start may be far from the maximum. It comes from a model in which random effects spread as
    the errors do, and in which a unit's mean takes the place of its missing outcomes.
    """
    likelihood, draws = start.likelihood, start.draws()
    if not (exact := Factorised(likelihood.problem)).depends_on:
        return Interpolated(exact, None)
    t = exact.stretched(likelihood.points(np.column_stack(list(draws.values()))))
    reach = np.clip(9 * t.std(axis=0), 0.3 if likelihood.problem.missing is None else 1.0, 5)
    centre, degree = t.mean(axis=0), 4 if reach.max() < 0.4 else 6
    return Interpolated.around(exact, centre - reach, centre + reach, degree)


def _scan(likelihood: PanelLikelihood, curves: Mapping[str, LogDetCurve]) -> list[Maximum]:
    """Return a start near each peak of the profile likelihood of lam, or else of the share."""
    problem, count = likelihood.problem, likelihood.count
    rho, lam = (
        curves[k].domain.from_unit(SCAN) if k in curves else np.zeros(1) for k in ("rho", "lam")
    )
    shares = _SHARES if problem.layout.is_random else np.zeros(1)
    lam = lam[:: 2 if len(shares) > 1 else 1]
    points = np.stack(np.meshgrid(0.0, lam, shares, indexing="ij"), axis=-1).reshape(-1, 3)
    A, rest = likelihood.reduction(points)
    R = triangle(A)
    heights = rest[:, None] - count / 2 * np.log(least_sum_of_squares(R[:, None], rho))
    heights += curves["rho"](rho) if "rho" in curves else 0.0
    heights += curves["lam"](points[:, [1]]) if "lam" in curves else 0.0
    profile = heights.max(axis=1).reshape(len(lam), len(shares))
    if len(lam) > 1:
        peaks = prominent(profile.max(axis=1), 0.5)
        cells = peaks * len(shares) + profile.argmax(axis=1)[peaks]
    else:
        cells = prominent(profile[0], 0.5)
    cells = sorted(cells, key=lambda cell: -heights[cell].max())[:3]
    return [
        _start(likelihood, curves, R[c], rho[heights[c].argmax()], *points[c, 1:]) for c in cells
    ]


def _start(
    likelihood: PanelLikelihood,
    curves: Mapping[str, LogDetCurve],
    R: Array,
    rho: float,
    lam: float,
    share: float,
) -> Maximum:
    """Complete a point of the scan with beta and sigma, and with rough SDs."""
    problem, small = likelihood.problem, likelihood.count**-0.5
    beta = np.linalg.solve(R[:-2, :-2], R[:-2, -1] - rho * R[:-2, -2])
    sigma, k = small * np.sqrt(least_sum_of_squares(R, rho)), problem.p + ("rho" in curves)
    R, others = R[:k, :k] / sigma, {}
    if "rho" in curves:
        R[-1, -1] = np.hypot(R[-1, -1], 1 / (small * curves["rho"].domain.room(rho)))
    if "lam" in curves:
        others["lam"] = lam, small * curves["lam"].domain.room(lam)
    if problem.layout.is_random:
        units, periods = problem.layout.shape
        between = sigma / np.sqrt((1 - share) * periods)
        others["sigma_unit"] = between * np.sqrt(share), between / np.sqrt(2 * units)
    values, sds = np.transpose([*others.values(), (sigma, sigma * small)])
    x = np.concatenate([np.append(beta, rho)[:k], values])
    return Maximum(likelihood, curves, x, linalg.block_diag(np.linalg.inv(R), np.diag(sds)))
