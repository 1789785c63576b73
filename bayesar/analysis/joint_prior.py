"""A model's whole prior, on its parameters as they are reported: its density, and draws from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from bayesar.analysis.filters import count_of
from bayesar.analysis.prior_blocks import Block, Ends, Single
from bayesar.bayes.general import Values
from bayesar.bayes.target import Target
from bayesar.errors import InputError, listing
from bayesar.linalg import Array

_SHOWN = 50_000


@dataclass(frozen=True)
class JointPrior:
    target: Target
    #: Those of all but the spatial parameters and the coefficients.
    others: Sequence[Block]

    @staticmethod
    def of(target: Target, *others: Block) -> "JointPrior":
        """For a model with a sigma."""
        sigma = Single("sigma", target.priors.scalars["sigma"], target.priors.ranges["sigma"])
        return JointPrior(target, [sigma, *others])

    @cached_property
    def _blocks(self) -> list[Block]:
        priors, names = self.target.priors, self.target.problem.engines
        spatial = [Single(name, priors.scalars[name], priors.ranges[name]) for name in names]
        pairs = zip(priors.labels, priors.coefficients, strict=True)
        return [*spatial, *(Single(k, prior, prior.support) for k, prior in pairs), *self.others]

    @property
    def ranges(self) -> dict[str, Ends]:
        """Of the parameters that determine all the rest."""
        return {label: ends for block in self._blocks for label, ends in block.ranges.items()}

    def require_proper(self, purpose: str) -> None:
        if labels := [label for block in self._blocks for label in block.improper()]:
            raise InputError(
                f"{purpose} needs proper priors, and those of {listing(labels)} are improper "
                "(flat). Give each a proper one with priors=, such as a Normal."
            )

    def _turned(self, v: Values, matrix: Array) -> dict[str, Array]:
        labels, ones = self.target.priors.labels, np.ones(count_of(v))
        weights = np.array([*(v[label] for label in labels), v.get("rho", 0 * ones), -ones])
        return {**v, **dict(zip(labels, matrix[:-2] @ weights, strict=True))}

    def log_density(self, v: Values) -> tuple[Array, Array]:
        """As for a block."""
        working = self._turned(v, np.linalg.inv(self.target.centring))
        with np.errstate(divide="ignore"):
            own, jacobians = zip(*(b.log_density(working) for b in self._blocks), strict=True)
        return np.sum(own, axis=0), np.asarray(sum(jacobians))

    def log_mass(self) -> tuple[float, float]:
        values, errors = np.transpose([block.log_mass() for block in self._blocks])
        if not np.isfinite(values).all():
            raise InputError("A prior has too little mass in its parameter's range. Widen it.")
        return float(values.sum()), float(np.linalg.norm(errors))

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        working = {k: x for block in self._blocks for k, x in block.draw(count, rng).items()}
        return self._turned(working, self.target.centring)

    def marginal(self, label: str, x: Array) -> Array | None:
        """One parameter's density at evenly spaced points; None if it is improper. Where its prior
        is on something else, this is a smoothed count of draws."""
        priors, j = self.target.priors, self.target.problem.intercept
        centred = priors.centred and j is not None and label == priors.labels[j]
        for block in self._blocks:
            if isinstance(block, Single) and block.label == label and not centred:
                if block.improper():
                    return None
                inside, density = (x > block.ends[0]) & (x < block.ends[1]), np.zeros_like(x)
                density[inside] = np.exp(block.prior.logpdf(x[inside]) - block.log_mass()[0])
                return density
        if label not in self._draws:
            return None
        step = x[1] - x[0]
        counts = np.histogram(self._draws[label], np.append(x, x[-1] + step) - step / 2)[0]
        return ndimage.gaussian_filter1d(counts / (_SHOWN * step), len(x) / 80)

    @cached_property
    def _draws(self) -> dict[str, Array]:
        """Of the parameters whose priors are proper."""
        rng, proper = np.random.default_rng(0), [b for b in self._blocks if not b.improper()]
        draws = {k: x for block in proper for k, x in block.draw(_SHOWN, rng).items()}
        if draws.keys() >= set(self.target.priors.labels):
            draws = self._turned(draws, self.target.centring)
        else:
            draws = {k: x for k, x in draws.items() if k not in self.target.priors.labels}
        return draws | ({"sigma2": draws["sigma"] ** 2} if "sigma" in draws else {})
