"""A column of numbers that arrives as text, and would become a factor with a level a number."""

import re

import numpy as np
import pandas as pd

from bayesar.errors import InputError, warn
from bayesar.inputs.missing_codes import looks_missing

_MANY_LEVELS = 10
_DIGITS = "[.,]?\\d(?:[\\d.,' \u00a0\u202f\u2019]*\\d)?[.,]?(?:[eE][-+]?\\d+)?"
#: A number with at most a sign, a currency sign, a percent sign or a short unit after a space.
_NUMERAL = f"\\s*[-+\u2212(]?[$€£]?\\s?{_DIGITS}\\s*(?:[%$€£)]| [A-Za-z²]{{1,3}})?\\s*"
_CURRENCY = (
    "(?:[A-Z]{0,2}[$€£¥₹₩₽₺₪฿]|EUR|USD|GBP|CHF|JPY|CNY|RMB|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN"
    "|CZK|HUF|RUB|KRW|ZAR|TRY|HKD|SGD|Rs\\.?|kr\\.?|zł|Kč|元|円)"
)
_UNIT = "(?:[kKmMB]|bn|mn|Mio\\.?|[kcm]?m[2²³]?|kg|ha|mi|ft|sq ?ft|°[CF]?|[%‰]|万)"
#: A quantity as a report prints it: EUR 12, 12k, <0.5, 3.1*, 45m², 7.2 (p) or 12.5 ± 0.3.
_QUANTITY = (
    f"\\s*[<>~≈≤≥]?=?\\s*[-+\u2212\u2013(]?{_CURRENCY}?\\s*[-(]?{_DIGITS}\\s*{_UNIT}?\\s*{_CURRENCY}?"
    f"[-)]?\\s*(?:[*†]+|[(\\[]\\w{{1,2}}[)\\]]|±\\s*{_DIGITS})?\\s*"
)
_WELL_FORMED = (
    "[-+\u2212]?(?:\\d*[.,]?\\d*(?:[eE][-+]?\\d+)?|\\d{1,3}(?:[.,' \u00a0]\\d{3})+(?:[.,]\\d*)?)"
)


def refuse_numbers_as_text(column: pd.Series, units: pd.Index, needs_numbers: bool) -> None:
    """Raise if the column's text is mostly numbers, naming the cell that is most likely at fault.

    `needs_numbers` is False where the formula's code may mean to work on text, as in zip.str[:2].
    """
    values = column.to_numpy(dtype=object)
    codes, distinct = pd.factorize(pd.Series(values).astype(str))
    levels, counts = pd.Series(distinct, dtype=object), np.bincount(codes)
    numeral = _matching(levels, _NUMERAL)
    quantity = numeral | _matching(levels, _QUANTITY)
    most = min(_MANY_LEVELS, len(column) // 2)
    # A few numerals can be a factor's levels, so then nearly every cell must be one.
    mostly = counts[numeral].sum() > (0.5 if numeral.sum() > most else 0.9) * len(column)
    measured = needs_numbers and _look_measured(levels, quantity, most)
    if not (mostly or measured):
        if needs_numbers:
            _warn_of_numbers_with_words(levels, counts, column.name)
        return
    plain = pd.to_numeric(levels, errors="coerce").notna().to_numpy()[codes]
    is_text = np.array([isinstance(value, str) for value in values])
    strays = [~plain & (plain.mean() > 0.5), is_text & (is_text.mean() < 0.5), ~numeral[codes]]
    if measured or any(cells.any() for cells in strays):
        suspects = [*(own[codes] for own in _suspect_levels(levels, counts, quantity)), *strays]
        at = next((cells.argmax() for cells in suspects if cells.any()), 0)
        advice = "Convert it with pandas.to_numeric"
        if isinstance(values[at], str) and looks_missing(values[at]):
            advice = f"If {values[at]} stands for a missing value, replace it with NaN. {advice}"
        name = column.name if str(column.name).isidentifier() else f"`{column.name}`"
        raise InputError(
            f"The column {column.name!r} holds numbers stored as text: row {units[at]} has "
            f"{values[at]!r}. {advice}, or write C({name}) if it is a factor."
        )


def _matching(levels: pd.Series, pattern: str) -> np.ndarray:
    compiled = re.compile(pattern)
    return np.array([len(text) < 60 and bool(compiled.fullmatch(text)) for text in levels], bool)


def _look_measured(levels: pd.Series, quantity: np.ndarray, most: int) -> bool:
    """Whether the levels are mostly quantities, however many rows the other levels fill."""
    if quantity.sum() > most:
        return bool(quantity.mean() > 0.5)
    rest = levels[~quantity]
    decimals = levels[quantity].str.contains(r"\d[.,]\d").sum()
    return bool(decimals > 2 and len(rest) and all(map(looks_missing, rest)))


def _suspect_levels(
    levels: pd.Series, counts: np.ndarray, quantity: np.ndarray
) -> list[np.ndarray]:
    """Which levels may have kept the column from being read as numbers, the likeliest first."""
    bare = _matching(levels, f"\\s*[-+\u2212]?{_DIGITS}\\s*")
    malformed = bare & ~_matching(levels.str.strip(), _WELL_FORMED)
    # A level's form is what stands around its digits, such as "$" or "k".
    forms = levels.str.replace(f"[-+\u2212(]|{_DIGITS}|[)\\s]", "", regex=True)
    sizes = pd.Series(counts).groupby(forms).transform("sum").to_numpy()
    some_bare = counts[bare].sum() > 0.1 * counts.sum()
    odd_form = (forms != "").to_numpy() if some_bare else sizes < sizes.max()
    return [~quantity, malformed, odd_form]


def _warn_of_numbers_with_words(levels: pd.Series, counts: np.ndarray, name: object) -> None:
    """Levels like "12.5 acres" share their words. Names like "Zone 12" do too, but their numbers
    are whole and either run in sequence or recur in many rows."""
    if len(levels) <= _MANY_LEVELS:
        return
    parts = levels.str.extract(r"^(\D*)(\d+(?:[.,]\d+)*)(\D*)$").dropna()
    if len(parts) < 0.8 * len(levels) or len(parts[[0, 2]].drop_duplicates()) > 3:
        return
    numbers = parts[1].str.replace(r"\D", "", regex=True).astype(float)
    scattered = numbers.max() - numbers.min() > 2 * len(parts) and np.median(counts) == 1
    if scattered or parts[1].str.contains("[.,]").mean() > 0.5:
        warn(
            f"The column {name!r} has values like {levels[parts.index[0]]!r}, and was fitted as a "
            f"factor with {len(levels):,} levels. If they are quantities, keep only the numbers. "
            f"If it is a factor, write C({name})."
        )
