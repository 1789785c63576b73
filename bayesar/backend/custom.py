"""PyMC distributions with a symbolic log-density, whose random draws are made in NumPy.

Drawing a spatial outcome needs a sparse solve, which SciPy does well and PyTensor does not.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from bayesar.linalg import Array


def custom_distribution(
    name: str | None,
    class_name: str,
    parameters: Sequence[tuple[Any, int]],
    shape: tuple[int, ...],
    *,
    logp: Callable[..., Any],
    draw: Callable[..., Array],
    support_point: Callable[..., Any],
    **keywords: Any,
) -> Any:
    """Add a random variable to the current model, or with no name return one outside any model.

    Each of `parameters` is a tensor, with the number of dimensions that it has for one draw, and
    `shape` is the shape of one draw. `logp` takes a value and the parameters, `draw` takes a NumPy
    generator and the parameters of one draw, and `support_point` takes the parameters and returns
    a likely value. The keywords are PyMC's, such as `observed` and `dims`.
    """
    tensors, ndims = [tensor for tensor, _ in parameters], tuple(ndim for _, ndim in parameters)

    def dist(*arguments: Any) -> Any:
        *values, size = arguments
        if rv_size_is_none(size):
            batches = [tuple(v.shape)[: v.ndim - k] for v, k in zip(values, ndims, strict=True)]
            size = pt.broadcast_shape((), *batches, arrays_are_shapes=True)
        return _NumPyDraws(draw, ndims, len(shape))(pm.Uniform.dist(size=(*size, *shape)), *values)

    def axes(letter: str, count: int) -> str:
        return f"({','.join(f'{letter}{k}' for k in range(count))})"

    inputs = ",".join(axes(f"p{j}_", ndim) for j, ndim in enumerate(ndims))
    keywords |= {
        "dist": dist,
        "logp": logp,
        "support_point": lambda rv, _, *values: pt.broadcast_to(support_point(*values), rv.shape),
        "signature": f"{inputs}->{axes('y', len(shape))}",
        "class_name": class_name,
    }
    if name is None:
        return pm.CustomDist.dist(*tensors, **keywords)
    return pm.CustomDist(name, *tensors, **keywords)


class _NumPyDraws(Op):
    """Calls `draw` for each draw. Its first input is uniform noise, for the shape and the seed."""

    __props__ = ("draw", "ndims", "ndim")

    def __init__(self, draw: Callable[..., Array], ndims: tuple[int, ...], ndim: int) -> None:
        self.draw, self.ndims, self.ndim = draw, ndims, ndim

    def make_node(self, noise: Any, *parameters: Any) -> Apply:
        return Apply(self, [noise, *parameters], [noise.type()])

    def infer_shape(self, *arguments: Any) -> list:
        return [arguments[-1][0]]

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        outputs[0][0] = self.evaluate(inputs)

    def evaluate(self, inputs: Sequence[Array]) -> Array:
        noise, *parameters = map(np.asarray, inputs)
        rng = np.random.default_rng((noise.ravel()[:4] * 2**53).astype(np.uint64))
        batch, result = noise.shape[: noise.ndim - self.ndim], np.empty(noise.shape)
        parameters = [
            np.broadcast_to(value, (*batch, *value.shape[value.ndim - ndim :]))
            for value, ndim in zip(parameters, self.ndims, strict=True)
        ]
        for index in np.ndindex(batch):
            result[index] = self.draw(rng, *(value[index] for value in parameters))
        return result


@numba_funcify.register(_NumPyDraws)
def _for_numba(op: _NumPyDraws, node: Apply, **_: Any) -> Callable:
    """Call back into Python. PyTensor would do the same by itself, but with a warning."""
    evaluate, returned = op.evaluate, numba.types.Array(numba.float64, node.outputs[0].ndim, "C")

    @numba.njit
    def draws(*inputs: Any) -> Any:
        with numba.objmode(result=returned):
            result = evaluate(inputs)
        return result

    return draws
