"""What a posterior's HTML page says."""

from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesar.analysis.atomic import replacing, writable
from bayesar.analysis.predict import affordable_draws
from bayesar.api.plots import kinds_of
from bayesar.errors import InputError, collected_warnings, warn
from bayesar.report.page import Caution, Part, Picture, page

if TYPE_CHECKING:
    from bayesar.api.posterior import Posterior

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


def write_report(post: "Posterior", path: Any, methods: Any) -> None:
    writable(path)
    model = post.model

    def picture(kind: str) -> Part:
        marks = estimates if kind == "posterior" else None
        return Picture(post.plot(kind, methods=marks), _PICTURES[kind])

    def pictures(*kinds: str) -> list[Part]:
        own = [kind for kind in kinds if kind in kinds_of(post)]
        return [part for kind in own for part in _tried(partial(picture, kind))]

    summary = pd.DataFrame(post.summary())
    summary.attrs = {"notes": ["lower and upper are the ends of equal-tailed 95% intervals."]}
    estimates, beside = _estimates(post, methods)
    sections: dict[str, list[Part]] = {
        "The model": [model._in_words, f"{post!r}."],
        "The data and the weights": list(model._inputs.notes),
        "Can the draws be trusted?": [*_diagnostics(post), *pictures("trace")],
        "The posterior": [summary, *beside, *pictures("posterior", "covariance")],
        "Impacts": [*_tried(post.impacts), *pictures("impacts")],
        "The priors": [
            model.priors.to_frame("prior"),
            *pictures("prior"),
            *_tried(post.prior_sensitivity),
        ],
        "Does the model fit?": [
            *_tried(lambda: post.check(min(500, affordable_draws(post._law)))),
            *pictures("moran", "qq", "map"),
        ],
    }
    sections["The model"].append(f"Written by bayesar {version('bayesar')}.")
    text = page(repr(model), sections)
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")


def _tried(make: Callable[[], Part]) -> list[Part]:
    """The part with its warnings, or the reason why the model has none."""
    with collected_warnings() as messages:
        try:
            part = make()
        except InputError as error:
            part = str(error)
    for message in messages:
        warn(message)
    return [part, *map(Caution, messages)]


def _estimates(post: "Posterior", methods: Any) -> tuple[list[Any], list[Part]]:
    """Those that exist, and their table. A method that the user named must exist."""
    found: list[Any] = []

    def table() -> Part:
        for method in methods if pd.api.types.is_list_like(methods) else [methods]:
            found.append(post.model.estimate(method) if isinstance(method, str | None) else method)
        compared = post.compare_estimates(found)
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


def _diagnostics(post: "Posterior") -> list[Part]:
    checks, accuracy = post._checks, post.accuracy
    ess = np.minimum(checks["ess_bulk"], checks["ess_tail"]).min()
    verdict: Part = (
        f"The sampler shows no sign of trouble. The chains agree (R-hat is at most "
        f"{checks['r_hat'].max():.3f}), no draw diverged, and every parameter has the worth of at "
        f"least {ess:,.0f} independent draws."
    )
    short = accuracy.shift > accuracy.tolerance
    notes = [
        note if note.startswith("The chains started") else Caution(note)
        for note in post._sampled.notes
    ]
    return [
        Caution(post._complaint) if post._complaint else verdict,
        *notes,
        Caution(str(accuracy)) if short else str(accuracy),
    ]
