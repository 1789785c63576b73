"""Priors given as PyMC distributions, and every prior's log-density as a PyTensor expression."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.pytensorf import compile as compile_pymc
from pymc.pytensorf import rvs_in_graph
from scipy import integrate, special

from bayesar.bayes.families import FAMILIES, QUANTILES, Flat, Named, Prior, Unsaved
from bayesar.bayes.route import PYTENSOR
from bayesar.errors import InputError
from bayesar.linalg import Array

#: Interpreted, since these few array operations would take far longer to compile than to run.
_INTERPRETED = "FAST_COMPILE"

#: Where PyMC stores other parameters than those that it is given.
_STORED: dict[str, Callable[..., tuple]] = {
    "HalfNormal": lambda _, sigma: (sigma,),
    "Exponential": lambda scale: (1 / scale,),
    "Gamma": lambda alpha, scale: (alpha, 1 / scale),
}


@dataclass(frozen=True, eq=False)
class Custom:
    """Any other continuous PyMC distribution of one number."""

    dist: Any

    @cached_property
    def support(self) -> tuple[float, float]:
        transform = _default_transform(self.dist.owner.op, self.dist)
        if transform is None:
            return -np.inf, np.inf
        ends = transform.backward(
            pt.as_tensor([-700.0, 700.0]).astype("float64"), *self.dist.owner.inputs
        )
        values = np.sort(ends.eval(mode=_INTERPRETED))
        low, high = np.where(np.abs(values) >= 1e300, np.sign(values) * np.inf, values)
        return (0.0 if abs(low) < 1e-300 else float(low)), float(high)

    def logpdf(self, x: Array) -> Array:
        with PYTENSOR, np.errstate(all="ignore"):
            return self._logpdf(np.ravel(x)).reshape(np.shape(x))

    @cached_property
    def _logpdf(self) -> Any:
        x = pt.dvector()
        return pytensor.function([x], pm.logp(self.dist, x), mode=_INTERPRETED)

    def quantiles(self) -> Array:
        return self._draws

    @cached_property
    def _draws(self) -> Array:
        try:
            return self._random(QUANTILES, 0)
        except NotImplementedError:  # As for HalfFlat. It then counts as improper.
            return np.zeros(0)

    def _random(self, count: int, seed: int) -> Array:
        with PYTENSOR:
            many = change_dist_size(self.dist, (count,))
            return compile_pymc([], many, random_seed=seed, mode=_INTERPRETED)()

    def log_mass(self, low: float, high: float) -> float:
        if (low, high) == self.support and self.quantiles().size:
            return 0.0
        inner = self.quantiles()[(self.quantiles() > low) & (self.quantiles() < high)]
        edges = np.unique([low, *inner, high])
        pieces = integrate.tanhsinh(self.logpdf, edges[:-1], edges[1:], log=True)
        return float(special.logsumexp(pieces.integral.real))

    def draw(self, count: int, low: float, high: float, rng: np.random.Generator) -> Array:
        for surplus in (2, 1000):
            values = self._random(surplus * count + 100, int(rng.integers(2**31)))
            if len(values := values[(values > low) & (values < high)]) >= count:
                return values[:count]
        raise InputError(
            f"Almost none of {self} lies between {low:.4g} and {high:.4g}, so it cannot be drawn "
            "from there. Write the prior as text."
        )

    def __str__(self) -> str:
        return f"a PyMC {getattr(self.dist.owner.op, 'name', None) or 'custom'} distribution"


def from_pymc(dist: Any) -> Prior:
    """As a named family where it is one, so that it compiles nothing of its own."""
    op = getattr(dist.owner, "op", None)
    if not hasattr(op, "ndim_supp") or dist.ndim != 0 or not dist.dtype.startswith("float"):
        raise InputError(
            "it must be a continuous distribution of one number, like pm.Normal.dist(0, 1). To "
            "give coefficients different priors, name each by its label."
        )
    if isinstance(op, pm.Flat):
        return Flat()
    family = next((name for name in FAMILIES if isinstance(op, getattr(pm, name))), None)
    stored = dist.owner.op.dist_params(dist.owner) if family else []
    if rvs_in_graph(stored or pm.logp(dist, pt.scalar(dtype=dist.dtype), warn_rvs=False)):
        raise InputError(
            "its parameters must be numbers. For a hierarchical prior, write your own PyMC model "
            "with bayesar.SARNormal."
        )
    if family is None:
        return Custom(dist)
    values = [float(value.eval(mode=_INTERPRETED)) for value in stored]
    return Named(family, tuple(_STORED.get(family, lambda *same: same)(*values))).checked()


def symbolic_logp(kind: str | Prior, values: Any, x: Any) -> Any:
    """`kind` is a family's name, whose parameters are the rows of `values`, or a prior itself."""
    if isinstance(kind, Custom):
        return pm.logp(kind.dist, x)
    if isinstance(kind, Unsaved):
        return kind.logpdf(x)
    if isinstance(kind, Flat):
        return -pt.log(x) if kind.reciprocal else pt.zeros_like(x)
    parameters = {name: values[k] for k, name in enumerate(FAMILIES[str(kind)].parameters)}
    if kind == "TruncatedNormal":  # The sampler keeps to the limits, and the rest is a constant.
        return pm.logp(pm.Normal.dist(parameters["mu"], parameters["sigma"]), x)
    return pm.logp(getattr(pm, str(kind)).dist(**parameters), x)
