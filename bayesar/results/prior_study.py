"""One model fitted under many priors."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayesar.analysis.checkpoint import Checkpoint, fingerprint
from bayesar.analysis.runner import Result, run
from bayesar.errors import InputError, listing, unknown, warn
from bayesar.priors.families import NamedPrior
from bayesar.priors.reading import read_prior
from bayesar.results.impacts import impact_draws
from bayesar.results.sampled import SampledModel
from bayesar.results.saving import model_fingerprint
from bayesar.results.tables import as_html, noted, picked, spread
from bayesar.sampling.diagnostics import diagnose
from bayesar.sampling.direct.sampler import GridSampler
from bayesar.sampling.request import Request
from bayesar.variants.base import Variant

_FIGURES = ["mean", "sd", "lower", "upper", "shift", "ess_bulk", "ess_tail", "r_hat"]
_WORDS = ["sampler", "warnings", "error"]


def prior_grid(priors: Mapping[str, str], **values: Iterable[float]) -> dict[str, dict[str, str]]:
    """Make a set of priors for each combination of some values, to pass to `prior_study`.

    Parameters
    ----------
    priors : dict
        Priors by label, as text with blanks in braces, like `{"rho": "Normal({mu}, {sd})"}`.
    **values
        A list of numbers for each blank.

    Returns
    -------
    dict
        The sets of priors, each named for its values.

    Examples
    --------
    >>> import bayesar as bs
    >>> bs.prior_grid({"rho": "Normal(0, {sd})"}, sd=[0.1, 1])
    {'sd=0.1': {'rho': 'Normal(0, 0.1)'}, 'sd=1': {'rho': 'Normal(0, 1)'}}
    """
    if not (
        isinstance(priors, Mapping)
        and values
        and all(map(pd.api.types.is_list_like, values.values()))
    ):
        raise InputError(
            "prior_grid takes priors with blanks, and a list of numbers for each blank, like "
            "prior_grid({'rho': 'Normal(0, {sd})'}, sd=[0.1, 0.3])."
        )
    for name in values:
        if not any(isinstance(text, str) and f"{{{name}}}" in text for text in priors.values()):
            raise InputError(f"No prior has the blank {{{name}}}. Add it to one, or leave it out.")
    grid = {}
    for combination in product(*values.values()):
        try:
            point = {k: f"{float(x):.10g}" for k, x in zip(values, combination, strict=True)}
            filled = {k: v.format(**point) if isinstance(v, str) else v for k, v in priors.items()}
        except KeyError as blank:
            raise InputError(f"The blank {blank} has no values. Give a list of them.") from None
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(f"The grid needs numbers, and blanks like {{sd}}: {error}.") from None
        grid[", ".join(f"{k}={x}" for k, x in point.items())] = filled
    return grid


@dataclass(frozen=True)
class PriorStudy:
    """A model's posterior under several sets of priors, as its `prior_study` method returns it.

    Attributes
    ----------
    table : DataFrame
        A row for each `prior` and `parameter`. Impacts count as parameters, with labels like
        `total[INC]`. The columns are those of `Posterior.summary`, with the `sampler`, any
        `warnings` or `error`, and `shift`. That is the posterior mean less the baseline's, in the
        baseline's posterior standard deviations.
    baseline : str
        The name of the set of priors that shifts are measured from.
    """

    table: pd.DataFrame
    baseline: Any

    def plot(
        self,
        labels: Sequence[str] | str | None = None,
        axes: Any = None,
        *,
        rename: Mapping[str, str | None] | None = None,
    ) -> Any:
        """Draw a panel for each label, with the posterior mean and interval under each prior.

        Parameters
        ----------
        labels : str or list of str, optional
            Parameters like "rho", or impacts like "total[INC]". By default they are the six that
            the priors move most.
        axes : Axes or list of Axes, optional
            Where to draw, with one for each panel. By default a new figure is made.
        rename : dict, optional
            New names, as in the `labels` of `bayesar.table`. A key is a label like "rho", or a
            term like "INC" wherever it stands. A name of None leaves the panel out.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its `savefig` writes it to a file.
        """
        from bayesar.report.intervals import plot_study
        from bayesar.report.names import Names

        fitted = self.table[self.table.error == ""]
        moves = (
            fitted["shift"]
            .abs()
            .groupby(fitted.parameter, sort=False)
            .max()
            .drop("sigma2", errors="ignore")
        )
        known = list(fitted.parameter.unique())
        names = Names.checked(rename, known, self.table.attrs.get("outcome", []))
        moves = moves[[names.label(label) is not None for label in moves.index]]
        usual = list(moves.index[moves.index.isin(moves.fillna(0).nlargest(6).index)])
        chosen = names.kept(picked(usual if labels is None else labels, known))
        return plot_study(fitted, chosen, self.baseline, names, axes)

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str | None:
        return as_html(self.table)


@dataclass(frozen=True)
class _Fitting:
    model: Any
    variant: Variant
    alpha: float
    options: dict[str, Any]

    def __call__(self, priors: Any) -> Result:
        variant = replace(self.variant, priors=priors)
        request = Request.of(progressbar=False, **self.options)
        if request.sampler == "auto":  # It is changed only here, since checkpoints record "auto".
            request = replace(request, sampler="metropolis")
        sampled = SampledModel.of(self.model, variant, request)
        table = sampled.summary(self.alpha)
        if variant.impact_terms:
            index, values, _ = impact_draws(variant, sampled.draws)
            impacts = spread(values, [f"{effect}[{term}]" for term, effect in index], self.alpha)
            checks = diagnose(values.reshape(-1, *sampled.samples.shape))
            table = pd.concat([table, impacts.assign(**checks)])
        columns = table.rename_axis("parameter").reset_index().to_dict("list")
        return {"columns": columns, "sampler": sampled.samples.sampler}


def study_options(variant: Variant, options: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options of `sample` once for many fits, and choose the quickest sampler."""
    accepted = ["draws", "chains", "sampler", "tune", "target_accept", "cores"]
    for option in options.keys() - accepted:
        raise unknown("sampling option", option, accepted)
    request = Request.of(**options)
    checked = {name: getattr(request, name) for name in options}
    if request.sampler == "auto" and isinstance(variant.sampler, GridSampler):
        return checked | {"sampler": "direct"}
    if request.sampler == "auto" and variant.inputs.response:
        return checked | {"sampler": "gibbs"}
    return checked


