"""The lag model with covariates that are seen with error."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesar.analysis.filters import count_of, thinned
from bayesar.analysis.joint_prior import JointPrior
from bayesar.analysis.latent_law import latent_law
from bayesar.analysis.law import Law
from bayesar.analysis.prior_blocks import Block, Correlations, Single
from bayesar.api.model import Model
from bayesar.api.tables import critical_value, noted
from bayesar.bayes.gaussian import GaussianRoute
from bayesar.bayes.general import GeneralRoute, Values, Variant
from bayesar.bayes.latent_priors import Exposure, error_estimate
from bayesar.bayes.latent_state import latent_moments
from bayesar.bayes.priors import resolve
from bayesar.bayes.route import Route
from bayesar.bayes.target import Target
from bayesar.errors import InputError, unknown
from bayesar.inputs.latent import Homophily, columns_of, with_latents
from bayesar.inputs.prepare import Inputs
from bayesar.linalg import Array
from bayesar.linalg.logdet import Engine
from bayesar.linalg.spectral import symmetric_part
from bayesar.variants.sarme.me_qmle import LatentProblem, fit_me_qmle, fit_uncorrected

_EXPOSURES = ("spatial", "independent")
_SHARED_LINKS = (
    "This posterior takes the positions' errors as independent of Wy, though both come from the "
    "same links. That can bias rho downwards. Compare it with 'me_qmle', which allows for it."
)
_LATENT_ENTRIES = 3_000_000  # Units times draws, in `latent`.


class SARME(Model):
    """y = rho W y + X beta + e, where some columns of X are latent, and seen with error.

    `errors` is a `KnownError`, `ErrorPrior`, `Replicates`, `Validation` or `Homophily`. In the
    posterior the true values are a regression on the exact covariates, plus a remainder that
    `exposure` makes "spatial" or "independent". The other keywords are those of `SAR`, but for
    `family`.
    """

    _equation = "y = rho W y + X beta + e, with some columns of X seen with error"
    _spatial = ("rho",)
    _methods: ClassVar = {"me_qmle": fit_me_qmle, "qmle": fit_uncorrected}
    _plots: ClassVar = ()
    _unlisted: ClassVar = ("alpha[", "tau_corr[")

    def __init__(
        self,
        formula: str,
        data: Any,
        W: Any,
        errors: Any = None,
        exposure: str = "spatial",
        **keywords: Any,
    ) -> None:
        if not isinstance(exposure, str) or exposure not in _EXPOSURES:
            raise unknown("exposure model", exposure, _EXPOSURES)
        self.errors, self._options = errors, {"exposure": exposure}
        super().__init__(formula, data, W, **keywords)

    @property
    def exposure(self) -> str:
        return self._options["exposure"]

    def _read(self, data: Any, prepare: Callable[..., Inputs]) -> Inputs:
        inputs, self._measurement = with_latents(self.errors, self.formula, data, prepare)
        return inputs

    def _set_up(self, priors: Any) -> tuple[LatentProblem, Target, Route]:
        lag, labels, measurement = (
            self._problem,
            self._inputs.labels,
            self._measurement.without_exact(),
        )
        columns = columns_of(measurement.names, self._inputs)
        problem = LatentProblem(lag, measurement, columns, *error_estimate(measurement))
        self._exposure = exposure = Exposure(
            lag, measurement, labels, columns, self.exposure == "spatial"
        )
        # Labels of covariates with no error are accepted too, so that a study can start from zero.
        every = columns_of(self._measurement.names, self._inputs)
        settable = Exposure(lag, self._measurement, labels, every, exposure.spatial).settable
        # "flat" leaves the exposure model its defaults: a flat prior on it corrects nothing.
        target = Target(
            lag, resolve(priors, lag, labels, [] if isinstance(priors, str) else settable)
        )
        if not columns:
            return problem, target, GaussianRoute(target)
        engines = dict(lag.engines)
        if exposure.is_sampled:
            rho = lag.engines["rho"]
            method = "cholesky" if rho.method == "lu" else rho.method
            engines |= dict.fromkeys(
                exposure.parts["kappa"], Engine(symmetric_part(rho.network), method)
            )

        def variant() -> Variant:
            from bayesar.bayes.latent_variant import LatentVariant

            return LatentVariant.of(problem, exposure, target)

        cautions = [] if measurement.with_lag is None else [_SHARED_LINKS]
        text = target.priors.describe(lag) | exposure.describe(target.priors)
        return problem, target, GeneralRoute(engines, text, variant, cautions=cautions)

    def _law(self, draws: Values) -> Law:
        return latent_law(self._exposure, draws) if self._exposure.columns else super()._law(draws)

    def _joint_prior(self) -> JointPrior:
        exposure, blocks = self._exposure, list[Block]()
        for label, prior in (
            exposure.priors(self._target.priors).items() if exposure.columns else ()
        ):
            blocks += [] if "_corr[" in label else [Single(label, *prior)]
        for labels in filter(None, (exposure.parts["tau_corr"], exposure.parts["error_corr"])):
            blocks.append(Correlations(labels, exposure.measurement.d))
        return JointPrior.of(self._target, *blocks)

    @property
    def _terms(self) -> list[str]:
        positions = [] if self._measurement.with_lag is None else self._measurement.names
        return [term for term in super()._terms if term not in positions]

    @property
    def _also_modelled(self) -> tuple[Array, Array]:
        seen, sample = self._exposure.measurement.observed, self._exposure.measurement.sample
        if sample is None:
            return seen, np.zeros(0)
        return seen, np.append(sample.scatter.sum(axis=0), sample.freedom.sum(axis=0))

    def _for_more_units(self, errors: Any) -> Self:
        if self._measurement.with_lag is not None or isinstance(errors, Homophily):
            raise InputError(
                "Under Homophily, new units would move and rotate every position, so the fitted "
                "coefficients would not apply. Use a model without it to predict."
            )
        if errors is None and self.errors is None:
            raise InputError("This posterior is from a file, so pass errors= as for the fit.")
        wider = self._bare()
        wider.errors = self.errors if errors is None else errors
        return wider

    def _carried_to(self, wider: Self, draws: Values) -> Values:
        """The exposure's constant is at the exact covariates' means, which the new units move."""
        own, theirs, moved = self._exposure, wider._exposure, dict(draws)
        if own.parts != theirs.parts:
            raise InputError(
                "errors= must be of the same kind, and for the same covariates, as in the fit; and "
                "the table must have each of the fit's factor levels."
            )
        gap = theirs.lag.X[:, own.exact].mean(axis=0) - own.lag.X[:, own.exact].mean(axis=0)
        for constant, *slopes in np.reshape(own.parts["alpha"], (-1, len(gap) + 1)):
            moved[constant] = draws[constant] + sum(
                draws[k] * x for k, x in zip(slopes, gap, strict=True)
            )
        return moved

    def _latent(self, values: dict[str, Array], alpha: float) -> pd.DataFrame:
        measurement, reach = self._measurement, critical_value(alpha)
        mean, sd = measurement.observed.copy(), np.zeros_like(measurement.observed)
        notes = [f"The true covariates; {100 * (1 - alpha):g}% normal intervals."]
        if names := self._exposure.measurement.names:
            chosen = thinned(values, max(_LATENT_ENTRIES // mean.size, 200))
            count = count_of(chosen)
            places = [measurement.names.index(name) for name in names]
            rng = np.random.default_rng(0)
            mean[:, places], sd[:, places] = latent_moments(self._exposure, chosen, rng)
            notes.append(
                f"From {count:,} draws, which leave {(2 * count) ** -0.5:.1%} of error in an SD."
            )
        index = pd.MultiIndex.from_product(
            [measurement.names, self._inputs.units], names=["term", "unit"]
        )
        table = pd.DataFrame({"mean": mean.T.ravel(), "sd": sd.T.ravel()}, index)
        table = table.assign(
            lower=table["mean"] - reach * table.sd, upper=table["mean"] + reach * table.sd
        )
        return noted(table, notes)
