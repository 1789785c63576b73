"""Whether a panel's coefficients can be told from its effects, and effects written as terms."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bayesar.errors import InputError
from bayesar.inputs.formula import Design
from bayesar.inputs.identification import require_full_rank
from bayesar.inputs.panel_layout import EachPeriod, PanelLayout
from bayesar.inputs.row_sums import LABEL
from bayesar.linalg import Array

#: Period dummies bias rho and lam by about sqrt(T / n) standard errors. Warn from this many.
_LEAST_BIAS = 0.2


def require_identified(
    X: Array,
    y: Array,
    W: sparse.csr_array | None,
    labels: list[str],
    layout: PanelLayout,
    design: Design,
) -> None:
    missing = np.isnan(y)
    count = (len(layout.units) - layout.fixes_periods) * layout.copies - missing.sum()
    if count < len(labels) + 4:
        raise InputError(
            f"The effects leave {count} observations for {len(labels)} coefficients and the other "
            "parameters. Use more units or periods, or fewer terms."
        )
    y = np.where(missing, np.random.default_rng(0).normal(np.nanmean(y), np.nanstd(y), len(y)), y)
    Z = np.column_stack([X, y if W is None else EachPeriod(W) @ y, y])
    left = layout.demeaned_among(Z, ~missing)
    words = {"psi": "the last outcome", "eta": "the neighbours' last outcome"}
    among = " among the rows that have an outcome" * bool(missing.any())
    names = [
        words.get(k) or ("the lag of " * k.startswith("gamma") + k[:-1].split("[", 1)[1])
        for k in labels
    ]
    absorbed = np.linalg.norm(left, axis=0) <= 1e-12 * np.linalg.norm(Z, axis=0)
    if layout.has_fixed_effects and (absorbed[:-2].any() or absorbed[-1]):
        name = [*names, design.outcome][int(np.delete(absorbed, -2).argmax())]
        how = {
            "unit": "does not change within any unit",
            "time": "is the same for all the units in each period",
            "both": "is a value for each unit plus a value for each period",
        }[layout.panel.effects]
        way_out = "Remove it from the formula" if LABEL[5:-1] != name else "Leave out row_sums=True"
        raise InputError(
            f"{name!r} {how}{among}, so effects={layout.panel.effects!r} absorbs it. {way_out}, or "
            "use effects='random'."
        )
    own = replace(design, columns=[name for name in names if not name.startswith("the lag of ")])
    try:
        require_full_rank(left[:, :-2], left[:, -1], None if W is None else left[:, -2], own, names)
    except InputError as error:
        where = among + " once the effects are removed" * layout.has_fixed_effects
        raise InputError(str(error) + f" That is so{where}." * bool(where)) from None


def dummy_warnings(X: Array, layout: PanelLayout, is_spatial: bool) -> list[str]:
    """Warn of dummies for the units or the periods, which have the bias that effects= removes."""
    table, (n, T) = layout.by_period(X), layout.shape
    by_unit = not layout.fixes_units and _has_a_level_for_each(table)
    matters = is_spatial and not layout.fixes_periods and np.sqrt(T / n) > _LEAST_BIAS
    by_period = matters and _has_a_level_for_each(table.swapaxes(0, 1))

    def warning(kind: str, biased: str, effects: str) -> str:
        return (
            f"The formula's terms give each {kind} a level of its own. Estimating those levels "
            f"biases {biased}. Remove those terms and pass effects={effects!r}, which has no such "
            "bias."
        )

    found = []
    if by_unit:
        effects = "both" if by_period or layout.fixes_periods else "unit"
        found.append(warning("unit", "sigma2, the standard errors and any psi", effects))
    if by_period:
        effects = "both" if by_unit or layout.panel.effects != "none" else "time"
        found.append(warning("period", "rho and lam", effects))
    return found


def _has_a_level_for_each(table: Array) -> bool:
    """Whether the columns that change only along the first axis span its dummies."""
    if not 1 < len(table) <= table.shape[2] + 1:
        return False
    levels = table[:, 0, np.ptp(table, axis=1).max(axis=0) == 0]
    levels = levels - levels.mean(axis=0)
    levels = levels / np.abs(levels).max(axis=0).clip(1e-300)
    return bool(levels.size and np.linalg.matrix_rank(levels, 1e-9) == len(table) - 1)
