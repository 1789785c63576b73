"""What the plots of posteriors and of estimates share: their panels, names and Moran's I."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from bayesar.analysis.checks import morans_i
from bayesar.analysis.impacts import EFFECTS
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.report import residuals
from bayesar.report.names import Names
from bayesar.report.panels import given_axes
from bayesar.results.tables import picked
from bayesar.variants.base import Variant

_MOST_PANELS = 24


@dataclass(frozen=True)
class PlotRequest:
    """The user's arguments to a plot."""

    names: Names
    ax: Any = None
    labels: Any = None
    methods: Any = None
    unit: Any = None

    def require_suited_to(self, kind: str) -> None:
        for name, owner in (("methods", "posterior"), ("unit", "spillover")):
            if getattr(self, name) is not None and kind != owner:
                raise InputError(f"{name}= is for the plot {owner!r}. Leave it out.")

    def chosen(
        self,
        known: list[str],
        name: Callable[[str], str | None],
        usual: list[str] | None = None,
        *,
        can_share_axes: bool = False,
    ) -> list[str]:
        """Return the labels to plot. By default they are as many usual ones as there are axes.

        Those for which `name` gives None are left out, as in a table.
        """
        if isinstance(self.labels, Mapping) and not self.labels.keys() <= set(known):
            raise InputError("labels= chooses the panels. For new names, pass the dict as rename=.")
        wanted = (usual or known) if self.labels is None else picked(self.labels, known)
        wanted = [label for label in wanted if name(label) is not None]
        most = _MOST_PANELS if self.ax is None or can_share_axes else len(given_axes(self.ax))
        return picked(wanted[:most] if self.labels is None else wanted, known)


def names_for(variant: Variant, labels: Iterable[str], rename: Any, draws: Any = None) -> Names:
    """Check the user's new names against all that any figure of this fit can show."""
    effects = [*EFFECTS, *(f"long-run {effect}" for effect in EFFECTS)]
    labels, terms = list(labels), [variant.inputs.reading.outcome, *effects]
    with suppress(InputError):
        return Names.checked(rename, labels, terms)
    with suppress(InputError):  # The latent variables are slow to find, so they are tried last.
        terms += variant.latent(draws)[0] if draws else []
    return Names.checked(rename, labels, terms)


def outcome_name(variant: Variant, names: Names) -> str:
    return names.term(variant.inputs.reading.outcome) or "the outcome"


def what_impacts_move(variant: Variant, names: Names) -> str:
    name, response = outcome_name(variant, names), variant.inputs.response
    if not (response and response.is_binary):
        return name
    one = response.label_of_one
    return f"the probability of {name}" + ("" if one == 1 else f" = {one}")


def plot_moran(variant: Variant, errors: Array, ax: Any) -> Any:
    z, W = (errors - errors.mean()) / errors.std(), variant.inputs.weights["W"]
    lag, moran = variant.problem.W @ z, float(morans_i(W, z))
    return residuals.plot_moran(z, lag, moran, _what_is_plotted(variant), ax)


def plot_quantiles(variant: Variant, standardised: Array, ax: Any) -> Any:
    seen = standardised[variant.inputs.observed]
    return residuals.plot_quantiles(seen, _what_is_plotted(variant), ax)


def _what_is_plotted(variant: Variant) -> str:
    return "drawn latent error" if variant.inputs.response else "residual"
