"""Running a point estimator, and its result."""

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesar.errors import InputError, random_generator, unknown, warn
from bayesar.estimation.concentrated import log_likelihood
from bayesar.estimation.problem import Fit
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.parallel import one_blas_thread
from bayesar.results.impacts import estimated_impacts
from bayesar.results.tables import as_html, critical_value, noted, tail
from bayesar.variants.base import Variant

_SE_ERROR_WORTH_A_WARNING = 0.01
_LLF_ERROR_WORTH_A_WARNING = 0.5
#: A standard error of rho or lam this large is the rounding error of a singular matrix.
_SE_OF_A_SINGULAR_MATRIX = 1e4


class EstimatedParameters:
    """An estimate's numbers, read as in statsmodels. Standard errors are computed when wanted."""

    def __init__(
        self,
        subject: str,
        method: str,
        fit: Fit,
        radii: dict[str, float],
        coefficients: list[str],
        notes: list[str],
    ) -> None:
        """`radii` has the spectral radius of each spatial parameter's weights."""
        self.method, self._subject, self._fit = method, subject, fit
        self._radii, self._notes = radii, notes
        self._others = {"sigma2": fit.point.sigma2} if fit.others is None else fit.others
        self._labels = [*radii, *coefficients, *self._others]

    @property
    def params(self) -> pd.Series:
        point = self._fit.point
        values = [*point.spatial(self._radii), *point.beta, *self._others.values()]
        return pd.Series(values, self._labels)

    @cached_property
    def _covariance(self) -> tuple[Array, float]:
        try:
            with one_blas_thread():
                covariance, error = self._fit.covariance()
        except np.linalg.LinAlgError:
            covariance, error = np.full((len(self._labels),) * 2, np.nan), 0.0
        variances, radii = np.diag(covariance), np.array([*self._radii.values()])
        singular = variances[: len(radii)] * radii**2 > _SE_OF_A_SINGULAR_MATRIX**2
        if singular.any() or not np.all(variances > 0):
            raise InputError(
                f"The {self.method} estimate has no standard errors: its parameters are not "
                "identified at this point. Add a covariate that matters, or use sample()."
            )
        for k, (name, radius) in enumerate(self._radii.items()):
            if np.sqrt(covariance[k, k]) * radius > 2:
                warn(
                    f"The {self.method} standard error of {name} is wider than its whole stable "
                    "interval, so it is hardly identified. Add a covariate that matters."
                )
        if error > _SE_ERROR_WORTH_A_WARNING:
            warn(f"The standard errors rest on estimated traces, and are uncertain by {error:.1%}.")
        return (covariance + covariance.T) / 2, error

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._covariance[0], self._labels, self._labels, copy=True)

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self._covariance[0])), self._labels)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, against zero, from the normal distribution."""
        return 2 * special.ndtr(-(self.params / self.bse).abs())

    @cached_property
    def _pivotal(self) -> Array | None:
        return self._fit.pivotal_deviations() if self._fit.pivotal_deviations else None

    def conf_int(self, alpha: float = 0.05, kind: str | None = None) -> pd.DataFrame:
        """`kind` is "normal", from the standard errors, or "quantile", from a bootstrap.

        The default is "normal", unless the summary notes that the intervals allow for skew.
        """
        if kind not in (None, "normal", "quantile"):
            raise unknown("kind of interval", kind, ["normal", "quantile"])
        se = self.bse
        if kind is None and self._pivotal is not None:
            low, high = np.quantile(self._pivotal, [tail(alpha), 1 - tail(alpha)], axis=0)
        elif kind != "quantile":
            low, high = np.outer([-1, 1], critical_value(alpha) * se)
        elif self._fit.deviations is None:
            raise InputError(f"{self.method} has no bootstrap. The SGD methods have one.")
        else:
            ends = [tail(alpha), 1 - tail(alpha)]
            low, high = np.quantile(self._fit.deviations, ends, axis=0, method="weibull")
        return pd.DataFrame({"lower": self.params + low, "upper": self.params + high})

    @property
    def accuracy(self) -> Accuracy | None:
        """The log-determinant's method and its effect on the estimate; None if none was needed."""
        return self._fit.accuracy

    @property
    def details(self) -> dict[str, Any]:
        """What only some methods have, such as the QMLE's "maxima". The manual names each."""
        return dict(self._fit.details)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        columns = {"estimate": self.params, "se": self.bse, "z": self.params / self.bse}
        table = pd.DataFrame(columns | {"p_value": self.pvalues}).join(self.conf_int(alpha))
        notes = [f"{self._subject} by {self.method}; {100 * (1 - alpha):g}% intervals."]
        notes += [*self._notes, *self._fit.notes, *self._fit.warnings]
        if self.accuracy:
            notes.append(str(self.accuracy))
        if error := self._covariance[1]:
            notes.append(f"Estimated traces leave about {error:.2%} of error in the SEs.")
        return noted(table, notes)

    def _repr_html_(self) -> str | None:
        try:
            return as_html(self.summary())
        except InputError:  # With no standard errors, the plain text serves.
            return None

    def __repr__(self) -> str:
        return f"Estimate of {self._subject} by {self.method}\n{self.params.to_string()}"


