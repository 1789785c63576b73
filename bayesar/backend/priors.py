"""A model's priors as PyMC random variables, named as in its tables.

A single parameter gets PyMC's own distribution where one fits. A vector such as `beta` can have a
different family for each element, and its intercept's prior depends on rho, so it gets a
distribution of ours. PyMC samples such a vector in coordinates where its posterior is nearly
standard normal, whatever the units of the data.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms

from bayesar.backend.custom import custom_distribution
from bayesar.backend.logdet import LogDet
from bayesar.backend.versions import protect_observed, warn_if_drawn_for_a_posterior
from bayesar.draws import as_coordinate, by_variable
from bayesar.linalg import Array
from bayesar.linalg.qr import least_squares, r_factor
from bayesar.priors.families import FLAT, FlatPrior, NamedPrior
from bayesar.priors.interval import POSITIVE, Interval
from bayesar.priors.joint import JointPrior, Parameter, require_none_improper
from bayesar.priors.pymc_prior import PyMCPrior
from bayesar.sampling.transforms import Bounds


@dataclass(frozen=True)
class ModelParts:
    """What a variant's `model.py` builds its PyMC model from."""

    prior: JointPrior
    #: The log-determinant of each parameter that has one. It also carries the weights.
    logdets: Mapping[str, LogDet]
    #: Rows of parameters, spread roughly as the posterior is. They only scale the transforms.
    typical: Array
    units: pd.Index

    @cached_property
    def variables(self) -> dict[str, tuple[list[str], list[int]]]:
        return by_variable(self.prior.labels)

    def model(self, **coords: Any) -> pm.Model:
        """Return an empty model, with coordinates for the units and for each vector's terms."""
        coords |= {f"{name}_term": terms for name, (terms, _) in self.variables.items() if terms}
        # A model that is open where the user asks for this one must not become its parent.
        return protect_observed(
            pm.Model(coords={"unit": as_coordinate(self.units), **coords}, model=None)
        )

    def variable(self, name: str, given: Mapping[str, Any] | None = None) -> Any:
        """Declare the parameter or the vector with this name, or return None if there is none.

        `given` has the variables, already declared, that a vector's prior or posterior depends on.
        """
        if name not in self.variables:
            return None
        terms, positions = self.variables[name]
        if not terms:
            return _scalar(self.prior[name], self.typical[:, positions[0]].mean())
        given = {key: value for key, value in (given or {}).items() if value is not None}
        vector = _Vector(self, positions, [j for key in given for j in self.variables[key][1]])

        def draw(rng: np.random.Generator, given: Array) -> Array:
            warn_if_drawn_for_a_posterior(name)
            return vector.uncentre(_draw(vector.members, rng), given)

        return custom_distribution(
            name,
            "IndependentPriors",
            [(pt.concatenate([np.ones(1), *map(pt.atleast_1d, given.values())]), 1)],
            (len(terms),),
            logp=lambda value, given: independent_logp(vector.members, vector.centre(value, given)),
            draw=draw,
            support_point=lambda given: vector.backward(np.zeros(len(terms)), None, given),
            dims=f"{name}_term",
            default_transform=vector,
        )

    def coefficients(self, rho: Any, past: Mapping[str, Any] | None = None) -> Any:
        """Declare `beta`, and `gamma` for any Durbin terms. Return them in the order of X.

        `past` has a dynamic panel's psi and eta, which come last.
        """
        given = {"rho": rho, **(past or {})}
        gamma = self.variable("gamma", given)
        beta = self.variable("beta", given | {"gamma": gamma})
        declared = [vector for vector in (beta, gamma) if vector is not None]
        declared += [pt.atleast_1d(value) for value in (past or {}).values()]
        return declared[0] if len(declared) == 1 else pt.concatenate([np.zeros(0), *declared])


def _scalar(parameter: Parameter, typical: float) -> Any:
    name, prior, (low, high) = parameter.label, parameter.prior, parameter.interval
    if (prior == FLAT and parameter.is_proper) or parameter.family == "Uniform":
        return pm.Uniform(name, low, high)
    limits = {"lower": low if low > -np.inf else None, "upper": high if high < np.inf else None}
    if isinstance(prior, NamedPrior):
        values = {key: np.float64(value) for key, value in prior.parameters.items()}
        if prior.family in ("Normal", "TruncatedNormal"):
            return pm.TruncatedNormal(name, values["mu"], values["sigma"], **limits)
        if parameter.interval == prior.support:
            return getattr(pm, prior.family)(name, **values)
    positive = parameter.interval == POSITIVE
    return custom_distribution(
        name,
        "Prior",
        [(pt.as_tensor(np.float64(typical)), 0)],
        (),
        logp=lambda value, _: independent_logp([parameter], value[..., None]),
        draw=lambda rng, _: _draw([parameter], rng)[0],
        support_point=lambda typical: typical,
        default_transform=transforms.log if positive else _interval_transform(parameter.interval),
    )


