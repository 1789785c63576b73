"""Which columns of X are endogenous, their outside instruments, and their first stage.

A variable that the user names makes every column that it enters endogenous, with any Durbin term.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.errors import InputError, listing, unknown
from bayesar.inputs.formula import Design
from bayesar.inputs.terms import Terms, columns_used
from bayesar.linalg import Array
from bayesar.linalg.qr import independent_columns, r_factor

_EXAMPLE = "like {'price': ['cost', 'tax']}"


@dataclass(frozen=True)
class Endogeneity:
    #: The argument `instruments=`, with a list for each covariate.
    given: dict[str, list[str]]
    #: The labels of the endogenous columns of X, the Durbin terms' among them.
    labels: list[str]
    outside: Terms
    #: The means of the columns of X among the units of the fit, by label.
    means: dict[str, float]
    #: The names of the first stage's regressors, and whether it has spatial lags.
    regressors: list[str]
    is_spatial: bool
    #: True in a scenario, where the covariates are taken as set from outside the model.
    is_intervention: bool = False

    @property
    def covariates(self) -> list[str]:
        """The names of the endogenous columns that have a first stage: all but the lags."""
        return [label[5:-1] for label in self.labels if label.startswith("beta[")]

    def first_stage(
        self, X: Array, labels: Sequence[str], W: sparse.csr_array
    ) -> tuple[Array, Array]:
        """Return the endogenous covariates less their means, and their regressors."""
        found = self.candidates(X, labels, W)
        own = [f"beta[{name}]" for name in self.covariates]
        centred = X[:, list(map(labels.index, own))] - [self.means[label] for label in own]
        return centred, np.column_stack([found[name] for name in self.regressors])

    def candidates(self, X: Array, labels: Sequence[str], W: sparse.csr_array) -> dict[str, Array]:
        """Return a constant, the centred instruments, and any lags of those, by name."""
        columns = {"Intercept": np.ones(len(X))}
        to_lag = dict(zip(self.outside.names, self.outside.centred.T, strict=True))
        for label, mean in self.means.items():
            kind, name = label[:-1].split("[", 1)
            if label not in self.labels and name != "Intercept":
                centred = X[:, labels.index(label)] - mean
                columns[name if kind == "beta" else f"W {name}"] = centred
                to_lag |= {} if f"gamma[{name}]" in labels else {name: centred}
        columns |= {name: to_lag[name] for name in self.outside.names}
        return columns | {f"W {name}": W @ own for name, own in to_lag.items() if self.is_spatial}


@dataclass(frozen=True)
class InstrumentsGiven:
    """The argument `instruments=`, checked against the formula."""

    given: dict[str, list[str]]
    #: The endogenous columns of the data.
    variables: list[str]
    #: The outside instruments as the right side of a formula, and the columns that it uses.
    text: str
    columns: list[str]

    @staticmethod
    def of(
        given: Any, frame: pd.DataFrame, entered: Mapping[str, list[str]], outcome: list[str]
    ) -> "InstrumentsGiven":
        """`entered` has the columns on the right side of the formula, each with its terms."""
        if not isinstance(given, Mapping) or not given:
            raise InputError(
                f"instruments must be a dict from covariates to their instruments, {_EXAMPLE}."
            )
        terms, lists = [], {}
        for name, own in given.items():
            listed = lists[str(name)] = list(own) if pd.api.types.is_list_like(own) else [own]
            if not listed or not all(isinstance(term, str) and term.strip() for term in listed):
                raise InputError(f"Name at least one instrument for {name!r}, {_EXAMPLE}.")
            terms += [f"`{term}`" if term in frame.columns else term for term in listed]
        variables = list(dict.fromkeys(_variable_for(name, entered) for name in given))
        text = " + ".join(dict.fromkeys(terms))
        columns = columns_used("instruments=", text, frame, outcome)
        if circular := [name for name in columns if name in variables]:
            raise InputError(
                f"{listing(circular)} is endogenous, so it cannot be in an instrument. Use a "
                "column that moves it, and is unrelated to the errors."
            )
        return InstrumentsGiven(lists, variables, text, columns)

    def endogeneity(
        self,
        outside: Terms,
        design: Design,
        entered: Mapping[str, list[str]],
        X: Array,
        labels: list[str],
        W: sparse.csr_array,
        has_spatial_parameter: bool,
    ) -> Endogeneity:
        terms = [term for name in self.variables for term in entered[name]]
        names = {design.columns[j] for term in terms for j in design.terms[term]}
        own = [label for label in labels if label[:-1].split("[", 1)[1] in names]
        exogenous = X[:, [label not in own for label in labels]]
        kept = independent_columns(r_factor([exogenous, outside.values]))
        for j, name in enumerate(outside.names, exogenous.shape[1]):
            if j not in kept or np.ptp(outside.values[:, j - exogenous.shape[1]]) == 0:
                raise InputError(
                    f"The instrument {name!r} is constant, or repeats the exogenous covariates and "
                    "the other instruments. Those covariates already serve: leave it out."
                )
        if len(outside.names) < len(names):
            raise InputError(
                f"{len(names)} columns are endogenous ({listing(sorted(names))}), and there are "
                f"only {len(outside.names)} outside instruments. Give at least one for each, such "
                "as 'I(z**2)' for a square or 'z:w' for an interaction."
            )
        is_spatial = has_spatial_parameter or len(own) > len(names)
        means = dict(zip(labels, X.mean(axis=0).tolist(), strict=True))
        found = Endogeneity(self.given, own, outside, means, [], is_spatial)
        return replace(found, regressors=_independent_regressors(found, X, labels, W))


def _independent_regressors(
    found: Endogeneity, X: Array, labels: list[str], W: sparse.csr_array
) -> list[str]:
    candidates = found.candidates(X, labels, W)
    names = list(candidates)
    covariates = [X[:, labels.index(f"beta[{name}]")] for name in found.covariates]
    kept = independent_columns(r_factor([*candidates.values(), *covariates]))
    for j, name in enumerate(found.covariates, len(names)):
        if j not in kept:
            raise InputError(
                f"The instruments fit {name!r} exactly, so they would remove no bias. Remove any "
                "instrument that is computed from it, or use more units."
            )
    return [names[j] for j in kept if j < len(names)]


def _variable_for(name: Any, entered: Mapping[str, list[str]]) -> str:
    """Return the column of the data that a key names, by itself or as a term like np.log(x)."""
    if name in entered:
        return name
    compact = str(name).replace(" ", "")
    found = [k for k, terms in entered.items() if compact in (t.replace(" ", "") for t in terms)]
    if len(found) > 1:
        raise InputError(
            f"The term {name!r} is made from {listing(found)}. In instruments=, name the one that "
            "is endogenous."
        )
    if not found:
        raise unknown("covariate in instruments=", name, entered)
    return found[0]
