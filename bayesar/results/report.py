"""What a posterior's HTML page says."""

from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from bayesar.analysis.atomic import replacing, writable
from bayesar.analysis.predict import affordable_draws
from bayesar.errors import InputError, collected_warnings, warn
from bayesar.report.page import Caution, Part, Picture, page
from bayesar.results.beside_estimates import compare_estimates, estimates_of
from bayesar.results.impacts import posterior_impacts
from bayesar.results.plots import kinds_of, plot
from bayesar.results.prediction import checks
from bayesar.results.sampled import SampledModel
from bayesar.results.sensitivity import sensitivity

_PICTURES = {
    "posterior": "Each parameter's posterior, with point estimates marked",
    "prior": "Each parameter's prior beside its posterior",
    "trace": "Each chain's draws in order",
    "impacts": "Direct, indirect and total impacts with their intervals",
    "moran": "Residuals against their spatial lags",
    "qq": "Residuals against normal quantiles",
    "covariance": "The error variance across the spectrum",
    "map": "Maps of the residuals and of the outcome",
}


def write_report(sampled: SampledModel, path: Any, methods: Any) -> None:
    writable(path)
    model, variant = sampled.model, sampled.variant

    def picture(kind: str) -> Part:
        marks = estimates if kind == "posterior" else None
        return Picture(plot(sampled, kind, None, None, marks), _PICTURES[kind])

    def pictures(*kinds: str) -> list[Part]:
        own = [kind for kind in kinds if kind in kinds_of(sampled)]
        return [part for kind in own for part in _tried(partial(picture, kind))]

    def check() -> Part:
        draws = min(500, affordable_draws(sampled.outcome))
        return checks(sampled, draws, 0.05, np.random.default_rng(0))

    summary = pd.DataFrame(sampled.summary(0.05))
    summary.attrs = {"notes": ["lower and upper are the ends of equal-tailed 95% intervals."]}
    estimates, beside = _estimates(sampled, methods)
    sections: dict[str, list[Part]] = {
        "The model": [variant.equation, f"{sampled}."],
        "The data and the weights": list(variant.inputs.notes),
        "Can the draws be trusted?": [*_diagnostics(sampled), *pictures("trace")],
        "The posterior": [summary, *beside, *pictures("posterior", "covariance")],
        "Impacts": [
            *_tried(partial(posterior_impacts, model, variant, sampled.draws, 0.05)),
            *pictures("impacts"),
        ],
        "The priors": [
            model.priors.to_frame("prior"),
            *pictures("prior"),
            *_tried(partial(sensitivity, sampled)),
        ],
        "Does the model fit?": [
            *sampled.notes_on_the_fit,
            *_tried(check),
            *pictures("moran", "qq", "map"),
        ],
    }
    sections["The model"].append(f"Written by bayesar {version('bayesar')}.")
    text = page(repr(model), sections)
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")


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
    all_clear: Part = (
        f"The sampler shows no sign of trouble. The chains agree (R-hat is at most "
        f"{found['r_hat'].max():.3f}), no draw diverged, and every parameter has the worth of at "
        f"least {ess:,.0f} independent draws."
    )
    short = accuracy.shift > accuracy.tolerance
    notes = [
        note if note.startswith("The chains started") else Caution(note)
        for note in sampled.samples.notes
    ]
    return [
        Caution(sampled.convergence_warning) if sampled.convergence_warning else all_clear,
        *notes,
        Caution(str(accuracy)) if short else str(accuracy),
    ]
