"""What `sample` returns."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from bayesar.analysis.checks import replicates
from bayesar.analysis.evidence import Evidence
from bayesar.backend.versions import inference_data
from bayesar.draws import thinned
from bayesar.errors import InputError, random_generator, whole_number
from bayesar.linalg.parallel import one_blas_thread
from bayesar.results.beside_estimates import compare_estimates
from bayesar.results.comparison import by_criterion, evidence, loo_for_arviz, ranking
from bayesar.results.estimate import Estimate
from bayesar.results.groups import of_units
from bayesar.results.impacts import posterior_impacts
from bayesar.results.panel import effects
from bayesar.results.prediction import Predictor, checks, latent_values
from bayesar.results.sampled import SampledModel
from bayesar.results.saving import save
from bayesar.results.sensitivity import sensitivity
from bayesar.results.tables import as_html, noted


class Posterior:
    """Draws from a model's posterior distribution, as its `sample` method returns them.

    Start with `summary`, `impacts` and `plot`. The draws themselves are in `idata`. Throughout, SD
    means standard deviation.

    Attributes
    ----------
    model : Model
        The model that was sampled.
    sampler : str
        The sampler that made the draws: "nuts", "direct", "metropolis", "gibbs" or "pymc".
    accuracy : Accuracy
        How the log-determinant was computed, and how far its error can have moved the posterior.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> model = bs.SAR("CRIME ~ INC + HOVAL", data, W)
    >>> post = model.sample(sampler="direct", seed=1, progressbar=False)
    >>> post.idata.posterior["rho"].shape
    (4, 1000)
    >>> print(post.impacts().loc[("HOVAL", "direct"), "mean"].round(1))
    -0.3
    >>> list(post.compare_estimates("qmle").columns)
    ['mean', 'sd', 'qmle', 'qmle_se', 'qmle_distance']
    """

    def __init__(self, sampled: SampledModel) -> None:
        self._sampled, self.model = sampled, sampled.model
        self.sampler, self.accuracy = sampled.samples.sampler, sampled.samples.accuracy

    def __reduce__(self) -> tuple:
        return Posterior, (self._sampled,)

    @cached_property
    def idata(self) -> Any:
        """The draws as ArviZ takes them: an InferenceData, or from ArviZ 1 on a DataTree."""
        return inference_data(self._sampled.groups())

    @one_blas_thread()
    def to_arviz(self, log_likelihood: bool = True, predictive: bool = True, seed: Any = 0) -> Any:
        """Return a copy of `idata` with the groups for `az.loo`, `az.compare` and predictive plots.

        Each group has a value for every observed unit at every draw, so it can be large.

        Parameters
        ----------
        log_likelihood : bool
            Whether to add the group `log_likelihood`, which is as that method gives it.
        predictive : bool
            Whether to add the group `posterior_predictive`, with a new outcome at each draw.
        seed : int or numpy.random.Generator, optional
            The seed of the random numbers. The same whole number gives the same result.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            It is a DataTree from ArviZ 1 on.
        """
        sampled, groups, rng = self._sampled, self._sampled.groups(), random_generator(seed)
        if log_likelihood:
            groups["log_likelihood"] = sampled.log_likelihood().to_dataset()
        if predictive:
            y = replicates(sampled.outcome, rng).reshape(*sampled.samples.shape, -1)
            y = y[..., sampled.variant.inputs.observed]
            groups["posterior_predictive"] = of_units(y, sampled.units).to_dataset()
        return inference_data(groups)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Summarise each parameter's posterior, with convergence diagnostics.

        Parameters
        ----------
        alpha : float
            The intervals have probability 1 - `alpha`, so 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with its `mean`, `sd`, and an equal-tailed interval from
            `lower` to `upper`. The effective sample sizes `ess_bulk` and `ess_tail` should be at
            least 400, and `r_hat`, which compares the chains, at most 1.01. Notes on the fit print
            beneath it, and are in its `attrs["notes"]`.
        """
        table = self._sampled.summary(alpha)
        return noted(table, [*table.attrs["notes"], *self._sampled.notes_on_the_fit])

    @property
    def convergence_warning(self) -> str | None:
        """Why the draws cannot be relied on, or None if nothing is wrong with them."""
        return self._sampled.convergence_warning

    @property
    def resid(self) -> pd.Series:
        """The posterior mean of each unit's error e, or NaN where the outcome is missing.

        For a binary, censored or count outcome, it is the outcome less `fittedvalues`.
        """
        return pd.Series(self._sampled.residuals, self._sampled.variant.inputs.units, copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome less `resid`, by unit. In a spatial model they use the neighbours' outcomes.

        For a binary, censored or count outcome, each is the posterior mean of the unit's expected
        outcome, given the other units' latent z.
        """
        return self._sampled.variant.inputs.y - self.resid

    def compare_estimates(
        self, methods: Sequence[str | Estimate] | str | None = None
    ) -> pd.DataFrame:
        """Set the posterior means and SDs beside frequentist point estimates.

        Parameters
        ----------
        methods : str or list, optional
            Names from `model.methods`. If a method needs options, give the result of
            `model.estimate` in place of its name. The default is the model's first method.

        Returns
        -------
        DataFrame
            A row for each parameter, with `mean` and `sd`. Each method adds the columns `<method>`,
            `<method>_se` and `<method>_distance`, which is the estimate less the posterior mean, in
            posterior SDs.
        """
        return compare_estimates(self._sampled, methods)

    @one_blas_thread()
    def impacts(self, alpha: float = 0.05, *, by: str = "term") -> pd.DataFrame:
        """Compute the direct, indirect and total effects of each covariate on the outcome.

        The direct effect is the mean change in a unit's outcome when its own covariate rises by
        one. The total effect is the mean change when the covariate rises in every unit, and the
        indirect effect, or spillover, is the difference. A stable dynamic panel also has long-run
        effects. For a binary, censored or count outcome they are on the outcome's scale, so those
        of probit and logit are changes in a probability.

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
            It is indexed by (`term`, `effect`) or (`variable`, `effect`), and has the columns
            `mean`, `sd`, `lower` and `upper`.

        References
        ----------
        LeSage and Pace, *Introduction to Spatial Econometrics*.
        """
        return posterior_impacts(self.model, self._sampled.variant, self._sampled.draws, alpha, by)

    @one_blas_thread()
    def log_likelihood(self) -> Any:
        """Compute the log-density of each unit's outcome given all the others, at each draw.

        The units are dependent, so these do not sum to the joint log-likelihood. For a binary,
        censored or count outcome, each is given the other units' latent z, with the unit's own z
        integrated out.

        Returns
        -------
        xarray.DataArray
            Its dimensions are (chain, draw, unit), for the units that have an outcome.
        """
        return self._sampled.log_likelihood()

    def loo(self) -> Any:
        """Estimate how well the model predicts, by leave-one-out cross-validation (LOO).

        It applies Pareto-smoothed importance sampling to `log_likelihood`, without holding all of
        that in memory, and warns of units for which this is unreliable. For a binary, censored or
        count outcome, the unit's own latent z is integrated out. `compare` ranks models by LOO.

        Returns
        -------
        ELPDData
            ArviZ's result. `elpd` is the expected log predictive density, for which higher is
            better, `se` is its standard error, and `p` is the effective number of parameters.
            `elpd_i` and the diagnostic `pareto_k` have a value for each unit.
        """
        return loo_for_arviz(self._sampled)

    @one_blas_thread()
    def log_evidence(self, method: str = "auto", seed: Any = 0) -> Evidence:
        """Compute the log marginal likelihood, from which Bayes factors follow.

        It depends on the priors' widths even where the posterior does not, and no prior may be
        flat. It is refused for quantile models, and for binary, censored and count outcomes.

        Parameters
        ----------
        method : str
            "bridge" is bridge sampling. Where the direct sampler applies, "auto" is quadrature, or
            importance sampling if a coefficient's prior is not normal. Otherwise it is "bridge".
        seed : int or numpy.random.Generator, optional
            The seed of the random numbers. The same whole number gives the same result.

        Returns
        -------
        Evidence
            A float that also has its numerical `error` and its `method`.
        """
        return evidence(self._sampled, method, random_generator(seed))

    @one_blas_thread()
    def predict(
        self,
        data: Any = None,
        W: Any = None,
        M: Any = None,
        *,
        errors: Any = None,
        alpha: float = 0.05,
        seed: Any = 0,
        trust_formula: bool = False,
    ) -> pd.DataFrame:
        """Predict the outcomes that are not known, given those that are.

        With no arguments, it predicts the missing outcomes of a model with `missing="integrate"`.

        Parameters
        ----------
        data : DataFrame, optional
            The units to predict, with NaN for their outcome, and any units whose outcome is known.
            For another region or a scenario, none need be known. For a panel, it holds the periods
            that follow the fit's last one.
        W : weights or str, optional
            The weights among all the rows of `data`. A panel needs none.
        M : weights or str, optional
            The disturbances' weights among those rows, for a `SARAR` that had its own.
        errors : optional
            For `SARME`, the measurement errors, if the model's own do not cover the new units.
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
            A row for each predicted unit, with the `mean` and `sd` of its outcome, and a prediction
            interval from `lower` to `upper`. For a binary outcome, `mean` is the probability of a
            1.

        Examples
        --------
        >>> import bayesar as bs
        >>> data, W = bs.datasets.columbus()
        >>> data.loc[[3, 7], "CRIME"] = float("nan")
        >>> model = bs.SAR("CRIME ~ INC + HOVAL", data, W, missing="integrate")
        >>> post = model.sample(sampler="direct", seed=1, progressbar=False)
        >>> post.predict().index.tolist()
        [3, 7]
        """
        variant, draws = self._sampled.variant, self._sampled.draws
        predictor = Predictor(variant, draws, alpha, random_generator(seed))
        return predictor(data, W, M, errors, trust_formula is True)

    @one_blas_thread()
    def replicate(self, draws: int = 500, seed: Any = None) -> Any:
        """Draw new outcomes for the same units, from the posterior predictive distribution.

        Parameters
        ----------
        draws : int
            The number of new data sets. Each uses one of the posterior's draws, so there can be no
            more than those.
        seed : int or numpy.random.Generator, optional
            The seed of the random numbers. The same whole number gives the same result.

        Returns
        -------
        xarray.DataArray
            Its dimensions are (draw, unit).
        """
        variant, few = self._sampled.variant, whole_number("draws", draws, 1)
        outcome = variant.outcome(thinned(self._sampled.draws, few))
        return of_units(replicates(outcome, random_generator(seed)), variant.inputs.units)

    @one_blas_thread()
    def check(self, draws: int = 500, alpha: float = 0.05, seed: Any = 0) -> pd.DataFrame:
        """Run posterior predictive checks, which compare the data with new data from the model.

        The statistics include Moran's I of the residuals, their skewness and their kurtosis.
        Binary, censored and count outcomes have their own, such as the share of zeros.

        Parameters
        ----------
        draws : int
            The number of new data sets, which is at least 20.
        alpha : float
            The intervals have probability 1 - `alpha`, so 0.05 gives 95% intervals.
        seed : int or numpy.random.Generator, optional
            The seed of the random numbers. The same whole number gives the same result.

        Returns
        -------
        DataFrame
            A row for each statistic, with its mean in the `observed` and in the `replicated` data,
            and an interval for the latter from `lower` to `upper`. `p_value` is the share of
            replicates above the observed value, so one near 0 or 1 shows a misfit.
        """
        return checks(
            self._sampled, whole_number("draws", draws, 20), alpha, random_generator(seed)
        )

    @one_blas_thread()
    def prior_sensitivity(self) -> pd.DataFrame:
        """Measure how much each parameter depends on the prior, without sampling again.

        This is power-scaling (Kallioinen, Paananen, Buerkner and Vehtari, 2024): the prior, and
        then the likelihood, is raised to a power near 1. For a binary, censored or count outcome,
        only the prior is scaled. To try larger changes, use the model's `prior_study`.

        Returns
        -------
        DataFrame
            A row for each parameter. `prior` and `likelihood` say how far its posterior moves, and
            0.05 or more counts as sensitive. `verdict` puts that in words.
        """
        return sensitivity(self._sampled)

    def save(self, path: Any) -> None:
        """Write the posterior to a netCDF file, which `bayesar.load` and ArviZ read.

        The file holds the model's data and weights too, so share it only where you may share those.

        Parameters
        ----------
        path : str or Path
            The file to write.
        """
        save(self._sampled, path)

    @one_blas_thread()
    def latent(self, alpha: float = 0.05) -> pd.DataFrame:
        """Summarise the posterior of each unit's latent values.

        For `SARME` they are the true covariates, with normal intervals. For a binary, censored or
        count outcome they are the latent z, without any offset, under the term "z", and the
        intervals are quantiles of its draws. Other models have none.

        Parameters
        ----------
        alpha : float
            The intervals have probability 1 - `alpha`, so 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            It is indexed by (`term`, `unit`), with the columns `mean`, `sd`, `lower` and `upper`.
        """
        return latent_values(self._sampled, alpha)

    @one_blas_thread()
    def effects(self, alpha: float = 0.05, seed: Any = 0) -> pd.DataFrame:
        """Summarise a panel's unit and period effects. For those of covariates, see `impacts`.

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
        return effects(self._sampled.variant, self._sampled.draws, alpha, random_generator(seed))

    @property
    def stable_probability(self) -> float:
        """For a dynamic panel, the posterior probability that shocks die away over time."""
        if (long_run := self._sampled.variant.long_run(self._sampled.draws)) is None:
            raise InputError("Stability is for a model with a past: Panel(..., dynamic=True).")
        return float(long_run[1].mean())

    @one_blas_thread()
    def plot(
        self,
        kind: str = "posterior",
        ax: Any = None,
        *,
        labels: Any = None,
        methods: Any = None,
        rename: Mapping[str, str | None] | None = None,
        unit: Any = None,
    ) -> Any:
        """Draw a figure of the posterior, of the residuals or on the map.

        Parameters
        ----------
        kind : str
            "posterior" shows each density with its 95% interval, "prior" adds each prior, and
            "trace" shows the chains. "impacts" shows the impacts with 95% intervals. "moran" and
            "qq" check the residuals, and "covariance" is SARg's polynomial. A model that was
            built from a GeoDataFrame also has "map", "latent" and "spillover".
        ax : Axes or list of Axes, optional
            Where to draw, with one for each panel. By default a new figure is made.
        labels : str or list of str, optional
            The panels to draw: parameters like "beta[INC]", or for "impacts" and "spillover" terms
            like "INC". "map" has "residual", "outcome" and "fitted". "latent" has each latent
            variable's name for its mean, and the like of "sd[INC]" for its SD.
        methods : list, optional
            The point estimates to mark on "posterior", as in `compare_estimates`.
        rename : dict, optional
            New names, as in the `labels` of `bayesar.table`. A key is a label like "rho", or a
            term like "INC" wherever it stands. A name of None leaves the panel out.
        unit : optional
            For "spillover", the id of the unit in which the term rises by one.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its `savefig` writes it to a file.

        Examples
        --------
        >>> import bayesar as bs
        >>> post = bs.SAR("CRIME ~ INC", *bs.datasets.columbus()).sample(sampler="direct", seed=1)
        >>> post.plot(labels="beta[INC]", rename={"INC": "Income"}).axes[0].get_xlabel()
        'Income'
        """
        from bayesar.results.plots import plot
        from bayesar.results.shared_plots import PlotRequest, names_for

        sampled = self._sampled
        names = names_for(sampled.variant, sampled.draws, rename, sampled.draws)
        return plot(sampled, kind, PlotRequest(names, ax, labels, methods, unit))

    @one_blas_thread()
    def report(
        self, path: Any, methods: Any = None, *, rename: Mapping[str, str | None] | None = None
    ) -> None:
        """Write one self-contained HTML page, which leads with the findings and any warnings.

        Parameters
        ----------
        path : str or Path
            The file to write.
        methods : list, optional
            The point estimates to set beside the posterior, as in `compare_estimates`.
        rename : dict, optional
            New names for parameters and terms, as in `plot`.
        """
        from bayesar.results.report import write_report

        write_report(self._sampled, path, methods, rename)

    def _repr_html_(self) -> str | None:
        return as_html(self.summary())

    def __repr__(self) -> str:
        return str(self._sampled)


@one_blas_thread()
def compare(
    posteriors: Mapping[str, Posterior] | Mapping[str, Estimate], by: str | None = None
) -> pd.DataFrame:
    """Rank models of the same outcome on the same units, with the best first.

    They may differ in their class, their covariates, their priors and their weights.

    Parameters
    ----------
    posteriors : dict
        Posteriors by name, or estimates by name. Each estimate must maximise its likelihood.
    by : str, optional
        For posteriors, leave-one-out cross-validation ("loo", the default) or the marginal
        likelihood ("evidence"). For estimates, Akaike's information criterion ("aic", the default)
        or the Bayesian one ("bic").

    Returns
    -------
    DataFrame
        A row for each model, with its `rank` from 0 and the criterion. How far it is behind the
        best is in `elpd_diff` (whose standard error is `dse`), `log_bayes_factor`, `aic_diff` or
        `bic_diff`. Notes on how to read it print beneath it.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> classes = {"ols": bs.OLS, "lag": bs.SAR, "error": bs.SEM}
    >>> fits = {k: cls("CRIME ~ INC + HOVAL", data, W).estimate() for k, cls in classes.items()}
    >>> bs.compare(fits)["aic"].round(1).to_dict()
    {'lag': 376.3, 'error': 378.3, 'ols': 382.8}
    """
    fits: Any = posteriors if isinstance(posteriors, Mapping) else {}
    if fits and all(isinstance(fit, Estimate) for fit in fits.values()):
        return by_criterion(fits, "aic" if by is None else by)
    if not (fits and all(isinstance(fit, Posterior) for fit in fits.values())):
        raise InputError(
            "compare takes a dict of posteriors by name, like {'lag': model.sample()}, or one of "
            "estimates. No criterion ranks the two kinds together, but bs.table shows both."
        )
    # This function is the one part of Posterior's interface that cannot be a method.
    sampled = {name: post._sampled for name, post in fits.items()}  # noqa: SLF001
    return ranking(sampled, "loo" if by is None else by)
