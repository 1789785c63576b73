"""NUTS by nutpie. A compiled model is kept, and serves every later fit of the same shape."""

import warnings
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np
import nutpie
import pytensor

from bayesar.bayes.draws import Draws
from bayesar.bayes.layout import Layout, Shape, move
from bayesar.bayes.pymc_model import build

_KEPT = 32
_compiled: "OrderedDict[Shape, Any]" = OrderedDict()

#: ArviZ's names for nutpie's statistics.
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
}


def _compile(layout: Layout, labels: Sequence[str]) -> Any:
    if layout.shape not in _compiled:
        # nutpie also builds small helper functions. They are quicker interpreted, and then no C
        # compiler is needed.
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Loop fusion failed")  # Two loops serve as well.
            # The deterministics are left to NumPy, which spares a quarter of the compilation.
            model = build(layout, labels)
            _compiled[layout.shape] = nutpie.compile_pymc_model(model, var_names=[])
        if len(_compiled) > _KEPT:
            _compiled.popitem(last=False)
    _compiled.move_to_end(layout.shape)
    compiled = _compiled[layout.shape]
    # Ask the graph what it reads: nutpie's own keys for its data differ between releases.
    used = {variable.name for variable in compiled.logp_func.get_shared()} & layout.data.keys()
    return compiled.with_data(**{name: layout.data[name] for name in used})


def sample_nuts(
    layout: Layout, labels: Sequence[str], rng: np.random.Generator, **options: Any
) -> Draws:
    seed = int(rng.integers(2**63))
    trace = nutpie.sample(_compile(layout, labels), seed=seed, save_warmup=False, **options)
    stats = {ours: trace.sample_stats[theirs].to_numpy() for ours, theirs in _STATS.items()}
    size = stats["diverging"].shape
    z = {
        name: trace.posterior[name].to_numpy().reshape(-1, *shape).T
        for name, shape in layout.shape.free.items()
    }
    values, v, _ = move(layout.shape, layout.data, z, np)
    scalars = {group.name: values[group.name].reshape(size) for group in layout.shape.scalars}
    coefficients = (layout.data["coefficients"] @ v).T
    return Draws(scalars, coefficients.reshape(*size, layout.shape.coefficients), stats)
