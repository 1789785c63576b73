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
    """The base of the model classes.

    A class is declared with its spatial parameters, and with its variant for each `family`:

        class SAR(Model, spatial=("rho",), variants={"normal": Gaussian, "t": Student})

    `saved_as`, `spatial` and the members named for variants are internal, and may change.
    """

    #: The names of the point estimators. The first is the default. Options can narrow them.
    methods: tuple[str, ...]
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
        """
        formula: like "CRIME ~ INC + np.log(HOVAL) * C(CP)".
        data: a pandas or GeoPandas frame, or anything that converts to one.
        W: a libpysal Graph or W, a sparse or dense matrix, a NetworkX graph, or the path of a
            .gal file, a .gwt file or an edge list. With geometry, "queen", "rook" or "knn:6".
        family: the errors' distribution, "normal" or "t". SAR and SEM also take "probit" and
            "logit" for a binary outcome, "tobit" for a censored one, and "poisson" for counts.
        priors: None for the defaults; "flat"; or a dict like {"rho": "Normal(0, 0.3)"}.
        durbin: True to add W times every covariate, or a list of the terms to add it for.
        ids: the column to match the weights' ids to, if not the index.
        standardize: whether to divide each row of W by its sum; "auto" does so for 0/1 links.
        missing: "raise"; "integrate" to keep units with no outcome in W, and integrate those
            outcomes out; or "drop" to remove incomplete rows from the data and from W.
        logdet: "auto", "eigen", "cholesky", "lu" or "trace".
        M: for SARAR, the disturbances' weights, if they are not W.
        coords: the columns of planar x and y that "knn:6", "band:2000" and "band" use.
        lonlat: in place of coords, the columns of longitude and latitude. Distances are in metres.
        interval: "stable", or "invertible" to let rho and lam go wherever I - rho W has an inverse.
        row_sums: whether to add the row sums of W as a covariate, where they vary.
        case_weights: a column w, for errors whose variances are sigma2 / w.
        variance: terms like "np.log(pop) + C(urban)", that the log of the errors' SD is linear in.
        instruments: the endogenous covariates with their instruments, like {"price": ["cost"]}.
        panel: a `Panel`, for long data with a row for each unit and period. `ids` names the units.
        censor: for tobit, the lower and the upper limit, with None for no limit. It is (0, None).
        offset: for counts, a column with the log of each unit's exposure, such as its population.
        """
        if M is not None and len(self.spatial) < 2:
            raise InputError(f"{type(self).__name__} has one matrix, W. M= is for SARAR.")
        if family in FAMILIES and family not in self.variants:
            raise InputError(
                f"family={family!r} is for SAR and SEM, and not {type(self).__name__}."
            )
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
        return self.variant.options["family"]

    @property
    def W(self) -> sparse.csr_array:
        """The weights in use, in the order of the data."""
        return self.variant.inputs.weights["W"]

    @property
    def priors(self) -> pd.Series:
        """The priors in use, as text by label, with the defaults filled in."""
        return pd.Series(self.variant.describe_priors())

    def estimate(self, method: str | None = None, **options: Any) -> Estimate:
        """Return a point estimate by one of `methods`, by default the first."""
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
        """Sample the posterior.

        Parameters
        ----------
        draws, chains : int
            The number of draws in each chain, and the number of chains.
        seed
            A whole number or a NumPy generator, to make the draws repeatable.
        sampler : str
            "nuts" is the No-U-Turn sampler. "direct" gives nearly independent draws, for normal
            errors. "metropolis" does so for any posterior that is close to normal, and otherwise
            hands over to NUTS. "pymc" is PyMC's own sampling of `pymc_model`, which must first
            compile it. "gibbs" is for binary, censored and count outcomes, for which it is "auto".
            For any other, "auto" is NUTS, unless the posterior has several modes.
        progressbar : bool
            Whether to show the progress of long steps.
        tune, target_accept, cores
            They are as in `pm.sample`, and the direct sampler ignores them. The Gibbs sampler warms
            up for longer than `tune` if it must, and has no `target_accept`.
        """
        request = Request.of(draws, chains, seed, sampler, progressbar, tune, target_accept, cores)
        return Posterior(SampledModel.of(self, self.variant, request))

    def prior_predictive(self, draws: int = 500, seed: Any = None) -> Any:
        """Draw parameters from the priors, and outcomes given them.

        The result has ArviZ's groups `prior`, `prior_predictive` and `observed_data`.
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
        """Fit the model under each named set of priors, written as for `priors=`.

        executor: any `concurrent.futures` executor, or a Dask client.
        baseline: the name of the set that shifts are measured from; by default the first.
        checkpoint: a file that keeps finished fits, so that a study that was killed can go on.
        The rest are those of `sample`, but "auto" is the quickest: "direct", "metropolis" or
        "gibbs".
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
    """Open a posterior or an estimate that `save` wrote. Nothing in the file is run."""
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
