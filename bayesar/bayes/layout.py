"""The coordinates in which NUTS sees a nearly standard normal posterior.

A bounded parameter is its `Range`'s map of centre + scale * z, centred on a point estimate. The
other coefficients are origin + basis @ theta, in a basis where the thetas are nearly independent
given the rest; each theta is its conditional mean plus z conditional SDs. Any such change of
variables leaves the posterior exact, so "nearly" costs only efficiency.

A `Shape` is all that the PyMC graph depends on. Every number is in `data`, so that one compiled
graph serves every data set and every value of the priors' parameters.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from bayesar.bayes.families import Named, Prior
from bayesar.bayes.survey import Survey
from bayesar.bayes.target import Range, Target
from bayesar.estimation.problem import Point
from bayesar.linalg import Array
from bayesar.linalg.logdet import WeightedPoints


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
    coefficients: int

    @property
    def bounded(self) -> list[Group]:
        return [group for group in self.groups if group.range]

    @property
    def free(self) -> dict[str, tuple[int, ...]]:
        """The names and shapes of the standardised variables."""
        sizes = {f"{group.name}_z": len(group.columns) for group in self.bounded}
        sizes["beta_z"] = self.coefficients - sum(sizes.values())
        scalars: dict[str, tuple[int, ...]] = {f"{group.name}_z": () for group in self.scalars}
        return scalars | {name: (size,) for name, size in sizes.items() if size}


@dataclass(frozen=True)
class Layout:
    shape: Shape
    data: dict[str, Array]
    #: Whether the chains start around the point estimate. The priors may have put the posterior
    #: elsewhere, or the estimate may be poor: then they start around the posterior mean.
    at_estimate: bool


def move(shape: Shape, data: dict[str, Any], z: dict[str, Any], xp: Any) -> tuple[dict, Any, Any]:
    """From the standardised variables to the bounded parameters, to the vector v on which the
    matrices in `data` act, and to the log-Jacobian, less a constant.

    `xp` is `pytensor.tensor`; or NumPy, with a last axis of draws on each of `z`.
    """
    values, log_jacobian = {}, 0.0
    for group in (*shape.scalars, *shape.bounded):
        place = data[f"{group.name}_place"]
        low, high, centre, scale = (place[k, ..., None] if xp is np else place[k] for k in range(4))
        x = centre + scale * z[f"{group.name}_z"]
        if group.range == "between":
            values[group.name] = low + (high - low) * (1 / (1 + xp.exp(-x)))
            x = x - 2 * xp.log1p(xp.exp(x))
        else:
            values[group.name] = low + xp.exp(x) if group.range == "above" else high - xp.exp(x)
        log_jacobian += x.sum(axis=0) if group.columns else x

    one = xp.ones_like(values["sigma"])
    given = [one, *([values["rho"]] if "rho" in values else [])]
    given += [values[group.name][k] for group in shape.bounded for k in range(len(group.columns))]
    if "beta_z" not in z:
        return values, xp.stack(given), log_jacobian
    # The prior counts once, and the likelihood as a quadratic in lam over sigma^2.
    counts = [one, values["sigma"] ** -2]
    if "lam" in values:
        counts += [counts[1] * values["lam"], counts[1] * values["lam"] ** 2]
    precision = data["precision"] @ xp.stack(counts)
    pull = data["pull"] @ xp.stack([count * value for count in counts for value in given])
    theta = z["beta_z"] / xp.sqrt(precision) - pull / precision
    v = xp.concatenate([xp.stack(given), theta])
    return values, v, log_jacobian - xp.log(precision).sum(axis=0) / 2


def lay_out(survey: Survey, estimate: Point) -> Layout:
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
    shape = Shape(tuple(scalars), groups, target.problem.p)
    return Layout(shape, data | _whitening(survey, shape), at_estimate)


def _kind(prior: Prior) -> str | Prior:
    return prior.family if isinstance(prior, Named) else prior


def _place(span: Range, mass: WeightedPoints) -> Array:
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
        Group(f"group{k}", prior, span, tuple(columns))
        for k, ((prior, span), columns) in enumerate(members.items())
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
    # theta's precision and its pull towards zero are linear in the `counts` of `move`.
    parts = [compressed.plain @ weights, -compressed.lagged @ weights]
    parts = parts if "lam" in table.names else parts[:1]
    grams = [prior_rows.T @ prior_rows, parts[0].T @ parts[0]]
    if "lam" in table.names:
        grams += [parts[0].T @ parts[1] + parts[1].T @ parts[0], parts[1].T @ parts[1]]
    data = {
        "errors": parts[0],
        "prior_errors": prior_rows * normal[:, None],
        "precision": np.column_stack([np.diag(gram)[k:] for gram in grams]),
        "pull": np.hstack([gram[k:, :k] for gram in grams]),
        "coefficients": -(target.centring @ weights)[:p],
    }
    if "lam" in table.names:
        data["lagged_errors"] = -parts[1]
    return data | {f"{g.name}_rows": working[list(g.columns)] for g in shape.groups if not g.range}
