"""`SARNormal`: the distribution of y = rho W y + mu + u, u = lam M u + e, e ~ N(0, sigma^2 I)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.tensor.type_other import NoneTypeT
from scipy import sparse

from bayesar.bayes.logdet import LogDet
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.network import Network
from bayesar.linalg.solve import Resolvent
from bayesar.linalg.spectrum import row_of_each_link


class SARNormal:
    """The outcome of a spatial autoregression, for your own PyMC model.

        y = bs.SARNormal("y", mu=X @ beta, rho=rho, sigma=sigma, W=W, observed=y)

    `W` is used as given: it is not standardised, and its units are in its own order. It may be a
    `bs.LogDet`, to choose the method. With `lam`, the disturbances are autoregressive too, on `M`
    or else on `W`; leave out `rho` for the error model. Other keywords are PyMC's (`observed`,
    `dims`). The log-density is -inf where rho or lam is outside its stable interval.
    """

    def __new__(
        cls,
        name: str,
        mu: Any = 0.0,
        rho: Any = None,
        sigma: Any = 1.0,
        W: Any = None,
        lam: Any = None,
        M: Any = None,
        **kwargs: Any,
    ) -> Any:
        parameters, methods, n = _parts(mu, rho, sigma, W, lam, M)
        _require_length("observed", getattr(kwargs.get("observed"), "shape", ()), n)
        return pm.CustomDist(name, *parameters, **methods, **kwargs)

    @classmethod
    def dist(
        cls,
        mu: Any = 0.0,
        rho: Any = None,
        sigma: Any = 1.0,
        W: Any = None,
        lam: Any = None,
        M: Any = None,
        **kwargs: Any,
    ) -> Any:
        """The same, outside a model: for `pm.logp` and `pm.draw`."""
        parameters, methods, _ = _parts(mu, rho, sigma, W, lam, M)
        return pm.CustomDist.dist(*parameters, **methods, **kwargs)


def _require_length(name: str, shape: Any, n: int) -> None:
    if isinstance(shape, tuple) and shape and shape[-1] not in (None, n):
        raise InputError(f"{name} has {shape[-1]:,} values, but the weights are for {n:,} units.")


def _parts(mu: Any, rho: Any, sigma: Any, W: Any, lam: Any, M: Any) -> tuple[list, dict, int]:
    if rho is None and lam is None:
        raise InputError("SARNormal needs rho=, lam= or both.")
    if M is not None and lam is None:
        raise InputError("M= is the disturbances' weights, so it needs lam=.")

    def engine(weights: Any) -> LogDet:
        return weights if isinstance(weights, LogDet) else LogDet(weights)

    lag = None if rho is None else engine(W)
    error = None if lam is None else engine(M) if M is not None else lag or engine(W)
    sizes = {part._network.n for part in (lag, error) if part}
    if len(sizes) > 1:
        raise InputError(
            f"W and M must be for the same units, but their sizes are {sorted(sizes)}."
        )
    law, n = _Law(lag, error), sizes.pop()

    def tensor(value: Any) -> Any:
        value = 0.0 if value is None else value
        return pt.as_tensor(value if hasattr(value, "owner") else np.asarray(value, dtype=float))

    mu, *scalars = map(tensor, (mu, rho, lam, sigma))
    _require_length("mu", mu.type.shape if mu.type.shape[-1:] != (1,) else (), n)
    if any(value.type.shape[-1:] == (n,) for value in scalars):
        raise InputError("rho, lam and sigma must be single numbers, not one for each unit.")
    methods = {"dist": law.draw, "logp": law.logp, "support_point": law.support_point}
    methods |= {"signature": "(n),(),(),()->(n)", "class_name": "SARNormal"}  # type: ignore[dict-item]
    return [mu + np.zeros(n), *scalars], methods, n


@dataclass(frozen=True)
class _Law:
    lag: LogDet | None
    error: LogDet | None

    def draw(self, mu: Any, rho: Any, lam: Any, sigma: Any, size: Any) -> Any:
        zero = pt.zeros_like(mu + (rho + lam)[..., None])
        shape = None if isinstance(size.type, NoneTypeT) else (*size, mu.shape[-1])
        y = pm.Normal.dist(zero, sigma[..., None], size=shape)
        if self.error:
            y = _Spread(self.error._network)(lam, y)
        return _Spread(self.lag._network)(rho, mu + y) if self.lag else mu + y

    def logp(self, y: Any, mu: Any, rho: Any, lam: Any, sigma: Any) -> Any:
        errors, jacobian = y - mu, 0.0
        if self.lag:
            errors -= rho[..., None] * _lagged(self.lag._network.W, y)
            jacobian += self.lag(rho)
        if self.error:
            errors -= lam[..., None] * _lagged(self.error._network.W, errors)
            jacobian += self.error(lam)
        normal = -pt.sum(errors**2, axis=-1) / (2 * sigma**2)
        normal -= y.shape[-1] * pt.log(np.sqrt(2 * np.pi) * sigma)
        return check_parameters(jacobian + normal, sigma > 0, msg="sigma > 0")

    def support_point(self, rv: Any, size: Any, mu: Any, *_: Any) -> Any:
        return pt.broadcast_to(mu, rv.shape)


def _lagged(W: sparse.csr_array, y: Any) -> Any:
    """W y, by indexing, which every backend has; worked out now if y is known."""
    if isinstance(y, Constant) and y.ndim == 1:
        return pt.as_tensor(W @ y.data)
    return pt.zeros_like(y, dtype="float64")[..., row_of_each_link(W)].inc(
        W.data * y[..., W.indices]
    )


class _Spread(Op):
    """(I - rho W)^-1 v along the last axis of v. It serves random draws only."""

    __props__ = ("network",)

    def __init__(self, network: Network) -> None:
        self.network = network

    def make_node(self, rho: Any, v: Any) -> Apply:
        v = v.astype("float64")
        return Apply(self, [rho.astype("float64"), v], [v.type()])

    def infer_shape(self, *arguments: Any) -> list:
        return [arguments[-1][1]]

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        outputs[0][0] = self.solve(*inputs)

    def solve(self, rho: Array, v: Array) -> Array:
        rho, result = np.broadcast_to(rho, v.shape[:-1]), np.empty(v.shape)
        for value in np.unique(rho):
            if not abs(value) * self.network.radius < 1:
                raise InputError(
                    f"SARNormal cannot be drawn at {value:.4g}, outside the stable interval "
                    f"{self.network.bounds}. Keep the prior inside it, as pm.Truncated does."
                )
            result[rho == value] = Resolvent(self.network, value).solve(v[rho == value].T).T
        return result


@numba_funcify.register(_Spread)
def _spread_for_numba(op: _Spread, node: Apply, **_: Any) -> Callable:
    """SciPy does the solve, which dwarfs the call. PyTensor would do the same, with a warning."""
    solve, returned = op.solve, numba.types.Array(numba.float64, node.outputs[0].ndim, "C")

    @numba.njit
    def spread(rho: Any, v: Any) -> Any:
        with numba.objmode(result=returned):
            result = solve(rho, v)
        return result

    return spread
