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
    """Draws from a model's posterior.

    Attributes
    ----------
    model
        The model that was sampled.
    sampler : str
        The sampler that made the draws: "nuts", "direct", "metropolis" or "pymc".
    accuracy
        It has the log-determinant's `method`, and the `shift`, in posterior SDs, that the error of
        that method can have caused.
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

        Each group has a value for every observed unit at every draw.

        Parameters
        ----------
        log_likelihood : bool
            Whether to add the group `log_likelihood`, which is as that method gives it.
        predictive : bool
            Whether to add the group `posterior_predictive`, which is as `replicate` gives it.
        seed
            It seeds the predictive draws.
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
        """Return means, SDs, equal-tailed intervals and convergence diagnostics, by label."""
        table = self._sampled.summary(alpha)
        return noted(table, [*table.attrs["notes"], *self._sampled.notes_on_the_fit])

    @property
    def convergence_warning(self) -> str | None:
        """Why the draws cannot be relied on, or None if nothing is wrong with them."""
        return self._sampled.convergence_warning

    @property
    def resid(self) -> pd.Series:
        """The posterior mean of each unit's error. It is NaN where the outcome is missing."""
        return pd.Series(self._sampled.residuals, self._sampled.variant.inputs.units, copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome less `resid`. In a spatial model they use the neighbours' outcomes."""
        return self._sampled.variant.inputs.y - self.resid

    def compare_estimates(
        self, methods: Sequence[str | Estimate] | str | None = None
    ) -> pd.DataFrame:
        """Set the posterior's mean and SD beside point estimates, by default the model's first.

        A method is a name, or a result of `model.estimate` if it needs options. It adds the
        columns `<method>`, `<method>_se` and `<method>_distance`, which is the estimate less the
        posterior mean, in posterior SDs.
        """
        return compare_estimates(self._sampled, methods)

    @one_blas_thread()
    def impacts(self, alpha: float = 0.05, *, by: str = "term") -> pd.DataFrame:
        """Return direct, indirect and total effects, with SDs and intervals.

        `by` is "term" for the effect of each column of X, or "variable" for the mean effect of
        each column of the data, through every term that it enters.
        """
        return posterior_impacts(self.model, self._sampled.variant, self._sampled.draws, alpha, by)

    @one_blas_thread()
    def log_likelihood(self) -> Any:
        """Return log p(y_i given the other y), as a DataArray (chain, draw, unit)."""
        return self._sampled.log_likelihood()

    def loo(self) -> Any:
        """Return PSIS-LOO on `log_likelihood`, without ever holding all of that in memory.

        The result is ArviZ's. It has `elpd`, `se` and `p`, and by unit `elpd_i` and `pareto_k`.
        """
        return loo_for_arviz(self._sampled)

    @one_blas_thread()
    def log_evidence(self, method: str = "auto", seed: Any = 0) -> Evidence:
        """Return the log marginal likelihood, as a float with an `error` and a `method`.

        "auto" is quadrature where the direct sampler applies, and otherwise "bridge" sampling.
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
        """Predict the outcomes that are missing, as `mean`, `sd` and an interval.

        With no arguments, those are the outcomes that `missing="integrate"` left out. Otherwise
        `data` and `W` cover the units to predict, with NaN for their outcome, and any units whose
        outcome is known. For another region or a scenario, none need be known.

        `M` is for a SARAR that had one, and `errors` for a SARME whose own does not cover the new
        units. `trust_formula` lets a loaded posterior run any code that its formula has.
        """
        variant, draws = self._sampled.variant, self._sampled.draws
        predictor = Predictor(variant, draws, alpha, random_generator(seed))
        return predictor(data, W, M, errors, trust_formula is True)

    @one_blas_thread()
    def replicate(self, draws: int = 500, seed: Any = None) -> Any:
        """Draw new outcomes for the same units from the posterior, as a DataArray (draw, unit)."""
        variant, few = self._sampled.variant, whole_number("draws", draws, 1)
        outcome = variant.outcome(thinned(self._sampled.draws, few))
        return of_units(replicates(outcome, random_generator(seed)), variant.inputs.units)

    @one_blas_thread()
    def check(self, draws: int = 500, alpha: float = 0.05, seed: Any = 0) -> pd.DataFrame:
        """Return posterior predictive checks by statistic, such as Moran's I of the residuals."""
        return checks(
            self._sampled, whole_number("draws", draws, 20), alpha, random_generator(seed)
        )

    @one_blas_thread()
    def prior_sensitivity(self) -> pd.DataFrame:
        """Return power-scaling diagnostics by label: `prior`, `likelihood` and a `verdict`."""
        return sensitivity(self._sampled)

    def save(self, path: Any) -> None:
        """Write a netCDF file that `bayesar.load` and ArviZ read. It holds the model's data."""
        save(self._sampled, path)

    @one_blas_thread()
    def latent(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return SARME's true covariates by (term, unit): `mean`, `sd`, `lower` and `upper`."""
        return latent_values(self._sampled, alpha)

    @one_blas_thread()
    def effects(self, alpha: float = 0.05, seed: Any = 0) -> pd.DataFrame:
        """Return a panel's unit and period effects, as `mean`, `sd` and an interval."""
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

        Returns
        -------
        None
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
    """Rank fits of one outcome, the best first.

    They may differ in their variant, their covariates, their priors and their weights.

    Parameters
    ----------
    posteriors : dict
        Posteriors by name, or estimates by name.
    by : str
        For posteriors, "loo" (the default) or "evidence". For estimates, "aic" (the default) or
        "bic".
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
