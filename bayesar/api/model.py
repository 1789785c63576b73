"""What every model class does: check its arguments, and hand them to its variant."""

from collections.abc import Mapping, Sequence
from functools import partial
from html import escape
from typing import Any, ClassVar

import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, fixed_seed, random_generator, unknown, warn, whole_number
from bayesar.inputs.panel.prepare import prepare_panel
from bayesar.inputs.panel_layout import Panel
from bayesar.inputs.prepare import Inputs, prepare
from bayesar.inputs.response import FAMILIES, Response
from bayesar.linalg import Array
from bayesar.linalg.parallel import one_blas_thread, progress
from bayesar.priors.reading import priors_from_json
from bayesar.results.estimate import Estimate, estimate
from bayesar.results.posterior import Posterior
from bayesar.results.prediction import from_the_prior
from bayesar.results.prior_study import PriorStudy, prior_study, study_options
from bayesar.results.sampled import SampledModel
from bayesar.results.saving import read_saved
from bayesar.results.tables import as_html, noted, tail
from bayesar.sampling.request import Request
from bayesar.variants.base import Reader, Variant
from bayesar.variants.row_sum_check import row_sum_warnings

_BY_SAVED_NAME: dict[str, type["Model"]] = {}
#: The options that can call for another variant, each as a message names it.
_OPTIONS = {
    "missing": "missing='integrate'",
    "case_weights": "case_weights=",
    "variance": "variance=",
    "instruments": "instruments=",
    "panel": "panel=",
}


