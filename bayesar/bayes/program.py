"""A posterior that is written once, in PyTensor, and then both explored and sampled.

A `Form` is the graph: a log-density in a vector x on the real line. Every number is in the data, so
one compilation serves every fit of that form. Interpreted, the graph finds its own normal stand-in,
and NUTS samples z in x = centre + basis @ z.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from bayesar.bayes.draws import by_variable
from bayesar.bayes.laplace import Bell, fit_bell
from bayesar.bayes.nuts import sample_nuts
from bayesar.bayes.route import Request
from bayesar.linalg import Array

_ROUND = 24


@dataclass(frozen=True)
class Density:
    likelihood: Any
    prior: Any
    jacobian: Any
    #: The parameters as they are reported, in one vector.
    values: Any


class Form(Protocol):
    """Hashable, and equal to another only if their graphs are the same."""

    def __call__(self, data: Mapping[str, Any], x: Any) -> Density: ...

    def __hash__(self) -> int: ...


@lru_cache(64)
def _interpreted(form: Form, ranks: tuple[tuple[str, int], ...], task: str) -> Any:
    data = {name: pt.tensor(name, dtype="float64", shape=(None,) * rank) for name, rank in ranks}
    density = form(data | {"latent_z": pt.dvector()}, x := pt.dvector())
    if task == "values":
        one, x = x, pt.dmatrix()
        outputs = [vectorize_graph(density.values, {one: x})]
    else:
        total = density.likelihood + density.prior + density.jacobian
        outputs = [total, pytensor.grad(total, x)]
    with pytensor.config.change_flags(cxx=""):
        function = pytensor.function(
            [x, *data.values()], outputs, mode="FAST_COMPILE", on_unused_input="ignore"
        )
    function.trust_input = True
    return function


@dataclass(frozen=True)
class Program:
    form: Form
    data: dict[str, Array]
    #: Of `Density.values`.
    labels: Sequence[str]
    bell: Bell
    #: The length of a further vector, nearly standard normal, that the form reads as "latent_z".
    latents: int = 0

    def __post_init__(self) -> None:
        # A compiled model reads its data in C order.
        self.data.update(
            {k: np.array(v, float, copy=None, order="C") for k, v in self.data.items()}
        )

    def _run(self, task: str, x: Array) -> list[Array]:
        ranks = tuple((name, value.ndim) for name, value in self.data.items())
        with np.errstate(all="ignore"):
            return _interpreted(self.form, ranks, task)(x, *self.data.values())

    def density(self, x: Array) -> tuple[float, Array]:
        height, gradient = self._run("density", x)
        return float(height), gradient

    def values(self, points: Array) -> dict[str, Array]:
        """By label, for points along the last axis."""
        (rows,) = self._run("values", points.reshape(-1, points.shape[-1]))
        return dict(zip(self.labels, rows.T.reshape(-1, *points.shape[:-1]), strict=True))

    def settled(self) -> "Program":
        """With its bell fitted to the density."""
        return replace(self, bell=fit_bell(self.density, self.bell))

    def pymc_model(self) -> pm.Model:
        variables = by_variable(self.labels)
        coords = {f"{name}_term": terms for name, (terms, _) in variables.items() if terms}
        with pm.Model(coords=coords, check_bounds=False) as model:
            values = self._declare(self._padded(0)).values
            for name, (terms, places) in variables.items():
                dims = f"{name}_term" if terms else None
                pm.Deterministic(name, values[places if terms else places[0]], dims=dims)
        return model

    def _padded(self, extra: int) -> dict[str, Array]:
        """All the data, for a z that ends in `extra` standard normals which nothing reads."""
        basis = np.pad(self.bell.basis, ((0, 0), (0, extra)))
        idle = np.append(np.zeros(len(basis)), np.ones(extra))
        return (
            self.data
            | {"centre": self.bell.centre, "basis": basis}
            | ({"idle": idle} if extra else {})
        )

    def _declare(self, numbers: dict[str, Array]) -> Density:
        data = {name: pm.Data(name, value) for name, value in numbers.items()}
        if self.latents:
            data["latent_z"] = pm.Flat("latent_z", shape=self.latents)
        z = pm.Flat("z", shape=numbers["basis"].shape[1])
        density = self.form(data, data["centre"] + data["basis"] @ z)
        for part in ("likelihood", "prior", "jacobian"):
            pm.Potential(part, getattr(density, part))
        if "idle" in data:
            pm.Potential("padding", -pt.sum(data["idle"] * z**2) / 2)
        return density

    def sample(self, request: Request, target_accept: float) -> tuple[Array, dict[str, Array]]:
        """Draws of x, as (chain, draw, coordinate), and the sampler's statistics."""
        # The length of z is compiled in. Rounding it up lets models of several sizes share that.
        size = len(self.bell.centre)
        data = self._padded(_ROUND - size % _ROUND)

        def build() -> pm.Model:
            with pm.Model(check_bounds=False) as model:
                self._declare(data)
            return model

        shape = self.form, data["basis"].shape[1], self.latents
        free, stats = sample_nuts(shape, build, data, request, target_accept)
        return self.bell.centre + free["z"] @ data["basis"].T, stats
