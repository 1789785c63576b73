"""Vectors of parameters with their ranges and their priors, as data for a PyTensor graph.

The graph depends only on which families of prior occur, so one compilation serves many priors.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, special

from bayesar.bayes.families import FAMILIES, Flat, Named, Prior
from bayesar.bayes.pymc_priors import symbolic_logp
from bayesar.bayes.target import Range, Target
from bayesar.estimation.problem import Point
from bayesar.linalg import Array
from bayesar.linalg.qr import triangle

#: The families of prior that are not normal or flat within their ranges, or single such priors.
Kinds = tuple[str | Prior, ...]

_PARTS = ("offset", "linear", "logistic", "exponential")


def prior_data(priors: Sequence[Prior]) -> tuple[Kinds, dict[str, Array]]:
    mean, precision = np.zeros((2, len(priors)))
    members: dict[str | Prior, list[int]] = {}
    for j, prior in enumerate(priors):
        kind = prior.family if isinstance(prior, Named) else prior
        if isinstance(prior, Named) and kind in ("Normal", "HalfNormal", "TruncatedNormal"):
            named = dict(zip(FAMILIES[prior.family].parameters, prior.values, strict=True))
            mean[j], precision[j] = named.get("mu", 0.0), named["sigma"] ** -2
        elif kind not in ("Uniform", Flat()):
            members.setdefault(kind, []).append(j)
    kinds, data = (
        tuple(sorted(members, key=str)),
        {"prior_mean": mean, "prior_precision": precision},
    )
    for k, kind in enumerate(kinds):
        data[f"group{k}_rows"] = np.eye(len(priors))[members[kind]]
        data[f"group{k}_hyper"] = np.array(
            [getattr(priors[j], "values", ()) for j in members[kind]]
        ).T
    return kinds, data


def log_prior(kinds: Kinds, data: Mapping[str, Any], values: Any) -> Any:
    """Up to a constant, for values inside their priors' supports."""
    total = -pt.sum((values - data["prior_mean"]) ** 2 * data["prior_precision"]) / 2
    for k, kind in enumerate(kinds):
        chosen = data[f"group{k}_rows"] @ values
        total += symbolic_logp(kind, data[f"group{k}_hyper"], chosen).sum()
    return total


def constrain(data: Mapping[str, Any], x: Any) -> tuple[Any, Any]:
    """The values for points on the real line, and the log-Jacobian less a constant. Each is
    `Range.constrain`, or x itself."""
    offset, linear, logistic, exponential = (data[f"range_{part}"] for part in _PARTS)
    one_sided, two_sided = x * pt.abs(exponential), x * pt.sign(logistic)
    values = (
        offset + linear * x + logistic * pt.sigmoid(two_sided) + exponential * pt.exp(one_sided)
    )
    return values, pt.sum(one_sided + two_sided - 2 * pt.softplus(two_sided))


@dataclass(frozen=True)
class Ranges:
    ends: Sequence[tuple[float, float]]

    @property
    def data(self) -> dict[str, Array]:
        def column(low: float, high: float) -> list[float]:
            if np.isfinite(low):
                return [low, 0, high - low, 0] if np.isfinite(high) else [low, 0, 0, 1]
            return [high, 0, 0, -1] if np.isfinite(high) else [0, 1, 0, 0]

        table = np.array([column(*pair) for pair in self.ends], dtype=float).T.copy()
        return {f"range_{part}": row for part, row in zip(_PARTS, table, strict=True)}

    @staticmethod
    def constrain(data: Mapping[str, Array], x: Array) -> tuple[Array, Array]:
        """In NumPy: the values for one x, and their derivatives."""
        offset, linear, logistic, exponential = (data[f"range_{part}"] for part in _PARTS)
        share, growth = special.expit(x), exponential * np.exp(x * np.abs(exponential))
        values = offset + linear * x + logistic * share + growth
        return values, linear + logistic * share * (1 - share) + growth

    def free(self, values: Array, root: Array) -> tuple[Array, Array]:
        """A guess and a root of its covariance, taken to the real line. A value that is outside its
        range, or at an end, is first moved inside."""
        x, root = values.astype(float), root.copy()
        for j, (low, high) in enumerate(self.ends):
            if np.isfinite([low, high]).any():
                span, sd = Range(low, high), np.linalg.norm(root[j])
                margin = min(sd / 4, (high - low) / 4)
                x[j] = span.free(np.clip(values[j], low + margin, high - margin))
                stretch = np.exp(span.constrain(x[j])[1]) * (-1 if span.kind == "below" else 1)
                root[j] *= min(1 / abs(stretch), 1 / sd) * np.sign(stretch)
        return x, root


@dataclass(frozen=True)
class Regression:
    """What every model starts its parameters with: the working coefficients, then rho if it has
    one. So (-parameters, 1) are the weights of the columns of [X, Wy, y] @ target.centring."""

    target: Target

    @property
    def _lag(self) -> list[str]:
        return ["rho"] if "rho" in self.target.problem.engines else []

    @property
    def columns(self) -> Array:
        """The matrix that takes (-parameters, 1) to (-beta, -rho, 1)."""
        return self.target.centring if self._lag else np.delete(self.target.centring, -2, axis=1)

    @property
    def priors(self) -> list[Prior]:
        priors = self.target.priors
        return [*priors.coefficients, *(priors.scalars[name] for name in self._lag)]

    @property
    def ends(self) -> list[tuple[float, float]]:
        priors = self.target.priors
        return [*(p.support for p in priors.coefficients), *(priors.ranges[k] for k in self._lag)]

    @property
    def labels(self) -> list[str]:
        """In the order of tables."""
        return [*self._lag, *self.target.priors.labels]

    def report(self, others: int) -> dict[str, Array]:
        """report @ (parameters, others) + origin has the parameters as `labels` name them."""
        rows = np.roll(self.columns[: len(self.labels)], len(self._lag), axis=0)
        report = linalg.block_diag(rows[:, :-1], np.eye(others))
        return {"report": report, "origin": np.append(-rows[:, -1], np.zeros(others))}

    def guess(self, point: Point) -> tuple[Array, Array]:
        """The parameters at a point estimate, and a rough root of their covariance."""
        problem, size = self.target.problem, self.target.problem.p + len(self._lag)
        values = -np.linalg.solve(self.target.centring, np.append(-point.beta, [-point.rho, 1]))
        R = triangle(problem.compressed.filtered(point.lam) @ self.columns)[:-1, :-1] / point.sigma
        if self._lag:  # The log-determinant adds about this much curvature.
            network = problem.engines["rho"].network
            R[-1, -1] = np.hypot(R[-1, -1], np.linalg.norm(network.W.data))
        return values[:size], np.linalg.inv(R)