def prior_study(
    model: Any,
    variant: Variant,
    priors: Mapping[Any, Any],
    executor: Any,
    checkpoint: Any,
    baseline: Any,
    alpha: float,
    options: dict[str, Any],
) -> PriorStudy:
    if not (isinstance(priors, Mapping) and priors):
        raise InputError(
            "priors must be a dict of named sets of priors, like {'default': None, 'sceptical': "
            "{'rho': 'Normal(0, 0.1)'}}, or a prior_grid."
        )
    baseline = next(iter(priors)) if baseline is None else baseline
    if baseline not in list(priors):
        raise unknown("baseline", baseline, priors)
    keys = {name: fingerprint(repr(name), _exactly(spec)) for name, spec in priors.items()}
    kept = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, fingerprint(model_fingerprint(model, variant), alpha, options))
    )
    results = run(
        _Fitting(model, variant, alpha, options),
        {keys[k]: priors[k] for k in priors},
        executor,
        kept,
    )
    table = _table(model, {name: results[keys[name]] for name in priors}, baseline)
    # A dict of names for the other figures may rename the outcome, and this one accepts that too.
    table.attrs["outcome"] = [variant.inputs.reading.outcome]
    return PriorStudy(table, baseline)


def _exactly(spec: Any) -> Any:
    """Return what tells one set of priors from another, in any process."""

    def one(value: Any) -> Any:
        try:
            prior = read_prior(value, "")
            points = None if isinstance(prior, NamedPrior) else prior.quantiles()
        except Exception:  # Then that fit fails, and says why in its row.
            return repr(value)
        if isinstance(prior, NamedPrior):  # This text is part of the checkpoint's format.
            return f"Named(family={prior.family!r}, values={prior.values!r})"
        return fingerprint(str(prior), points)

    return {str(k): one(v) for k, v in spec.items()} if isinstance(spec, Mapping) else repr(spec)


def _table(model: Any, results: dict[Any, Result], baseline: Any) -> pd.DataFrame:
    parts = []
    for name, result in results.items():
        part = pd.DataFrame(result.get("columns", {"parameter": [""]}))
        words = {word: result.get(word, "") for word in _WORDS}
        words["warnings"] = " ".join(words["warnings"])
        parts.append(part.assign(prior=[name] * len(part), **words))
    table = pd.concat(parts, ignore_index=True).reindex(
        columns=["prior", "parameter", *_FIGURES, *_WORDS]
    )
    base = (
        table[[name == baseline for name in table.prior]]
        .set_index("parameter")
        .reindex(table.parameter)
    )
    table["shift"] = (table["mean"] - base["mean"].to_numpy()) / base.sd.to_numpy()

    notes = [
        f"{model!r} under {len(results)} priors. shift is from {baseline!r}, in its posterior SDs."
    ]
    if table["shift"].notna().any():
        top = table.loc[table["shift"].abs().idxmax()]
        noise = np.sqrt(2 / table.ess_bulk.median())
        notes.append(
            f"The largest is {top['shift']:.2f}, for {top.parameter} under {top.prior!r}. Monte "
            f"Carlo error leaves up to about {noise:.2f} in each."
        )
    for word, verb in (("error", "failed"), ("warnings", "gave warnings")):
        if names := [name for name, result in results.items() if result.get(word)]:
            first = table[word][table[word] != ""].iloc[0]
            notes.append(
                f"The fits under {listing(names)} {verb}: see the column {word!r}. {first}"
            )
            warn(notes[-1])
    return noted(table, notes)
