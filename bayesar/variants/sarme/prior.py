"""The priors of the parameters that latent covariates add. The notation is that of `exposure`.

With s the SD of a covariate as it was measured, the defaults are

    alpha          Normal(0, 2.5 s / r) as for a slope; its constant is Normal(the mean, 2.5 s)
    tau            HalfNormal(2.5 s)
    kappa          uniform on A's stable interval
    error_sd       1 / error_sd, where replicates or a validation sample tell of it
    shift          flat
    correlations   LKJ(2), among the innovations and among the errors
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.qr import r_factor
from bayesar.priors.defaults import WIDTH, partial_sds
from bayesar.priors.families import FLAT, FlatPrior, NamedPrior, Prior
from bayesar.priors.interval import POSITIVE, REAL, Interval
from bayesar.priors.joint import JointPrior, Parameter
from bayesar.priors.reading import read_prior
from bayesar.variants.sarme.exposure import Exposure
from bayesar.variants.sarme.measurement import Measurement


def with_exposure(usual: JointPrior, exposure: Exposure, given: Mapping[str, Prior]) -> JointPrior:
    """Add the exposure model's parameters to the prior of SAR."""
    measured, parts, d = exposure.measurement.observed, exposure.parts, exposure.measurement.d
    scales, spreads = (
        WIDTH * measured.std(axis=0),
        partial_sds(r_factor([exposure.Z]), len(measured)),
    )
    alpha = []
    for mean, scale in zip(measured.mean(axis=0), scales, strict=True):
        alpha += [NamedPrior("Normal", (mean, scale))]
        alpha += [NamedPrior("Normal", (0.0, scale / spread)) for spread in spreads[1:]]
    defaults: dict[str, tuple[Sequence[Prior], Interval]] = {
        "kappa": ([FLAT] * d, Interval(*exposure.A.bounds) if exposure.spatial else REAL),
        "tau": ([NamedPrior("HalfNormal", (scale,)) for scale in scales], POSITIVE),
        "error_sd": ([FlatPrior(reciprocal=True)] * d, POSITIVE),
        "shift": ([FLAT] * d, REAL),
        "alpha": (alpha, REAL),
    }
    given, added = {**given, **error_priors(exposure.measurement)}, []
    for part, (priors, allowed) in defaults.items():
        for label, default in zip(parts[part], priors, strict=False):
            shared = default if label.endswith(":Intercept]") else given.get(part, default)
            added.append(Parameter.within(label, given.get(label, shared), allowed))
    blocks = [Correlations(parts[part], d) for part in ("tau_corr", "error_corr") if parts[part]]
    return usual.with_others(*usual.others, *added, blocks=blocks)


def error_priors(measurement: Measurement) -> dict[str, Prior]:
    """Return the priors of an `ErrorPrior`, by label."""
    priors = {}
    for name, value in measurement.priors.items():
        try:
            priors[f"error_sd[{name}]"] = prior = read_prior(value, "error_sd")
        except InputError as error:
            raise InputError(f"The prior for the error SD of {name!r}: {error}") from None
        if not (prior.quantiles() > 0).any():
            raise InputError(
                f"The error SD of {name!r} needs a proper prior with mass above zero, like "
                "'LogNormal(-0.5, 0.2)': the data alone say little of it."
            )
    return priors


def error_estimate(measurement: Measurement) -> tuple[Array, Array]:
    """Return Delta, and independent terms of its error. A prior gives its median and its spread."""
    d = measurement.d
    if measurement.sample:
        return measurement.sample.estimate, measurement.sample.influence
    Delta, influence = np.zeros((d, d)), np.zeros((d, d, d))
    for k, prior in enumerate(error_priors(measurement).values()):
        sds = prior.quantiles()
        low, Delta[k, k], high = np.quantile(sds[sds > 0] ** 2, [0.025, 0.5, 0.975])
        influence[k, k, k] = (high - low) / 3.92
    return Delta, influence


@dataclass(frozen=True)
class Correlations:
    """A `Block` for the entries above the diagonal of a d by d correlation matrix.

    Its prior is LKJ(2), whose density is the determinant (Lewandowski, Kurowicka and Joe, 2009).
    """

    labels: Sequence[str]
    d: int

    interval = Interval(-1.0, 1.0)

    @property
    def improper(self) -> list[str]:
        return []

    @cached_property
    def above(self) -> tuple[Array, Array]:
        rows, columns = np.triu_indices(self.d, 1)
        return rows, columns

    @cached_property
    def _layout(self) -> tuple[Array, Array]:
        """The identity, and the linear map from the entries to the rest of the matrix."""
        spread = np.zeros((len(self.above[0]), self.d, self.d))
        spread[np.arange(len(spread)), *self.above] = 1
        return np.eye(self.d), (spread + spread.mT).reshape(len(spread), self.d**2)

    def matrix(self, values: Array) -> Array:
        identity, spread = self._layout
        return identity + values.dot(spread).reshape(*values.shape[:-1], self.d, self.d)

    def __call__(self, values: Array) -> tuple[float, Array]:
        if self.d == 2:  # This usual case takes a tenth of the time.
            determinant = 1 - values[0] ** 2
            return np.log(determinant), values * (-2 / determinant)
        matrix = self.matrix(values)
        return np.log(np.linalg.det(matrix)), 2 * np.linalg.inv(matrix)[self.above]

    def contains(self, values: Array) -> Array:
        return np.linalg.eigvalsh(self.matrix(values))[:, 0] > 0

    def log_jacobian(self, values: Array) -> float:
        return 0.0

    def log_mass(self) -> tuple[float, float]:
        k = np.arange(1, self.d)
        return float(k @ ((k + 2) * np.log(2) + special.betaln((k + 3) / 2, (k + 3) / 2))), 0.0

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        rows = rng.normal(size=(count, self.d, self.d + 3))
        rows /= np.linalg.norm(rows, axis=2, keepdims=True)
        return (rows @ rows.mT)[:, *self.above]

    def describe(self) -> dict[str, str]:
        return dict.fromkeys(self.labels, "LKJ(2)")
