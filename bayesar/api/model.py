"""What every model does: check its inputs, give point estimates, and sample its posterior."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayesar.analysis.joint_prior import JointPrior
from bayesar.analysis.law import Law
from bayesar.analysis.prior_blocks import Single
from bayesar.analysis.student_law import StudentLaw
from bayesar.api.estimate import Estimate
from bayesar.api.posterior import Posterior
from bayesar.api.prediction import from_the_prior
from bayesar.api.prior_study import PriorStudy, prior_study
from bayesar.api.tables import noted, tail, titled
from bayesar.bayes.gaussian import GaussianRoute
from bayesar.bayes.general import Values
from bayesar.bayes.priors import resolve
from bayesar.bayes.route import Route, checked_request
from bayesar.bayes.student import nu_prior, student_route
from bayesar.bayes.target import Target
from bayesar.errors import InputError, fixed_seed, random_generator, unknown, warn, whole_number
from bayesar.estimators.problem import Fit, Problem
from bayesar.estimators.student import fit_student
from bayesar.inputs.prepare import Inputs, prepare
from bayesar.linalg import Array
from bayesar.linalg.fill import require_memory
from bayesar.linalg.logdet import Engine
from bayesar.linalg.network import Network
from bayesar.linalg.work import one_blas_thread, progress

_COPIES = 12  # Of the draws, that sampling and diagnostics hold at once.


class Model:
    #: The point estimators by name; the first is the default.
    _methods: ClassVar[dict[str, Callable[..., Fit]]]
    #: The model's spatial parameters.
    _spatial: ClassVar[tuple[str, ...]]
    _families: ClassVar[tuple[str, ...]] = ("normal",)
    _equation: ClassVar[str]
    #: The kinds of plot that its posterior has, beside those of every model.
    _plots: ClassVar[tuple[str, ...]] = ("qq",)
    #: How the labels start that a posterior's tables leave to its `idata`.
    _unlisted: ClassVar[tuple[str, ...]] = ()
    #: The arguments that choose the variant, as a saved file has them.
    _options: Mapping[str, Any] = {}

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
    ) -> None:
        """
        formula: like "CRIME ~ INC + np.log(HOVAL) * C(CP)".
        data: a pandas or GeoPandas frame, or anything that converts to one.
        W: a libpysal Graph or W, a sparse or dense matrix, a NetworkX graph, or the path of a
            .gal file, a .gwt file or an edge list. With geometry, "queen", "rook" or "knn:6".
        family: the errors' distribution, "normal" or "t".
        priors: None for the defaults; "flat"; or a dict like {"rho": "Normal(0, 0.3)"}.
        durbin: True to add W times every covariate, or a list of the terms to add it for.
        ids: the column to match the weights' ids to, if not the index.
        standardize: whether to divide each row of W by its sum; "auto" does so for 0/1 links.
        missing: "raise", or "drop" to remove incomplete rows from the data and from W.
        logdet: "auto", "eigen", "cholesky", "lu" or "trace".
        M: for SARAR, the disturbances' weights, if they are not W.
        coords: the columns of planar x and y that "knn:6", "band:2000" and "band" use.
        lonlat: in place of coords, the columns of longitude and latitude. Distances are in metres.
        """
        if M is not None and len(self._spatial) < 2:
            raise InputError(f"{type(self).__name__} has one matrix, W. M= is for SARAR.")
        if family not in self._families:
            raise unknown(f"{type(self).__name__} family", family, self._families)
        self.formula = formula
        self._options, self._logdet = {**self._options, "family": family}, logdet
        prepared = partial(
            prepare,
            formula,
            weights={"W": W} | ({} if M is None else {"M": M}),
            spatial=self._spatial,
            durbin=durbin,
            ids=ids,
            standardize=standardize,
            missing=missing,
            coords=coords,
            lonlat=lonlat,
        )
        with one_blas_thread():
            self._assemble(self._read(data, prepared), priors)

    def _read(self, data: Any, prepare: Callable[..., Inputs]) -> Inputs:
        return prepare(data)

    def _assemble(self, inputs: Inputs, priors: Any) -> None:
        self._inputs = inputs
        matrices = {"rho": self.W, "lam": inputs.weights.get("M", self.W)}
        engines = {name: Engine(Network.of(matrices[name]), self._logdet) for name in self._spatial}
        self._problem = Problem(inputs.X, inputs.y, engines, inputs.intercept)
        self._take(priors)

    def _take(self, priors: Any) -> None:
        self._estimand, self._target, self._route = self._set_up(priors)
        #: The user's priors, read.
        self._spec = priors if isinstance(priors, str | None) else self._target.priors.given

    def _set_up(self, priors: Any) -> tuple[Any, Target, Route]:
        """What the estimators are given, the priors, and the route to the posterior."""
        problem, labels = self._problem, self._inputs.labels
        if self.family == "t":
            return problem, *student_route(priors, problem, labels)
        target = Target(problem, resolve(priors, problem, labels))
        return problem, target, GaussianRoute(target)

    def __getstate__(self) -> dict[str, Any]:
        made = ("_estimand", "_target", "_route", "pymc_model")
        return {name: value for name, value in vars(self).items() if name not in made}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._take(self._spec)

    def _bare(self) -> Self:
        """A copy that has yet to take its priors."""
        other = object.__new__(type(self))
        vars(other).update(self.__getstate__())
        return other

    def _with_priors(self, priors: Any) -> Self:
        other = self._bare()
        other._take(priors)
        return other

    def _for_more_units(self, errors: Any) -> Self:
        """A copy that is to read a larger table."""
        if errors is not None:
            raise InputError(f"errors= is for SARME, and this is {self!r}. Leave it out.")
        return self._bare()

    def _carried_to(self, wider: Self, draws: Values) -> Values:
        """The draws as that copy understands them."""
        return draws

    def _require_law(self) -> None:
        """Raise if the model does not give the outcome a distribution."""

    def _law(self, draws: Values) -> Law:
        self._require_law()
        return (StudentLaw if self.family == "t" else Law)(
            self._problem, self._inputs.labels, draws
        )

    def _joint_prior(self) -> JointPrior:
        nu = [Single("nu", *nu_prior(self._target))] if self.family == "t" else []
        return JointPrior.of(self._target, *nu)

    @property
    def _terms(self) -> list[str]:
        """The columns of X that have impacts."""
        labels, intercept = self._inputs.labels, self._inputs.intercept
        return [k[5:-1] for j, k in enumerate(labels) if k.startswith("beta[") and j != intercept]

    @property
    def _also_modelled(self) -> tuple[Array, Array]:
        """What the likelihood is for beside the outcome: columns, and a sample's statistics."""
        return np.zeros((self._problem.n, 0)), np.zeros(0)

    def _whitened(self, values: dict[str, Array], errors: Array) -> Array:
        """Errors made standard, at the mean of these draws."""
        z = errors / values["sigma"].mean()
        if "nu" in values:  # To the normal with the same tail probability.
            return -np.sign(z) * special.ndtri(special.stdtr(values["nu"].mean(), -np.abs(z)))
        return z

    def _latent(self, values: dict[str, Array], alpha: float) -> pd.DataFrame:
        raise InputError(f"{self!r} has no latent covariates. SARME is the model that has.")

    @property
    def family(self) -> str:
        return self._options["family"]

    @property
    def W(self) -> sparse.csr_array:
        """The weights in use, in the order of the data."""
        return self._inputs.weights["W"]

    @property
    def priors(self) -> pd.Series:
        """The priors in use, as text by label, with the defaults filled in."""
        return pd.Series(self._route.describe_priors())

    def estimate(self, method: str | None = None, **options: Any) -> Estimate:
        """A point estimate by the named method, or else by the model's first."""
        return self._estimate(self._estimand, method, options)

    def _estimate(self, estimand: Any, method: str | None, options: dict[str, Any]) -> Estimate:
        options = dict(options)
        method = next(iter(self._methods)) if method is None else method
        if not isinstance(method, str) or method not in self._methods:
            raise unknown(f"{type(self).__name__} method", method, self._methods)
        estimator = fit_student if (self.family, method) == ("t", "qmle") else self._methods[method]
        accepted = list(inspect.signature(estimator).parameters)[1:]
        seed = random_generator(options.pop("seed", 0))
        for option in options.keys() - accepted:
            raise unknown(f"{method} option", option, {*accepted, "seed"})
        if options.get("robust", False) not in (True, False):
            raise InputError(f"robust must be True or False, not {options['robust']!r}.")
        if "seed" in accepted:
            options["seed"] = int(seed.integers(2**32))
        with one_blas_thread():
            fit = estimator(estimand, **options)
        if self.family == "t" and method != "qmle":
            fit.notes.append("This method ignores family='t': sigma2 and llf are a normal model's.")
        for name in self._problem.outside(fit.point):
            low, high = self._problem.engines[name].network.bounds
            fit.warnings.append(
                f"The {method} estimate of {name}, {getattr(fit.point, name):.4g}, is outside the "
                f"stable interval ({low:.4g}, {high:.4g}), so neither it nor its standard errors "
                "can be read as usual. A posterior stays inside, as does the method 'qmle'."
            )
        for message in fit.warnings:
            warn(message)
        if fit.accuracy:
            fit.accuracy.warn_if_short()
        return Estimate(self, method, fit)

    @cached_property
    def pymc_model(self) -> Any:
        """The `pm.Model` that NUTS samples. Its free variables are standardised, with zero at a
        point estimate; the parameters are deterministic functions of them."""
        with one_blas_thread():
            return self._route.pymc_model()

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
        """Sample the posterior: `draws` from each of `chains`.

        `sampler` is "nuts", or "direct", which compiles nothing and gives nearly independent draws.
        "auto" is NUTS, unless the posterior has several modes. `tune`, `target_accept` and `cores`
        are for NUTS.
        """
        request = checked_request(
            draws, chains, seed, sampler, progressbar, tune, target_accept, cores
        )
        size = 8 * _COPIES * request.draws * request.chains * (self._problem.p + 4)
        require_memory(size, f"{chains} chains of {draws:,} draws", "Ask for fewer.")
        with one_blas_thread(), progress(progressbar):
            sampled = self._route.sample(request)
        sampled.accuracy.warn_if_short()
        post = Posterior(self, sampled)
        if post._complaint:
            warn(post._complaint)
        return post

    def prior_predictive(self, draws: int = 500, seed: Any = None) -> Any:
        """Parameters from the priors and outcomes from them, as ArviZ's groups `prior` and
        `prior_predictive`, beside `observed_data`."""
        with one_blas_thread():
            return from_the_prior(self, whole_number("draws", draws, 1), random_generator(seed))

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
        The rest are those of `sample`, but "auto" is the direct sampler wherever that applies.
        """
        tail(alpha)
        options = self._study_options(draws=draws, chains=chains, sampler=sampler, **options)
        options["seed"] = fixed_seed(seed)
        with progress(progressbar):
            return prior_study(self, priors, executor, checkpoint, baseline, alpha, options)

    def _study_options(self, **options: Any) -> dict[str, Any]:
        """Those of `sample`, checked once for many fits."""
        accepted = ["draws", "chains", "sampler", "tune", "target_accept", "cores"]
        for option in options.keys() - accepted:
            raise unknown("sampling option", option, accepted)
        request = checked_request(**_SAMPLE_DEFAULTS | options)
        options = {name: getattr(request, name) for name in options}
        if request.sampler == "auto" and isinstance(self._route, GaussianRoute):
            return options | {"sampler": "direct"}
        return options

    @property
    def _in_words(self) -> str:
        lagged = any(label.startswith("gamma[") for label in self._inputs.labels)
        return self._equation.replace("X beta", "X beta" + " + W X gamma" * lagged) + "."

    def _repr_html_(self) -> str:
        notes = [self._in_words, *self._inputs.notes]
        return titled(repr(self), noted(self.priors.to_frame("prior"), notes))

    def __repr__(self) -> str:
        family = "" if self.family == "normal" else f", family={self.family!r}"
        return f"{type(self).__name__}({self.formula!r}{family})"


_SAMPLE_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(Model.sample).parameters.items()
    if name != "self"
}
