"""Posterior means and point estimators side by side, over simulated data sets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesar.analysis.checkpoint import Checkpoint, fingerprint
from bayesar.analysis.runner import Result, attempt, run
from bayesar.api.model import Model
from bayesar.errors import InputError, collected_warnings, fixed_seed, unknown, warn, whole_number
from bayesar.linalg.parallel import progress
from bayesar.results.prior_study import study_options
from bayesar.results.saving import model_fingerprint
from bayesar.results.tables import as_html, noted, tail

Generate = Callable[[np.random.Generator], tuple[Model, Mapping[str, float]]]

_FIGURES = ["truth", "estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class Study:
    """The results of a Monte Carlo study, as `bayesar.simulate.study` returns them.

    Attributes
    ----------
    table : DataFrame
        It is indexed by (`parameter`, `method`). The columns are the estimates' `bias`, standard
        deviation `sd` and root mean squared error `rmse`; their mean standard error `se`; the
        intervals' `coverage`; and the number of data `sets` whose fit succeeded.
    fits : DataFrame
        A row for each data `set`, `method` and `parameter`, with the `truth`, `estimate`, `se`,
        `lower` and `upper`, and any `warnings` or `error`.
    """

    table: pd.DataFrame
    fits: pd.DataFrame

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str | None:
        return as_html(self.table)


@dataclass(frozen=True)
class _Trial:
    generate: Generate
    methods: dict[str, tuple[str, dict[str, Any]]]
    alpha: float
    seed: int

    def data_set(self, k: int) -> tuple[Model, Mapping[str, float]]:
        made: Any = self.generate(np.random.default_rng([self.seed, k]))
        if not (
            isinstance(made, tuple)
            and list(map(isinstance, made, (Model, Mapping))) == [True] * 2
            and len(made) == 2
        ):
            raise InputError("generate must return a model and a dict of true values by label.")
        return made

    def __call__(self, k: int) -> Result:
        model, truth = self.data_set(k)

        def fit(name: str) -> Result:
            method, options = self.methods[name]
            options = {"seed": np.random.default_rng([self.seed, k, 1])} | options
            if method == "posterior":
                found = model.sample(progressbar=False, **options).summary(self.alpha)
                found = found.rename(columns={"mean": "estimate", "sd": "se"})
            else:
                found = model.estimate(method, **options).summary(self.alpha)
            found = found.assign(truth=pd.Series(truth, dtype=float)).dropna(subset="truth")
            if found.empty:
                raise unknown(
                    "label among the true values", next(iter(truth), ""), model.priors.index
                )
            return {
                "columns": found[_FIGURES].rename_axis("parameter").reset_index().to_dict("list")
            }

        return {"fits": {name: attempt(fit, name) for name in self.methods}}


def study(
    generate: Generate,
    methods: Sequence[str] | Mapping[str, tuple[str, dict[str, Any]]] = ("posterior", "qmle"),
    sets: int = 100,
    executor: Any = None,
    *,
    checkpoint: Any = None,
    alpha: float = 0.05,
    seed: Any = 0,
    progressbar: bool = True,
) -> Study:
    """Run a Monte Carlo study of estimators' bias, precision and coverage.

    Parameters
    ----------
    generate : callable
        A function that takes a NumPy Generator, simulates a data set with it, and returns a model
        and a dict of the true values by label.
    methods : list of str or dict
        Names of point estimators, and "posterior" for the posterior mean and its interval. To pass
        options, give pairs under names of your own: `{"robust": ("root", {"robust": True})}`.
    sets : int
        The number of data sets. Every method is fitted to each.
    executor : concurrent.futures.Executor or Dask client, optional
        What runs the data sets in parallel. By default they run one after another.
    checkpoint : str or Path, optional
        A file that keeps the finished fits, so that the same call resumes a study that was
        interrupted. Raising `sets` adds to them.
    alpha : float
        The intervals have probability 1 - `alpha`, so 0.05 gives 95% intervals.
    seed : int or numpy.random.Generator, optional
        The seed of the random numbers. The same whole number gives the same result.
    progressbar : bool
        Whether to show the study's progress.

    Returns
    -------
    Study
        It has a summary in `table`, and every estimate in `fits`. A fit that fails is left out of
        the summary, with a warning.

    Examples
    --------
    >>> import bayesar as bs
    >>> W = bs.simulate.lattice(10)
    >>> def generate(rng):
    ...     data, truth = bs.simulate.data(W, rho=0.4, seed=rng)
    ...     return bs.SAR("y ~ x1", data, W), truth
    >>> study = bs.simulate.study(generate, ["qmle", "root"], sets=5, progressbar=False)
    >>> study.table.loc["rho", "sets"].to_dict()
    {'qmle': 5, 'root': 5}
    """
    tail(alpha)
    listed: Any = [methods] if isinstance(methods, str) else methods
    try:
        pairs: Any = (
            listed.items() if isinstance(listed, Mapping) else [(m, (m, {})) for m in listed]
        )
        chosen = {str(name): (method, dict(options)) for name, (method, options) in pairs}
    except (TypeError, ValueError):
        chosen = {}
    if not (chosen and callable(generate)):
        raise InputError(
            "study takes a function of a random generator, and methods like ['posterior', 'qmle'] "
            "or {'robust': ('root', {'robust': True})}."
        )
    trial = _Trial(generate, chosen, alpha, fixed_seed(seed))
    with collected_warnings():
        model, truth = trial.data_set(0)
    for name, (method, options) in chosen.items():
        if method == "posterior":
            chosen[name] = method, study_options(model.variant, options)
        elif str(method) not in model.methods:
            raise unknown(f"{type(model).__name__} method", method, ["posterior", *model.methods])
    shared = (
        model_fingerprint(model, model.variant),
        model.priors.to_dict(),
        np.array([*truth.values()]),
        chosen,
        alpha,
        trial.seed,
    )
    kept = None if checkpoint is None else Checkpoint(checkpoint, fingerprint(*shared))
    with progress(progressbar):
        items = {str(k): k for k in range(whole_number("sets", sets, 1))}
        fits = _fits(list(run(trial, items, executor, kept).values()), list(chosen))
    return Study(_table(fits, sets, alpha), fits)


def _fits(results: list[Result], methods: list[str]) -> pd.DataFrame:
    rows = []
    for k, result in enumerate(results):
        for method in methods:
            fit = result["fits"][method] if "fits" in result else result
            messages = dict.fromkeys(result.get("warnings", []) + fit.get("warnings", []))
            words = {"warnings": " ".join(messages), "error": fit.get("error", "")}
            columns = fit.get("columns", {"parameter": [""]})
            for values in zip(*columns.values(), strict=True):
                rows.append(
                    {"set": k, "method": method, **dict(zip(columns, values, strict=True)), **words}
                )
    return pd.DataFrame(
        rows, columns=["set", "method", "parameter", *_FIGURES, "warnings", "error"]
    )


def _table(fits: pd.DataFrame, sets: int, alpha: float) -> pd.DataFrame:
    good = fits[fits.error == ""]
    gap, covered = good.estimate - good.truth, good.truth.between(good.lower, good.upper)
    groups = good.assign(gap=gap, square=gap**2, covered=covered).groupby(
        ["parameter", "method"], sort=False
    )
    table = groups.agg(
        bias=("gap", "mean"),
        sd=("gap", "std"),
        rmse=("square", lambda squares: np.sqrt(squares.mean())),
        se=("se", "mean"),
        coverage=("covered", "mean"),
        sets=("set", "size"),
    ).loc[good.parameter.unique()]
    notes = [
        f"{sets:,} data sets. Coverage is of {100 * (1 - alpha):g}% intervals, with a Monte Carlo "
        f"SE of about {np.sqrt(alpha * (1 - alpha) / sets):.2g}; that of a bias is "
        f"{sets**-0.5:.2g} of its sd."
    ]
    for word, verb in (("error", "failed, and are left out"), ("warnings", "gave warnings")):
        if len(own := fits[fits[word] != ""].drop_duplicates(["set", "method"])):
            counts = ", ".join(
                f"{n:,} by {method}" for method, n in own.method.value_counts().items()
            )
            notes.append(f"Some fits {verb} ({counts}): see .fits. {own[word].iloc[0]}")
            warn(notes[-1])
    return noted(table, notes)
