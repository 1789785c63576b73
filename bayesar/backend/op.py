"""The PyTensor Op for log|I - rho W|.

The factorisations are done beforehand, at the nodes of `linalg.curve`, and the Op reads that table.
The table is an input and not part of the Op, so one compiled graph serves every W.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.replace import vectorize_graph
from pytensor.link.c.op import COp

from bayesar.backend import kernels
from bayesar.backend.versions import GRADIENT_METHOD
from bayesar.linalg.curve import evaluate


class LogDetOp(COp):
    """The log-determinant or a derivative. Outside the stable interval they are -inf and zero."""

    __props__ = ("derivative",)
    gufunc_signature = "(a,b),()->()"

    def __init__(self, derivative: int = 0) -> None:
        self.derivative = derivative

    def make_node(self, table: Any, rho: Any) -> Apply:
        table, rho = (pt.as_tensor_variable(x).astype("float64") for x in (table, rho))
        if (table.ndim, rho.ndim) != (2, 0):
            raise TypeError("LogDetOp takes a table and one value of rho.")
        return Apply(self, [table, rho], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        outputs[0][0] = np.asarray(evaluate(inputs[0], inputs[1], self.derivative))

    def infer_shape(self, *_: Any) -> list[tuple]:
        return [()]

    def gradient(self, inputs: list, outputs: list, cotangents: list) -> list:
        table, rho = inputs
        if self.derivative == 2:
            return [grad_undefined(self, 0, table), grad_not_implemented(self, 1, rho)]
        slope = LogDetOp(self.derivative + 1)(table, rho)
        return [grad_undefined(self, 0, table), cotangents[0] * slope]

    def c_support_code(self, **_: Any) -> str:
        return kernels.C_KERNEL

    def c_code(self, node: Apply, name: str, inputs: list, outputs: list, sub: dict) -> str:
        return kernels.c_call(inputs[0], inputs[1], outputs[0], self.derivative, sub["fail"])

    def c_code_cache_version(self) -> tuple[int]:
        return (kernels.VERSION,)


setattr(LogDetOp, GRADIENT_METHOD, LogDetOp.gradient)
kernels.register(LogDetOp)


def logdet(table: Any, rho: Any) -> Any:
    """Return log|I - rho W| for a symbolic rho of any shape."""
    rho = pt.as_tensor_variable(rho, dtype="float64" if np.isscalar(rho) else None)
    if rho.ndim == 0:
        return LogDetOp()(table, rho)
    one = rho.type.clone(shape=())()
    return vectorize_graph(LogDetOp()(table, one), {one: rho})