class Estimate(EstimatedParameters):
    """A model's point estimate."""

    def __init__(self, model: Any, variant: Variant, method: str, fit: Fit) -> None:
        radii = {name: engine.network.radius for name, engine in variant.problem.engines.items()}
        super().__init__(
            repr(model), method, fit, radii, variant.inputs.labels, variant.inputs.notes
        )
        self.model, self._variant = model, variant

    @cached_property
    def llf(self) -> float:
        """The log-likelihood at the estimate, constants included."""
        with one_blas_thread():
            own = self._fit.log_likelihood
            value, error = own() if own else log_likelihood(self._variant.problem, self._fit.point)
        if error > _LLF_ERROR_WORTH_A_WARNING:
            warn(
                f"This log-likelihood is approximate, and may be off by {error:.2g}. Where it "
                "rests on estimated traces, logdet='cholesky' or 'lu' is more exact."
            )
        return value

    @property
    def aic(self) -> float:
        return 2 * len(self._labels) - 2 * self.llf

    def impacts(self, alpha: float = 0.05, *, by: str = "term") -> pd.DataFrame:
        """Direct, indirect and total effects, with delta-method errors.

        `by` is "term" for the effect of each column of X, or "variable" for the mean effect of
        each column of the data, through every term that it enters.
        """
        with one_blas_thread():
            return estimated_impacts(self, self._variant, alpha, by, self._pivotal)

    @property
    def resid(self) -> pd.Series:
        """The estimated errors, by unit. They are NaN for units whose outcome is missing."""
        fit, inputs = self._fit, self._variant.inputs
        problem = fit.completed() if fit.completed else self._variant.problem
        return pd.Series(problem.errors(fit.point), inputs.units).where(inputs.observed)


def estimate(
    model: Any, variant: Variant, method: str | None, options: Mapping[str, Any]
) -> Estimate:
    """Run the named estimator, or else the variant's first, and give its warnings."""
    problem, options = variant.problem, dict(options)
    estimators = variant.estimators(tuple(problem.engines))
    method = next(iter(estimators)) if method is None else method
    if not isinstance(method, str) or method not in estimators:
        raise unknown(f"{type(model).__name__} method", method, estimators)
    accepted = list(inspect.signature(estimators[method]).parameters)[1:]
    seed = random_generator(options.pop("seed", 0))
    for option in options.keys() - accepted:
        raise unknown(f"{method} option", option, {*accepted, "seed"})
    if options.get("robust", False) not in (True, False):
        raise InputError(f"robust must be True or False, not {options['robust']!r}.")
    if "seed" in accepted:
        options["seed"] = int(seed.integers(2**32))
    with one_blas_thread():
        fit = estimators[method](variant.estimator_data, **options)
    for name in problem.outside(fit.point):
        engine, value = problem.engines[name], getattr(fit.point, name)
        low, high = engine.domain.bounds
        fit.warnings.append(
            f"The {method} estimate of {name}, {value:.4g}, is outside the {engine.interval} "
            f"interval ({low:.4g}, {high:.4g}), so neither it nor its standard errors can be read "
            "as usual. A posterior stays inside, as does the method 'qmle'. "
            f"{engine.advice_at_edge(value)}"
        )
    for message in fit.warnings:
        warn(message)
    if fit.accuracy:
        fit.accuracy.warn_if_inaccurate()
    return Estimate(model, variant, method, fit)
