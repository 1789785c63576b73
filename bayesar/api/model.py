"""What every model does: check its inputs, give point estimates, and sample its posterior."""

import inspect
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayesar.api.estimate import Estimate
from bayesar.api.posterior import Posterior
from bayesar.bayes.gaussian import GaussianRoute
from bayesar.bayes.priors import resolve
from bayesar.bayes.route import Request, Route
from bayesar.bayes.student import student_route
from bayesar.bayes.target import Target
from bayesar.bayes.verdict import complaint
from bayesar.errors import InputError, random_generator, unknown, warn, whole_number
from bayesar.estimators.problem import Fit, Problem
from bayesar.estimators.student import fit_student
from bayesar.inputs.prepare import Inputs, prepare
from bayesar.linalg import Array
from bayesar.linalg.logdet import Engine
from bayesar.linalg.network import Network
from bayesar.linalg.work import one_blas_thread, progress

_SAMPLERS = ("auto", "nuts", "direct")


class Model:
    #: The point estimators by name; the first is the default.
    _methods: ClassVar[dict[str, Callable[..., Fit]]]
    #: The model's spatial parameters.
    _spatial: ClassVar[tuple[str, ...]]
    _families: ClassVar[tuple[str, ...]] = ("normal",)
    #: The kinds of plot that its posterior has.
    _plots: ClassVar[tuple[str, ...]] = ("qq",)
    #: How the labels start that a posterior's tables leave to its `idata`.
    _unlisted: ClassVar[tuple[str, ...]] = ()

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
    ) -> None:
        """
        formula: like "CRIME ~ INC + np.log(HOVAL) * C(CP)".
        data: a pandas or GeoPandas frame, or anything that converts to one.
        W: a libpysal Graph or W, a sparse or dense matrix, a NetworkX graph, or the path of a
            .gal file, a .gwt file or an edge list.
        family: the errors' distribution, "normal" or "t".
        priors: None for the defaults; "flat"; or a dict like {"rho": "Normal(0, 0.3)"}.
        durbin: True to add W times every covariate, or a list of the terms to add it for.
        ids: the column to match the weights' ids to, if not the index.
        standardize: whether to divide each row of W by its sum; "auto" does so for 0/1 links.
        missing: "raise", or "drop" to remove incomplete rows from the data and from W.
        logdet: "auto", "eigen", "cholesky", "lu" or "trace".
        """
        if family not in self._families:
            raise unknown(f"{type(self).__name__} family", family, self._families)
        self.formula, self.family = formula, family
        with one_blas_thread():
            prepared = partial(
                prepare,
                formula,
                weights={"W": W} | self._other_weights(),
                spatial_parameters=len(self._spatial),
                durbin=durbin,
                ids=ids,
                standardize=standardize,
                missing=missing,
            )
            self._inputs = inputs = self._read(data, prepared)
            matrices = {"rho": self.W, "lam": inputs.weights.get("M", self.W)}
            engines = {name: Engine(Network.of(matrices[name]), logdet) for name in self._spatial}
            self._problem = Problem(inputs.X, inputs.y, engines, inputs.intercept)
            self._estimand, self._route = self._set_up(priors)

    def _read(self, data: Any, prepare: Callable[..., Inputs]) -> Inputs:
        return prepare(data)

    def _set_up(self, priors: Any) -> tuple[Any, Route]:
        """What the estimators are given, and the route to the posterior."""
        problem, labels = self._problem, self._inputs.labels
        if self.family == "t":
            return problem, student_route(priors, problem, labels)
        return problem, GaussianRoute(Target(problem, resolve(priors, problem, labels)))

    def _whitened(self, values: dict[str, Array], errors: Array) -> Array:
        """Errors made standard, at the mean of these draws."""
        z = errors / values["sigma"].mean()
        if "nu" in values:  # To the normal with the same tail probability.
            return -np.sign(z) * special.ndtri(special.stdtr(values["nu"].mean(), -np.abs(z)))
        return z

    def _latent(self, values: dict[str, Array], alpha: float) -> pd.DataFrame:
        raise InputError(f"{self!r} has no latent covariates. SARME is the model that has.")

    def _other_weights(self) -> dict[str, Any]:
        return {}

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
        if sampler not in _SAMPLERS:
            raise unknown("sampler", sampler, _SAMPLERS)
        valid = isinstance(target_accept, Real) and 0 < float(target_accept) < 1
        if not (valid or target_accept is None):
            raise InputError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
        request = Request(
            whole_number("draws", draws, 1),
            whole_number("chains", chains, 1),
            random_generator(seed),
            sampler,
            progressbar,
            whole_number("tune", tune, 1),
            target_accept,
            None if cores is None else whole_number("cores", cores, 1),
        )
        with one_blas_thread(), progress(progressbar):
            sampled = self._route.sample(request)
        sampled.accuracy.warn_if_short()
        post = Posterior(self, sampled)
        if message := complaint(sampled, post._checks, isinstance(self._route, GaussianRoute)):
            sampled.notes.append(message)
            warn(message)
        return post

    def __repr__(self) -> str:
        family = "" if self.family == "normal" else f", family={self.family!r}"
        return f"{type(self).__name__}({self.formula!r}{family})"
