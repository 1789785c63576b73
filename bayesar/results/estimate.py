"""Running a point estimator, and its result."""

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesar.analysis.atomic import writable
from bayesar.draws import subset
from bayesar.errors import InputError, listing, random_generator, unknown, warn
from bayesar.estimation.problem import COVARIANCES, Fit
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.parallel import one_blas_thread
from bayesar.results.diagnostics import diagnostics
from bayesar.results.estimated import EstimatedModel
from bayesar.results.impacts import estimated_impacts
from bayesar.results.panel import effects
from bayesar.results.prediction import Predictor
from bayesar.results.residuals import r_squared, variance_notes
from bayesar.results.saving import save_estimate
from bayesar.results.tables import as_html, critical_value, in_a_title, noted, tail, two_sided
from bayesar.variants.base import Variant

_SE_ERROR_WORTH_A_WARNING = 0.01
_LLF_ERROR_WORTH_A_WARNING = 0.5
#: With more units, a summary leaves out a log-likelihood that would take longer than the fit.
_MOST_UNITS_FOR_LLF = 50_000
#: A standard error of rho or lam this large is the rounding error of a singular matrix.
_SE_OF_A_SINGULAR_MATRIX = 1e4


class EstimatedParameters:
    """A point estimate's parameters and their uncertainty, with the names of statsmodels.

    `Stream.estimate` returns one, and `Estimate` adds all that needs the data. Standard errors are
    computed when they are first asked for.

    Attributes
    ----------
    method : str
        The estimator's name.
    """

    def __init__(
        self,
        subject: str,
        method: str,
        fit: Fit,
        radii: dict[str, float],
        coefficients: list[str],
        notes: list[str],
    ) -> None:
        # `radii` has the spectral radius of each spatial parameter's weights.
        self.method, self._subject, self._fit = method, subject, fit
        self._radii, self._notes = radii, notes
        self._others = {"sigma2": fit.point.sigma2} if fit.others is None else fit.others
        self._labels = [*radii, *coefficients, *self._others]

    @property
    def params(self) -> pd.Series:
        """The estimates, as a Series with labels like `rho`, `beta[INC]` and `sigma2`."""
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
        """Return the estimates' covariance matrix, of the kind that `cov_type` names.

        Returns
        -------
        DataFrame
            A row and a column for each parameter.
        """
        return pd.DataFrame(self._covariance[0], self._labels, self._labels, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, as a Series with the labels of `params`."""
        return pd.Series(np.sqrt(np.diag(self._covariance[0])), self._labels)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values for the hypothesis that each parameter is zero.

        They are from the normal distribution, or from Student's t after "ols" with its usual
        standard errors.
        """
        return two_sided(self.params / self.bse, self._fit.freedom)

    @property
    def cov_type(self) -> str:
        """The kind of covariance, such as "information" or "robust". A summary explains it."""
        return self._fit.cov_type

    @cached_property
    def _pivotal(self) -> Array | None:
        return self._fit.pivotal_deviations() if self._fit.pivotal_deviations else None

    def conf_int(self, alpha: float = 0.05, kind: str | None = None) -> pd.DataFrame:
        """Compute a confidence interval for each parameter.

        Parameters
        ----------
        alpha : float
            The intervals have probability 1 - `alpha`, so 0.05 gives 95% intervals.
        kind : str, optional
            "normal" uses the standard errors. "quantile" uses the quantiles of a bootstrap, which
            only the methods of stochastic gradient descent have. The default is "normal", unless
            the summary notes that the intervals allow for skew.

        Returns
        -------
        DataFrame
            A row for each parameter, with the columns `lower` and `upper`.
        """
        if kind not in (None, "normal", "quantile"):
            raise unknown("kind of interval", kind, ["normal", "quantile"])
        se = self.bse
        if kind is None and self._pivotal is not None:
            low, high = np.quantile(self._pivotal, [tail(alpha), 1 - tail(alpha)], axis=0)
        elif kind != "quantile":
            low, high = np.outer([-1, 1], critical_value(alpha, self._fit.freedom) * se)
        elif self._fit.deviations is None:
            raise InputError(f"{self.method} has no bootstrap. The SGD methods have one.")
        else:
            ends = [tail(alpha), 1 - tail(alpha)]
            low, high = np.quantile(self._fit.deviations, ends, axis=0, method="weibull")
        return pd.DataFrame({"lower": self.params + low, "upper": self.params + high})

    @property
    def accuracy(self) -> Accuracy | None:
        """How far the log-determinant's error can move the estimate, or None if none was used."""
        return self._fit.accuracy

    @property
    def details(self) -> dict[str, Any]:
        """A dict of the figures that only some methods give.

        They include "maxima", the local maxima that "qmle" found; "order", the length of the series
        in "amle"; and "first_stage_f", the least first-stage F statistic in a model with
        `instruments`.
        """
        return dict(self._fit.details)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates, with their standard errors, tests and confidence intervals.

        Parameters
        ----------
        alpha : float
            The intervals have probability 1 - `alpha`, so 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with the columns `estimate`, `se`, `z`, `p_value`, `lower` and
            `upper`. Notes on the fit print beneath it, and are in its `attrs["notes"]`.
        """
        columns = {"estimate": self.params, "se": self.bse, "z": self.params / self.bse}
        table = pd.DataFrame(columns | {"p_value": self.pvalues}).join(self.conf_int(alpha))
        notes = [f"{self._subject} by {self.method}; {100 * (1 - alpha):g}% intervals."]
        notes += [*self._notes, *self._fit.notes, *self._fit.warnings]
        notes.append(f"The covariance, {self.cov_type!r}, is {COVARIANCES[self.cov_type]}.")
        if freedom := self._fit.freedom:
            notes.append(f"Tests and intervals use Student's t on {freedom:,} degrees of freedom.")
        notes += self._notes_on_the_fit()
        if self.accuracy and self._radii:
            notes.append(str(self.accuracy))
        if error := self._covariance[1]:
            notes.append(f"Estimated traces leave about {error:.2%} of error in the SEs.")
        return noted(table, notes)

    def _notes_on_the_fit(self) -> list[str]:
        return []

    def _repr_html_(self) -> str | None:
        try:
            return as_html(self.summary())
        except InputError:  # With no standard errors, the plain text serves.
            return None

    def __repr__(self) -> str:
        return f"Estimate of {self._subject} by {self.method}\n{self.params.to_string()}"


class Estimate(EstimatedParameters):
    """A frequentist point estimate, as a model's `estimate` method returns it.

    Its members have the names of statsmodels. Start with `summary`, `impacts` and `diagnostics`.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    method : str
        The estimator's name.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> fit = bs.SAR("CRIME ~ INC + HOVAL", data, W).estimate()
    >>> fit.conf_int().loc["rho"].round(2).to_dict()
    {'lower': 0.17, 'upper': 0.64}
    >>> print(f"{fit.llf:.2f}")
    -183.17
    """

    def __init__(self, estimated: EstimatedModel) -> None:
        variant, inputs = estimated.variant, estimated.variant.inputs
        radii = {name: engine.network.radius for name, engine in variant.problem.engines.items()}
        title = in_a_title(estimated.model, variant)
        super().__init__(title, estimated.method, estimated.fit, radii, inputs.labels, inputs.notes)
        self.model, self._variant, self._estimated = estimated.model, variant, estimated

    @property
    def nobs(self) -> int:
        """The number of observed outcomes. In a panel, each unit and period counts as one."""
        return self._variant.problem.n_observed

    @property
    def maximises_likelihood(self) -> bool:
        """Whether the method maximises the outcome's likelihood, so that AIC and BIC apply."""
        return self._estimated.maximises_likelihood

    @cached_property
    @one_blas_thread()
    def llf(self) -> float:
        """The log-likelihood at the estimate, constants included.

        With normal errors it is the normal log-likelihood, even if the method does not maximise
        that. Under `family="t"` it is that of t errors for "qmle", and the normal one for the other
        methods, which ignore the family. For "ep" it is the approximation by expectation
        propagation. For "me_qmle", and in a dynamic panel with unit effects, it is a corrected
        likelihood that cannot be compared with other models'. For a quantile model, or one with
        `instruments`, it raises an `InputError`.
        """
        value, error = self._estimated.log_likelihood
        if error > _LLF_ERROR_WORTH_A_WARNING:
            warn(
                f"This log-likelihood is approximate, and may be off by {error:.2g}. Where it "
                "rests on estimated traces, logdet='cholesky' or 'lu' is more exact."
            )
        return value

    @property
    def aic(self) -> float:
        """Akaike's information criterion (AIC), 2 k - 2 `llf`. Lower is better.

        k counts all of `params`, including sigma2. Use it only if `maximises_likelihood` is true.
        """
        return 2 * len(self._labels) - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion (BIC), k log(`nobs`) - 2 `llf`. Lower is better.

        k counts all of `params`, including sigma2. Use it only if `maximises_likelihood` is true.
        """
        return float(np.log(self.nobs)) * len(self._labels) - 2 * self.llf

    @property
    def resid(self) -> pd.Series:
        """The estimated errors e, by unit, or NaN where the outcome is missing.

        For a binary, censored or count outcome, they are the outcome less `fittedvalues`.
        """
        inputs = self._variant.inputs
        return pd.Series(self._estimated.errors, inputs.units, copy=True).where(inputs.observed)

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome less `resid`, by unit. In a spatial model they use the neighbours' outcomes.

        For a binary, censored or count outcome, each is the unit's expected outcome given the other
        units' latent z, averaged over those z.
        """
        return self._variant.inputs.y - self.resid

    @one_blas_thread()
    def _notes_on_the_fit(self) -> list[str]:
        variant, errors, engines = (
            self._variant,
            self._estimated.errors,
            self._variant.problem.engines,
        )
        figures, later = [f"n = {self.nobs:,}", r_squared(variant, errors)], ""
        if self.maximises_likelihood:
            quick = all(engine.factorises(within=0.5) for engine in engines.values())
            if not engines or "llf" in vars(self) or (self.nobs <= _MOST_UNITS_FOR_LLF and quick):
                value, error = self._estimated.log_likelihood
                if error <= _LLF_ERROR_WORTH_A_WARNING:
                    figures.append(
                        f"log-likelihood {value:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
                    )
            else:
                later = " llf, aic and bic would take longer, so they wait until you ask for them."
        signs = [] if self.cov_type == "robust" else variance_notes(variant, self.params, errors)
        return [f"{', '.join(figures)}.{later}", *signs]

    @one_blas_thread()
    def impacts(self, alpha: float = 0.05, *, by: str = "term") -> pd.DataFrame:
        """Compute the direct, indirect and total effects of each covariate on the outcome.

        They are defined as in `Posterior.impacts`, and their standard errors are by the delta
        method. For a binary, censored or count outcome, they are on the outcome's scale.

        Parameters
        ----------
        alpha : float
            The intervals have probability 1 - `alpha`, so 0.05 gives 95% intervals.
        by : str
            "term" gives the effect of each column of X. "variable" gives the mean effect of each
            column of the data, through every term that it enters, such as a square.

        Returns
        -------
        DataFrame
            It is indexed by (`term`, `effect`) or (`variable`, `effect`), and has the columns of
            `summary`.

        Examples
        --------
        >>> import bayesar as bs
        >>> data, W = bs.datasets.columbus()
        >>> impacts = bs.SAR("CRIME ~ INC + HOVAL", data, W).estimate().impacts()
        >>> impacts.loc["INC", "estimate"].round(2).to_dict()
        {'direct': -1.12, 'indirect': -0.68, 'total': -1.8}
        """
        return estimated_impacts(self, self._variant, alpha, by, self._pivotal, self._fit.freedom)

    @one_blas_thread()
    def diagnostics(self, alpha: float = 0.05) -> pd.DataFrame:
        """Run the specification tests that apply to this model and method.

        After `OLS` and `SLX` they include Moran's I and the Lagrange multiplier tests for a spatial
        lag and for spatial errors. After `SAR`, `SEM` and `SARAR` they test the model against
        simpler and wider ones, and after two-stage least squares they test the instruments. They
        need `family="normal"`, so they are refused for binary, censored and count outcomes. The
        other model classes have no such tests.

        Parameters
        ----------
        alpha : float
            The significance level at which a note beneath the table says what the tests point to.

        Returns
        -------
        DataFrame
            A row for each test, with its `statistic`, degrees of freedom `df`, and `p_value`.

        Examples
        --------
        >>> import bayesar as bs
        >>> data, W = bs.datasets.columbus()
        >>> tests = bs.OLS("CRIME ~ INC + HOVAL", data, W).estimate().diagnostics()
        >>> print(tests.loc["lm_lag", "statistic"].round(3))
        7.856
        """
        title = f"Tests of {self._subject} by {self.method}."
        return diagnostics(title, self._variant, self.method, self._fit, self.params, alpha)

    @one_blas_thread()
    def predict(
        self,
        data: Any = None,
        W: Any = None,
        M: Any = None,
        *,
        alpha: float = 0.05,
        seed: Any = 0,
        trust_formula: bool = False,
    ) -> pd.DataFrame:
        """Predict the outcomes that are not known, given those that are.

        With no arguments, it predicts the missing outcomes of a model with `missing="integrate"`.
        If none are missing, it predicts the fit's own units from the covariates alone.

        Parameters
        ----------
        data, W, M : optional
            The units to predict and their weights, as in `Posterior.predict`.
        alpha : float
            The intervals have probability 1 - `alpha`, so 0.05 gives 95% intervals.
        seed : int or numpy.random.Generator, optional
            The seed of the random numbers. The same whole number gives the same result.
        trust_formula : bool
            A formula is code, so one from a saved file is run only if it does no more than compute
            on the columns. Pass True to run any other, once you have read it.

        Returns
        -------
        DataFrame
            A row for each predicted unit. `mean` is the prediction at the estimate. `sd` and the
            interval from `lower` to `upper` allow for both the errors and the estimate's
            uncertainty.
        """
        estimated, rng = self._estimated, random_generator(seed)
        at = estimated.as_draws(self.params.to_frame().T)
        draws = estimated.sampling_draws(self.params, self._covariance[0], rng)
        outcome = self._variant.outcome(at)
        if not outcome.possible(at).all():
            raise InputError(
                f"The {self.method} estimate is outside the interval in which the model has a "
                "distribution, so it cannot predict. Use sample()."
            )
        predictor = Predictor(self._variant, subset(draws, outcome.possible(draws)), alpha, rng, at)
        return predictor(data, W, M, None, trust_formula is True)

    @one_blas_thread()
    def effects(self, alpha: float = 0.05, seed: Any = 0) -> pd.DataFrame:
        """Estimate a panel's unit and period effects. For those of covariates, see `impacts`.

        Parameters
        ----------
        alpha : float
            The intervals have probability 1 - `alpha`, so 0.05 gives 95% intervals.
        seed : int or numpy.random.Generator, optional
            The seed of the random numbers. The same whole number gives the same result.

        Returns
        -------
        DataFrame
            It is indexed by (`effect`, `of`), where `effect` is "unit" or "period". The columns are
            `mean`, `sd`, and a normal interval from `lower` to `upper`.
        """
        estimated, rng = self._estimated, random_generator(seed)
        draws = estimated.sampling_draws(self.params, self._covariance[0], rng)
        draws = subset(draws, self._variant.outcome(draws).possible(draws))
        return effects(
            self._variant, draws, alpha, rng, estimated.as_draws(self.params.to_frame().T)
        )

    @one_blas_thread()
    def plot(
        self,
        kind: str = "estimates",
        ax: Any = None,
        *,
        labels: Any = None,
        rename: Mapping[str, str | None] | None = None,
        unit: Any = None,
    ) -> Any:
        """Draw a figure of the estimate, of the residuals or on the map.

        Parameters
        ----------
        kind : str
            "estimates" and "impacts" have 95% intervals. "moran" and "qq" check the residuals. A
            model that was built from a GeoDataFrame also has "map" and "spillover".
        ax : Axes or list of Axes, optional
            Where to draw, with one for each panel. By default a new figure is made.
            Given a single Axes, "estimates" and "impacts" put all their rows in it.
        labels : str or list of str, optional
            The panels to draw: parameters like "beta[INC]", or for "impacts" and "spillover" terms
            like "INC". "map" has "residual", "outcome" and "fitted".
        rename : dict, optional
            New names, as in the `labels` of `bayesar.table`. A key is a label like "rho", or a
            term like "INC" wherever it stands. A name of None leaves the panel out.
        unit : optional
            For "spillover", the id of the unit in which the term rises by one.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its `savefig` writes it to a file.
        """
        from bayesar.results.estimate_plots import plot_estimate
        from bayesar.results.shared_plots import PlotRequest, names_for

        request = PlotRequest(names_for(self._variant, self._labels, rename), ax, labels, unit=unit)
        return plot_estimate(self, self._estimated, kind, request)

    @one_blas_thread()
    def save(self, path: Any) -> None:
        """Write the estimate to a netCDF file, which `bayesar.load` reads.

        The file holds the model's data and weights too, so share it only where you may share those.

        Parameters
        ----------
        path : str or Path
            The file to write.
        """
        writable(path)
        try:
            covariance = self._covariance
        except InputError:  # The loaded estimate will say the same.
            covariance = np.full((len(self._labels),) * 2, np.nan), 0.0
        save_estimate(self._estimated, covariance, self._pivotal, path)


def estimate(
    model: Any, variant: Variant, method: str | None, options: Mapping[str, Any]
) -> Estimate:
    """Run the named estimator, or else the variant's first, and give its warnings."""
    problem, options = variant.problem, dict(options)
    estimators = variant.estimators(tuple(problem.engines))
    method = next(iter(estimators)) if method is None else method
    if isinstance(method, str) and method not in estimators and method in type(model).methods:
        raise InputError(
            f"The method {method!r} {variant.why_no_method}. Use {listing(estimators)} or sample()."
        )
    if not isinstance(method, str) or method not in estimators:
        raise unknown(f"{type(model).__name__} method", method, estimators)
    accepted = list(inspect.signature(estimators[method]).parameters)[1:]
    seed = random_generator(options.pop("seed", 0))
    if "robust" in options.keys() - accepted:
        robust = [
            k for k, fit in estimators.items() if "robust" in inspect.signature(fit).parameters
        ]
        way_out = f"Use the method {' or '.join(map(repr, robust))}." if robust else "Leave it out."
        way_out = "For a panel, pass cov='cluster'." if variant.inputs.layout else way_out
        raise InputError(f"The method {method!r} has no option 'robust' in this model. {way_out}")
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
    return Estimate(EstimatedModel(model, variant, method, fit))
