"""NUTS by nutpie. A compiled model is kept, and serves every later fit of the same shape."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np
import nutpie
import pytensor

from bayesar.bayes.draws import Draws, coordinates
from bayesar.bayes.layout import Layout, Shape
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
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            _compiled[layout.shape] = nutpie.compile_pymc_model(build(layout, labels))
        if len(_compiled) > _KEPT:
            _compiled.popitem(last=False)
    _compiled.move_to_end(layout.shape)
    compiled = _compiled[layout.shape]
    used = {name: value for name, value in layout.data.items() if name in compiled.shared_data}
    return compiled.with_data(**used)


def sample_nuts(
    layout: Layout, labels: Sequence[str], rng: np.random.Generator, **options: Any
) -> Draws:
    seed = int(rng.integers(2**63))
    trace = nutpie.sample(_compile(layout, labels), seed=seed, save_warmup=False, **options)
    scalars = {group.name: trace.posterior[group.name].to_numpy() for group in layout.shape.scalars}
    vectors = [trace.posterior[vector].to_numpy() for vector in coordinates(labels)]
    empty = np.zeros((*scalars["sigma"].shape, 0))
    stats = {ours: trace.sample_stats[theirs].to_numpy() for ours, theirs in _STATS.items()}
    return Draws(scalars, np.concatenate([empty, *vectors], axis=-1), stats)