class Model:
    """The arguments and the methods that all the model classes share.

    Build one of `OLS`, `SLX`, `SAR`, `SEM`, `SARAR`, `SARg`, `SARME` and `QuantileSAR`, and not
    this class itself. Then call `estimate` for a point estimate, or `sample` for the posterior.

    Attributes
    ----------
    formula : str
        The formula that the model was given.
    methods : tuple of str
        The names of the point estimators that serve this model with its options. The first is the
        default.
    """

    methods: tuple[str, ...]
    # A subclass is declared with its spatial parameters, and with its variant for each `family`:
    #
    #     class SAR(Model, spatial=("rho",), variants={"normal": Gaussian, "t": Student})
    #
    # `saved_as`, `spatial` and the members named for variants are internal, and may change.

    #: The class's name in a saved file. A subclass that declares no variants has its parent's.
    saved_as: ClassVar[str]
    spatial: ClassVar[tuple[str, ...]]
    variants: ClassVar[Mapping[str, type[Variant]]]
    #: The variants that serve a family with some of `_OPTIONS`. Any other combination is refused.
    variants_with: ClassVar[Mapping[tuple[str, ...], type[Variant]]] = {}
    variant: Variant
    #: A subclass's own arguments that choose the model, such as `tau`.
    _options: Mapping[str, Any] = {}

    def __init_subclass__(
        cls,
        spatial: tuple[str, ...] = ("rho",),
        variants: Mapping[str, type[Variant]] | None = None,
        panel: Panel | None = None,
    ) -> None:
        if variants:
            cls.spatial, cls.variants, cls.saved_as = spatial, variants, cls.__name__
            cls.methods = tuple(variants["normal"].estimators(spatial))
            _BY_SAVED_NAME[cls.__name__] = cls

    def __init__(
        self,
        formula: str,
        data: Any,
        W: Any,
        *,
        family: str = "normal",
        priors: Any = None,
        durbin: bool | Sequence[str] = False,
        ids: str | None = None,
        standardize: bool | str = "auto",
        missing: str = "raise",
        logdet: str = "auto",
        M: Any = None,
        coords: Sequence[str] | None = None,
        lonlat: Sequence[str] | None = None,
        interval: str = "stable",
        row_sums: bool = False,
        case_weights: Any = None,
        variance: str | None = None,
        instruments: Mapping[str, Any] | None = None,
        panel: Panel | None = None,
        censor: tuple[float | None, float | None] | None = None,
        offset: str | None = None,
    ) -> None:
        """Read the data and the weights, and check them. Nothing is fitted yet.

        Bad input, or options that cannot be combined, raise an `InputError` that says why.

        Parameters
        ----------
        formula : str
            The outcome and the covariates, much as in R: `"CRIME ~ INC + np.log(HOVAL) * C(CP)"`.
            It can use the data's columns, `np` and the transforms of the formulaic package.
        data : DataFrame
            A pandas, GeoPandas or Polars frame, or a dict of arrays, with a row for each unit.
        W : weights or str
            The spatial weights: a libpysal Graph or W, a sparse or dense matrix, a NetworkX graph,
            or the path of a .gal file, a .gwt file or an edge list. With geometry, "queen" and
            "rook" link the areas that touch. With geometry, `coords` or `lonlat`, "knn:6" links
            each unit to its 6 nearest, "band:2000" links those within that distance, and "band"
            uses the least distance that gives every unit a neighbour.
        family : str
            The errors' distribution: "normal", or "t" for Student's t with `nu` degrees of freedom.
            `SAR` and `SEM` also take "probit" and "logit" for a binary outcome, "tobit" for a
            censored one, and "poisson" for counts. Of two numbers, categories or words in a binary
            outcome, the later one counts as 1, and a summary says which that is.
        priors : dict or str, optional
            Priors by the parameters' labels, like `{"rho": "Normal(0, 0.3)"}`, or "flat". A prior
            is text or a PyMC distribution, and the key "beta" sets every slope. Whatever you leave
            out has a default that is wide on the scale of the data.
        durbin : bool or list of str
            True adds the spatial lag WX of every covariate, and a list adds those of the terms that
            it names. Their coefficients are labelled `gamma[term]`.
        ids : str, optional
            The column that the weights' ids refer to. By default they refer to the index.
        standardize : bool or str
            Whether to divide each row of W by its sum. "auto" does so for 0/1 links.
        missing : str
            "raise" refuses missing values. "integrate" keeps a unit that has no outcome in W, and
            integrates that outcome out. "drop" removes incomplete rows from the data and from W,
            which can bias rho.
        logdet : str
            How to compute log|I - rho W|: from the eigenvalues ("eigen"), by sparse factorisation
            ("cholesky" or "lu"), or by an approximate series ("trace"). "auto" chooses by cost.
        M : weights or str, optional
            For `SARAR` only, the disturbances' weights. By default they are W.
        coords : list of str, optional
            The two columns of planar x and y from which "knn:6" and "band" measure distances.
        lonlat : list of str, optional
            In place of `coords`, the columns of longitude and latitude. Distances are then in
            metres.
        interval : str
            "stable" keeps rho and lam within (-1/r, 1/r), where r is the spectral radius of the
            weights. That is (-1, 1) if the rows sum to one. "invertible" lets them go as far as I -
            rho W has an inverse.
        row_sums : bool
            Whether to add the row sums of W as a covariate, `beta[row_sum]`, if the others do not
            span them. Where they vary, rho otherwise depends on where the outcome's zero is.
        case_weights : str or array, optional
            A column w of positive numbers, for errors whose variances are sigma2 / w.
        variance : str, optional
            Terms like `"np.log(pop) + C(urban)"`, in which the log of the errors' standard
            deviation is linear. Their coefficients are labelled `delta[term]`.
        instruments : dict, optional
            The endogenous covariates, each with its outside instruments: `{"price": ["cost"]}`.
        panel : Panel, optional
            The periods and the effects, for data with a row for each unit and period. `ids` then
            names the column of units.
        censor : tuple, optional
            For "tobit", the lower and the upper limit, with None for no limit. The default is
            `(0, None)`.
        offset : str, optional
            For "poisson", the column with the log of each unit's exposure, such as its population.
        """
        if M is not None and len(self.spatial) < 2:
            raise InputError(f"{type(self).__name__} has one matrix, W. M= is for SARAR.")
        if family in FAMILIES and family not in self.variants:
            raise InputError(
                f"family={family!r} is for SAR and SEM, and not {type(self).__name__}."
            )
        if family == "binomial":
            raise InputError("For a binary outcome, family is 'probit' or 'logit', in SAR or SEM.")
        if family not in self.variants:
            raise unknown(f"{type(self).__name__} family", family, self.variants)
        integrates = isinstance(missing, str) and missing == "integrate"
        if not isinstance(panel, Panel | None):
            raise InputError(f"panel must be a Panel, like bs.Panel('year'), not {panel!r}.")
        _variant_for(self, family, integrates or None, case_weights, variance, instruments, panel)
        own = {"case_weights": case_weights, "variance": variance, "instruments": instruments}
        self.formula, options = formula, {**self._options, "family": family}
        own["response"] = response = Response.of(family, censor, offset)
        if response and response.censor:
            options["censor"] = list(response.censor)
        if not isinstance(interval, str) or interval != "stable":
            options["interval"] = interval  # Checkpoints of the usual model have no such option.
        read = partial(
            partial(prepare_panel, panel=panel) if panel else partial(prepare, **own),
            formula,
            weights={"W": W} | ({} if M is None else {"M": M}),
            spatial=self.spatial,
            durbin=durbin,
            ids=ids,
            standardize=standardize,
            missing=missing,
            coords=coords,
            lonlat=lonlat,
            row_sums=row_sums,
        )
        with one_blas_thread():
            inputs = self._read(data, read)
            kind = _variant_for_inputs(self, family, inputs)
            self.variant = kind.of(inputs, self.spatial, logdet, options, priors)
            self.methods = tuple(kind.estimators(self.spatial))
            for message in row_sum_warnings(self.variant):
                inputs.notes.append(message)
                warn(message)

    def _read(self, data: Any, read: Reader) -> Inputs:
        return read(data)

    @property
    def family(self) -> str:
        """The name of the outcome's family, such as "normal" or "probit"."""
        return self.variant.options["family"]

    @property
    def W(self) -> sparse.csr_array:
        """The weights in use, after any standardising, as a sparse matrix in the data's order."""
        return self.variant.inputs.weights["W"]

    @property
    def priors(self) -> pd.Series:
        """The priors in use, as text by label, with the defaults filled in."""
        return pd.Series(self.variant.describe_priors())

    def estimate(self, method: str | None = None, **options: Any) -> Estimate:
        """Compute a frequentist point estimate.

        The attribute `methods` lists the estimators that serve this model. They are among these:

        - "ols" is ordinary least squares.
        - "qmle" is quasi-maximum likelihood (QMLE). It maximises the normal likelihood, or under
          `family="t"` that of t errors. "amle" approximates its log-determinant by a series.
        - "2sls" is two-stage least squares, and "gs2sls" is its generalised spatial form.
        - "qsm" and "qsm_improved" are quasi-score matching, which needs no determinant.
        - "root" and its first step "root_initial" are Jin and Lee's closed-form estimators.
        - "mme" is a method of moments that allows unequal variances.
        - "sgd" and "2sls_sgd" make one pass of stochastic gradient descent.
        - "ep" maximises the likelihood as expectation propagation approximates it. It is the only
          method for binary, censored and count outcomes.
        - `SARME` and `QuantileSAR` describe their own.

        Parameters
        ----------
        method : str, optional
            One of `methods`. By default it is the first.
        **options
            The method's own options. Every method takes `seed`. With "ols", "2sls", "gs2sls",
            "root" and "root_initial", `robust=True` allows unequal variances. With "qmle",
            `cov="sandwich"` allows errors that are not normal, and in a panel `cov="cluster"`
            clusters by unit. The manual's page on point estimators has the rest.

        Returns
        -------
        Estimate
            It has `params`, `bse`, `summary()`, `impacts()` and more, much as in statsmodels.

        Examples
        --------
        >>> import bayesar as bs
        >>> data, W = bs.datasets.columbus()
        >>> model = bs.SAR("CRIME ~ INC + HOVAL", data, W)
        >>> print(model.estimate("2sls", robust=True).params["rho"].round(3))
        0.455
        """
        return estimate(self, self.variant, method, options)

    @property
    def pymc_model(self) -> Any:
        """The model as a generative `pm.Model`, for PyMC's own samplers and tools.

        The parameters have the names that they have in `post.idata`, and the outcome is the
        observed variable `y`.
        """
        with one_blas_thread():
            if "pymc_model" not in vars(self.variant):
                self.variant.sampler.warn_before_sampling()
            return self.variant.pymc_model

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Any = None,
        sampler: str = "auto",
        progressbar: bool = True,
        *,
        tune: int = 500,
        target_accept: float | None = None,
        cores: int | None = None,
    ) -> Posterior:
        """Draw from the posterior distribution.

        There is a `BayesarWarning` if the chains show signs of not having converged.

        Parameters
        ----------
        draws : int
            The number of draws to keep from each chain.
        chains : int
            The number of chains.
        seed : int or numpy.random.Generator, optional
            The seed of the random numbers. The same whole number gives the same result.
        sampler : str
            "nuts" is the No-U-Turn sampler (NUTS). "direct" gives nearly independent draws, for
            `SAR`, `SEM`, `SARAR`, `OLS` and `SLX` with normal errors. "metropolis" does so for any
            posterior that is close to normal, and otherwise hands over to NUTS. "pymc" is PyMC's
            own sampling of `pymc_model`, which must first compile it. "auto" is NUTS, unless the
            posterior has several modes and the direct sampler applies. For binary, censored and
            count outcomes, "auto" is the Gibbs sampler, "gibbs", and "nuts" means "pymc".
        progressbar : bool
            Whether to show the progress of long steps.
        tune : int
            The number of warm-up draws in each chain, which are discarded. The direct sampler needs
            none, and the Gibbs sampler takes more if it must.
        target_accept : float, optional
            The acceptance rate that NUTS aims for. A higher one can remove divergences. By default
            it is chosen for the model.
        cores : int, optional
            How many chains to run at once. The direct sampler ignores it.

        Returns
        -------
        Posterior
            It has `summary()`, `impacts()`, `predict()`, `plot()` and more.

        Examples
        --------
        >>> import bayesar as bs
        >>> data, W = bs.datasets.columbus()
        >>> model = bs.SAR("CRIME ~ INC + HOVAL", data, W)
        >>> post = model.sample(sampler="direct", seed=1, progressbar=False)
        >>> print(post.summary().loc["rho", "mean"].round(1))
        0.4
        """
        request = Request.of(draws, chains, seed, sampler, progressbar, tune, target_accept, cores)
        return Posterior(SampledModel.of(self, self.variant, request))

    def prior_predictive(self, draws: int = 500, seed: Any = None) -> Any:
        """Draw parameters from the priors, and outcomes given them. No prior may be flat.

        Parameters
        ----------
        draws : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            The seed of the random numbers. The same whole number gives the same result.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            It has the groups `prior`, `prior_predictive` and `observed_data`. It is a DataTree from
            ArviZ 1 on.
        """
        draws, rng = whole_number("draws", draws, 1), random_generator(seed)
        with one_blas_thread():
            return from_the_prior(self.variant, draws, rng)

    def prior_study(
        self,
        priors: Mapping[Any, Any],
        executor: Any = None,
        *,
        baseline: Any = None,
        checkpoint: Any = None,
        alpha: float = 0.05,
        draws: int = 1000,
        chains: int = 4,
        seed: Any = 0,
        sampler: str = "auto",
        progressbar: bool = True,
        **options: Any,
    ) -> PriorStudy:
        """Sample the posterior under each of several sets of priors, to see how much they matter.

        A fit that fails does not stop the others. It gives a warning, and its row holds the error.

        Parameters
        ----------
        priors : dict
            The sets of priors by name, each written as for a model's `priors`, with None for the
            defaults. `prior_grid` makes such a dict.
        executor : concurrent.futures.Executor or Dask client, optional
            What runs the fits in parallel. By default they run one after another.
        baseline : str, optional
            The name of the set that shifts are measured from. By default it is the first.
        checkpoint : str or Path, optional
            A file that keeps the finished fits, so that the same call resumes a study that was
            interrupted.
        alpha : float
            The intervals have probability 1 - `alpha`, so 0.05 gives 95% intervals.
        draws, chains, seed, progressbar
            They are as in `sample`.
        sampler : str
            It is as in `sample`, but "auto" is the quickest that applies: "direct", "metropolis" or
            "gibbs".
        **options
            `tune`, `target_accept` and `cores`, as in `sample`.

        Returns
        -------
        PriorStudy
            Its `table` has a row for each set of priors and each parameter or impact.

        Examples
        --------
        >>> import bayesar as bs
        >>> data, W = bs.datasets.columbus()
        >>> priors = {"default": None, "sceptical": {"rho": "Normal(0, 0.1)"}}
        >>> study = bs.SAR("CRIME ~ INC + HOVAL", data, W).prior_study(priors, progressbar=False)
        >>> rho = study.table.query("parameter == 'rho'")
        >>> rho["mean"].round(1).tolist()
        [0.4, 0.1]
        """
        tail(alpha)
        options |= {"draws": draws, "chains": chains, "sampler": sampler}
        options = study_options(self.variant, options) | {"seed": fixed_seed(seed)}
        with progress(progressbar):
            return prior_study(
                self, self.variant, priors, executor, checkpoint, baseline, alpha, options
            )

    def _repr_html_(self) -> str:
        table = noted(
            self.priors.to_frame("prior"), [self.variant.equation, *self.variant.inputs.notes]
        )
        return f"<p><b>{escape(repr(self))}</b></p>{as_html(table) or ''}"

    def __repr__(self) -> str:
        inputs, shown = self.variant.inputs, self._shown_arguments()
        if inputs.case_weights is not None:
            name = inputs.reading.case_weights
            shown.append(f"case_weights={'...' if name is None else repr(name)}")
        if response := inputs.response:
            shown += [f"censor={response.censor}"] if response.censor else []
            shown += [] if response.offset is None else [f"offset={response.offset_column!r}"]
        shown += [f"variance={inputs.variance.text!r}"] if inputs.variance else []
        shown += [f"instruments={inputs.endogeneity.given}"] if inputs.endogeneity else []
        shown += [f"panel={inputs.layout.panel!r}"] if inputs.layout else []
        return f"{type(self).__name__}({', '.join([repr(self.formula), *shown])})"

    def _shown_arguments(self) -> list[str]:
        return [] if self.family == "normal" else [f"family={self.family!r}"]


