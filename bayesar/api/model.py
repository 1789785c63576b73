"""What every model does: check its inputs, give point estimates, and sample its posterior."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.api.estimate import Estimate
from bayesar.api.posterior import Posterior
from bayesar.bayes.direct import sample_direct
from bayesar.bayes.layout import Layout, lay_out
from bayesar.bayes.priors import resolve
from bayesar.bayes.survey import Survey
from bayesar.bayes.target import Target
from bayesar.bayes.verdict import cautions, complaint
from bayesar.errors import InputError, unknown, warn, whole_number
from bayesar.estimators.problem import Fit, Point, Problem
from bayesar.estimators.qmle import fit_qmle
from bayesar.estimators.root import fit_root
from bayesar.inputs.prepare import prepare
from bayesar.linalg import EXACT_UP_TO
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.logdet import Engine, Mass
from bayesar.linalg.network import Network
from bayesar.linalg.work import one_blas_thread, progress

_SAMPLERS = ("auto", "nuts", "direct")


class Model:
    #: The point estimators by name; the first is the default.
    _methods: ClassVar[dict[str, Callable[..., Fit]]]
    #: The model's spatial parameters.
    _spatial: ClassVar[tuple[str, ...]]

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
        family: the errors' distribution, "normal".
        priors: None for the defaults; "flat"; or a dict like {"rho": "Normal(0, 0.3)"}.
        durbin: True to add W times every covariate, or a list of the terms to add it for.
        ids: the column to match the weights' ids to, if not the index.
        standardize: whether to divide each row of W by its sum; "auto" does so for 0/1 links.
        missing: "raise", or "drop" to remove incomplete rows from the data and from W.
        logdet: "auto", "eigen", "cholesky", "lu" or "trace".
        """
        if family != "normal":
            raise unknown("family", family, ["normal"])
        self.formula = formula
        with one_blas_thread():
            self._inputs = inputs = prepare(
                formula,
                data,
                {"W": W} | self._other_weights(),
                spatial_parameters=len(self._spatial),
                durbin=durbin,
                ids=ids,
                standardize=standardize,
                missing=missing,
            )
            matrices = {"rho": self.W, "lam": inputs.weights.get("M", self.W)}
            engines = {name: Engine(Network.of(matrices[name]), logdet) for name in self._spatial}
            self._problem = Problem(inputs.X, inputs.y, engines, inputs.intercept)
            self._target = Target(self._problem, resolve(priors, self._problem, inputs.labels))

    def _other_weights(self) -> dict[str, Any]:
        return {}

    @property
    def W(self) -> sparse.csr_array:
        """The weights in use, in the order of the data."""
        return self._inputs.weights["W"]

    @property
    def priors(self) -> pd.Series:
        """The priors in use, as text by label, with the defaults filled in."""
        priors, labels = self._target.priors, self._inputs.labels
        text = {name: str(prior) for name, prior in priors.scalars.items()}
        for name in self._spatial:
            text[name] += " on ({:.4g}, {:.4g})".format(*priors.ranges[name])
        text |= dict(zip(labels, map(str, priors.coefficients), strict=True))
        if priors.centred and self._inputs.intercept is not None:
            text[labels[self._inputs.intercept]] += ", on the mean disturbance"
        return pd.Series(text)[[*self._spatial, *labels, "sigma"]]

    def estimate(self, method: str | None = None, **options: Any) -> Estimate:
        """A point estimate by the named method: the QMLE if none is named."""
        method = next(iter(self._methods)) if method is None else method
        if not isinstance(method, str) or method not in self._methods:
            raise unknown(f"{type(self).__name__} method", method, self._methods)
        accepted = list(inspect.signature(self._methods[method]).parameters)[1:]
        seed = _generator(options.pop("seed", 0))
        for option in options.keys() - accepted:
            raise unknown(f"{method} option", option, {*accepted, "seed"})
        if options.get("robust", False) not in (True, False):
            raise InputError(f"robust must be True or False, not {options['robust']!r}.")
        if "seed" in accepted:
            options["seed"] = int(seed.integers(2**32))
        with one_blas_thread():
            fit = self._methods[method](self._problem, **options)
        for name in self._problem.outside(fit.point):
            low, high = self._problem.engines[name].network.bounds
            fit.warnings.append(
                f"The {method} estimate of {name}, {getattr(fit.point, name):.4g}, is outside the "
                f"stable interval ({low:.4g}, {high:.4g}), so neither it nor its standard errors "
                "can be read as usual. The method 'qmle' stays inside."
            )
        for message in fit.warnings:
            warn(message)
        if fit.accuracy:
            fit.accuracy.warn_if_short()
        return Estimate(self, method, fit)

    @cached_property
    def _survey(self) -> Survey:
        return Survey.of(self._target)

    def _start(self) -> tuple[str, Point]:
        """The point estimate that chains start around, and its method."""
        if "lam" in self._spatial:
            with suppress(InputError):  # There may be no instruments.
                point = fit_root(self._problem, None if self._problem.n <= EXACT_UP_TO else 5).point
                if not self._problem.outside(point):
                    return "root", point
        return "qmle", fit_qmle(self._problem).point

    @cached_property
    def _layout(self) -> tuple[Layout, str]:
        method, point = self._start()
        layout = lay_out(self._survey, point)
        place = f"the {method} estimate" if layout.at_estimate else "the posterior mean"
        return layout, f"The chains started around {place}."

    @cached_property
    def pymc_model(self) -> Any:
        """The `pm.Model` that NUTS samples. Its free variables are standardised, with zero at a
        point estimate; the parameters are deterministic functions of them."""
        from bayesar.bayes.pymc_model import build

        with one_blas_thread():
            layout, survey = self._layout[0], self._survey
            messages = cautions(survey)
        if survey.modes:
            messages.append(
                f"This posterior has several modes ({survey.modes}), and a chain may see only one. "
                "The model's own sample() weighs them."
            )
        for message in messages:
            warn(message)
        self._accuracy([survey.mass(name) for name in self._spatial])
        return build(layout, self._inputs.labels)

    def _accuracy(self, masses: list[Mass]) -> Accuracy:
        accuracy = Accuracy.of(list(self._survey.table.curves.values()), masses)
        accuracy.warn_if_short()
        return accuracy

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
        if target_accept is None:
            target_accept = 0.8 if self._spatial == ("rho",) else 0.9
        if not (isinstance(target_accept, Real) and 0 < float(target_accept) < 1):
            raise InputError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
        size = {
            "draws": whole_number("draws", draws, 1),
            "chains": whole_number("chains", chains, 1),
        }
        options = {
            "tune": whole_number("tune", tune, 1),
            "cores": None if cores is None else whole_number("cores", cores, 1),
            "target_accept": target_accept,
            "progress_bar": progressbar,
        }
        rng, result, notes = _generator(seed), None, []
        with one_blas_thread(), progress(progressbar):
            survey = self._survey
            for caution in cautions(survey):
                notes.append(caution)
                warn(caution)
            if survey.modes:
                notes.append(f"The posterior has several modes: {survey.modes}.")
            if sampler == "direct" or (sampler == "auto" and survey.modes):
                result = sample_direct(survey, rng=rng, **size)
                if result is None:
                    notes.append("The priors make direct proposals too poor, so NUTS was used.")
                    warn(notes[-1])
                elif sampler == "auto":
                    notes[-1] += " The direct sampler was used, to give each its right mass."
                    warn(notes[-1])
            used = "nuts" if result is None else "direct"
            if result is None:
                from bayesar.bayes.nuts import sample_nuts

                layout, start = self._layout
                result = sample_nuts(layout, self._inputs.labels, rng, **size, **options)
                notes.append(start)

        # Judged on the draws themselves, in case they strayed from where the survey put them.
        accuracy = self._accuracy([Mass.of(result.scalars[name]) for name in self._spatial])
        post = Posterior(self, result, used, accuracy, notes)
        modes = survey.modes if used == "nuts" else None
        if message := complaint(result, post._labels, post._checks, modes):
            notes.append(message)
            warn(message)
        return post

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula!r})"


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a non-negative whole number, not {seed!r}.") from None
