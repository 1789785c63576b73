"""What a posterior shows, and where it should not be trusted, in plain sentences."""

import numpy as np
import pandas as pd

from bayesar.analysis.checks import BY_VARIANCE
from bayesar.errors import listing
from bayesar.report.names import Names
from bayesar.results.sampled import SampledModel
from bayesar.results.shared_plots import what_impacts_move

_MOST_TERMS = 8
_DEPENDENCE = {
    "rho": "The dependence of a unit's outcome on its neighbours' outcomes",
    "lam": "The dependence of a unit's error on its neighbours' errors",
    "psi": "The dependence of a unit's outcome on its own last value",
    "eta": "The dependence of a unit's outcome on its neighbours' last values",
}
#: What a predictive check means when the model cannot reproduce its statistic.
_MISFITS = {
    "Moran's I of residuals": "Spatial dependence is left in the residuals.",
    "Moran's I of latent errors": "Spatial dependence is left in the latent errors.",
    "chi-squared over tenths of the fit": "The fit is too high or too low in some ranges.",
    "Moran's I of squared residuals": "The sizes of the residuals have a spatial pattern.",
    "skewness of residuals": "The residuals are more skewed than the model allows.",
    "kurtosis of residuals": "The residuals' tails are heavier or lighter than the model allows.",
    "largest residual, in SDs": "The largest residual is not of the size that the model expects.",
    f"{BY_VARIANCE} covariates": "The errors' variance changes with the covariates.",
    f"{BY_VARIANCE} number of neighbours": "The errors' variance changes with a unit's links.",
}
_NOT_REPRODUCED = "The model does not reproduce: "


def _figure(value: float) -> str:
    text = f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:#.3g}"
    return text.replace("-", "\N{MINUS SIGN}")


def _with_interval(row: pd.Series) -> str:
    return f"{_figure(row['mean'])} (95% interval {_figure(row.lower)} to {_figure(row.upper)})"


def on_dependence(sampled: SampledModel, summary: pd.DataFrame, names: Names) -> list[str]:
    sentences = []
    for label, meaning in _DEPENDENCE.items():
        if label in summary.index and (name := names.label(label)):
            if sampled.variant.inputs.response:
                meaning = meaning.replace("outcome", "latent value")
            positive = np.mean(sampled.draws[label] > 0)
            sign, share = ("positive", positive) if positive >= 0.5 else ("negative", 1 - positive)
            chance = "over 99%" if share > 0.99 else f"{share:.0%}"
            sentences.append(
                f"{meaning}, {name}, is {_with_interval(summary.loc[label])}. The probability that "
                f"it is {sign} is {chance}."
            )
    return sentences


def on_impacts(sampled: SampledModel, impacts: pd.DataFrame, names: Names) -> tuple[str, list[str]]:
    """Return what an impact is, and a sentence for each of the terms with the clearest ones."""
    totals = impacts.xs("total", level="effect")
    totals = totals[[names.covariate(term) is not None for term in totals.index]]
    clearest = totals.index.isin((totals["mean"] / totals.sd).abs().nlargest(_MOST_TERMS).index)
    sentences = []
    for term, total in totals[clearest].iterrows():
        direct, indirect = impacts["mean"].loc[term][["direct", "indirect"]]
        text = f"{names.covariate(term)} has a total impact of {_with_interval(total)}"
        text += ", so its sign is uncertain." if total.lower <= 0 <= total.upper else "."
        if indirect:
            text += f" The direct part is {_figure(direct)}, and the spillover {_figure(indirect)}."
        sentences.append(text)
    if others := [names.covariate(term) for term in totals.index[~clearest]]:
        sentences.append(f"The section Impacts also has the less clear ones, of {listing(others)}.")
    meaning = (
        f"A total impact is the mean change in {what_impacts_move(sampled.variant, names)} when a "
        "term rises by one in every unit. Its direct part comes from a unit's own rise, and the "
        "spillover, or indirect part, from the rise in the other units."
    )
    return " ".join([meaning, *impacts.attrs["notes"][2:]]), sentences


def on_misfit(checks: pd.DataFrame) -> str | None:
    """Put into words the predictive checks that the table's notes say have failed."""
    for note in checks.attrs["notes"]:
        if note.startswith(_NOT_REPRODUCED):
            failed = note.removeprefix(_NOT_REPRODUCED).removesuffix(".").split("; ")
            sentences = ["The model does not fit these data in every respect."]
            sentences += [_MISFITS[name] for name in failed if name in _MISFITS]
            if others := [name for name in failed if name not in _MISFITS]:
                sentences.append(f"The model does not reproduce the {' or the '.join(others)}.")
            return " ".join(sentences)
    return None


def on_the_priors(sensitivity: pd.DataFrame, names: Names) -> str | None:
    moved = sensitivity.index[~sensitivity.verdict.str.startswith("insensitive")]
    if not (shown := [name for label in moved if (name := names.label(label))]):
        return None
    return (
        f"The priors affect the posterior of {listing(shown)}. Try other priors with prior_study "
        "before you rely on those figures."
    )
