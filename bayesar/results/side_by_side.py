"""`table`: several fits side by side, for a paper."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, warn, whole_number
from bayesar.report.markup import TextTable
from bayesar.report.names import Names
from bayesar.results.comparison import describe_the_same_contrasts
from bayesar.results.estimate import Estimate
from bayesar.results.posterior import Posterior
from bayesar.results.tables import tail

_STARS = (0.1, 0.05, 0.01)
_ORDER = ("rho", "lam", "psi", "eta", "beta", "gamma")
_STATISTICS = (
    *("Outcome", "Family", "n", "Log-likelihood", "AIC", "LOO elpd", "Method", "Covariance"),
    *("Effects", "Case weights", "Instruments", "First-stage F"),
)


class Table:
    """Several fits side by side, as `bayesar.table` returns them.

    It prints as plain text, and a notebook shows it as HTML.
    """

    def __init__(self, text: TextTable) -> None:
        self._text = text

    def to_latex(self) -> str:
        """Format the table as LaTeX.

        Returns
        -------
        str
            A `tabular` that needs no package, within a `table` if there is a caption.
        """
        return self._text.latex()

    def to_markdown(self) -> str:
        """Format the table as Markdown.

        Returns
        -------
        str
            A pipe table, as GitHub and Pandoc read it.
        """
        return self._text.markdown()

    def to_html(self) -> str:
        """Format the table as HTML.

        Returns
        -------
        str
            A `<table>` element, and a paragraph with its note.
        """
        return self._text.html()

    def to_frame(self) -> pd.DataFrame:
        """Convert the table to a DataFrame, to write to a spreadsheet for example.

        Returns
        -------
        DataFrame
            The cells as text, with a column for each fit.
        """
        rows = [row for block in self._text.blocks for row in block]
        return pd.DataFrame(
            [row[1:] for row in rows], [row[0] for row in rows], self._text.header[1:]
        )

    def _repr_html_(self) -> str:
        return self.to_html()

    def __repr__(self) -> str:
        return self._text.plain()


def table(
    results: Mapping[Any, Estimate | Posterior],
    *,
    intervals: bool = False,
    impacts: bool | str = False,
    labels: Mapping[str, str | None] | None = None,
    stars: bool = False,
    digits: int = 3,
    alpha: float = 0.05,
    loo: bool = True,
    caption: str | None = None,
) -> Table:
    """Set estimates and posteriors side by side, in a table for a paper.

    Parameters
    ----------
    results : dict
        The estimates and posteriors, by the heading of each one's column.
    intervals : bool
        Whether to show intervals, in place of standard errors and posterior standard deviations.
    impacts : bool or str
        Whether to add the impacts. "term" or "variable" is passed to `impacts` as `by`.
    labels : dict, optional
        New names for labels like `rho` or `beta[INC]`, for statistics like `n`, or for terms like
        `INC` wherever they stand. A name of None leaves the rows out.
    stars : bool
        Whether to mark the estimates whose p-values are under 0.1, 0.05 and 0.01.
    digits : int
        The number of decimal places. There are more where a standard error would otherwise have
        fewer than two significant figures.
    alpha : float
        The intervals have probability 1 - `alpha`, so 0.05 gives 95% intervals.
    loo : bool
        Whether to add leave-one-out cross-validation for the posteriors, which takes time with many
        units.
    caption : str, optional
        The table's caption.

    Returns
    -------
    Table
        It has `to_latex()`, `to_markdown()`, `to_html()` and `to_frame()`.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> formula = "CRIME ~ INC + HOVAL"
    >>> fits = {cls.__name__: cls(formula, data, W).estimate() for cls in (bs.OLS, bs.SAR)}
    >>> bs.table(fits, labels={"INC": "Income"}).to_frame().loc["Income"].to_dict()
    {'OLS': '-1.597', 'SAR': '-1.074'}
    """
    if not (isinstance(results, Mapping) and results) or not all(
        isinstance(result, Estimate | Posterior) for result in results.values()
    ):
        raise InputError(
            "table takes a dict of estimates and posteriors by name, like "
            "{'Lag': model.estimate()}."
        )
    if not isinstance(labels, Mapping | None):
        raise InputError("labels must be a dict of new names, like {'beta[INC]': 'Income'}.")
    tail(alpha)
    cells = _Cells(bool(intervals), bool(stars), whole_number("digits", digits, 0, 15))
    fits, names = list(results.values()), Names(dict(labels or {}), _STATISTICS)
    summaries = [_parameters(fit, alpha) for fit in fits]
    blocks = [cells.rows(summaries, sorted(_all_rows(summaries), key=_rank), names)]
    if impacts:
        found = [_impacts(fit, alpha, "term" if impacts is True else impacts) for fit in fits]
        blocks.append(cells.rows(found, _all_rows(found), names))
    statistics = [_statistics(name, fit, bool(loo)) for name, fit in results.items()]
    for own in statistics:
        if own["Outcome"] in names.given:
            own["Outcome"] = names.term(own["Outcome"]) or ""
    shown = [k for k in _STATISTICS if any(k in own for own in statistics) and names.row(k)]
    if len({own["Outcome"] for own in statistics}) == 1:
        shown = [k for k in shown if k != "Outcome"]
    note = cells.note(fits, alpha)
    maxima = [fit for fit, own in zip(fits, statistics, strict=True) if "AIC" in own]
    if {"Log-likelihood", "AIC"} & set(shown) and not describe_the_same_contrasts(maxima):
        note += " Log-likelihoods and AICs compare only among fits with the same fixed effects."
    blocks.append([[names.row(k) or "", *(own.get(k, "") for own in statistics)] for k in shown])
    names.require_known()
    header, title = ["", *map(str, results)], None if caption is None else str(caption)
    return Table(TextTable(header, [b for b in blocks if b], note, title))


@dataclass(frozen=True)
class _Cells:
    intervals: bool
    stars: bool
    digits: int

    def rows(self, tables: list[pd.DataFrame], keys: list[Any], names: Names) -> list[list[str]]:
        """Return two rows for each key: the values, and beneath them their uncertainty."""
        rows = []
        for key in keys:
            if (name := names.row(key)) is not None:
                pairs = [
                    self._pair(own.loc[key]) if key in own.index else ("", "") for own in tables
                ]
                rows += [[name, *(pair[0] for pair in pairs)], ["", *(pair[1] for pair in pairs)]]
        return rows

    def _pair(self, row: pd.Series) -> tuple[str, str]:
        value, se = row.iloc[:2]
        places = max(self.digits, 1 - int(np.floor(np.log10(se))) if 0 < se < np.inf else 0)

        def text(x: float) -> str:
            return (
                f"{x:z.{places}f}"
                if places <= max(self.digits, 8) and abs(x) < 1e12
                else f"{x:.3e}"
            )

        stars = "*" * sum(row.get("p_value", 1) < level for level in _STARS) * self.stars
        below = f"[{text(row.lower)}, {text(row.upper)}]" if self.intervals else f"({text(se)})"
        return text(value) + stars, below if np.isfinite(se) else ""

    def note(self, fits: list[Any], alpha: float) -> str:
        level, parts = f"{100 * (1 - alpha):g}%", []
        if any(isinstance(fit, Estimate) for fit in fits):
            kind = f"{level} confidence intervals" if self.intervals else "standard errors"
            parts.append(f"Estimates have {kind} beneath them.")
            parts += ["Stars mark p-values under 0.1, 0.05 and 0.01."] * self.stars
        if any(isinstance(fit, Posterior) for fit in fits):
            kind = f"equal-tailed {level} intervals" if self.intervals else "posterior SDs"
            parts.append(f"Posterior means have {kind} beneath them.")
        return " ".join(parts)


def _parameters(fit: Any, alpha: float) -> pd.DataFrame:
    summary = pd.DataFrame(fit.summary(alpha))
    if "p_value" in summary:  # A variance and the degrees of freedom cannot be zero.
        summary.loc[summary.index.isin(["sigma2", "sigma2_unit", "nu"]), "p_value"] = np.nan
    return (
        summary.drop(["sigma", "sigma_unit"], errors="ignore")
        if "sigma2" in summary.index
        else summary
    )


def _impacts(fit: Any, alpha: float, by: str) -> pd.DataFrame:
    if not fit.model.variant.impact_terms:
        return pd.DataFrame()
    return pd.DataFrame(fit.impacts(alpha, by=by))


def _all_rows(tables: list[pd.DataFrame]) -> list[Any]:
    return list(dict.fromkeys(key for own in tables for key in own.index))


def _rank(label: str) -> int:
    kind = label.partition("[")[0]
    return _ORDER.index(kind) if kind in _ORDER else len(_ORDER) + (kind == "sigma2")


def _statistics(name: Any, fit: Any, loo: bool) -> dict[str, str]:
    inputs = fit.model.variant.inputs
    found = {"Outcome": inputs.reading.outcome, "n": f"{inputs.observed.sum():,}"}
    if response := inputs.response:
        one = response.label_of_one
        found["Family"] = response.family + ("" if one == 1 else f", 1 = {one}")
    if inputs.layout:
        found["Effects"] = inputs.layout.panel.effects
    if inputs.case_weights is not None:
        found["Case weights"] = (
            "yes" if (column := inputs.reading.case_weights) is None else str(column)
        )
    if inputs.endogeneity:
        found["Instruments"] = ", ".join(inputs.endogeneity.outside.names)
    if isinstance(fit, Estimate):
        if "first_stage_f" in fit.details:
            found["First-stage F"] = f"{fit.details['first_stage_f']:.1f}"
        if fit.maximises_likelihood:
            found |= {"Log-likelihood": f"{fit.llf:.2f}", "AIC": f"{fit.aic:.2f}"}
        return found | {"Method": fit.method, "Covariance": fit.cov_type}
    if doubt := fit.convergence_warning:
        warn(f"{name!r}: {doubt}")
    with suppress(InputError):  # A quantile model has no LOO.
        found |= {"LOO elpd": f"{fit.loo().elpd:.2f}"} if loo else {}
    return found | {"Method": "posterior"}
