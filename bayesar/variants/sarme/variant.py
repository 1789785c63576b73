"""SARME: the lag model in which some covariates are measured with error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.draws import Draws, count_of, thinned
from bayesar.errors import InputError
from bayesar.estimation.problem import Fit, Point
from bayesar.inputs.prepare import Inputs
from bayesar.linalg import Array
from bayesar.linalg.logdet import LogDetEngine
from bayesar.priors.joint import JointPrior
from bayesar.priors.reading import priors_from_json, priors_to_json, read_prior
from bayesar.sampling.density import Likelihood, LogPosterior
from bayesar.sampling.mode_search import LaplaceSampler, Mode
from bayesar.sampling.samples import Sampler
from bayesar.variants.base import Estimator, Reader, Variant
from bayesar.variants.gaussian.qmle import fit_qmle
from bayesar.variants.gaussian.variant import Gaussian
from bayesar.variants.sarme.exposure import Exposure
from bayesar.variants.sarme.interpolated import InterpolatedLikelihood, MarginalLikelihood
from bayesar.variants.sarme.me_qmle import (
    LARGE_POSITION_ERRORS,
    LatentProblem,
    fit_me_qmle,
    fit_uncorrected,
)
from bayesar.variants.sarme.measurement import Measurement, Sample
from bayesar.variants.sarme.modes import find_mode, integrated_likelihood
from bayesar.variants.sarme.outcome import outcome_given_measurements
from bayesar.variants.sarme.prior import error_estimate, with_exposure
from bayesar.variants.sarme.reading import Homophily, with_latents
from bayesar.variants.sarme.sampler import ByUnitSampler
from bayesar.variants.sarme.small_sample import effective_freedom
from bayesar.variants.sarme.true_covariates import latent_moments

if TYPE_CHECKING:
    from bayesar.backend.priors import ModelParts

_SPATIAL_POSITIONS = (
    "A spatial exposure takes the positions' errors for signal, since the positions are "
    "eigenvectors of the same links. That can bias rho. Use exposure='independent'."
)
_SAVED_WITHOUT_LAG = (
    "This model is from a file of an earlier release, whose posterior takes the positions' errors "
    "as independent of Wy. That can bias rho. Build the model again from the data."
)
_FEW_ERRORS_SEEN = (
    "Few replicates or validation units tell of errors that are large, so the priors matter. The "
    "defaults lean towards large errors and large slopes, whose intervals then cover about 90% of "
    "the time. Compare the intervals of 'me_qmle', or give error_sd a prior."
)
#: That is the case below both these degrees of freedom and this reliability.
_LITTLE_FREEDOM, _LOW_RELIABILITY = 30, 0.8
_LATENT_ENTRIES = 3_000_000  # Units times draws, in `latent`.


def default_exposure(errors: Any, priors: Any) -> str:
    """Positions in a network are independent, unless the user gives their kappa a prior."""
    has_kappa = isinstance(priors, Mapping) and any(str(k).startswith("kappa") for k in priors)
    return "independent" if isinstance(errors, Homophily) and not has_kappa else "spatial"


@dataclass(frozen=True, kw_only=True)
class MeasuredInputs(Inputs):
    measurement: Measurement
    #: The user's `errors=`. It is None for a model from a saved file.
    errors: Any = None

    @staticmethod
    def read(errors: Any, formula: str, data: Any, read: Reader) -> "MeasuredInputs":
        inputs, measurement = with_latents(errors, formula, data, read)
        own: dict[str, Any] = {"measurement": measurement, "errors": errors}
        return MeasuredInputs(**vars(inputs) | own)


class MeasurementError(Variant):
    inputs: MeasuredInputs

    errors_in_words = ", with some columns of X seen with error"
    plots = ()
    unlisted = ("alpha[", "tau_corr[")

    @classmethod
    def estimators(cls, spatial: Sequence[str]) -> Mapping[str, Estimator]:
        return {"me_qmle": fit_me_qmle, "qmle": fit_uncorrected}

    def _exposure_of(self, measurement: Measurement) -> Exposure:
        spatial = self.options["exposure"] == "spatial"
        if measurement.adjusted_lag is not None:
            # A node's error covariance is a function of its position. Weighting by it would bias
            # rho unless the positions were normal, so every node is given the mean.
            measurement = replace(measurement, known=measurement.known.mean(axis=0)[None])
        return Exposure(self.problem, self.inputs.labels, measurement, spatial)

    @cached_property
    def exposure(self) -> Exposure:
        return self._exposure_of(self.inputs.measurement.without_exact())

    @cached_property
    def _as_sar(self) -> Gaussian | None:
        """The model that this one is if every error is zero."""
        if self.exposure.latent:
            return None
        known = {*super().prior_labels[0], "beta", "gamma"}
        priors = {label: prior for label, prior in self.user_priors.items() if label in known}
        return Gaussian(self.inputs, self.problem, self.options, priors)

    @cached_property
    def estimator_data(self) -> LatentProblem:
        measurement, latent = self.inputs.measurement.without_exact(), self.exposure.latent
        return LatentProblem(self.problem, measurement, latent, *error_estimate(measurement))

    @property
    def prior_labels(self) -> tuple[list[str], list[str]]:
        # A flat prior on the exposure model would correct nothing, so "flat" leaves it. Labels of
        # covariates with no error are accepted too, so that a study can start from zero.
        measurement = self.inputs.measurement
        fixed = ["tau_corr", "error_corr", *["error_sd"] * bool(measurement.priors)]
        parts = self._exposure_of(measurement).parts
        return super().prior_labels[0], [
            k for part in parts if part not in fixed for k in parts[part]
        ]

    @cached_property
    def prior(self) -> JointPrior:
        usual = super().prior
        return usual if self._as_sar else with_exposure(usual, self.exposure, self.user_priors)

    def describe_priors(self) -> dict[str, str]:
        text = super().describe_priors()
        for label in self.exposure.parts["kappa"]:
            text[label] += " on ({:.4g}, {:.4g})".format(*self.prior[label].interval)
        for label in self.exposure.parts["error_sd"]:
            text[label] = text[label].replace("1/sigma", "1/SD")
        return text

    @cached_property
    def likelihood(self) -> Likelihood:
        if self._as_sar:
            return self._as_sar.likelihood
        if not self.exposure.is_sampled:
            return integrated_likelihood(self.exposure)
        method = self.problem.engines["rho"].method
        engine = LogDetEngine(self.exposure.A, "cholesky" if method == "lu" else method)
        engines = self.problem.engines | dict.fromkeys(self.exposure.parts["kappa"], engine)
        quick = InterpolatedLikelihood(engines, integrated_likelihood(self.exposure))
        return MarginalLikelihood(engines, quick)

    @property
    def _defaults_inflate_slopes(self) -> bool:
        """Flat priors on the slope, tau and sigma weight Delta by 1 / (tau^3 sigma)."""
        sample = self.exposure.measurement.sample
        if sample is None or effective_freedom(sample).min() >= _LITTLE_FREEDOM:
            return False
        if any(label.startswith("error_sd") for label in self.user_priors):
            return False
        return self._corrected is None or self._corrected.details["reliability"] < _LOW_RELIABILITY

    @property
    def posterior_warnings(self) -> list[str]:
        measurement = self.exposure.measurement
        if measurement.with_lag is None:
            return [_FEW_ERRORS_SEEN] * self._defaults_inflate_slopes
        if measurement.adjusted_lag is None:
            return [_SAVED_WITHOUT_LAG]
        large = self._corrected is None or LARGE_POSITION_ERRORS in self._corrected.warnings
        return [_SPATIAL_POSITIONS] * self.exposure.spatial + [LARGE_POSITION_ERRORS] * large

    @cached_property
    def sampler(self) -> Sampler:
        if self._as_sar:
            return self._as_sar.sampler
        if not self.exposure.is_sampled:
            return super().sampler
        return ByUnitSampler(
            self.prior,
            lambda: cast(MarginalLikelihood, self.likelihood).quick,
            self.find_modes,
            self.posterior_warnings,
        )

    @cached_property
    def _corrected(self) -> Fit | None:
        """The corrected QMLE, if it exists."""
        try:
            return fit_me_qmle(self.estimator_data)
        except InputError:
            return None

    @cached_property
    def _start(self) -> tuple[str, Point]:
        if (fit := self._corrected) and fit.details["reliability"] > 0.1:
            return "me_qmle", fit.point
        return "qmle", fit_qmle(self.problem).point

    def find_modes(self, density: LogPosterior) -> list[Mode]:
        return [find_mode(self.estimator_data, self.exposure, self._start, density)]

    def build_pymc_model(self, parts: "ModelParts") -> Any:
        if self._as_sar:
            return self._as_sar.build_pymc_model(parts)
        from bayesar.variants.sarme.model import sarme_model

        assert isinstance(self.sampler, LaplaceSampler)
        spectral = getattr(self.sampler.search.likelihood, "spectral", None)
        return sarme_model(self.exposure, spectral, parts)

    def outcome(self, draws: Draws) -> OutcomeDistribution:
        if self._as_sar:
            return self._as_sar.outcome(draws)
        return outcome_given_measurements(self.exposure, draws)

    @property
    def impact_terms(self) -> list[str]:
        measurement = self.inputs.measurement
        positions = [] if measurement.with_lag is None else measurement.names
        return [term for term in super().impact_terms if term not in positions]

    @property
    def other_data(self) -> tuple[Array, Array]:
        measured, sample = self.exposure.measurement.observed, self.exposure.measurement.sample
        if sample is None:
            return measured, np.zeros(0)
        return measured, np.append(sample.scatter.sum(axis=0), sample.freedom.sum(axis=0))

    def latent(self, draws: Draws) -> tuple[list[str], Array, Array, list[str]]:
        names, mean = self.inputs.measurement.names, self.inputs.measurement.observed.copy()
        sd, notes = np.zeros_like(mean), []
        if uncertain := [names.index(name) for name in self.exposure.measurement.names]:
            draws, rng = (
                thinned(draws, max(_LATENT_ENTRIES // mean.size, 200)),
                np.random.default_rng(0),
            )
            mean[:, uncertain], sd[:, uncertain] = latent_moments(self.exposure, draws, rng)
            count = count_of(draws)
            notes = [
                f"From {count:,} draws, which leave {(2 * count) ** -0.5:.1%} of error in an SD."
            ]
        return names, mean, sd, notes

    def read_new_units(self, data: Any, read: Reader, errors: Any) -> Inputs:
        if self.inputs.measurement.with_lag is not None or isinstance(errors, Homophily):
            raise InputError(
                "Under Homophily, new units would move and rotate every position, so the fitted "
                "coefficients would not apply. Use a model without it to predict."
            )
        if (errors := self.inputs.errors if errors is None else errors) is None:
            raise InputError("This posterior is from a file, so pass errors= as for the fit.")
        return MeasuredInputs.read(errors, self.inputs.reading.formula, data, read)

    def draws_for(self, wider: Self, draws: Draws) -> Draws:
        """The exposure's constant is at the exact covariates' means, which the new units move."""
        own, theirs, moved = self.exposure, wider.exposure, dict(draws)
        if own.parts != theirs.parts:
            raise InputError(
                "errors= must be of the same kind, and for the same covariates, as in the fit; and "
                "the table must have each of the fit's factor levels."
            )
        gap = theirs.lag.X[:, own.exact].mean(axis=0) - own.lag.X[:, own.exact].mean(axis=0)
        for constant, *slopes in np.reshape(own.parts["alpha"], (-1, len(gap) + 1)):
            change = sum(draws[k] * x for k, x in zip(slopes, gap, strict=True))
            moved[constant] = draws[constant] + change
        return moved

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        measurement, arrays = self.inputs.measurement, dict[str, Array]()
        priors = {name: read_prior(value, "error_sd") for name, value in measurement.priors.items()}
        about = {"error_priors": priors_to_json(priors)}
        for prefix, record in (("measurement", measurement), ("sample", measurement.sample)):
            own = {f.name: getattr(record, f.name) for f in fields(record)} if record else {}
            own = {k: v for k, v in own.items() if k not in ("sample", "priors")}
            arrays |= {f"{prefix}_{k}": v for k, v in own.items() if isinstance(v, np.ndarray)}
            about[prefix] = {k: v for k, v in own.items() if not isinstance(v, np.ndarray)}
        return about, arrays

    @classmethod
    def from_saved(cls, inputs: Inputs, about: Mapping[str, Any], arrays: Draws) -> Inputs:
        own, sampled = (
            about[prefix]
            | {k.removeprefix(f"{prefix}_"): v for k, v in arrays.items() if k.startswith(prefix)}
            for prefix in ("measurement", "sample")
        )
        sample, priors = (
            Sample(**sampled) if sampled else None,
            priors_from_json(about["error_priors"]),
        )
        return MeasuredInputs(
            **vars(inputs), measurement=Measurement(**own, sample=sample, priors=priors)
        )
