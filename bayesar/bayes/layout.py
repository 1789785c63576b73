"""The coordinates in which NUTS sees a nearly standard normal posterior.

A bounded parameter is its `Range`'s map of centre + scale * z, centred on a point estimate. The
other coefficients are origin + basis @ theta, in a basis where the thetas are nearly independent
given the rest; each theta is its conditional mean plus z conditional SDs. Any such change of
variables leaves the posterior exact, so "nearly" costs only efficiency.

A `Shape` is all that the PyMC graph depends on. Every number is in `data`, so that one compiled
graph serves every data set and every value of the priors' parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesar.bayes.families import Named, Prior
from bayesar.bayes.survey import Survey
from bayesar.bayes.target import Range, Target
from bayesar.estimators.problem import Point
from bayesar.linalg import Array
from bayesar.linalg.logdet import Mass


@dataclass(frozen=True)
class Group:
    """A scalar, or coefficients whose priors differ only in their parameters' values."""

    name: str
    #: The name of a family, or a prior that is its own kind.
    prior: str | Prior
    #: The kind of its `Range`, or None if it is unbounded.
    range: str | None
    columns: tuple[int, ...] = ()


@dataclass(frozen=True)
class Shape:
    scalars: tuple[Group, ...]
    #: The coefficients whose priors are neither normal nor flat.
    groups: tuple[Group, ...]
    betas: int
    gammas: int

    @property
    def bounded(self) -> list[Group]:
        return [group for group in self.groups if group.range]

    @property
    def unbounded(self) -> int:
        return self.betas + self.gammas - sum(len(group.columns) for group in self.bounded)


@dataclass(frozen=True)
class Layout:
    shape: Shape
    data: dict[str, Array]
    #: Whether the chains start around the point estimate. The priors may have put the posterior
    #: elsewhere, or the estimate may be poor: then they start around the posterior mean.
    at_estimate: bool


def lay_out(survey: Survey, estimate: Point, labels: Sequence[str]) -> Layout:
    table, target = survey.table, survey.table.target
    data = {f"{name}_logdet": curve.table for name, curve in table.curves.items()}
    data["n"] = np.array(float(target.problem.n))

    places = {name: _place(span, table.mass(name)) for name, span in target.ranges.items()}
    starts = {name: span.free(getattr(estimate, name)) for name, span in target.ranges.items()}
    at_estimate = all(abs(starts[name] - place[2]) < 3 * place[3] for name, place in places.items())
    scalars = []
    for name, prior in target.priors.scalars.items():
        scalars.append(Group(name, _kind(prior), target.ranges[name].kind))
        if at_estimate:
            places[name][2] = starts[name]
        data[f"{name}_place"] = places[name]
        if isinstance(prior, Named):
            data[f"{name}_hyper"] = np.array(prior.values)

    groups = _groups(target)
    for group in groups:
        priors = [target.priors.coefficients[j] for j in group.columns]
        if isinstance(group.prior, str):
            data[f"{group.name}_hyper"] = np.array([getattr(p, "values", ()) for p in priors]).T
        if group.range:
            data[f"{group.name}_place"] = np.column_stack(
                [
                    _place(Range(*prior.support), survey.marginals[j])
                    for prior, j in zip(priors, group.columns, strict=True)
                ]
            )
    gammas = sum(label.startswith("gamma[") for label in labels)
    shape = Shape(tuple(scalars), groups, len(labels) - gammas, gammas)
    return Layout(shape, data | _whitening(survey, shape), at_estimate)


def _kind(prior: Prior) -> str | Prior:
    return prior.family if isinstance(prior, Named) else prior


def _place(span: Range, mass: Mass) -> Array:
    """The range's ends, then the posterior's centre and scale on the real line."""
    free = np.nan_to_num(span.free(mass.points), posinf=0, neginf=0)
    return np.array([span.low, span.high, mass.weights @ free, mass.sd(free)])


def _groups(target: Target) -> tuple[Group, ...]:
    members: dict[tuple, list[int]] = {}
    for j in target.non_normal:
        prior = target.priors.coefficients[j]
        span = Range(*prior.support).kind if np.isfinite(prior.support).any() else None
        members.setdefault((_kind(prior), span), []).append(j)
    return tuple(
        Group(f"group{k}", *key, tuple(columns)) for k, (key, columns) in enumerate(members.items())
    )


def _whitening(survey: Survey, shape: Shape) -> dict[str, Array]:
    """Matrices that act on v = (1, rho, the bounded coefficients, theta); SEM has no rho there."""
    table, target = survey.table, survey.table.target
    p, compressed, sites = target.problem.p, target.compressed, table.sites
    bounded = [j for group in shape.bounded for j in group.columns]
    free = [j for j in range(p) if j not in bounded]
    sigma, lam, root = table.mean("sigma"), table.mean("lam"), np.sqrt(sites.precision)

    def system(lam: float) -> Array:
        """The likelihood and the sites as one least-squares problem in (-working, -rho, 1)."""
        prior = np.column_stack([np.diag(root), np.zeros(p), root * sites.mean])
        return np.vstack([(compressed.plain - lam * compressed.lagged) / sigma, prior])

    # The columns of `weights` take each element of v to (-working, -rho, 1).
    given = [p + 1, *([p] if "rho" in table.names else []), *bounded]
    weights = -np.eye(p + 2)[:, given + free]
    weights[:, 0] *= -1
    k = len(given)
    if free:
        Q, U = np.linalg.qr(system(lam)[:, free])
        inverse = np.linalg.inv(U)
        weights[free, :k] = -inverse @ (Q.T @ (system(lam) @ weights[:, :k]))
        # Rotate so that the precision stays diagonal as sigma moves; or with a lam, as it nears its
        # bound, where the data say nothing of the intercept.
        if "lam" in table.names:
            other = system(target.problem.engines["lam"].network.bounds[1])[:, free]
        else:
            other = np.diag(root[free])
        weights[free, k:] = -inverse @ linalg.svd(other @ inverse)[2].T

    working, prior_rows = -weights[:p], system(0.0)[-p:] @ weights if p else weights[:0]
    normal = target.normal_sites.precision > 0
    data = {
        "errors": compressed.plain @ weights,
        "prior_errors": prior_rows * normal[:, None],
        "site_precision": np.sum(prior_rows[:, k:] ** 2, axis=0),
        "site_pull": prior_rows[:, k:].T @ prior_rows[:, :k],
        "coefficients": -(target.centring @ weights)[:p],
    }
    if "lam" in table.names:
        data["lagged_errors"] = compressed.lagged @ weights
    return data | {f"{g.name}_rows": working[list(g.columns)] for g in shape.groups if not g.range}
