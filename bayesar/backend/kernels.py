"""The log-determinant Op's code for Numba, C and JAX. Each computes `linalg.curve.evaluate`."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayesar.linalg.curve import evaluate, evaluate_one

#: PyTensor caches compiled kernels on disk under this number: raise it when one changes.
VERSION = 2

C_KERNEL = """
#ifndef BAYESAR_LOGDET
#define BAYESAR_LOGDET
static double bayesar_logdet(PyArrayObject *table, double rho, int derivative) {
    #define AT(i, j) (*(double *) PyArray_GETPTR2(table, i, j))
    const double radius = AT(0, 0), u = rho * radius;
    if (!(fabs(u) < 1)) return derivative ? 0.0 : -INFINITY;
    const double t = atanh(u);
    npy_intp panel = 0;
    while (panel < PyArray_DIM(table, 0) - 1 && t >= AT(panel, 2)) panel++;
    const double half_width = (AT(panel, 2) - AT(panel, 1)) / 2;
    const double position = (t - AT(panel, 1)) / half_width - 1;
    const double x = fmin(fmax(position, -1.0), 1.0);
    double f1 = 0, f2 = 0, g1 = 0, g2 = 0, h1 = 0, h2 = 0;
    for (npy_intp k = PyArray_DIM(table, 1) - 1; k >= 3; k--) {
        const double twice = k > 3 ? 2 : 1;
        const double h = twice * (2 * g1 + x * h1) - h2, g = twice * (f1 + x * g1) - g2;
        const double f = AT(panel, k) + twice * x * f1 - f2;
        h2 = h1; h1 = h; g2 = g1; g1 = g; f2 = f1; f1 = f;
    }
    #undef AT
    if (derivative == 0) return f1 + g1 * (position - x);
    const double stretch = radius / ((1 - u) * (1 + u));
    if (derivative == 1) return g1 / half_width * stretch;
    const double bend = position == x ? h1 / (half_width * half_width) : 0.0;
    return (bend + 2 * u * g1 / half_width) * stretch * stretch;
}
#endif
"""


def c_call(table: str, rho: str, out: str, derivative: int, fail: str) -> str:
    return f"""
    if (!{out}) {out} = (PyArrayObject *) PyArray_EMPTY(0, NULL, NPY_FLOAT64, 0);
    if (!{out}) {{ {fail} }}
    *(double *) PyArray_DATA({out}) =
        bayesar_logdet({table}, *(double *) PyArray_DATA({rho}), {derivative});
    """


def _for_numba(op: Any, node: Any = None, **_: Any) -> tuple[Callable, int]:
    derivative = op.derivative

    # Fast maths would assume that there are no infinities.
    at_one = numba_njit(evaluate_one, fastmath=False)

    @numba_njit(fastmath=False)
    def logdet(table: Any, rho: Any) -> Any:
        return np.asarray(at_one(table, rho.item(), derivative == 2)[derivative])

    return logdet, VERSION


def _for_jax(op: Any, **_: Any) -> Callable:
    import jax
    import jax.numpy as jnp

    # JAX samplers differentiate for themselves; this gives them the analytic gradient.
    logdet: Any = partial(evaluate, derivative=op.derivative, xp=jnp)
    if op.derivative < 2:
        value, slope = logdet, partial(evaluate, derivative=op.derivative + 1, xp=jnp)
        logdet = jax.custom_jvp(lambda table, rho: value(table, rho))
        logdet.defjvps(None, lambda dot, _, table, rho: dot * slope(table, rho))
    return lambda table, rho: logdet(jnp.asarray(table), jnp.asarray(rho))


def register(op_type: type) -> None:
    register_funcify_default_op_cache_key(op_type)(_for_numba)

    def register_for_jax(*_: Any) -> None:
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(op_type)(_for_jax)

    # JAX takes seconds to import, and PyTensor then changes its settings. So the kernel is
    # registered by a rewrite that changes nothing, and runs only on graphs that are bound for JAX.
    hook = in2out(node_rewriter([op_type])(register_for_jax))
    optdb.register("bayesar_jax_kernel", hook, "jax", position=0.5)
    if "pytensor.link.jax.dispatch" in sys.modules:
        register_for_jax()
