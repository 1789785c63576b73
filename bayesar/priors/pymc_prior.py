"""Priors that a user gives as PyMC distributions, such as `pm.Weibull.dist(2, 10)`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from threading import RLock
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.pytensorf import compile as compile_pymc
from pymc.pytensorf import rvs_in_graph
from scipy import integrate, special

from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.priors.families import FAMILIES, FLAT, QUANTILES, NamedPrior, Prior
from bayesar.priors.interval import REAL, Interval

#: Threads hold this while they build or run a graph, since PyTensor is not thread-safe.
PYTENSOR_LOCK = RLock()

#: These few array operations would take far longer to compile than to run.
_INTERPRETED = "FAST_COMPILE"
_POOL, _LEAST_IN_POOL = 400_000, 400

#: For these families PyMC stores other parameters than those that it is given.
_FROM_STORED: dict[str, Callable[..., tuple]] = {
    "HalfNormal": lambda _, sigma: (sigma,),
    "Exponential": lambda scale: (1 / scale,),
    "Gamma": lambda alpha, scale: (alpha, 1 / scale),
}


def from_pymc(dist: Any) -> Prior:
    """Convert a PyMC distribution, to one of the named families if it belongs to one."""
    op = getattr(dist.owner, "op", None)
    if not hasattr(op, "ndim_supp") or dist.ndim != 0 or not dist.dtype.startswith("float"):
        raise InputError(
            "it must be a continuous distribution of one number, like pm.Normal.dist(0, 1). To "
            "give coefficients different priors, name each by its label."
        )
    if isinstance(op, pm.Flat):
        return FLAT
    family = next((name for name in FAMILIES if isinstance(op, getattr(pm, name))), None)
    stored = dist.owner.op.dist_params(dist.owner) if family else []
    if rvs_in_graph(stored or pm.logp(dist, pt.scalar(dtype=dist.dtype), warn_rvs=False)):
        raise InputError(
            "its parameters must be numbers. For a hierarchical prior, write your own PyMC model "
            "with bayesar.SARNormal."
        )
    if family is None:
        return PyMCPrior(dist)
    values = [float(value.eval(mode=_INTERPRETED)) for value in stored]
    values = _FROM_STORED[family](*values) if family in _FROM_STORED else values  # type: ignore[assignment]
    return NamedPrior(family, tuple(values)).checked()


@dataclass(frozen=True, eq=False)
class PyMCPrior:
    """A continuous distribution of one number that only PyMC can evaluate."""

    dist: Any

    def __reduce__(self) -> tuple:
        # Some PyMC distributions have classes that are made at run time, which pickle refuses.
        return _unpickled, (cloudpickle.dumps(self.dist),)

    @cached_property
    def support(self) -> Interval:
        transform = _default_transform(self.dist.owner.op, self.dist)
        if transform is None:
            return REAL
        far = pt.as_tensor([-700.0, 700.0]).astype("float64")
        ends = np.sort(transform.backward(far, *self.dist.owner.inputs).eval(mode=_INTERPRETED))
        low, high = np.where(np.abs(ends) >= 1e300, np.sign(ends) * np.inf, ends)
        return Interval(0.0 if abs(low) < 1e-300 else float(low), float(high))

    @cached_property
    def _logpdf(self) -> Any:
        x = pt.dvector()
        return pytensor.function([x], pm.logp(self.dist, x), mode=_INTERPRETED)

    @cached_property
    def _logpdf_and_slope(self) -> Any:
        value = pm.logp(self.dist, x := pt.dscalar())
        slope = pt.grad(value, x, disconnected_inputs="ignore")
        return pytensor.function([x], [value, slope], mode=_INTERPRETED)

    def logpdf(self, x: Array) -> Array:
        with PYTENSOR_LOCK, np.errstate(all="ignore"):
            return self._logpdf(np.ravel(x)).reshape(np.shape(x))

    def logpdf_and_slope(self, x: float) -> tuple[float, float]:
        with PYTENSOR_LOCK:
            value, slope = self._logpdf_and_slope(x)
        return float(value), float(slope)

    def _random(self, count: int, seed: int) -> Array:
        with PYTENSOR_LOCK:
            many = change_dist_size(self.dist, (count,))
            return compile_pymc([], many, random_seed=seed, mode=_INTERPRETED)()

    @cached_property
    def _quantiles(self) -> Array:
        try:
            return self._random(QUANTILES, 0)
        except NotImplementedError:  # As for HalfFlat. The prior then counts as improper.
            return np.zeros(0)

    def quantiles(self) -> Array:
        return self._quantiles

    def log_mass(self, interval: Interval) -> float:
        points = self.quantiles()
        if interval == self.support and points.size:
            return 0.0
        edges = np.unique([*interval, *points[(points > interval.low) & (points < interval.high)]])
        pieces = integrate.tanhsinh(self.logpdf, edges[:-1], edges[1:], log=True)
        return float(special.logsumexp(pieces.integral.real))

    @cached_property
    def _pool(self) -> Array:
        return self._random(_POOL, 1)

    def draw(self, count: int, interval: Interval, rng: np.random.Generator) -> Array:
        inside = self._pool[(self._pool > interval.low) & (self._pool < interval.high)]
        if len(inside) < _LEAST_IN_POOL:
            raise InputError(
                f"Almost none of {self} lies between {interval.low:.4g} and {interval.high:.4g}, "
                "so it cannot be drawn from there. Write the prior as text."
            )
        return rng.choice(inside, count, replace=count > len(inside))

    def __str__(self) -> str:
        return f"a PyMC {getattr(self.dist.owner.op, 'name', None) or 'custom'} distribution"


def _unpickled(packed: bytes) -> PyMCPrior:
    return PyMCPrior(cloudpickle.loads(packed))