def _variant_for(model: Model, family: str, *options: Any) -> type[Variant]:
    """`options` has a value, or None, for each of `_OPTIONS`."""
    used = [name for name, value in zip(_OPTIONS, options, strict=True) if value is not None]
    if not used:
        return model.variants[family]
    if (family, *used) in model.variants_with:
        return model.variants_with[family, *used]
    name, named = type(model).__name__, [_OPTIONS[option] for option in used]
    if model.variants_with:
        named = [f"family={family!r}"] * (family != "normal") + named
        raise InputError(f"{name} cannot combine {' with '.join(named)}. Leave out one of them.")
    if used[0] == "missing":
        raise InputError(
            f"{name} cannot integrate out missing outcomes, as SAR, SEM and SARAR can under "
            "missing='integrate'. Use one of those, or missing='drop', which biases rho."
        )
    raise InputError(f"{name} cannot take {named[0]}. SAR, SEM, SARAR, OLS and SLX can.")


def _variant_for_inputs(model: Model, family: str, inputs: Inputs) -> type[Variant]:
    missing = None if inputs.observed.all() else True
    options = inputs.case_weights, inputs.variance, inputs.endogeneity, inputs.layout
    return _variant_for(model, family, missing, *options)


def load(path: Any) -> Any:
    """Open a posterior or an estimate that its `save` method wrote.

    No code in the file is run. For a saved stream, use `Stream.load`.

    Parameters
    ----------
    path : str or Path
        The netCDF file.

    Returns
    -------
    Posterior or Estimate
        Whichever was saved. Its `model` is rebuilt from the data in the file.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> bs.SAR("CRIME ~ INC + HOVAL", data, W).estimate().save("lag.nc")
    >>> bs.load("lag.nc").model
    SAR('CRIME ~ INC + HOVAL')
    """
    found = read_saved(path, _rebuilt)
    return Posterior(found) if isinstance(found, SampledModel) else Estimate(found)


def _rebuilt(inputs: Inputs, about: Mapping[str, Any], arrays: Mapping[str, Array]) -> Model:
    if about["model"] not in _BY_SAVED_NAME:
        raise InputError(
            f"This file holds a model of the class {about['model']!r}, which is not defined. "
            "Import the module that defines it, or upgrade bayesar."
        )
    model = object.__new__(_BY_SAVED_NAME[about["model"]])
    model.formula, options = inputs.reading.formula, about["options"]
    kind = _variant_for_inputs(model, options["family"], inputs)
    model.methods, priors = tuple(kind.estimators(model.spatial)), priors_from_json(about["priors"])
    inputs = kind.from_saved(inputs, about, arrays)
    model.variant = kind.of(inputs, model.spatial, about["logdet"], options, priors)
    return model
