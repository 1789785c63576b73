"""The route for models with no direct sampler: find the modes, and run NUTS from the chief one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from scipy import special

from bayesar.bayes.route import PYTENSOR, Request, Sampled
from bayesar.bayes.verdict import piled
from bayesar.errors import InputError, warn
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy, refine
from bayesar.linalg.curve import Curve
from bayesar.linalg.fill import require_memory
from bayesar.linalg.logdet import Engine, WeightedPoints

if TYPE_CHECKING:
    from bayesar.bayes.program import Program

#: Parameters by label, each at the same few points.
Values = Mapping[str, Array]

_POINTS = 64
_PILED = 1.2  # SDs from the edge: an exponential's mean is at 1, and a half-normal's at 1.3.
_LEAST_SHARE = 0.001
_WIDER = 1.5  # A bell's tails are too light to say where the log-determinant will be needed.


class Variant(Protocol):
    """One kind of model, with its data and its priors."""

    @property
    def method(self) -> str:
        """The point estimator that the search starts from."""

    def programs(self, curves: Mapping[str, Curve]) -> Sequence[tuple["Program", Array]]:
        """A settled program for each likely mode, with the x of the estimate that led to it."""

    def improved(self, values: Values) -> "Variant":
        """With any approximation of its own made better at these points; itself if none need be."""

    def accuracy(self, values: Values) -> Accuracy | None: ...


@dataclass(frozen=True)
class Mode:
    program: "Program"
    start: Array
    share: float

    @cached_property
    def values(self) -> Values:
        return self.program.values(self.program.bell.points(_POINTS))


@dataclass(frozen=True)
class Ground:
    """What is known before any draw. The modes are distinct, and the chief one is first."""

    variant: Variant
    curves: dict[str, Curve]
    modes: list[Mode]

    def accuracy(self, values: Values) -> Accuracy:
        masses = [WeightedPoints.of(values[name]) for name in self.curves]
        few = {k: v.ravel()[:: max(1, v.size // (4 * _POINTS))] for k, v in values.items()}
        return Accuracy.of(list(self.curves.values()), masses).plus(self.variant.accuracy(few))

    def places(self, values: Values) -> Array:
        """For each mode, how many of its SDs the spatial parameters are from it."""
        return np.array([_distance(mode, values, self.curves) for mode in self.modes])

    def __str__(self) -> str:
        return "; ".join(
            ", ".join(f"{name} = {mode.values[name].mean():.2f}" for name in self.curves)
            + f" with about {mode.share:.1%} of the mass"
            for mode in self.modes
        )


def _distance(mode: Mode, values: Values, names: Mapping[str, Any]) -> Array:
    gaps = [(values[name] - mode.values[name].mean()) / mode.values[name].std() for name in names]
    return np.linalg.norm(gaps, axis=0)


def _ground(variant: Variant, curves: dict[str, Curve]) -> Ground:
    while True:
        found = sorted(variant.programs(curves), key=lambda pair: -pair[0].bell.log_mass)
        modes: list[Mode] = []
        for mode in (Mode(program, start, 0.0) for program, start in found):
            centre = {name: mode.values[name].mean() for name in curves}
            if all(_distance(kept, centre, curves) > 2 for kept in modes):
                modes.append(mode)
        if (better := variant.improved(modes[0].values)) is variant:
            break
        variant = better
    shares = special.softmax([mode.program.bell.log_mass for mode in modes])
    return Ground(
        variant, curves, [replace(m, share=s) for m, s in zip(modes, shares, strict=True)]
    )


@dataclass(frozen=True)
class Adjustment:
    """What is done to the draws of x when the likelihood is only a working one."""

    apply: Callable[["Program", Mapping[str, Curve], Array], Array]
    note: str


@dataclass(frozen=True)
class GeneralRoute:
    #: For each parameter that has a log-determinant, by label.
    engines: dict[str, Engine]
    priors: dict[str, str]
    #: It is made only when it is wanted, since it imports PyMC.
    variant: Callable[[], Variant]
    adjustment: Adjustment | None = None
    #: What every posterior of this model must warn of.
    cautions: Sequence[str] = ()

    def describe_priors(self) -> dict[str, str]:
        return self.priors

    @cached_property
    def ground(self) -> Ground:
        variant, engines = self.variant(), self.engines

        def look(curves: list[Curve]) -> tuple[Ground, list[WeightedPoints]]:
            nonlocal variant
            ground = _ground(variant, dict(zip(engines, curves, strict=True)))
            variant, shares = ground.variant, [max(mode.share, 1e-6) for mode in ground.modes]
            masses = []
            for name, engine in engines.items():
                draws, limit = [m.values[name] for m in ground.modes], engine.network.bounds[1]
                parts = [WeightedPoints.around(d.mean(), _WIDER * d.std(), limit) for d in draws]
                masses.append(WeightedPoints.mixture(parts, shares))
            return ground, masses

        ground = refine(list(engines.values()), look, whole_if_cheap=True)[0]
        return replace(ground, modes=[mode for mode in ground.modes if mode.share > _LEAST_SHARE])

    @cached_property
    def started(self) -> tuple["Program", str]:
        """The program with z = 0 at the estimate, unless that is far from the posterior."""
        chief = self.ground.modes[0]
        program, place = chief.program, "the posterior's mode"
        if program.bell.distance(chief.start) < 3:
            program = replace(program, bell=replace(program.bell, centre=chief.start))
            place = f"the {self.ground.variant.method} estimate"
        return program, f"The chains started around {place}."

    def pymc_model(self) -> Any:
        ground = self.ground
        if len(ground.modes) > 1:
            warn(f"This posterior has several modes ({ground}), and a chain may see only one.")
        ground.accuracy(ground.modes[0].values).warn_if_inaccurate()
        return self.started[0].pymc_model()

    def sample(self, request: Request) -> Sampled:
        if request.sampler == "direct":
            raise InputError(
                "The direct sampler is for SAR, SEM and SARAR with normal errors. Use "
                "sampler='nuts' for this model."
            )
        with PYTENSOR:
            return self._by_nuts(request)

    def _by_nuts(self, request: Request) -> Sampled:
        ground, (program, start) = self.ground, self.started
        size = 8 * program.latents * request.chains * request.draws
        require_memory(size, "Keeping every latent value", "Use fewer draws or chains.")
        x, stats = program.sample(request, target_accept=0.8 if program.latents else 0.9)
        values, notes, faults = program.values(x), [start], []
        if len(ground.modes) > 1:
            notes.append(f"The posterior has several modes: {ground}.")
            nearest = ground.places(values).argmin(axis=0)
            if not all((nearest == k).any(axis=1).all() for k in range(len(ground.modes))):
                fault = f"it has several modes ({ground}), and the chains do not move between them"
                faults.append((fault, "a prior on rho that keeps to one mode, for each in turn"))
        accuracy, warnings = ground.accuracy(values), list(self.cautions)
        for name in sorted(ground.curves.keys() & {"rho", "lam"}):
            mean, bound = values[name].mean(), 1 / ground.curves[name].radius
            if bound - abs(mean) < _PILED * values[name].std():
                warnings.append(piled(name, np.sign(mean) * bound))
        if self.adjustment:
            values = program.values(self.adjustment.apply(program, ground.curves, x))
            notes.append(self.adjustment.note)
        for message in warnings:
            warn(message)
        return Sampled(values, stats, "nuts", accuracy, notes + warnings, faults)
