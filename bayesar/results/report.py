"""What a posterior's HTML page says."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from bayesar.analysis.atomic import replacing, writable
from bayesar.analysis.predict import affordable_draws
from bayesar.errors import InputError, collected_warnings, warn
from bayesar.inputs.weights.align import DROPPING_BIASES
from bayesar.report.names import Names
from bayesar.report.page import Caution, Folded, Part, Picture, Points, page
from bayesar.results import findings
from bayesar.results.beside_estimates import compare_estimates, estimates_of
from bayesar.results.impacts import posterior_impacts
from bayesar.results.plots import kinds_of, plot
from bayesar.results.prediction import checks
from bayesar.results.sampled import SampledModel
from bayesar.results.sensitivity import sensitivity
from bayesar.results.shared_plots import PlotRequest, names_for

_PICTURES = {
    "posterior": "Each posterior with its 95% interval, and any point estimates.",
    "prior": "Each parameter's prior beside its posterior.",
    "trace": "Each chain's draws in order. Chains that have converged overlap, and do not drift.",
    "impacts": "The posterior means of the impacts, with their 95% intervals.",
    "moran": "The posterior mean residuals against their spatial lags. This Moran's I is of that "
    "one set of residuals, so it can differ from the table's, which is a mean over the draws.",
    "qq": "Residuals against normal quantiles. They lie near the line if the model's errors suit.",
    "covariance": "The error variance across the spectrum of the weights.",
    "map": "Maps of the residuals, and above them of the outcome and the fitted values. An arrow "
    "on a colour bar means that some values lie beyond it.",
    "latent": "Maps of the latent variables.",
}
_FOR_A_LATENT_OUTCOME = {
    "moran": "One draw of the errors of the latent z, against their spatial lags. The table's "
    "Moran's I is the median of many such draws.",
    "qq": "One draw of the errors of the latent z, against normal quantiles.",
}
_PANELS = {"map": ["outcome", "fitted", "residual"]}
#: The starts of the sampler's notes that are no reason to doubt the results.
_ROUTINE = (
    "The chains started",
    "The direct sampler was used",
    "The sampler is Gibbs",
    "The priors make direct proposals",
    "The posterior is too far from normal for Metropolis",
    "This posterior has too many dimensions",
    "Only PyMC can evaluate",
    "The posterior probability that the process is stable is 1.000",
)
_TRACES = "Show the trace of each chain"


def write_report(sampled: SampledModel, path: Any, methods: Any, rename: Any) -> None:
    writable(path)
    model, variant = sampled.model, sampled.variant
    names = names_for(variant, sampled.draws, rename, sampled.draws)

    def picture(kind: str) -> Part:
        marks = estimates if kind == "posterior" else None
        request = PlotRequest(names, labels=_PANELS.get(kind), methods=marks)
        captions = _PICTURES | (_FOR_A_LATENT_OUTCOME if variant.inputs.response else {})
        return Picture(plot(sampled, kind, request), captions[kind])

    def pictures(*kinds: str) -> list[Part]:
        own = [kind for kind in kinds if kind in kinds_of(sampled)]
        return [part for kind in own for part in _tried(partial(picture, kind))]

    def check() -> Part:
        draws = min(500, affordable_draws(sampled.outcome))
        table = checks(sampled, draws, 0.05, np.random.default_rng(0))
        if variant.inputs.response:
            return table
        table.attrs["notes"].append("Each statistic is computed at every draw, and then averaged.")
        return table.rename(columns={k: f"mean {k}" for k in ("observed", "replicated")})

    summary = pd.DataFrame(sampled.summary(0.05))
    summary.attrs = {"notes": ["lower and upper are the ends of equal-tailed 95% intervals."]}
    estimates, beside = _estimates(sampled, methods)
    impacts = _tried(partial(posterior_impacts, model, variant, sampled.draws, 0.05))
    checked, sensitive = _tried(check), _tried(partial(sensitivity, sampled))
    latent = []
    with suppress(InputError):  # Most models have no latent variables, or no map.
        latent.append(picture("latent"))
    priors = model.priors.to_frame("prior")
    priors.insert(0, "name", [names.label(label) or "" for label in priors.index])
    sections: dict[str, list[Part]] = {
        "Findings": [
            *_warnings(sampled, checked[0], sensitive[0], names),
            *_findings(sampled, summary, impacts[0], names),
            *impacts[1:],
        ],
        "The posterior": [
            *_readable([summary], names),
            *pictures("posterior", "covariance"),
            *_readable(beside, names),
            *latent,
        ],
        "Impacts": [*_readable(impacts, names), *pictures("impacts")],
        "Does the model fit?": [
            *sampled.notes_on_the_fit,
            *checked,
            *pictures("moran", "qq", "map"),
        ],
        "The priors": [priors, *pictures("prior"), *_readable(sensitive, names)],
        "Can the draws be trusted?": [*_diagnostics(sampled), Folded(_TRACES, pictures("trace"))],
        "The model, the data and the weights": [
            variant.equation,
            f"{sampled}.",
            *variant.inputs.notes,
            f"Written by bayesar {version('bayesar')}.",
        ],
    }
    text = page(repr(model), sections)
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")


def _warnings(sampled: SampledModel, checked: Part, sensitive: Part, names: Names) -> list[Part]:
    """Return all that a reader must know before the numbers, or else that nothing was found."""
    cautions = [part.text for part in _diagnostics(sampled) if isinstance(part, Caution)]
    passed = [] if sampled.convergence_warning else ["The convergence checks find no problem."]
    if not isinstance(checked, pd.DataFrame):
        passed.append("This model has no predictive checks, so its fit was not tested.")
    elif misfit := findings.on_misfit(checked):
        cautions.append(misfit)
    else:
        passed.append("The predictive checks find no misfit.")
    cautions += sampled.notes_on_the_fit[1:]  # The first only gives n and R-squared.
    cautions += [note for note in sampled.variant.inputs.notes if DROPPING_BIASES in note]
    if isinstance(sensitive, pd.DataFrame) and (text := findings.on_the_priors(sensitive, names)):
        cautions.append(text)
    return [*map(Caution, cautions), *[" ".join(passed)] * bool(passed)]


def _findings(
    sampled: SampledModel, summary: pd.DataFrame, impacts: Part, names: Names
) -> list[Part]:
    parts: list[Part] = [*findings.on_dependence(sampled, summary, names)]
    if isinstance(impacts, pd.DataFrame):
        meaning, sentences = findings.on_impacts(sampled, impacts, names)
        parts += [meaning, Points(sentences)]
    return parts


def _readable(parts: list[Part], names: Names) -> list[Part]:
    """Give the rows of any table among the parts the names that the figures use."""

    def renamed(table: pd.DataFrame) -> pd.DataFrame:
        if table.index.nlevels == 1:
            new: list[tuple] = [(names.label(label),) for label in table.index]
        else:
            new = [(names.covariate(term), names.row(effect)) for term, effect in table.index]
        table = table[[None not in key for key in new]]
        kept = [key for key in new if None not in key]
        return table.set_axis(pd.MultiIndex.from_tuples(kept, names=[None] * table.index.nlevels))

    return [renamed(part) if isinstance(part, pd.DataFrame) else part for part in parts]


def _tried(make: Callable[[], Part]) -> list[Part]:
    """Return the part with its warnings, or the reason why the model has none."""
    with collected_warnings() as messages:
        try:
            part = make()
        except InputError as error:
            part = str(error)
    for message in messages:
        warn(message)
    return [part, *map(Caution, messages)]


def _estimates(sampled: SampledModel, methods: Any) -> tuple[list[Any], list[Part]]:
    """Return the estimates that exist, and their table. A method that the user named must exist."""
    found: list[Any] = []

    def table() -> Part:
        found.extend(estimates_of(sampled, methods))
        compared = compare_estimates(sampled, found)
        compared.attrs = {
            "notes": ["A distance is the estimate less the posterior mean, in posterior SDs."]
        }
        return compared

    parts = _tried(table)
    if isinstance(parts[0], str):
        if methods is not None:
            raise InputError(parts[0])
        found.clear()
    return found, parts


def _diagnostics(sampled: SampledModel) -> list[Part]:
    found, accuracy = sampled.samples.diagnostics, sampled.samples.accuracy
    ess = np.minimum(found["ess_bulk"], found["ess_tail"]).min()
    diverged = ", no draw diverged," if sampled.samples.sampler in ("nuts", "pymc") else ","
    all_clear: Part = (
        f"The sampler shows no sign of trouble. The chains agree (R-hat is at most "
        f"{found['r_hat'].max():.3f}){diverged} and every parameter has the worth of at "
        f"least {ess:,.0f} independent draws."
    )
    short = accuracy.shift > accuracy.tolerance
    notes = [note if note.startswith(_ROUTINE) else Caution(note) for note in sampled.samples.notes]
    return [
        Caution(sampled.convergence_warning) if sampled.convergence_warning else all_clear,
        *notes,
        Caution(str(accuracy)) if short else str(accuracy),
    ]