def _draw(members: Sequence[Parameter], rng: np.random.Generator) -> Array:
    require_none_improper([own.label for own in members if not own.is_proper], "A random draw")
    return np.concatenate([own.prior.draw(1, own.interval, rng) for own in members])


def independent_logp(members: Sequence[Parameter], values: Any) -> Any:
    """Return the log-density of independent priors, with one term for each family among them."""
    groups: dict[Any, list[int]] = {}
    for j, own in enumerate(members):
        groups.setdefault(own.family or own.prior, []).append(j)
    total = pt.zeros_like(values[..., 0])
    for kind, positions in groups.items():
        x = values if len(groups) == 1 else values[..., positions]
        total += _family_logp(kind, [members[j] for j in positions], x).sum(axis=-1)
    total -= sum(own.prior.log_mass(own.interval) for own in members if own.is_proper)
    if not any(own.interval.is_bounded for own in members):
        return total
    low, high = np.transpose([own.interval for own in members])
    return pt.switch(pt.all((values >= low) & (values <= high), axis=-1), total, -np.inf)


def _family_logp(kind: Any, members: Sequence[Parameter], x: Any) -> Any:
    if isinstance(kind, PyMCPrior):
        return pm.logp(kind.dist, x)
    if isinstance(kind, FlatPrior):
        return -pt.log(x) if kind.reciprocal else pt.zeros_like(x)
    if not isinstance(kind, str):  # It is from a saved file, and this says why it has no density.
        return kind.logpdf(x)
    priors: Any = [own.prior for own in members]
    values = pd.DataFrame([prior.parameters for prior in priors], dtype=float)
    if kind == "TruncatedNormal":  # PyMC's takes no vector of limits that has infinite ones in it.
        z = (x - values.mu.to_numpy()) / values.sigma.to_numpy()
        return np.array([prior.log_constant for prior in priors]) - z**2 / 2
    return pm.logp(getattr(pm, kind).dist(**{k: v.to_numpy() for k, v in values.items()}), x)


class _Vector(transforms.Transform):
    """A vector of parameters with independent priors, and PyMC's transform of it.

    On the real line, the centred vector is its regression on the given variables plus a root of its
    conditional covariance times z. Both are fitted to the typical draws. In the methods below,
    `given` is a one followed by the given variables.
    """

    name, ndim_supp = "whitened", 1

    def __init__(self, parts: ModelParts, positions: list[int], given: list[int]) -> None:
        prior, typical = parts.prior, parts.typical
        self.members = [prior.independent[j] for j in positions]
        self.intervals = [member.interval for member in self.members]
        matrix, offset = prior.centring
        own = np.ix_(positions, positions)
        self.from_own, self.to_own = matrix[own].T, prior.uncentring[0][own].T
        self.from_given = np.column_stack([offset, matrix[:, given]])[positions].T
        x = Bounds(self.intervals).inverse(prior.centre(typical)[:, positions])
        x = np.nan_to_num(x, posinf=0, neginf=0)
        regressors = np.column_stack([np.ones(len(x)), typical[:, given]])
        self.slopes = least_squares(regressors, x)
        self.root = r_factor([x - regressors @ self.slopes]) / np.sqrt(len(x))

    def centre(self, value: Any, given: Any) -> Any:
        return value @ self.from_own + given @ self.from_given

    def uncentre(self, centred: Any, given: Any) -> Any:
        return (centred - given @ self.from_given) @ self.to_own

    def _bounded(self) -> list[tuple[Array, Any]]:
        """Return the positions of each distinct bounded interval, and PyMC's transform for it."""
        found = []
        for interval in dict.fromkeys(own for own in self.intervals if own.is_bounded):
            positions = np.flatnonzero([own == interval for own in self.intervals])
            found.append((positions, _interval_transform(interval)))
        return found

    def backward(self, z: Any, _size: Any, given: Any, *_: Any) -> Any:
        x = z @ self.root + given @ self.slopes
        for positions, transform in self._bounded():
            x = x[..., positions].set(transform.backward(x[..., positions]))
        return self.uncentre(x, given)

    def forward(self, value: Any, _size: Any, given: Any, *_: Any) -> Any:
        x = self.centre(value, given)
        for positions, transform in self._bounded():
            x = x[..., positions].set(transform.forward(x[..., positions]))
        return (x - given @ self.slopes) @ np.linalg.inv(self.root)

    def log_jac_det(self, z: Any, _size: Any, given: Any, *_: Any) -> Any:
        x = z @ self.root + given @ self.slopes
        total = pt.full_like(z[..., 0], np.linalg.slogdet(self.root)[1])
        for positions, transform in self._bounded():
            total += transform.log_jac_det(x[..., positions]).sum(axis=-1)
        return total


def _interval_transform(interval: Interval) -> Any:
    low, high = (np.float64(end) if np.isfinite(end) else None for end in interval)
    return transforms.Interval(low, high)
